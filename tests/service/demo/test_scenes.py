import json

import numpy as np
import pytest

from tests.core.living import rms
from tieline import Flag, Plant, Tracker
from tieline_service.demo.scenes import Scene


@pytest.mark.parametrize(("name", "freq"), [("wscc9", 1.3), ("kundur", 0.37)])
def test_laps_raise_one_lasting_alarm_and_nothing_at_the_seams(name, freq):
    scene = Scene.load(name)
    frames = np.arange(len(scene.signals["y"]) + 4 * scene.lap)
    tracker = Tracker(Plant.from_dict(scene.document))
    update = tracker.process(frames * scene.dt, scene.at("y", frames))

    assert [event.code for event in update.events] == ["oscillation"]
    assert tracker.alarms[0].freq == pytest.approx(freq, abs=0.05)
    assert not (update.live.flags & ~Flag.STARTING).any()
    error = np.abs(update.settled.d - scene.at("d", frames)[: len(update.settled)])
    recorded, looped = error[600:2500], error[2500:]
    assert looped.max() < 1.3 * recorded.max()


def test_the_living_grid_is_followed_across_the_seam():
    scene = Scene.load("living")
    plant = Plant.from_dict(scene.document)
    frames = np.arange(len(scene.signals["y"]) + 400)
    update = Tracker(plant).process(frames * scene.dt, scene.at("y", frames), scene.at("u", frames))

    events = [event for event in update.events if not event.code.startswith(("oscillation", "low_damping"))]
    assert [(event.code, round(event.t), event.details["value"]) for event in events] == [
        ("switching", 20, 0),
        ("switching", 32, 1),
    ]
    assert "L6_7_2_status" in events[0].details["candidates"]
    names = [*plant.states, *plant.inputs, *plant.signals]
    settled = update.settled
    truth = np.hstack([scene.at(key, frames[: len(settled)]) for key in "xds"])
    errors = np.hstack([settled.x, settled.d, settled.s]) - truth
    sigmas = errors / np.hstack([settled.x_std, settled.d_std, settled.s_std])
    limits = {"B7_MW": 2, "B7_Mvar": 2, "G1_Mvar": 2, "G1_Hz": 1e-3, "G1_delta": 0.003, "B7_Ire_rot": 0.03}
    for stretch in (slice(250, None), slice(-700, None)):
        for name, limit in limits.items():
            column = names.index(name)
            assert rms(errors[stretch, column]) < limit, name
            assert rms(sigmas[stretch, column]) < 2, name


@pytest.mark.parametrize(("name", "sensors"), [("wscc9", "rich"), ("kundur", "sparse_nmp")])
def test_the_packaged_data_is_the_simulation(shared, name, sensors):
    scene, folder = Scene.load(name), shared / "grid" / name
    assert scene.document.items() >= json.loads((folder / f"plant-{sensors}.json").read_text()).items()
    for signal, names, file in (
        ("y", "outputs", sensors),
        ("x", "states", "truth"),
        ("d", "inputs", "truth"),
    ):
        table = np.genfromtxt(folder / f"forced-{file}.csv", delimiter=",", names=True, max_rows=2500)
        expected = np.column_stack([table[column] for column in scene.document[names]])
        np.testing.assert_allclose(scene.at(signal, np.arange(2500)), expected, rtol=0, atol=1e-7)
