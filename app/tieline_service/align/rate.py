"""Notices a feed whose frames are not the plant's `dt` apart."""

from itertools import pairwise
from statistics import fmean, median

WINDOW = 32
_TOLERANCE = 0.1


class RateMeter:
    def __init__(self, dt: float) -> None:
        self._dt = dt
        self._stamps: list[float] = []
        self.wrong_period: float | None = None

    def add(self, t: float) -> None:
        self._stamps.append(t)
        if len(self._stamps) >= WINDOW:
            self._judge()

    def extend(self, stamps: list[float]) -> None:
        self._stamps = stamps if len(stamps) >= WINDOW else self._stamps + stamps
        if len(self._stamps) >= WINDOW:
            self._judge()

    def explain(self) -> str:
        period = self.wrong_period or self._dt
        return (
            f"Frames arrive {period:.4g} s apart (a rate of {1 / period:.4g} a second), but the plant's dt "
            f"is {self._dt:.4g} s. One is used for each slot, so the estimates are unreliable. "
            "Change the feed's rate, or register the plant with the matching dt."
        )

    def _judge(self) -> None:
        steps = [later - earlier for earlier, later in pairwise(sorted(set(self._stamps)))]
        self._stamps = []
        if not steps:
            return
        # Longer steps are lost frames, unless nearly every step is one.
        single = [step for step in steps if step < 1.5 * self._dt]
        period = fmean(single) if 4 * len(single) >= len(steps) else median(steps)
        self.wrong_period = period if abs(period / self._dt - 1) > _TOLERANCE else None
