"""Finding the channels that explain a misfit: in one frame, or over many."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tieline.arrays import Array, Mask
from tieline.design.gain import Gain
from tieline.design.model import FilterModel
from tieline.runtime.misfit import CALM, RAISED, Misfit

# Three standard deviations, squared: a suspect stays out above it, and closer scores count as a tie.
_DISTINCT = 9.0
# A lasting bias is judged on this many frames at a time.
_DRIFT_FRAMES = 20


class Attempt(NamedTuple):
    """A frame weighed with one set of channels. `chi2` is that of the parity part of `e`."""

    gain: Gain
    predicted: Array
    innovation: Array
    e: Array
    chi2: float

    @classmethod
    def of(cls, model: FilterModel, gain: Gain, predicted: Array, y: Array) -> "Attempt":
        innovation = (y - model.C.dot(predicted)) * gain.present
        e = gain.whitener.dot(innovation)
        return cls(gain, predicted, innovation, e, float(e[: gain.parity].dot(e[: gain.parity])))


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
    attempt: Attempt, suspects: Mask, misfit: Misfit, with_input_held: Callable[[], Attempt]
) -> list[int] | None:
    """The channels to drop: none for a healthy frame, and None if no few channels explain the misfit.

    Channels that check only each other look equally guilty. The tie goes to the one whose removal leaves
    the input nearest to where it was, which `with_input_held` measures.
    """
    gain = attempt.gain
    residual = Residual(gain.whitener[: gain.parity], attempt.innovation)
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
            other = with_input_held()
            held = Residual(other.gain.whitener, other.innovation)
            for channel in faulty:
                held.remove(channel)
            relief = held.relief()
        drop(int(np.argmax(np.where(tied, relief, -1.0))))
    # When every channel fits badly, dropping the worst may just reach the gate without explaining anything.
    stands_out = misfit.level < RAISED or suspects[faulty].all() or residual.chi2 < attempt.chi2 / _DISTINCT
    return faulty if stands_out and residual.chi2 <= misfit.limit(gain.parity - len(faulty)) else None


class Drifting(NamedTuple):
    channel: int
    level_without: float


class DriftEvidence:
    """Finds a sensor that has drifted or stuck. It never fails the test of one frame, because it widens
    the gate as it goes; but it alone accounts for the raised misfit."""

    def __init__(self, channels: int) -> None:
        self._relief = np.zeros(channels)
        self._chi2, self._parity, self._frames = 0.0, 0, 0

    def clear(self) -> None:
        if self._frames:
            self._relief = np.zeros_like(self._relief)
            self._chi2, self._parity, self._frames = 0.0, 0, 0

    def add(self, attempt: Attempt) -> Drifting | None:
        gain = attempt.gain
        if gain.parity < 2:
            return None
        relief = Residual(gain.whitener[: gain.parity], attempt.innovation).relief()
        self._relief = self._relief + relief
        self._chi2, self._parity = self._chi2 + attempt.chi2, self._parity + gain.parity
        self._frames += 1
        channel = int(self._relief.argmax())
        if self._frames < _DRIFT_FRAMES or not gain.present[channel]:
            return None
        second, best = np.sort(self._relief)[-2:]
        level = (self._chi2 - best) / (self._parity - self._frames)
        explains = level < CALM and best > _DISTINCT * self._frames and best - second > self._frames
        self.clear()
        return Drifting(channel, float(level)) if explains else None

    def save(self) -> dict[str, Any]:
        return {"relief": self._relief, "chi2": self._chi2, "parity": self._parity, "frames": self._frames}

    def load(self, saved: dict[str, Any]) -> None:
        self._relief, self._chi2 = saved["relief"], saved["chi2"]
        self._parity, self._frames = saved["parity"], saved["frames"]
