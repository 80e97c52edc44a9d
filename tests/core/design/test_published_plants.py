"""Plants from the literature, against SLICOT's zeros and published variances."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.core.grids import track
from tests.core.systems import changed, coloured, simulate
from tieline import Design, Plant, PlantError

WARNINGS = {
    "zero on the unit circle": "zero_on_circle",
    "fewer outputs than inputs": "too_few_outputs",
    "inputs cannot be told apart": "inputs_not_separable",
}
# SLICOT's default tolerance misses this zero; the last test here shows that it is one.
UNLISTED = {"varga_iofac_continuous": [[1.090635, 0.0]]}


@pytest.fixture(scope="module")
def expected(shared):
    return json.loads((shared / "plants" / "_expected.json").read_text())


def load(shared, name):
    return Plant.load(shared / "plants" / f"{name}.json")


@pytest.mark.parametrize("index", range(23))
def test_zeros_method_and_stability(shared, expected, index):
    name, wanted = list(expected.items())[index]
    plant = load(shared, name)
    if wanted["method"] is None:
        with pytest.raises(PlantError, match=r"not detectable: the mode at z = -1 .* states x5\."):
            Design.of(plant)
        return
    design = Design.of(plant)
    report = json.loads(json.dumps(design.to_dict(), allow_nan=False))
    distance = np.abs(design.zeros) - 1
    outside = [complex(*zero) for zero in wanted["zeros_outside"] + UNLISTED.get(name, [])]
    found = np.sort_complex(design.zeros[distance > 1e-6].round(8))
    assert_allclose(found, np.sort_complex(outside), atol=1e-6)
    assert np.count_nonzero(np.abs(distance) <= 1e-6) == wanted["zeros_on_circle"]
    assert report["method"] == wanted["method"]
    assert report["estimator_radius"] < 1
    if wanted["method"] == "outer":
        assert report["delays"] == wanted["delays"]
    else:
        assert report["outer"] is report["inner"] is None
        assert report["warnings"][0]["code"] == WARNINGS[wanted["why"]]


@pytest.mark.parametrize("index", range(23))
def test_errors_stay_within_the_error_bars_through_a_loss(shared, expected, index):
    name, wanted = list(expected.items())[index]
    plant = load(shared, name)
    if wanted["method"] is None:
        assert name == "slicot_ab08nd"
        return
    growth = np.log(max(1.001, np.abs(np.linalg.eigvals(plant.A)).max()))
    count = int(min(60 if len(plant.A) > 100 else 400, 15 / growth))
    x, y = simulate(plant, coloured("white", count, len(plant.inputs)))
    y[count // 2], y[count // 2 + 3, 0] = np.nan, np.nan
    update = track(plant, y)
    assert (np.abs(update.live.x - x) <= 6 * update.live.x_std).all()
    assert (np.abs(update.settled.x - x) <= 6 * update.settled.x_std).all()


def test_yong2016_reproduces_its_published_variances(shared, expected):
    design, published = Design.of(load(shared, "yong2016_H1")), expected["yong2016_H1"]["published"]
    assert_allclose(np.sort(design.zeros.real), published["zeros"])
    assert_allclose(design.x_std**2, published["diag_Px_filtered"], atol=5e-5)
    assert_allclose(design.settled_d_std**2, published["diag_Pd"], atol=5e-5)


@pytest.mark.parametrize("variance", [1e6, 1e12])
def test_a_high_variance_problem_that_scipy_fails_on(shared, variance):
    plant = load(shared, "yong2016_fullrankH_variant")
    design = Design.of(changed(plant, estimator={"method": "high_d", "input_variance": variance}))
    assert_allclose(design.x_std, Design.of(plant).x_std, rtol=1e-4)


def test_the_unlisted_zero_drops_the_rank_of_the_system_matrix(shared):
    plant = load(shared, "varga_iofac_continuous")

    def rank(z):
        return np.linalg.matrix_rank(
            np.block([[plant.A - z * np.eye(4), plant.G], [plant.C, plant.H]]), 1e-12
        )

    (zero,) = Design.of(plant).zeros
    assert (rank(zero), rank(zero + 1e-6)) == (5, 6)
