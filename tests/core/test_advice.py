import json

import numpy as np
import pytest

from tieline import Design, Plant
from tieline.advice import Defects, advise


def plant_with(document, **rows):
    """Candidates are given as name=(row of C, variance)."""
    C, R = zip(*rows.values(), strict=True)
    return Plant.from_dict(document | {"candidates": {"outputs": list(rows), "C": C, "R": R}})


def with_zero(zero):
    """(z - zero) / ((z - 0.5)(z - 0.2)); a row [a, b] of C has the numerator a z + b."""
    return {"A": [[0.7, -0.1], [1, 0]], "G": [[1], [0]], "C": [[1, -zero]], "Q": 1e-8, "R": 1e-4}


def random_plant(seed, n, m, p, spare):
    random = np.random.default_rng(seed)
    A = random.normal(size=(n, n))
    candidates = {
        "outputs": [f"c{index}" for index in range(spare)],
        "C": random.normal(size=(spare, n)) * (random.random((spare, n)) < 0.3),
        "R": 10 ** random.uniform(-5, -2, spare),
    }
    document = {"A": 0.95 * A / np.abs(np.linalg.eigvals(A)).max(), "G": random.normal(size=(n, m))}
    outputs = {"C": random.normal(size=(p, n)), "R": 10 ** random.uniform(-5, -2, p)}
    return Plant.from_dict(document | outputs | {"Q": 1e-4, "candidates": candidates})


def merit(plant, outputs):
    design = Design.of(plant.with_outputs(outputs))
    return np.log(design.x_std).mean() + np.log(design.settled_d_std).mean()


@pytest.mark.parametrize(("zero", "defects"), [(2, Defects(unstable_zeros=1)), (1, Defects(circle_zeros=1))])
def test_removing_a_zero_comes_before_cutting_noise(zero, defects):
    """Sixty precise sensors share the plant's zero, and one poor one does not."""
    copies = {f"copy{index}": ([1, -zero], 1e-8) for index in range(60)}
    advice = advise(plant_with(with_zero(zero), **copies, other=([1, 0], 100.0)))
    assert advice.defects == defects
    assert [change.defects for change in advice.add_one] == [Defects(), defects, defects]
    assert advice.add_one[0].outputs == ("other",)
    assert all("other" in pair.outputs for pair in advice.add_two)


def test_the_errors_of_a_static_plant_are_those_of_least_squares():
    candidates = {"outputs": ["same", "fine"], "H": [[1], [1]], "R": [1, 1 / 8]}
    advice = advise(Plant.from_dict({"H": [[1]], "R": 1, "candidates": candidates}))
    figures = [(change.outputs, change.input_error) for change in advice.add_one + advice.add_two]
    expected = [(("fine",), 9**-0.5), (("same",), 2**-0.5), (("fine", "same"), 10**-0.5)]
    assert figures == [(outputs, pytest.approx(error)) for outputs, error in expected]
    assert advice.add_one[0].state_error is None
    assert advice.lose_one[0].design is None


@pytest.mark.parametrize("seed", range(2))
def test_the_short_list_finds_what_designing_every_choice_finds(seed):
    plant = random_plant(seed, n=8, m=2, p=3, spare=100)
    advice = advise(plant)
    best = min(merit(plant, (*plant.outputs, name)) for name in plant.candidates.outputs)
    change = advice.add_one[0]
    assert merit(plant, plant.outputs + change.outputs) == pytest.approx(best)
    assert np.log(change.state_error * change.input_error) == pytest.approx(
        best - merit(plant, plant.outputs)
    )


def test_the_gravest_loss_among_many_sensors():
    plant = random_plant(0, n=40, m=2, p=12, spare=1)
    worst = max(
        plant.outputs, key=lambda name: merit(plant, [other for other in plant.outputs if other != name])
    )
    assert advise(Design.of(plant)).lose_one[0].outputs == (worst,)


HIDDEN_INTEGRATOR = {"A": [[1, 1], [0, 0.5]], "G": [[0], [1]], "C": [[0, 1]], "Q": 1e-6, "R": 1e-4}


def test_an_undetectable_plant_is_told_what_would_cure_it():
    advice = advise(plant_with(HIDDEN_INTEGRATOR, speed=([0, 1], 1e-8), position=([1, 0], 1.0)))
    assert advice.defects.undetectable
    assert [(change.outputs, change.design is None) for change in advice.add_one] == [
        (("position",), False),
        (("speed",), True),
    ]
    assert advice.lose_one == ()


def test_the_only_sensor_of_an_integrator_is_the_gravest_loss():
    document = HIDDEN_INTEGRATOR | {"C": [[0, 1], [1, 0], [0, 1]], "R": [1e-8, 1, 1e-2]}
    advice = advise(Plant.from_dict(document))
    assert [change.outputs for change in advice.lose_one] == [("y2",), ("y1",), ("y3",)]
    report = json.loads(json.dumps(advice.to_dict(), allow_nan=False))
    assert report["add_one"] == report["add_two"] == []
    assert report["lose_one"][0]["undetectable"] is True
    assert report["lose_one"][0]["x_std"] is None
    assert report["lose_one"][1]["x_std"] == advice.lose_one[1].design.x_std.tolist()


def test_it_takes_a_pair_to_see_two_hidden_inputs():
    candidates = {"outputs": ["a", "b", "c"], "H": [[1, 0, 0], [0, 1, 0], [0, 0, 1]], "R": [1e-9, 1, 1]}
    advice = advise(Plant.from_dict({"H": [[1, 0, 0]], "R": 1, "candidates": candidates}))
    assert advice.add_one[0].defects == Defects(unseen_inputs=1)
    assert (set(advice.add_two[0].outputs), advice.add_two[0].defects) == ({"b", "c"}, Defects())
