"""What a plant document means, and what a malformed one is told."""

import json

import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.core.grids import track
from tieline import Design, Plant, PlantError

GOOD = {"A": [[0.5, 0.1], [0, 0.3]], "G": [[1], [0.5]], "C": [[1, 0], [0, 1], [1, 1]], "Q": 1e-4, "R": 0.01}


@pytest.mark.parametrize(
    ("change", "field", "text"),
    [
        ({"A": [[1, 2, 3], [4, 5, 6]]}, "A", "is 2x3, expected 2x2"),
        ({"A": [[1, 2], [3]]}, "A", "row 2 has 1 entries but row 1 has 2"),
        ({"A": [1, 2]}, "A", "list of rows"),
        ({"A": [[float("nan"), 0], [0, 0]]}, "A", "row 1, column 1 is nan"),
        ({"A": [[0, "0.5"], [0, 0]]}, "A", "column 2 is '0.5'"),
        ({"A": [[0, True], [0, 0]]}, "A", "column 2 is True"),
        ({"A": [[10**400, 0], [0, 0]]}, "A", "finite number"),
        ({"A": None}, "A", "is missing"),
        ({"G": [[1, 0.5]]}, "G", "is 1x2, expected 2x1. Transpose it"),
        ({"G": [[], []]}, "G", "no columns"),
        ({"C": [[1, 0, 1], [0, 1, 1]]}, "C", "one column per state"),
        ({"H": [[1]]}, "H", "is 1x1, expected 3x1"),
        ({"B": [[1], [1]], "D": [[1, 1]] * 3}, "D", "is 3x2, expected 3x1"),
        ({"Q": [[1, 1]]}, "Q", "is 1x2, expected 2x2"),
        ({"Q": [1]}, "Q", "expected a list of 2"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q", "not symmetric"),
        ({"Q": [[1, 2], [2, 1]]}, "Q", "not positive semidefinite"),
        ({"Q": [[0, 1], [1, 0]]}, "Q", "not positive semidefinite"),
        ({"Q": -1}, "Q", "zero or more"),
        ({"Q": None}, "Q", "is missing"),
        ({"R": None}, "R", "is missing"),
        ({"R": [1, 0, 1]}, "R", "output 2 is 0"),
        ({"R": np.ones((3, 3))}, "R", "is singular"),
        ({"R": float("inf")}, "R", "finite number"),
        ({"dt": None}, "dt", "None is not allowed"),
        ({"input_scale": None}, "input_scale", "finite number"),
        ({"dt": 0}, "dt", "positive number of seconds"),
        ({"dt": float("nan")}, "dt", "nan is not allowed"),
        ({"time": "sampled"}, "time", "'discrete' or 'continuous'"),
        ({"time": "continuous", "dt": 1e4}, "A", "dt is in seconds"),
        ({"states": ["a"]}, "states", "expected 2"),
        ({"outputs": ["a", "b", "a"]}, "outputs", "'a' appears 2 times"),
        ({"outputs": ["a", "b", 3]}, "outputs", "list of names"),
        ({"description": "\ud800"}, "description", "not valid Unicode"),
        ({"angles": ["Y2"]}, "angles", "Did you mean 'y2'?"),
        ({"units": {"x11": "V"}}, "units", "Did you mean 'x1'?"),
        ({"imput_scale": 1}, "imput_scale", "Did you mean 'input_scale'?"),
        ({"input_scale": 0}, "input_scale", "positive number"),
        ({"operating_point": {"y": [1]}}, "operating_point.y", "expected a list of 3"),
        ({"estimator": "outer"}, "estimator", "an object"),
        ({"estimator": {"metod": "outer"}}, "estimator.metod", "Did you mean 'method'?"),
        ({"estimator": {"lag": -1}}, "estimator.lag", "whole number of frames"),
        ({"estimator": {"lag": 2.5}}, "estimator.lag", "whole number of frames"),
        ({"spectrum": {"overlap": 1}}, "spectrum.overlap", "from 0 to 0.95"),
        ({"candidates": {"outputs": ["y1"], "R": 1}}, "candidates.outputs", "an output already"),
    ],
)
def test_a_fault_is_named_with_its_remedy(change, field, text):
    with pytest.raises(PlantError) as caught:
        Plant.from_dict(GOOD | change)
    (problem,) = caught.value.problems
    assert problem.field == field
    assert text in problem.message


def test_defaults():
    plant = Plant.from_dict(GOOD)
    assert (plant.states, plant.inputs, plant.outputs) == (("x1", "x2"), ("d1",), ("y1", "y2", "y3"))
    assert (plant.dt, plant.known_inputs, plant.estimator.lag, plant.spectrum.segment) == (1, (), "auto", 512)
    assert_array_equal(plant.H, np.zeros((3, 1)))
    assert_array_equal(plant.R, 0.01 * np.eye(3))
    assert plant.to_dict() == GOOD


def test_rounding_asymmetry_is_removed():
    Q = Plant.from_dict(GOOD | {"Q": [[1e-12, 3.333333e-7], [3.333334e-7, 1]]}).Q
    assert Q[0, 1] == Q[1, 0] == pytest.approx(3.3333335e-7)


def test_a_continuous_plant_is_held_over_each_frame():
    plant = Plant.from_dict(GOOD | {"time": "continuous", "dt": 0.3, "B": [[2], [-1]]})
    inputs = np.array([[1, 2], [0.5, -1]])
    A, held, *_ = scipy.signal.cont2discrete((np.array(GOOD["A"]), inputs, plant.C, np.zeros((3, 2))), 0.3)
    assert_allclose(np.hstack([plant.A, plant.G, plant.B]), np.hstack([A, held]), atol=1e-15)
    assert_array_equal(plant.Q, 1e-4 * np.eye(2))


def test_outputs_can_be_traded_for_candidates():
    spare = {"outputs": ["extra"], "C": [[2, 3]], "H": [[4]], "R": 0.5, "y": [7], "angles": ["extra"]}
    plant = Plant.from_dict(GOOD | {"candidates": spare}).with_outputs(["extra", "y2"])
    assert (plant.angles, plant.candidates.outputs) == (("extra",), ("y1", "y3"))
    assert_array_equal(
        np.column_stack([plant.C, plant.H, plant.operating_point.y]), [[2, 3, 4, 7], [0, 1, 0, 0]]
    )
    assert_array_equal(np.diag(plant.R), [0.5, 0.01])


NUMBERS = st.sampled_from([0, 0, 0, 1, -1, 0.5, 2, 1e-9, 1e9, 1e-300, 1e50]) | st.floats(-3, 3)
VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["x", "lag", "segment"]), inner)
    ),
    max_leaves=6,
)


@st.composite
def odd_plants(draw):
    n, m, p = (draw(st.integers(1, 3)) for _ in range(3))
    shapes = {"A": (n, n), "G": (n, m), "C": (p, n), "H": (p, m)}
    document = {key: [[draw(NUMBERS) for _ in range(b)] for _ in range(a)] for key, (a, b) in shapes.items()}
    walk = {"input_model": "random_walk", "input_step": 0.1}
    document["estimator"] = draw(st.sampled_from([{}, {"method": "high_d"}, walk])) | {"lag": 2}
    document |= {"Q": abs(draw(NUMBERS)), "R": draw(st.sampled_from([1, 1e-12, 1e-45, 1e9]))}
    keys = st.sampled_from([*document, "dt", "states", "angles", "units", "operating_point", "alarms"])
    return document | {"spectrum": {"segment": 8}} | draw(st.dictionaries(keys, VALUES, max_size=1))


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(odd_plants())
def test_any_document_is_refused_clearly_or_runs_to_finite_results(document):
    try:
        design = Design.of(Plant.from_dict(document))
    except PlantError as error:
        assert all(field and message.endswith((".", "?")) for field, message in error.problems)
        return
    assert design.estimator_radius < 1
    y = np.random.default_rng(0).normal(size=(60, len(design.plant.outputs)))
    y[10:25], y[40, 0] = np.nan, 1e308
    update = track(design, y)
    for values in (update.live.x, update.live.f, update.live.x_std, update.settled.d, update.settled.d_std):
        assert np.isfinite(values).all()
    json.dumps([design.to_dict(), update.spectra[-1].to_dict(full=True)], allow_nan=False)
