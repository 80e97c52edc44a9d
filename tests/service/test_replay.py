"""The main job end to end: `tieline replay` to a real server, heard by a subscriber."""

import json
import time

import numpy as np
import pytest

from tests.support.samples import THREE_SENSORS, simulate
from tests.support.server import of_type, receive_until, run_tieline


def percent_error(records, key, truth, origin):
    """As the grid data's reference errors are defined, for each column and pooled."""
    kept = slice(100, len(truth) - 250)
    error = np.array([record[key] for record in records])[kept] - truth[kept]
    squares, deviations = (error**2).mean(axis=0), ((truth[kept] - origin) ** 2).mean(axis=0)
    with np.errstate(divide="ignore"):
        return 100 * np.sqrt(squares / deviations), 100 * np.sqrt(squares.sum() / deviations.sum())


@pytest.mark.parametrize(
    ("case", "sensors", "scenario", "live_x", "settled_x", "settled_d", "peak"),
    [
        ("wscc9", "rich", "forced", 14.0, 14.0, 13.5, 1.3),
        ("wscc9", "rich", "drift", 1.5, 1.5, 10.6, None),
        ("kundur", "rich", "forced", 3.5, 3.5, 7.2, 0.37),
        ("kundur", "rich", "drift", 0.8, 0.8, 2.6, None),
        ("kundur", "sparse_nmp", "forced", 48.5, 6.7, 10.7, 0.37),
    ],
)
def test_a_replayed_grid_recording_reaches_a_subscriber_with_the_reference_accuracy(
    server, shared, plant_id, case, sensors, scenario, live_x, settled_x, settled_d, peak
):
    folder = shared / "grid" / case
    plant_path, recording = folder / f"plant-{sensors}.json", folder / f"{scenario}-{sensors}.csv"
    document = json.loads(plant_path.read_text())
    truth = np.genfromtxt(folder / f"{scenario}-truth.csv", delimiter=",", names=True)
    x, d = (np.column_stack([truth[name] for name in document[key]]) for key in ("states", "inputs"))
    lag = server.register(plant_id, document)["design"]["lag"]

    with server.socket(f"{plant_id}/stream") as stream:
        result = run_tieline(
            "replay", plant_path, recording, "--url", server.url, "--id", plant_id, "--speed", 0
        )
        assert result.returncode == 0, result.stderr
        records = receive_until(stream, "settled", len(truth) - 1 - lag)

    assert f"{len(truth)} frames stored" in result.stdout
    estimates, settled = of_type(records, "estimate"), of_type(records, "settled")
    assert [record["seq"] for record in estimates] == list(range(len(truth)))
    origin = document["operating_point"]
    assert np.median(percent_error(estimates, "x", x, origin["x"])[0]) <= 1.1 * live_x
    assert np.median(percent_error(settled, "x", x, origin["x"])[0]) <= 1.1 * settled_x
    assert percent_error(settled, "d", d, origin["d"])[1] <= 1.1 * settled_d
    if peak:
        spectrum = of_type(records, "spectrum")[-1]
        density = np.nansum(np.array(spectrum["d"], float), axis=0)
        assert spectrum["freq"][density.argmax()] == pytest.approx(peak, abs=spectrum["freq"][1])
        assert spectrum["peaks"][0]["freq"] == pytest.approx(peak, abs=0.05)


@pytest.fixture
def files(tmp_path, plant_id):
    t, Y = simulate(THREE_SENSORS, 100)
    plant, recording = tmp_path / f"{plant_id}.json", tmp_path / "recording.csv"
    plant.write_text(json.dumps(THREE_SENSORS))
    np.savetxt(recording, np.column_stack([t, Y]), "%.6f", ",", header="time,a,b,c", comments="")
    return plant, recording


def test_replaying_again_adds_nothing_unless_told_to_append(server, files, plant_id):
    replay = "replay", *files, "--url", server.url, "--speed"
    assert "100 frames stored" in run_tieline(*replay, 0).stdout

    again = run_tieline(*replay, 0.01)  # It would take 200 s, did it not skip what is stored.
    assert "100 frames were ignored" in again.stderr and "--append" in again.stderr
    assert server.status(plant_id)["seq"] == 99

    began = time.monotonic()
    assert "100 frames stored, up to seq 199" in run_tieline(*replay, 1, "--append").stdout
    assert time.monotonic() - began > 99 * THREE_SENSORS["dt"]


def test_replay_without_a_service_says_so_in_one_line(start_server, files):
    gone = start_server()
    gone.kill()
    result = run_tieline("replay", *files, "--url", gone.url)
    assert result.returncode == 1
    assert result.stderr.startswith("error: Cannot reach") and result.stderr.count("\n") == 1


def test_replaying_to_a_changed_plant_follows_its_history(server, files):
    replay = "replay", *files, "--url", server.url, "--speed", 0
    run_tieline(*replay)
    files[0].write_text(json.dumps(THREE_SENSORS | {"description": "tuned"}))
    again = run_tieline(*replay)
    assert "100 frames stored, up to seq 199" in again.stdout
    assert "was replaced" in again.stderr
