"""What a plant's zeros and delays allow: whether it has an outer factor, and if not, why."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tieline.arrays import Array, Complex
from tieline.design.factor import Factor, lasting_zeros, peel_delays, peel_zeros
from tieline.design.linalg import RANK_TOLERANCE, split_by_rank
from tieline.design.system import Balanced, System, balance
from tieline.design.zeros import describe, invariant_zeros, on_circle, outside_circle, undetectable_modes
from tieline.errors import PlantError
from tieline.plant import Plant

Obstacle = Literal["too_few_outputs", "inputs_not_separable", "zero_on_circle", "ill_conditioned"]

_COARSEST = 1e-4


@dataclass(frozen=True, eq=False)
class Structure:
    """`factor` is in balanced units. Where there is an `obstacle` it has only the delays taken out."""

    balanced: Balanced
    zeros: Complex
    normal_rank: int
    delays: int | None
    factor: Factor
    obstacle: Obstacle | None

    @property
    def unstable_zeros(self) -> Complex:
        return self.zeros[outside_circle(self.zeros)]

    @property
    def circle_zeros(self) -> Complex:
        return self.zeros[on_circle(self.zeros)]

    def without_factor(self) -> "Structure":
        """For a plant whose factor exists but cannot be worked with in floating point."""
        factor = peel_delays(self.balanced.system, self.normal_rank)
        return replace(self, factor=factor, obstacle=self.obstacle or "ill_conditioned")


def analyse(plant: Plant, *, coarse: bool = False) -> Structure:
    """Raises `PlantError` for a plant that is not detectable.

    Rounding the matrices destroys a delay, or a zero that several outputs share. What is left could be
    inverted only by amplifying the noise enormously. So either still counts if the outputs miss it by well
    under their noise, or with `coarse`, by anything that rounding could explain.
    """
    balanced = balance(plant)
    system = balanced.system
    _require_detectable(system, plant.states)
    zeros, rank = invariant_zeros(system)
    tolerance = float(np.clip(np.inf if coarse else 0.1 * balanced.least_noise, RANK_TOLERANCE, _COARSEST))
    factor = peel_delays(system, rank, tolerance)
    p, m = system.H.shape
    obstacle: Obstacle | None = None
    delays = None
    if p < m:
        obstacle = "too_few_outputs"
    elif rank < m or split_by_rank(factor.outer.H)[1].size:
        obstacle = "inputs_not_separable"
    else:
        delays = len(factor.inner.A)
        lasting = lasting_zeros(factor.outer, tolerance)
        # For these the Schur method is the more reliable, and the factor must agree with the report.
        zeros = np.concatenate([zeros[~on_circle(zeros) & ~outside_circle(zeros)], lasting.zeros])
        if on_circle(lasting.zeros).any():
            obstacle = "zero_on_circle"
        else:
            factor = peel_zeros(factor, lasting)
    zeros = zeros[np.lexsort((zeros.imag, -np.abs(zeros).round(12)))]
    return Structure(balanced, zeros, rank, delays, factor, obstacle)


def leading_names(directions: Array, names: tuple[str, ...]) -> str:
    """The names that weigh most in the columns of `directions`."""
    weights = np.linalg.norm(directions, axis=1)
    leading = [names[index] for index in np.argsort(-weights) if weights[index] >= 0.1 * weights.max()]
    return ", ".join(leading[:8]) + (", ..." if len(leading) > 8 else "")


def _require_detectable(system: System, states: tuple[str, ...]) -> None:
    X, Z = undetectable_modes(system.A, system.C)
    if len(Z):
        modes = describe(np.linalg.eigvals(Z).astype(complex))
        raise PlantError.at(
            "C",
            f"the plant is not detectable: the mode at z = {modes} does not decay and no output sees it. "
            f"It lies in the states {leading_names(X, states)}. "
            "Add an output that depends on one of them, or remove the mode from the model.",
        )
