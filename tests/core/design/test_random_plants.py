"""Seeded properties of the factor, the zeros and the estimates, over every structure of plant."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import slycot
from numpy.testing import assert_allclose

from tests.core.grids import rms, track
from tests.core.systems import (
    FAMILIES,
    changed,
    coloured,
    least_squares,
    random_plant,
    rescaled,
    response,
    simulate,
)
from tieline import Design, Estimator, Plant

every_family = pytest.mark.parametrize("family", FAMILIES)
SEEDS = range(8)


def with_wild_units(plant, seed):
    rng = np.random.default_rng(seed)
    states, outputs = (10 ** rng.uniform(-6, 6, size) for size in plant.C.shape[::-1])
    return rescaled(plant, states, outputs), states, outputs


def slycot_zeros(plant):
    (p, n), m = plant.C.shape, plant.G.shape[1]
    count, *_, Af, Bf = slycot.ab08nd(n, m, p, plant.A, plant.G, plant.C, plant.H, tol=1e-10)
    return scipy.linalg.eigvals(Af[:count, :count], Bf[:count, :count]) if count else np.zeros(0)


@every_family
def test_the_factors_multiply_to_the_plant_and_the_inner_one_is_all_pass(family):
    for seed in SEEDS:
        plant = random_plant(family, seed)
        for variant in (plant, with_wild_units(plant, seed)[0]):
            design = Design.of(variant)
            assert design.method == "outer"
            assert design.estimator_radius < 1
            A, G, C, H = design.inner
            square = np.block([[A, G], [C, H]])
            assert_allclose(square @ square.T, np.eye(len(square)), atol=1e-12)
            assert_allclose(response(*design.inner, 1.0), np.eye(2), atol=1e-10)
            for z in np.exp([0.3j, 1.7j, 3.0j]):
                whole = response(variant.A, variant.G, variant.C, variant.H, z)
                product = response(*design.outer, z) @ response(*design.inner, z)
                size = np.abs(whole).max(axis=1, keepdims=True)
                assert_allclose(product / size, whole / size, atol=1e-8)


@every_family
def test_the_outer_factor_has_feedthrough_and_no_unstable_zero(family):
    for seed in SEEDS:
        plant = random_plant(family, seed)
        outer = Design.of(plant).outer
        assert np.linalg.svd(outer.H).S.min() > 1e-3
        assert (np.abs(slycot_zeros(changed(plant, G=outer.G, H=outer.H))) < 1).all()


@every_family
def test_zeros_equal_slycot_in_any_units(family):
    for seed in SEEDS:
        plant = random_plant(family, seed)
        expected = slycot_zeros(plant)
        assert (np.abs(expected) > 1).any()
        for variant in (plant, with_wild_units(plant, seed)[0]):
            zeros = Design.of(variant).zeros
            assert len(zeros) == len(expected)
            # Rounding splits a double zero in both results, but not the polynomial that has it.
            assert_allclose(np.poly(zeros).real, np.poly(expected).real, atol=1e-9)


@every_family
@pytest.mark.parametrize("method", ["outer", "high_d"])
def test_settled_estimates_equal_dense_least_squares(family, method):
    for seed in range(2):
        variance = 1e8 if method == "outer" else 3.0
        settings = {"method": method, "input_variance": variance}
        plant = random_plant(family, seed, input_scale=[1, 4], estimator=settings)
        design = Design.of(plant)
        t = int(np.log(1e-6) / np.log(max(design.estimator_radius, 0.8)))
        _, y = simulate(plant, coloured("low_pass", t + design.lag + 1, 2, seed), seed)
        update = track(design, y)
        x, d = least_squares(plant, y, variance=variance)
        assert_allclose(update.settled.x[t], x[t], atol=1e-4)
        assert_allclose(update.settled.d[t], d[t], atol=1e-4)
        assert_allclose(update.live.x[-1], x[-1], atol=1e-4)


@every_family
def test_estimates_do_not_depend_on_units(family):
    for seed in range(3):
        plant = random_plant(family, seed)
        variant, states, outputs = with_wild_units(plant, seed)
        _, y = simulate(plant, coloured("resonant", 150, 2), seed)
        y[90, 0] = y[100] = np.nan
        plain, scaled = track(plant, y), track(variant, y * outputs)
        assert_allclose(scaled.settled.x[60:] / states, plain.settled.x[60:], atol=1e-5)
        assert_allclose(scaled.settled.d[60:], plain.settled.d[60:], atol=1e-5)


@every_family
@pytest.mark.parametrize(
    "estimator", [{}, {"method": "high_d"}, {"input_model": "random_walk", "input_step": 0.3}]
)
def test_run_equals_repeated_step(family, estimator):
    plant = random_plant(family, 1, estimator=estimator)
    _, y = simulate(plant, coloured("low_pass", 300, 2))
    y[100, 0], y[150], y[200, 1], y[250, 2] = np.nan, np.nan, 1e308, y[250, 2] + 50
    design = Design.of(plant)
    stepped, batched = Estimator(design), Estimator(design)
    steps = [stepped.step(frame) for frame in y]
    runs = [batched.run(part) for part in np.split(y, [1, 1, 70, 270])]
    for name in ("x", "f", "flags"):
        expected = np.array([getattr(step, name) for step in steps])
        actual = np.concatenate([getattr(run, name) for run in runs])
        assert_allclose(actual, expected, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("digits", [12, 10, 8, 6, 4])
def test_a_tall_plant_still_settles_after_its_matrices_are_rounded(digits):
    rounded = np.vectorize(lambda value: float(f"{value:.{digits}g}"))
    for seed in range(5):
        exact = random_plant("tall_with_zeros", seed, Q=1e-5, R=1e-5)
        design = Design.of(changed(exact, **{key: rounded(getattr(exact, key)) for key in "AGCH"}))
        d = coloured("low_pass", 600, 2, seed)
        update = track(design, simulate(exact, d, seed)[1])
        assert design.method == "outer"
        assert np.count_nonzero(np.abs(design.zeros) > 1) == 2 or digits == 4
        assert rms((update.settled.d - d)[100:-100]) < 0.05
        assert not update.events


def test_run_equals_step_where_errors_swell_before_they_die_out():
    A, G, C, H = scipy.signal.tf2ss([1], np.poly(-np.arange(1.0, 7)))
    plant = Plant.from_dict(
        {"A": A, "G": G, "C": C, "H": H, "Q": 1e-8, "R": 1e-6, "time": "continuous", "dt": 0.01}
    )
    design, (_, y) = Design.of(plant), simulate(plant, coloured("low_pass", 1000, 1))
    stepped = Estimator(design)
    difference = Estimator(design).run(y).x - [stepped.step(frame).x for frame in y]
    assert (np.abs(difference) < 1e-4 * design.x_std).all()
