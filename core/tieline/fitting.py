"""The step of a random-walk input, fitted to a recording by maximum likelihood."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from tieline.arrays import Array
from tieline.errors import FrameError, PlantError
from tieline.plant import Plant
from tieline.runtime.estimator import Estimator

_FEWEST_FRAMES = 50
# Decades of input_scale. The likelihood can be flat far from its peak, so each is tried before refining.
_DECADES = range(-6, 5)
_REFINEMENTS = 12


def fit_input_step(
    plant: Plant, Y: ArrayLike, U: ArrayLike | None = None, *, progress: Callable[[float], None] | None = None
) -> Plant:
    """The plant with `input_model: random_walk` and the `input_step` under which the frames are likeliest.

    The log-likelihood is the sum over frames of log|det whitener| - |whitener innovation|^2 / 2.
    Raises `PlantError` if a random walk cannot be seen on this plant, `FrameError` for too little data.
    """
    frames = _without_faults(_walking(plant, 10.0 ** _DECADES[-1]), Y, U)
    tried: dict[float, float] = {}

    def cost(decade: float) -> float:
        try:
            tried[decade] = -_log_likelihood(_walking(plant, 10.0**decade), frames, U)
        except PlantError:
            tried[decade] = np.inf
        if progress:
            progress(min(1.0, len(tried) / (len(_DECADES) + _REFINEMENTS)))
        return tried[decade]

    best = min(_DECADES, key=cost)
    options = {"xatol": 0.005, "maxiter": _REFINEMENTS}
    minimize_scalar(cost, bounds=(best - 1, best + 1), method="bounded", options=options)
    return _walking(plant, float(f"{10.0 ** min(tried, key=tried.__getitem__):.3g}"))


def _walking(plant: Plant, step: float) -> Plant:
    document = plant.to_dict()
    kept = {key: value for key, value in document.get("estimator", {}).items() if key == "lag"}
    return Plant.from_dict(
        document | {"estimator": kept | {"input_model": "random_walk", "input_step": step}}
    )


def _without_faults(plant: Plant, Y: ArrayLike, U: ArrayLike | None) -> Array:
    """Bad data are removed once, so that every step is judged on the same values."""
    spans = Estimator(plant).run(Y, U)._spans
    used = [np.tile(span.gain.present, (span.frames, 1)) for span in spans]
    present = np.vstack([np.zeros((0, len(plant.outputs)), bool), *used])
    if (count := np.count_nonzero(present.any(axis=1))) < _FEWEST_FRAMES:
        raise FrameError(f"Only {count} frames hold data. Give a recording of {_FEWEST_FRAMES} or more.")
    return np.where(present, np.asarray(Y, np.float64).reshape(present.shape), np.nan)


def _log_likelihood(plant: Plant, Y: Array, U: ArrayLike | None) -> float:
    estimator = Estimator(plant)
    estimator._careful.drops_faulty = False
    estimate = estimator.run(Y, U)
    total = -0.5 * float(np.square(estimate._values[:, estimate._at.e]).sum())
    for frames, gain, _ in estimate._spans:
        total += frames * np.linalg.slogdet(gain.whitener[: gain.present.sum(), gain.present]).logabsdet
    return total
