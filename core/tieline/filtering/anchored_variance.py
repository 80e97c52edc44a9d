"""The settled variances of a filter with no steady gain.

The exact one costs a product of matrices for each frame of the lag. So it is found for one frame in every
`lag`, the anchor, and the frames that follow are taken to gain as much from waiting.
"""

from typing import Any

import numpy as np

from tieline.filtering.interface import Steps
from tieline.kernel import Compiled, Matrix, Vector
from tieline.kernel.matrices import copy_into, copy_vector, product, variances
from tieline.records import Flag

_GAP = int(Flag.GAP)
# Share of the live variance below which the settled one would be rounding.
_ROUNDING = 1e-12


class AnchoredVariance(Compiled):
    steps: Steps
    # The frames since the anchor; negative while there is none.
    age: int
    # The weight of the next adjoint in the anchor's values, and their variance: live, and settled so far.
    weight: Matrix
    live: Vector
    settled: Vector

    def __init__(self, steps: Steps) -> None:
        self.steps = steps
        self.age = -1
        self.weight = np.zeros(steps.readout.shape[1:])
        self.live = np.zeros(len(self.weight))
        self.settled = np.zeros(len(self.weight))

    def follow(self, row: int, entry: Matrix) -> None:
        """Takes the newest step, whose pull is `entry` times a white signal."""
        steps = self.steps
        if steps.flags[row] & _GAP:
            self._assume_no_gain(row)
            return
        if self.age >= 0:
            # settled <- settled - diag(weight entry entry' weight')        weight <- weight carry
            for i, gained in enumerate(variances(product(self.weight, entry))):
                self.settled[i] = max(self.settled[i] - gained, _ROUNDING * self.live[i])
            copy_into(self.weight, product(self.weight, steps.carry[steps.slot[row]]))
            self.age += 1
        if self.age == steps.lag:
            self._apply(row)
        if self.age == steps.lag or self.age < 0:
            self.age = 0
            copy_into(self.weight, steps.readout[steps.slot[row]])
            copy_vector(self.live, steps.settled_excess[row])
            copy_vector(self.settled, self.live)

    def _apply(self, row: int) -> None:
        """A frame that is better known than the anchor may still settle no better."""
        for waiting in range(max(0, row - self.steps.lag), row):
            variance = self.steps.settled_excess[waiting]
            for i in range(len(variance)):
                if self.live[i] > 0:
                    scaled = variance[i] * self.settled[i] / self.live[i]
                    variance[i] = max(scaled, min(variance[i], self.settled[i]))

    def _assume_no_gain(self, row: int) -> None:
        """A gap cuts the wait short for the frames before it, so their live variance stands as a bound."""
        self.age = -1
        for waiting in range(max(0, row - self.steps.lag), row):
            copy_vector(self.steps.settled_excess[waiting], self.steps.live_excess[waiting])

    def save(self) -> dict[str, Any]:
        return {"age": self.age} | {name: getattr(self, name).copy() for name in _SAVED}

    def load(self, saved: dict[str, Any]) -> None:
        self.age = saved["age"]
        for name in _SAVED:
            getattr(self, name)[:] = saved[name]


_SAVED = ("weight", "live", "settled")
