"""Where a plant's time stands, and what the service's clock says of a step from there."""

import math
from collections import deque
from collections.abc import Callable

from tieline_service.align.slots import Slots

# A frame within this many slots of the newest is believed at once.
_NEAR_SLOTS = 100
# How far a feed's stamps may be from the service's clock and still count as the present.
_PRESENT_SECONDS = 5.0
_EVIDENCE_SECONDS = 2.0
_EVIDENCE_MARKS = 3
_TOLERANCE = 1.25


def is_real_time(step: float, elapsed: float) -> bool:
    return elapsed / _TOLERANCE < step < elapsed * _TOLERANCE


def outruns(step: float, elapsed: float) -> bool:
    return step > elapsed * _TOLERANCE


class Timeline:
    """`heard_at` is when the newest slot's first frame arrived. Stamps may lead the clock by `slack`."""

    def __init__(
        self, slots: Slots, dt: float, wait: float, max_gap: int, wall_clock: Callable[[], float]
    ) -> None:
        self.slots, self.dt, self.max_gap, self.wall_clock = slots, dt, max_gap, wall_clock
        self.near = min(_NEAR_SLOTS, max_gap)
        self.jitter = max(1.0, 2 * dt)
        self.slack = self.jitter + wait
        self.heard_at = math.nan
        self._marks: deque[tuple[float, float]] = deque()

    @property
    def newest(self) -> float:
        return self.slots.newest or 0.0

    @property
    def is_live(self) -> bool:
        """Whether the latest frames have come in real time, unlike a replay or a backlog."""
        if len(self._marks) < _EVIDENCE_MARKS:
            return False
        first_t, first_heard_at = self._marks[0]
        elapsed = self.heard_at - first_heard_at
        return elapsed >= _EVIDENCE_SECONDS and is_real_time(self.newest - first_t, elapsed)

    def note_pace(self) -> None:
        """Call this about twice a second. Sampling spares each frame the cost."""
        marks = self._marks
        if math.isnan(self.heard_at) or (marks and marks[-1][0] == self.newest):
            return
        marks.append((self.newest, self.heard_at))
        while len(marks) > _EVIDENCE_MARKS and self.heard_at - marks[1][1] >= _EVIDENCE_SECONDS:
            marks.popleft()

    def slots_between(self, earlier: float, later: float) -> int:
        return round((later - earlier) / self.dt)

    def is_bridgeable(self, t: float) -> bool:
        return 0 < self.slots_between(self.newest, t) <= self.max_gap + 1

    def is_premature(self, t: float, now: float) -> bool:
        """Whether a live feed's stamp has moved further than the clock."""
        return outruns(t - self.newest - self.slack, now - self.heard_at) and self.is_live

    def has_reached(self, t: float, now: float) -> bool:
        return abs(self.slots_between(self.newest, t)) <= self.near and not self.is_premature(t, now)

    def clock_explains(self, t: float, now: float) -> bool:
        """Whether that much time has really passed, or the plant's time is far off and `t` is the present."""
        step = t - self.newest
        if step > 0 and not (math.isnan(self.heard_at) or outruns(step - self.slack, now - self.heard_at)):
            return True
        present = _PRESENT_SECONDS + self.dt
        return abs(t - self.wall_clock()) <= present < abs(step) - present
