"""Bitmead, "Stable state and signal estimation in a network context": what holds, and what does not."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

from tests.core.systems import changed, coloured, quadruple_tank, random_plant, simulate
from tieline import Design, Estimator, Plant, PlantError
from tieline.design.structure import analyse

MINIMUM_PHASE, NON_MINIMUM_PHASE = (0.70, 0.60), (0.43, 0.34)


def from_roots(zeros, poles, **keys):
    A, G, C, H = scipy.signal.zpk2ss(zeros, poles, 1.0)
    return Plant.from_dict({"A": A, "G": G, "C": C, "H": H, "Q": 1e-6, "R": 1e-6} | keys)


def paper_recursion(plant, y):
    """Equations (3) to (8): the estimates of x[t] and of d[t-1]."""
    A, G, C, Q, R = plant.A, plant.G, plant.C, plant.Q, plant.R
    identity, inv = np.eye(len(A)), np.linalg.inv
    x, P, states, inputs = np.zeros(len(A)), Q, [], []
    for frame in y:
        X = A @ P @ A.T + Q
        S = C @ X @ C.T + R
        K = X @ C.T @ inv(S)
        M = inv(G.T @ C.T @ inv(S) @ C @ G) @ G.T @ C.T @ inv(S)
        J = identity - G @ M @ C
        P = (identity - K @ C) @ (J @ X @ J.T + G @ M @ R @ M.T @ G.T) + K @ R @ M.T @ G.T
        d = M @ (frame - C @ A @ x)
        x = A @ x + G @ d + K @ (frame - C @ A @ x - C @ G @ d)
        states.append(x)
        inputs.append(d)
    return np.array(states), np.array(inputs), P


def test_the_scalar_example_factors_as_printed():
    design = Design.of(from_roots([2, 3, 0.9, 0.8], [0.5, 0.7, 0.5j, -0.5j]))
    zeros, _, gain = scipy.signal.ss2zpk(*design.outer)
    assert gain == pytest.approx(6)
    assert_allclose(np.sort(zeros), [1 / 3, 0.5, 0.8, 0.9])
    assert_allclose(np.sort(np.linalg.eigvals(design.inner.A)), [1 / 3, 1 / 2])


@pytest.mark.parametrize("method", ["outer", "sise"])
@pytest.mark.parametrize("sensors", [2, 3])
def test_on_a_minimum_phase_plant_it_is_the_papers_recursion(method, sensors):
    plant = quadruple_tank(MINIMUM_PHASE, C=0.5 * np.eye(sensors, 4), estimator={"method": method})
    _, y = simulate(plant, coloured("low_pass", 600, 2))
    x, d, P = paper_recursion(plant, y)
    estimator = Estimator(plant)
    estimate = estimator.run(y)
    assert_allclose(estimate.x[400:], x[400:], atol=1e-9)
    assert_allclose(estimate.f[400:], d[400:], atol=1e-9)
    assert_allclose(estimator.design.x_std**2, np.diag(P), rtol=1e-8)


def test_the_recursion_diverges_on_an_unstable_zero_and_outer_does_not(shared):
    plant = Plant.load(shared / "plants" / "quadtank_nonminphase.json")
    x, y = simulate(plant, coloured("low_pass", 250, 2))
    assert np.abs(paper_recursion(plant, y)[0] - x).max() > 1e3 * np.abs(x).max()
    assert np.abs(Estimator(plant).run(y).x - x).max() < np.abs(x).max()


def test_sise_is_refused_where_it_would_diverge():
    with pytest.raises(PlantError, match=r"would diverge.*1\.066.*'outer'"):
        Design.of(quadruple_tank(NON_MINIMUM_PHASE, estimator={"method": "sise"}))


@pytest.mark.parametrize("plant", [quadruple_tank(NON_MINIMUM_PHASE), random_plant("complex_zeros", 1)])
def test_high_d_tends_to_outer_like_one_over_the_variance(plant):
    _, y = simulate(plant, coloured("low_pass", 300, 2))
    limit = Estimator(plant).run(y)
    gaps = []
    for variance in (1e2, 1e4, 1e6):
        estimate = Estimator(changed(plant, estimator={"method": "high_d", "input_variance": variance})).run(
            y
        )
        gaps.append([np.abs(estimate.x - limit.x).max(), np.abs(estimate.f - limit.f).max()])
    assert_allclose(np.divide(gaps[:-1], gaps[1:]), 100, rtol=0.02)


@pytest.mark.parametrize("zero", [3.0, 1.0])
def test_high_d_is_the_textbook_kalman_filter_with_its_cross_term(zero):
    settings = {"method": "high_d", "input_variance": 50}
    plant = from_roots([zero, 0.8], [0.5, -0.7], R=1.0, input_scale=2, estimator=settings)
    A, G, C, H, V = plant.A, plant.G, plant.C, plant.H, 50 * 2**2
    _, y = simulate(plant, coloured("white", 800, 1))
    x, P, states, inputs = np.zeros(2), np.eye(2), [], []
    for frame in y:
        S = C @ P @ C.T + V * H @ H.T + plant.R
        weighted = np.linalg.solve(S, frame - C @ x)
        states.append(x + P @ C.T @ weighted)
        inputs.append(V * H.T @ weighted)
        cross = A @ P @ C.T + V * G @ H.T
        x = A @ x + cross @ weighted
        P = A @ P @ A.T + V * G @ G.T + plant.Q - cross @ np.linalg.solve(S, cross.T)
    estimate = Estimator(plant).run(y)
    assert_allclose(estimate.x[600:], states[600:], atol=1e-7)
    if zero == 1:
        assert_allclose(estimate.f[600:], inputs[600:], atol=1e-7)


@pytest.mark.parametrize("plant", [from_roots([3, 0.8], [0.5, 0.7, -0.2]), random_plant("long_delay", 0)])
def test_the_state_is_the_outer_state_plus_a_part_that_never_dies_out(plant):
    structure, design = analyse(plant), Design.of(plant)
    T = structure.balanced.state_unit[:, None] * structure.factor.T
    d = 1 + coloured("low_pass", 400, len(plant.inputs))
    _, f, x_inner = scipy.signal.dlsim((*design.inner, 1), d)
    _, _, x_outer = scipy.signal.dlsim((*design.outer, 1), f)
    x, y = simulate(plant, d, noise=0)
    assert_allclose(x, x_outer + x_inner @ T.T, atol=1e-12 * np.abs(x).max())
    assert_allclose(Estimator(plant).run(y).f, f, atol=1e-10)
    assert np.abs(x - x_outer)[-100:].mean() > 0.05 * np.abs(x)[-100:].mean()
