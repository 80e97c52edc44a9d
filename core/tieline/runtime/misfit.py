"""The chi-squared test of each frame, and the slower verdict that the model itself is wrong.

The test uses the parity innovations, which exist where there are more outputs than inputs and do not depend
on the input. Real grids fit their linear model worse during a swing, so the gate widens with the recent
misfit: a channel is judged against how well the others have been doing.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas
from scipy.special import chdtri

from tieline.arrays import Array

_FALSE_ALARM = 1e-8
_KEEP = 1 - 1 / 32
# The level is raised above RAISED until it falls to CALM. Raised for _LASTING frames, it is a mismatch.
RAISED, CALM, _LASTING = 3.0, 2.0, 150


@cache
def gate(parity: int) -> float:
    """The chi-squared value that a healthy frame exceeds with probability _FALSE_ALARM."""
    return float(chdtri(parity, _FALSE_ALARM)) if parity else math.inf


class Misfit:
    """`level` is the running mean of chi-squared per degree of freedom, so 1 when all is well.

    `record` takes any frame. The two `accept` methods are its fast forms, for complete frames that pass
    the test and change nothing but the level; they may be used unless `is_undecided`.
    """

    def __init__(self, parity: int) -> None:
        self.level = 1.0
        self.mismatch = False
        self._raised_for: int | None = None
        self._gate, self._share = gate(parity), (1 - _KEEP) / max(1, parity)

    @property
    def is_undecided(self) -> bool:
        """Raised, but not yet for long enough to blame the model."""
        return self._raised_for is not None and not self.mismatch

    def limit(self, parity: int) -> float:
        return gate(parity) * max(1.0, self.level)

    def record(self, chi2: float, parity: int) -> None:
        # Clipping keeps one wild frame from opening the gate.
        self.level = _KEEP * self.level + (1 - _KEEP) * min(chi2, self.limit(parity)) / parity
        if self.level <= CALM:
            self._raised_for = None
        elif self._raised_for is not None:
            self._raised_for += 1
        elif self.level >= RAISED:
            self._raised_for = 0
        self.mismatch = self._raised_for is not None and self._raised_for >= _LASTING

    def accept_one(self, chi2: float) -> bool:
        level = _KEEP * self.level + self._share * chi2
        passes = chi2 <= self._gate or chi2 <= self._gate * self.level
        if passes and (level > CALM if self.mismatch else level < RAISED):
            self.level = level
            return True
        return False

    def accept_leading(self, chi2: Array) -> int:
        """Returns how many frames were taken."""
        # level[t] - KEEP level[t-1] = share chi2[t] is a bidiagonal system.
        levels = np.concatenate([[self.level], self._share * chi2])
        levels = blas.dtbsv(1, np.full((2, len(levels)), -_KEEP, order="F"), levels, lower=1, diag=1)
        ordinary = chi2 <= self._gate * np.maximum(1.0, levels[:-1])
        ordinary &= levels[1:] > CALM if self.mismatch else levels[1:] < RAISED
        count = len(chi2) if ordinary.all() else int(ordinary.argmin())
        self.level = float(levels[count])
        return count

    def save(self) -> dict[str, Any]:
        return {"level": self.level, "mismatch": self.mismatch, "raised_for": self._raised_for}

    def load(self, saved: dict[str, Any]) -> None:
        self.level, self.mismatch, self._raised_for = saved["level"], saved["mismatch"], saved["raised_for"]
