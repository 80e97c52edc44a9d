import numpy as np
import pytest
from typer.testing import CliRunner

from tests.support.samples import T0, THREE_SENSORS, as_frames, assert_close, simulate
from tieline.errors import TielineError
from tieline.recordings import ReadOptions, open_recording
from tieline_service.cli import build_app

AWKWARD = THREE_SENSORS | {
    "outputs": ["=a", "b, north", "c"],
    "angles": ["c"],
    "units": {"=a": "kV", "valve": "%"},
    "known_inputs": ["valve"],
    "B": [[1.0], [0.0]],
}


def tieline(*arguments):
    return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)


def test_estimate_gives_the_services_numbers_from_an_export(server, plant_id, tmp_path):
    server.register(plant_id, AWKWARD)
    t, Y = simulate(THREE_SENSORS, 600)
    Y[5::37, 1] = np.nan
    Y[200, 0] = 1e4
    frames = [each | {"u": [None if k == 50 else 1e-3 * k]} for k, each in enumerate(as_frames(t, Y))]
    server.post(plant_id, frames[:300] + frames[320:])
    recording, plant, estimates = (tmp_path / name for name in ("frames.csv", "plant.json", "out.csv"))

    result = tieline("export", plant_id, "--url", server.url, "-o", recording, "--plant", plant)
    assert "600 frames from 2023-11-14T22:13:20.000000Z to" in result.stderr
    channels = [tuple(each)[:2] for each in open_recording([recording], ReadOptions()).channels]
    assert channels == [("=a", "kV"), ("b, north", ""), ("c", "rad"), ("valve", "%")]
    assert tieline("estimate", plant, recording, "-o", estimates).exit_code == 0
    settled = server.history(plant_id, "settled")
    table = np.loadtxt(estimates, delimiter=",", skiprows=1)[: len(settled)]
    np.testing.assert_allclose(table[:, 0], [each["t"] for each in settled], rtol=0, atol=1e-6)
    assert_close(table[:, 1:], [each["x"] + each["d"] for each in settled])
    assert tieline("analyse", recording, "--json").exit_code == 0


def test_a_step_back_of_the_clock_begins_another_file(server, eventful, tmp_path):
    span = "--from", "2023-11-14T23:30:00+01:00", "--to", T0 + 1300
    result = tieline("export", "eventful", "--url", server.url, *span, "-o", tmp_path / "night.csv")
    assert "night-2.csv: 3,000 frames" in result.stderr and "after a step back" in result.stderr
    files = [np.loadtxt(tmp_path / name, delimiter=",", skiprows=2) for name in ("night.csv", "night-2.csv")]
    wanted = (eventful.t >= T0 + 1000) & (eventful.t < T0 + 1300)
    np.testing.assert_array_equal(np.vstack(files), np.column_stack([eventful.t, eventful.Y])[wanted])
    with pytest.raises(TielineError, match="Give -o FILE"):
        tieline("export", "eventful", "--url", server.url, "--from", T0 + 1000, "--to", T0 + 1001)


def test_an_empty_span_writes_nothing(server, eventful, tmp_path):
    with pytest.raises(TielineError, match="no frames in that span"):
        tieline("export", "eventful", "--url", server.url, "--to", T0, "-o", tmp_path / "none.csv")
    assert list(tmp_path.iterdir()) == []
