"""Finding the channels that explain a failed chi-squared test."""

from collections.abc import Callable

import numpy as np

from tieline.arrays import Array, Mask
from tieline.design.gain import Gain
from tieline.runtime.misfit import Misfit

# Three standard deviations, squared: a suspect stays out above it, and closer scores count as a tie.
_DISTINCT = 9.0


class Residual:
    """Whitened innovations, from which the effect of one channel at a time can be removed.

    Removing a channel frees its value, which is the same as projecting out its column of the whitener.
    """

    def __init__(self, whitener: Array, innovation: Array) -> None:
        self._columns = whitener
        self._innovation = innovation.copy()
        self._weights = (whitener**2).sum(axis=0)

    @property
    def chi2(self) -> float:
        return float(((self._columns @ self._innovation) ** 2).sum())

    def relief(self) -> Array:
        """How much removing each channel would lower chi-squared: its normalised residual, squared."""
        weights = (self._columns**2).sum(axis=0)
        checked = weights > 1e-12 * self._weights
        pull = (self._columns @ self._innovation) @ self._columns
        return np.where(checked, pull**2 / np.where(checked, weights, 1.0), 0.0)

    def remove(self, channel: int) -> None:
        direction = self._columns[:, channel] / np.linalg.norm(self._columns[:, channel])
        self._columns = self._columns - np.outer(direction, direction @ self._columns)
        self._innovation[channel] = 0.0


def find_faulty(
    gain: Gain, innovation: Array, suspects: Mask, misfit: Misfit, with_input_held: Callable[[], Residual]
) -> list[int] | None:
    """The channels to drop: none for a healthy frame, and None if no few channels explain the misfit.

    Channels that check only each other look equally guilty. The tie goes to the one whose removal leaves
    the input nearest to where it was, which `with_input_held` measures.
    """
    residual = Residual(gain.whitener[: gain.parity], innovation)
    distinct = _DISTINCT * max(1.0, misfit.level)
    faulty: list[int] = []

    def drop(channel: int) -> None:
        residual.remove(channel)
        faulty.append(channel)

    while len(faulty) < max(1, gain.parity // 2):
        relief = residual.relief()
        if residual.chi2 <= misfit.limit(gain.parity - len(faulty)):
            relief *= suspects
            if relief.max() <= distinct:
                break
        tied = relief >= relief.max() * (1 - 1e-6) - distinct
        if (tied & suspects).any():
            tied &= suspects
        elif tied.sum() > 1:
            held = with_input_held()
            for channel in faulty:
                held.remove(channel)
            relief = held.relief()
        drop(int(np.argmax(np.where(tied, relief, -1.0))))
    return faulty if residual.chi2 <= misfit.limit(gain.parity - len(faulty)) else None
