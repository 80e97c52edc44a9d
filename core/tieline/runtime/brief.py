"""The tracker's fast path for a feed in real time: one frame a call, in plain numbers, with no error bars."""

from typing import NamedTuple

import numpy as np

from tieline.arrays import Array
from tieline.runtime.records import Update
from tieline.runtime.tracker import Tracker


class Brief(NamedTuple):
    """An estimate or a settled record that has no flags."""

    seq: int
    t: float
    x: list[float]
    inputs: list[float]


class BriefTracker(Tracker):
    def step(self, t: float, y: Array, u: Array | None) -> tuple[Brief, Brief] | Update:
        """The live and the settled record of an uneventful frame, or else `process` with `judge=False`.

        The two are one object where a plant settles at once.
        """
        seq, at = self._estimator._seq, self._at
        estimate = self._estimator.step(y, u)
        values, (_, gain, fade) = estimate._values, estimate._spans[0]
        ordinary = gain is self._gain and not (estimate.flags or estimate.events) and self._welch.has_room
        if ordinary and not self._settles_at_once:
            ordinary = self._smoother.is_calm and (fade is None or fade.until < seq)
        if not ordinary:
            return self._follow(seq, np.array([t]), estimate)
        numbers = values.tolist()
        live = Brief(seq, t, numbers[at.x], numbers[at.f])
        self._welch.push_one(values[at.f])
        if self._settles_at_once:
            return live, live
        signal = values[at.signal] - self._origin
        self._blind.push_one(signal)
        then, settled = self._smoother.push_one(t, values[at.x], signal)
        return live, Brief(seq - self.design.lag, then, settled[: self._n], settled[self._n :])
