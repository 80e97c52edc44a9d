"""The tracker as a state machine: splitting, saving and flushing change nothing."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.core.systems import changed, coloured, quadruple_tank, random_plant, simulate
from tieline import CheckpointError, Design, FrameError, Plant, Tracker
from tieline.analyses.welch import SpectralAnalysis
from tieline.checkpoint import pack, unpack

STORED = Path(__file__).parent / "stored"
SHORT = {"segment": 128, "segments": 3}
PLANTS = {
    "tall": lambda: random_plant("tall_with_zeros", 0, spectrum=SHORT, angles=["y1"], input_scale=0.3),
    "unstable": lambda: slowly_growing(
        random_plant("unstable", 1, spectrum=SHORT, estimator={"method": "high_d"})
    ),
    "walk": lambda: quadruple_tank(
        (0.43, 0.34), spectrum=SHORT, estimator={"input_model": "random_walk", "input_step": 0.2}
    ),
    "adaptive": lambda: quadruple_tank((0.43, 0.34), spectrum=SHORT, estimator={"input_model": "adaptive"}),
    "static": lambda: Plant.from_dict({"H": [[1, 0], [0, 1], [1, 1]], "R": 1e-3, "spectrum": SHORT}),
    "one_output": lambda: quadruple_tank((0.7, 0.6), C=[[0.5, 0, 0, 0]], spectrum=SHORT),
}


def slowly_growing(plant):
    return changed(plant, A=plant.A / 1.019, G=plant.G / 1.019)


def eventful(plant, count=700):
    d = 0.2 * coloured("low_pass", count, 2) + np.sin(0.8 * np.arange(count))[:, None]
    _, y = simulate(plant, plant.input_scale * d)
    y[100], y[140:160], y[300:420, 0], y[500, -1] = np.nan, np.nan, np.nan, 1e308
    y[600:610, -1] += 3
    return 1.7e9 + plant.dt * np.arange(count), y


def numbers(updates):
    """Every number that the updates hold, by name, and their events."""
    found = {}
    for topic, names in (
        ("live", "t x f s x_std f_std s_std flags"),
        ("settled", "t x d s x_std d_std s_std flags"),
    ):
        parts = [getattr(update, topic) for update in updates]
        found[topic] = np.concatenate([part.seq + np.arange(len(part)) for part in parts])
        for name in names.split():
            assert all(getattr(part, name).flags.c_contiguous for part in parts)
            found[f"{topic}.{name}"] = np.concatenate([getattr(part, name) for part in parts])
    records = [spectrum.to_dict() for update in updates for spectrum in update.spectra]
    for name in ("seq", "t", "f", "d", "mean_d", "cov_d"):
        found[f"spectrum.{name}"] = np.array([record[name] for record in records], float)
    return found, [event[:4] for update in updates for event in update.events]


def assert_same(actual, expected):
    assert actual[1] == expected[1]
    for name, values in expected[0].items():
        size = np.abs(np.nan_to_num(values)).max(initial=0)
        assert_allclose(actual[0][name], values, rtol=0, atol=1e-10 * size, err_msg=name)


@pytest.mark.parametrize("name", PLANTS)
def test_splitting_saving_and_restoring_change_nothing(name):
    design = Design.of(PLANTS[name]())
    t, y = eventful(design.plant)
    whole, single = Tracker(design, seq=1000), Tracker(design, seq=1000)
    expected = numbers([whole.process(t, y), whole.flush()])
    assert expected[1]
    assert list(expected[0]["live"]) == list(expected[0]["settled"]) == list(range(1000, 1700))
    assert_same(numbers([*(single.process(t[[k]], y[[k]]) for k in range(len(t))), single.flush()]), expected)

    tracker, updates = Tracker(design, seq=1000), []
    cuts = np.sort(np.random.default_rng(0).integers(0, len(t), 60))
    for times, frames in zip(np.split(t, cuts), np.split(y, cuts), strict=True):
        tracker = Tracker.restore(pickle.loads(pickle.dumps(design)), tracker.save())
        updates.append(tracker.process(times, frames))
    assert_same(numbers([*updates, tracker.flush()]), expected)
    assert [alarm.since for alarm in tracker.alarms] == [alarm.since for alarm in whole.alarms]
    assert Tracker.restore(design, tracker.save()).spectrum.to_dict() == tracker.spectrum.to_dict()


@pytest.mark.parametrize("name", ["lossy_window", "dead_sensor", "far_start"])
def test_every_number_continues_from_format_1_also_through_a_new_checkpoint(name):
    plant, saved = Plant.load(STORED / f"{name}.json"), np.load(STORED / f"{name}.npz")
    t, y, u = saved["t"], saved["y"], saved["u"]
    tracker = Tracker.restore(plant, (STORED / f"{name}.checkpoint").read_bytes())
    first = tracker.process(t[:3], y[:3], u[:3])
    tracker = Tracker.restore(plant, tracker.save())
    found = numbers([first, tracker.process(t[3:], y[3:], u[3:]), tracker.flush()])[0]
    for key in saved.keys() - set("tyu"):
        assert_allclose(found[key], saved[key], rtol=1e-7, atol=1e-7, err_msg=key)


@pytest.mark.parametrize("name", ["tall", "unstable"])
def test_a_checkpoint_of_format_1_continues_as_it_did(name):
    plant, saved = Plant.load(STORED / f"{name}.json"), np.load(STORED / f"{name}.npz")
    update = Tracker.restore(plant, (STORED / f"{name}.checkpoint").read_bytes()).process(
        saved["t"], saved["y"]
    )
    assert_allclose(update.settled.d, saved["d"], rtol=1e-7, atol=1e-7)
    assert_allclose(update.spectra[-1].d, saved["spectrum"], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(("name", "alarms"), [("format_2_adaptive_lossy", 1), ("format_2_nonlinear", 0)])
def test_every_number_continues_from_format_2(name, alarms):
    """Both were saved while a channel was missing, with other losses in the smoother's window."""
    data, saved = (STORED / f"{name}.checkpoint").read_bytes(), np.load(STORED / f"{name}.npz")
    assert unpack(data)[0] == 2
    tracker = Tracker.restore(Plant.load(STORED / f"{name}.json"), data)
    assert len(tracker.alarms) == alarms
    updates = [tracker.process(saved["t"], saved["y"]), tracker.flush()]
    found, events = numbers(updates)
    assert [alarm.id for alarm in tracker.alarms] == list(saved["alarms"])
    assert [f"{seq} {code}" for seq, _, code, _ in events] == list(saved["events"])
    for key in saved.keys() - {"t", "y", "alarms", "events"}:
        assert_allclose(found[key], saved[key], rtol=1e-7, atol=1e-7, err_msg=key)


def test_a_checkpoint_that_does_not_fit_is_refused():
    plant = PLANTS["walk"]()
    saved = Tracker(plant).save()
    for data, text in (
        (saved[:-1], "damaged"),
        (b"", "not a Tieline"),
        (saved[:4] + b"\x63" + saved[5:], "later"),
    ):
        with pytest.raises(CheckpointError, match=text):
            Tracker.restore(plant, data)
    with pytest.raises(CheckpointError, match="the plant that it was saved with"):
        Tracker.restore(changed(plant, estimator={"lag": 3}), saved)


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        (lambda plant: {"A": plant.A + 1e-6 * np.eye(len(plant.A))}, "A"),
        (lambda plant: {"G": plant.G[:, ::-1], "H": plant.H[:, ::-1]}, "G, H"),
        (lambda plant: {"R": 1.001 * plant.R}, "R"),
        (lambda plant: {"angles": ["y2"]}, "angles"),
        (lambda plant: {"operating_point": {"d": [0, 1]}}, "operating_point.d"),
        (lambda plant: {"signals": {"sum": "d1 + d2"}}, "signals"),
    ],
)
def test_the_checkpoint_of_another_plant_of_the_same_sizes_is_refused(keys, named):
    plant = PLANTS["tall"]()
    with pytest.raises(CheckpointError, match=f"another plant, which differs in {named}\\."):
        Tracker.restore(changed(plant, **keys(plant)), Tracker(plant).save())


def test_a_checkpoint_opens_after_an_edit_that_leaves_the_model_alone():
    plant = PLANTS["tall"]()
    t, y = eventful(plant)
    tracker = Tracker(plant)
    tracker.process(t[:350], y[:350])
    edits = {"A": plant.A * (1 + 1e-14), "Q": plant.Q, "description": "north", "units": {"d1": "MW"}}
    restored = Tracker.restore(changed(plant, **edits), tracker.save())
    assert_allclose(restored.process(t[350:], y[350:]).settled.d, tracker.process(t[350:], y[350:]).settled.d)


def test_a_checkpoint_holds_frames_and_not_the_gains_of_a_long_lossy_window():
    design = Design.of(changed(PLANTS["tall"](), estimator={"lag": 500}))
    t, y = eventful(design.plant, 3000)
    y[np.random.default_rng(0).random(y.shape) < 0.01] = np.nan
    tracker, sizes = Tracker(design), []
    for rows in np.array_split(np.arange(2500), 100):
        tracker.process(t[rows], y[rows])
        sizes.append(len(pack(unpack(tracker.save())[1] | {"analyses": None})))
    two_windows_of_frames = 2 * 500 * 8 * (1 + y.shape[1])
    assert max(sizes) < two_windows_of_frames + 30_000
    restored = Tracker.restore(design, tracker.save())
    expected = numbers([tracker.process(t[2500:], y[2500:]), tracker.flush()])
    assert_same(numbers([restored.process(t[2500:], y[2500:]), restored.flush()]), expected)


def test_a_copy_of_a_tracker_runs_on_by_itself():
    plant = PLANTS["tall"]()
    t, y = eventful(plant)
    tracker = Tracker(plant)
    tracker.process(t[:310], y[:310])
    twin = pickle.loads(pickle.dumps(tracker))
    assert_same(numbers([twin.process(t[310:], y[310:])]), numbers([tracker.process(t[310:], y[310:])]))


@pytest.mark.parametrize("method", ["push", "judge", "save", "load"])
def test_an_analysis_that_fails_harms_neither_the_estimate_nor_a_restore(monkeypatch, caplog, method):
    design = Design.of(PLANTS["tall"]())
    t, y = eventful(design.plant)
    sound = Tracker(design).process(t, y)
    monkeypatch.setattr(SpectralAnalysis, method, lambda *_: 1 / 0)
    tracker, updates = Tracker(design), []
    for rows in np.array_split(np.arange(len(t)), 4):
        updates.append(tracker.process(t[rows], y[rows]))
        tracker = Tracker.restore(design, tracker.save())
    assert_allclose(np.vstack([update.settled.d for update in updates]), sound.settled.d)
    failures = [event for update in updates for event in update.events if event.code == "analysis_failed"]
    assert failures[0].details == {"analysis": "spectrum"}
    assert "ZeroDivisionError" in failures[0].message and "ZeroDivisionError" in caplog.text
    if method in ("push", "judge"):
        assert len(failures) == 1


def test_misuse_is_refused_and_changes_nothing():
    tracker = Tracker(PLANTS["walk"]())
    with pytest.raises(FrameError, match="one time per frame"):
        tracker.process([0, 1], np.zeros((3, 2)))
    with pytest.raises(FrameError, match="t, then y, then u"):
        tracker.advance(np.zeros((3, 3), np.float32))
    assert tracker.seq == len(tracker.flush().settled) == 0
    with pytest.raises(FrameError, match="flushed"):
        tracker.process([0], np.zeros((1, 2)))


def test_the_first_seq_and_judging_later_change_no_result():
    design = Design.of(PLANTS["tall"]())
    t, y = eventful(design.plant)
    plain, later = Tracker(design).process(t, y), Tracker(design, seq=500)
    update = later.process(t, y, judge=False)
    alarms = [event for spectrum in update.spectra for event in later.judge(spectrum)]
    assert alarms
    assert_allclose(update.settled.d, plain.settled.d)
    assert sorted((event.seq - 500, event.code) for event in [*update.events, *alarms]) == sorted(
        (event.seq, event.code) for event in plain.events
    )
