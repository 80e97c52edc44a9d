"""One windowed stretch of the live estimate of f. It is transformed on first use, as at an idle moment."""

from functools import cached_property
from typing import Any

import numpy as np

from tieline.analyses.peaks import find_peaks
from tieline.arrays import Array, Complex, Mask

# How far a line in the pattern of guessed frames must stand out to be a slow channel's rate.
_RHYTHM = 30.0
_SAVED = ("transform", "mean", "flags", "trusted_bins")


class Segment:
    """`transform` has one row per frequency, scaled so that its square is a one-sided density."""

    def __init__(self, f: Array, flags: int, guessed: Mask, window: Array, root_scale: Array) -> None:
        """`f` has a row for each frame, of which some were `guessed`; the last two are columns."""
        self.mean: Array = f.sum(axis=0) / len(f)
        self.flags = flags
        self._f = f
        self._guessed = guessed
        self._window = window
        self._root_scale = root_scale

    @cached_property
    def transform(self) -> Complex:
        # X = scale FFT(window (f - mean))
        transform: Complex = np.fft.rfft((self._f - self.mean) * self._window, axis=0) * self._root_scale
        del self._f
        return transform

    @cached_property
    def trusted_bins(self) -> int:
        """If f is known only at a slow channel's rate, lines above half that rate are images."""
        guessed = self._guessed
        if np.count_nonzero(guessed) <= len(guessed) // 2:
            return len(self._root_scale)
        power = np.abs(np.fft.rfft((guessed - guessed.mean()) * self._window.T)) ** 2
        prominence = np.full(power.shape[1], _RHYTHM)
        peaks = find_peaks(power, 1.0, np.zeros(1), prominence, np.ones_like(power), slope=4)
        rates = [peak.bin for peak in peaks]
        return min(rates) // 2 if rates else len(self._root_scale)

    def save(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SAVED}

    @classmethod
    def load(cls, saved: dict[str, Any]) -> "Segment":
        segment = cls.__new__(cls)
        vars(segment).update({name: saved[name] for name in _SAVED})
        return segment
