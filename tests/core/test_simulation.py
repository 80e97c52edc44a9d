import numpy as np
import pytest
from scipy import signal

from tieline import Plant
from tieline.simulation import SimulationError, Simulator

DOCUMENT = {
    "dt": 0.02,
    "A": [[1, 0.02], [0, 0.9]],
    "G": [[0, 0], [1, -0.5]],
    "B": [[0], [1]],
    "C": [[1, 0], [0, 2]],
    "H": [[0, 0], [0.3, 1]],
    "Q": [[4e-6, 1e-6], [1e-6, 1e-6]],
    "R": [[1e-4, -1e-4], [-1e-4, 4e-4]],
    "angles": ["y1"],
    "input_scale": [0.1, 0.3],
    "operating_point": {"x": [3, 1], "d": [-2, 5], "y": [3, 7], "u": [4]},
}
PLANT = Plant.from_dict(DOCUMENT)
POINT = PLANT.operating_point


def test_the_run_obeys_the_plant_with_the_stated_noise():
    run = Simulator(PLANT, ["step", "coloured"], duration=400).run()
    x, d = run.x - POINT.x, run.d - POINT.d
    w = x[1:] - x[:-1] @ PLANT.A.T - d[:-1] @ PLANT.G.T
    v = np.angle(np.exp(1j * (run.y - POINT.y - x @ PLANT.C.T - d @ PLANT.H.T)))
    np.testing.assert_allclose(np.cov(w.T), PLANT.Q, rtol=0.06)
    np.testing.assert_allclose(np.cov(v.T), PLANT.R, rtol=0.06)
    np.testing.assert_allclose(run.t, 0.02 * np.arange(20_000))
    assert (run.u == 4).all()
    assert np.ptp(run.x[:, 0]) > 10 * np.pi
    assert -np.pi <= run.y[:, 0].min() < run.y[:, 0].max() < np.pi


def test_a_step_on_one_input():
    d = Simulator(PLANT, "step", only=["d2"], size=2, duration=1, start=0.14).run().d - POINT.d
    np.testing.assert_allclose(d, [[0, 0]] * 7 + [[0, 0.6]] * 43, atol=1e-15)


def test_a_sinusoid_has_its_frequency_and_rms():
    d = Simulator(PLANT, "sinusoid", frequency=1.3, duration=200, start=0).run().d - POINT.d
    hertz, density = signal.periodogram(d, fs=50, axis=0)
    assert hertz[density.argmax(axis=0)] == pytest.approx([1.3, 1.3])
    assert d.std(axis=0) == pytest.approx([0.1, 0.3])


@pytest.mark.parametrize(("shape", "correlation"), [("coloured", np.exp(-2 * np.pi * 2 / 50)), ("white", 0)])
def test_noise_has_its_rms_and_memory(shape, correlation):
    d = Simulator(PLANT, shape, frequency=2, duration=1000).run().d - POINT.d
    assert d.std(axis=0) == pytest.approx([0.1, 0.3], rel=0.03)
    assert np.corrcoef(d[1:, 0], d[:-1, 0])[0, 1] == pytest.approx(correlation, abs=0.015)
    assert abs(np.corrcoef(d.T)[0, 1]) < 0.04


def test_the_seed_decides_the_run_and_the_sensors_do_not():
    first = Simulator(PLANT, seed=1).run()
    np.testing.assert_array_equal(Simulator(PLANT, seed=1, duration=200).run().y[:3000], first.y)
    np.testing.assert_array_equal(Simulator(PLANT.with_outputs(["y1"]), seed=1).run().x, first.x)
    assert not np.allclose(Simulator(PLANT, seed=2).run().d, first.d)


def test_an_unstable_plant_is_held_through_its_inputs():
    plant = Plant.from_dict(DOCUMENT | {"A": [[1.1, 0.2], [-0.2, 1.1]], "Q": 0})
    simulator = Simulator(plant, "sinusoid")
    run = simulator.run()
    x, d = run.x - POINT.x, run.d - POINT.d
    assert simulator.stabilised
    assert not Simulator(PLANT).stabilised
    assert 0.1 < np.abs(x).max() < 20
    np.testing.assert_allclose(x[1:], x[:-1] @ plant.A.T + d[:-1] @ plant.G.T, atol=1e-12)


def test_a_mode_that_nothing_can_hold_limits_the_duration():
    plant = Plant.from_dict(DOCUMENT | {"A": [[1.01, 0], [0, 0.5]]})
    with pytest.raises(SimulationError, match=r"grows by 1\.01 a frame.*under 4\.63 s"):
        Simulator(plant)
    assert len(Simulator(plant, duration=4).run().t) == 200


def test_a_static_plant():
    run = Simulator(Plant.from_dict({"H": [[2]], "R": 1e-12})).run()
    assert run.x.shape == (3000, 0)
    np.testing.assert_allclose(run.y, 2 * run.d, atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"shapes": "ramp"}, "no shape 'ramp'. Choose from step"),
        ({"only": ["d3"]}, "no input 'd3'. Choose from d1, d2"),
        ({"frequency": 25}, "between 0 and 25"),
        ({"duration": 0}, "from one frame"),
        ({"duration": float("inf")}, "from one frame"),
        ({"start": 60}, "within the 60 s"),
        ({"start": float("nan")}, "within the 60 s"),
        ({"size": float("nan")}, "zero or more"),
    ],
)
def test_bad_settings(settings, words):
    with pytest.raises(SimulationError, match=words):
        Simulator(PLANT, **settings)
