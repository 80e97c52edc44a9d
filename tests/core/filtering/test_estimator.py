"""The live estimator's interface, and how it takes missing and bad data."""

from copy import deepcopy
from itertools import groupby

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.core.grids import rms, track
from tests.core.systems import changed, coloured, least_squares, quadruple_tank, random_plant, simulate
from tieline import Design, Estimator, Flag, FrameError, Plant
from tieline.filtering.linear import LinearFilter
from tieline.filtering.schedule import Mode


@pytest.fixture(scope="module")
def redundant():
    """Eight outputs for two inputs, and 1500 frames of them."""
    rng = np.random.default_rng(3)
    plant = changed(
        random_plant("full_feedthrough", 0), C=rng.normal(size=(8, 5)), H=rng.normal(size=(8, 2)), R=1e-2
    )
    return Design.of(plant), simulate(plant, coloured("low_pass", 1500, 2))[1]


def codes(events):
    return [(event.seq, event.code, event.details.get("channel")) for event in events]


def test_known_inputs_and_the_operating_point_drop_out():
    rng = np.random.default_rng(0)
    bare = random_plant("partial_feedthrough", 1)
    (p, n), d, u = bare.C.shape, coloured("resonant", 200, 2), rng.normal(size=(200, 3))
    point = {key: 10 * rng.normal(size=size) for key, size in zip("xdyu", (n, 2, p, 3), strict=True)}
    plant = changed(bare, B=rng.normal(size=(n, 3)), D=rng.normal(size=(p, 3)), operating_point=point)
    (bare_x, bare_y), (x, y) = simulate(bare, d), simulate(plant, d, u=u)
    y[50] = bare_y[50] = y[80, 1] = bare_y[80, 1] = np.nan
    expected, update = track(bare, bare_y), track(plant, y + point["y"], u + point["u"])
    assert_allclose(update.live.x - point["x"] - x, expected.live.x - bare_x, atol=1e-9)
    assert_allclose(update.settled.d - point["d"], expected.settled.d, atol=1e-9)


def test_a_missing_known_input_keeps_its_last_value():
    plant = quadruple_tank((0.7, 0.6), B=np.ones((4, 1)))
    told, left = Estimator(plant), Estimator(plant)
    for estimator in (told, left):
        estimator.step([0.1, 0.2], [3.0])
    estimate = left.step([0.2, 0.1])
    assert_allclose(estimate.x, told.step([0.2, 0.1], [3.0]).x)
    assert Flag.names(estimate.flags) == ("held_input",)


@pytest.mark.parametrize(
    "frame", [[1.0], [1, 2, 3], 1.0, np.ones((1, 2)), np.ones(1), ["a", "b"], [1j, 0], None]
)
def test_a_frame_of_the_wrong_shape_is_refused_and_changes_nothing(frame):
    plant = quadruple_tank((0.7, 0.6))
    estimator, untouched = Estimator(plant), Estimator(plant)
    with pytest.raises(FrameError, match="per frame"):
        estimator.step(frame)
    assert_array_equal(estimator.step([1, None]).x, untouched.step(np.array([1, np.nan])).x)


def test_an_estimate_keeps_its_values_after_later_steps(redundant):
    estimator = Estimator(redundant[0])
    first = [estimator.step(frame) for frame in redundant[1][:3]]
    kept = [estimate.x.copy() for estimate in first]
    estimator.run(redundant[1][3:])
    assert_array_equal([estimate.x for estimate in first], kept)


def test_with_losses_the_smoother_is_still_exact():
    walk = {"input_model": "random_walk", "input_step": 0.3, "lag": 12}
    plant, rng = random_plant("partial_feedthrough", 1, estimator=walk), np.random.default_rng(0)
    _, y = simulate(plant, coloured("low_pass", 110, 2))
    y[60:][rng.random(y[60:].shape) < 0.3] = np.nan
    y[90:94] = np.nan
    update = track(plant, y)
    for t in (80, 91, 97):
        x, d = least_squares(plant, y[: t + 13], step=0.3)
        assert_allclose(update.settled.x[t], x[t], atol=1e-6)
        assert_allclose(update.settled.d[t], d[t], atol=1e-6)
        assert_allclose(update.live.x[t + 12], x[-1], atol=1e-6)


def test_a_slow_input_is_recovered_across_a_gap_despite_an_unstable_zero():
    plant = random_plant("complex_zeros", 1, Q=1e-10, R=1e-10, estimator={"lag": 40})
    d = np.full((300, 2), [5.0, -3.0])
    x, y = simulate(plant, d)
    y[150:153], y[170, 0] = np.nan, np.nan
    settled = track(plant, y).settled
    assert_allclose(settled.d[100:], d[100:], atol=5e-3)
    assert_allclose(settled.x[100:], x[100:], atol=5e-3)
    assert Flag.names(settled.flags[109]) == ()
    assert Flag.names(settled.flags[110]) == Flag.names(settled.flags[-1]) == ("partial",)


def test_flags_follow_a_loss_and_then_clear(redundant):
    y = redundant[1][:200].copy()
    y[100], y[101, 2] = np.nan, np.nan
    flags = Estimator(redundant[0]).run(y).flags
    assert [Flag.names(flag) for flag in flags[99:103]] == [(), ("gap",), ("missing",), ("recovering",)]
    assert not flags[130:].any()


def test_a_dead_sensor_gets_the_gain_of_a_plant_without_it(redundant):
    design, y = redundant[0], redundant[1].copy()
    y[200:1000, 4] = np.nan
    estimate = Estimator(design).run(y)
    others = design.plant.with_outputs([name for name in design.plant.outputs if name != "y5"])
    expected = Estimator(others).run(np.delete(redundant[1], 4, axis=1))
    assert rms((estimate.x - expected.x)[500:1000]) < 0.01 * rms(Design.of(others).x_std)
    assert codes(estimate.events) == [(299, "sensor_dead", "y5"), (1001, "sensor_back", "y5")]


def test_the_gain_goes_through_its_modes(redundant):
    design, y = redundant[0], redundant[1].copy()
    y[100, 2], y[200:1000, 4] = np.nan, np.nan
    filter, modes = LinearFilter(design, is_smoothed=False), []
    for row in range(len(y)):
        filter.steps.count = 0
        filter.advance(y, row, row + 1, [])
        modes.append(filter.recursion.schedule.mode)
    steady, varying, with_loss = Mode.STEADY, Mode.TIME_VARYING, Mode.STEADY_WITH_LOSS
    expected = [steady, varying, steady, varying, with_loss, varying, steady]
    assert [mode for mode, _ in groupby(modes)] == expected
    assert set(modes[600:1000]) == {with_loss}


def test_a_very_slow_channel_is_reported_once(redundant):
    y = redundant[1].copy()
    y[np.arange(len(y)) % 150 > 0, 0] = np.nan
    assert codes(Estimator(redundant[0]).run(y).events) == [(100, "sensor_dead", "y1")]


@pytest.mark.parametrize("channels", [[3], [1, 6]])
def test_spikes_are_dropped_and_named(redundant, channels):
    design, spiked, without = redundant[0], redundant[1][:400].copy(), redundant[1][:400].copy()
    spiked[200, channels], without[200, channels] = 5.0, np.nan
    estimate = Estimator(design).run(spiked)
    assert_allclose(estimate.x, Estimator(design).run(without).x, atol=1e-12)
    named = {event.details["channel"] for event in estimate.events if event.code == "bad_data"}
    assert named == {f"y{channel + 1}" for channel in channels}
    assert Flag.names(estimate.flags[200]) == ("bad_data",)


@pytest.mark.parametrize("channel", range(3))
def test_with_one_spare_output_the_steady_input_breaks_the_tie(channel):
    plant = Plant.from_dict({"H": [[1, 0], [0, 1], [1, 1]], "R": 1e-4})
    _, y = simulate(plant, coloured("low_pass", 200, 2))
    y[100, channel] += 20
    assert codes(Estimator(plant).run(y).events)[0] == (100, "bad_data", f"y{channel + 1}")


def test_a_jump_of_the_input_is_not_bad_data(redundant):
    d = np.zeros((400, 2))
    d[200:] = 1000
    estimate = Estimator(redundant[0]).run(simulate(redundant[0].plant, d)[1])
    assert not estimate.events
    assert not estimate.flags.any()


def test_a_garbled_frame_is_skipped(redundant):
    design, garbled, without = redundant[0], redundant[1][:300].copy(), redundant[1][:300].copy()
    garbled[200], without[200] = 100 * np.arange(1, 9) ** 2, np.nan
    estimate = Estimator(design).run(garbled)
    assert_allclose(estimate.x, Estimator(design).run(without).x, atol=1e-12)
    assert estimate.flags[200] == Flag.BAD_DATA


def test_a_lasting_misfit_is_a_model_mismatch_until_it_ends(redundant):
    design, y = redundant[0], redundant[1].copy()
    y[300:900] += np.random.default_rng(0).normal(size=(600, 8))
    stepped = Estimator(design)
    for events in (
        Estimator(design).run(y).events,
        [event for frame in y for event in stepped.step(frame).events],
    ):
        raised, cleared = (event for event in events if event.code.startswith("model"))
        assert (raised.code, cleared.code) == ("model_mismatch", "model_mismatch_cleared")
        assert 450 <= raised.seq < 500 < 900 < cleared.seq < 1100


@pytest.mark.parametrize("value", [1e308, -1e308, np.inf, 3.4e38, 1e15])
@pytest.mark.parametrize("frame", [0, 60])
@pytest.mark.parametrize("plant", [quadruple_tank((0.43, 0.34)), Plant.from_dict({"H": np.eye(2), "R": 1})])
def test_an_absurd_value_counts_as_missing(plant, frame, value):
    _, y = simulate(plant, coloured("low_pass", 100, 2))
    absurd, missing = y.copy(), y.copy()
    absurd[frame, 1], missing[frame, 1] = value, np.nan
    update, stepped = track(plant, absurd), Estimator(plant)
    assert_allclose(update.settled.d, track(plant, missing).settled.d, atol=1e-12)
    assert_allclose([stepped.step(row).f for row in absurd], update.live.f, atol=1e-9)
    assert codes(update.events)[0] == (frame, "bad_data", "y2")


def test_an_unstable_plant_stays_finite_through_any_outage():
    plant = Plant.from_dict({"A": [[3.0]], "G": [[1.0]], "C": [[1.0]], "Q": 1e-4, "R": 1e-4})
    y = 0.5 + 1e-12 * np.arange(1200)[:, None]
    y[50:1100] = np.nan
    update = track(plant, y)
    assert np.isfinite([update.live.x, update.live.x_std, update.settled.d, update.settled.d_std]).all()
    assert [event.code for event in update.events] == ["estimator_restarted"]
    assert_allclose(update.live.x[1110:], 0.5)


def test_a_static_plant_gives_its_channels_back_and_holds_a_missing_one():
    plant = Plant.from_dict({"H": np.eye(3), "R": 0.01, "angles": ["y3"]})
    k = np.arange(300)
    truth = np.column_stack([204e3 + np.sin(k), 60 + 1e-6 * k, 3 + 0.3 * k])
    y = truth.copy()
    y[:, 2] = np.angle(np.exp(1j * y[:, 2]))
    assert not Estimator(plant).run(y).flags.any()
    assert_allclose(Estimator(plant).run(y).f, truth, atol=1e-9)
    y[:, 1], y[100:104] = np.nan, np.nan
    update = track(plant, y)
    assert update.live.x.shape == (300, 0)
    assert_allclose(update.live.f[100:104, 0], truth[99, 0], atol=0.02)
    assert_allclose(update.live.f[104:, ::2], truth[104:, ::2], atol=0.02)
    assert (update.live.f_std[:, 1] > 3).all()


def test_a_copy_of_an_estimator_steps_on_by_itself(redundant):
    design, Y = redundant
    estimator = Estimator(design)
    estimator.run(Y[:100])
    twin = deepcopy(estimator)
    assert_array_equal([twin.step(y).x for y in Y[100:110]], estimator.run(Y[100:110]).x)
