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

FALSE_ALARM = 1e-8
KEEP = 1 - 1 / 32
# The recent misfit is in units of its expected value. Above RAISED for LASTING frames it is a mismatch.
RAISED, CALM, LASTING = 4.0, 2.0, 150


@cache
def gate(parity: int) -> float:
    """The chi-squared value that a healthy frame exceeds with probability FALSE_ALARM."""
    return float(chdtri(parity, FALSE_ALARM)) if parity else math.inf


class Misfit:
    """`level` is the running mean of chi-squared per degree of freedom.

    While it stays between `low` and `high`, and before frame `deadline`, `record` would only update it.
    """

    def __init__(self) -> None:
        self.level = 1.0
        self.mismatch = False
        self._raised_at: int | None = None
        self._set_bounds()

    def limit(self, parity: int) -> float:
        return gate(parity) * max(1.0, self.level)

    def record(self, seq: int, chi2: float, parity: int) -> bool:
        """Returns whether `mismatch` changed."""
        if not parity:
            return False
        # Clipping keeps one wild frame from opening the gate.
        self.level = KEEP * self.level + (1 - KEEP) * min(chi2, self.limit(parity)) / parity
        before = self.mismatch
        if self.level <= self.low:
            self._raised_at, self.mismatch = None, False
        elif self.level >= self.high:
            self._raised_at = seq
        elif seq >= self.deadline:
            self.mismatch = True
        self._set_bounds()
        return self.mismatch != before

    def accept_ordinary(self, seq: int, chi2: Array, parity: int) -> int:
        """Take the leading frames that pass and change only the level; returns how many there are."""
        # level[t] - KEEP level[t-1] = share chi2[t] is a bidiagonal system.
        levels = np.concatenate([[self.level], chi2 * ((1 - KEEP) / parity)])
        levels = blas.dtbsv(1, np.full((2, len(levels)), -KEEP, order="F"), levels, lower=1, diag=1)
        ordinary = chi2 <= gate(parity) * np.maximum(1.0, levels[:-1])
        ordinary &= (self.low < levels[1:]) & (levels[1:] < self.high)
        count = len(chi2) if ordinary.all() else int(ordinary.argmin())
        count = int(max(0, min(count, self.deadline - seq)))
        self.level = float(levels[count])
        return count

    def _set_bounds(self) -> None:
        if self._raised_at is None:
            self.low, self.high, self.deadline = -1.0, RAISED, math.inf
        else:
            self.low, self.high = CALM, math.inf
            self.deadline = math.inf if self.mismatch else self._raised_at + LASTING

    def save(self) -> dict[str, Any]:
        return {"level": self.level, "mismatch": self.mismatch, "raised_at": self._raised_at}

    def load(self, saved: dict[str, Any]) -> None:
        self.level, self.mismatch, self._raised_at = saved["level"], saved["mismatch"], saved["raised_at"]
        self._set_bounds()
