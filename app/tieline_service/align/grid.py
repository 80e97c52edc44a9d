"""A plant's time axis: the grid that its stamps keep, the stretches that it has covered, and its rate."""

import math
from collections.abc import Iterable
from itertools import pairwise
from statistics import fmean, median

Span = tuple[float, float]

# These are in periods. With less jitter than this, a stamp says well enough where its slot is.
_CLEAN_JITTER = 0.1
# How far the next slot may reach beyond half a period: the most while the phase is still unknown.
_LEAST_MARGIN = 0.05
_WIDEST_MARGIN = 0.3
# A stamp stays this near its slot, so that the same stamp finds the same slot again.
_FURTHEST_STAMP = 0.49
# The share of the jitter that is remembered from frame to frame.
_JITTER_MEMORY = 0.99
# A step over more slots than this tells more of a clock's drift than of its jitter.
_JITTER_STEPS = 4
# A new feed shows its jitter within so many frames.
_FIRST_FRAMES = 16

_REMEMBERED_SPANS = 64
_RATE_WINDOW = 32
_RATE_TOLERANCE = 0.1
# A rate that is right is not measured again for so many seconds of stamps.
_RATE_REST_SECONDS = 3.0


class Grid:
    """Numbers the slots, on a grid of period `dt` that follows the average phase of the stamps.

    Rounding the step from the previous stamp would double the jitter, and a fixed grid would slip against
    a clock that drifts. `slot` is the newest slot's number, `time` its place on the grid, and `stamp` the
    `t` of its first frame.
    """

    def __init__(self, dt: float, last: float | None) -> None:
        self._dt = dt
        self.slot = 0
        self.restart(last)

    def restart(self, last: float | None = None) -> None:
        """Forgets the phase. Without `last`, the next stamp sets it."""
        self.time = last
        self.stamp = math.nan if last is None else last
        self._count = 0 if last is None else 1
        self._step_error = math.nan
        self._jitter = 0.0
        self._margin = _WIDEST_MARGIN
        self._stated = 0

    def is_next(self, t: float) -> bool:
        """Whether the slot after the newest is the nearest to this stamp."""
        return self.time is not None and 0.5 < (t - self.time) / self._dt < 1.5

    def slots_ahead(self, t: float, stated: int) -> int:
        """How far beyond the newest slot a frame belongs. `stated` is the mask of its channels."""
        if self.time is None:
            return 1
        steps = (t - self.time) / self._dt
        # A source's new frame is most likely its next one, so the doubt about the phase counts for that slot.
        if abs(steps - 1) < 0.5 + self._margin and t > self.stamp and stated == self._stated:
            return 1
        return round(steps)

    def follow(self, t: float, stated: int, ahead: int) -> float:
        """Makes the slot `ahead` the newest, with a frame stamped `t`. Returns the slot's time."""
        dt = self._dt
        jitter = self._jitter * _JITTER_MEMORY
        # jitter = half the largest recent change in the error of a step. A steady error is only a rate.
        if ahead <= _JITTER_STEPS:
            step_error = (t - self.stamp) / dt - ahead
            if (change := abs(step_error - self._step_error) / 2) > jitter:  # Not while either is NaN.
                jitter = change
            self._step_error = step_error
        self._jitter = jitter
        self._count += 1
        # The noisier the stamps, the less of each one's offset the grid takes over.
        time = t
        margin = _LEAST_MARGIN
        if jitter > _CLEAN_JITTER and self.time is not None:
            gain = max(1 / self._count, (_CLEAN_JITTER / jitter) ** 2)
            offset = (1 - gain) * ((t - self.time) / dt - ahead)
            time -= dt * max(-_FURTHEST_STAMP, min(offset, _FURTHEST_STAMP))
            # The phase is an average of about 1 / gain stamps, and that much less uncertain than one.
            margin = min(jitter * math.sqrt(gain), _WIDEST_MARGIN)
        self._margin = margin if self._count > _FIRST_FRAMES else _WIDEST_MARGIN
        self._stated = stated
        self.slot += ahead
        self.stamp = t
        self.time = time
        return time


class Coverage:
    """The stretches of time that a plant has slots for, which tell a resent frame from a new clock."""

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self._earlier = list(spans)
        self._first: float | None = None
        self.last: float | None = None
        if self._earlier:
            self._first, self.last = self._earlier.pop()

    @property
    def spans(self) -> list[Span]:
        if self._first is None or self.last is None:
            return list(self._earlier)
        return [*self._earlier, (self._first, self.last)]

    def extend(self, first: float, last: float) -> None:
        if self._first is None:
            self._first = first
        self.last = last

    def interrupt(self, retracts_to: float | None = None) -> None:
        """Ends the present stretch; the next `extend` begins another.

        Of the slots after `retracts_to` only the last is kept, since that frame may be resent.
        """
        spans = self.spans
        if retracts_to is not None:
            first, last = spans.pop()
            spans += [(first, retracts_to), (last, last)]
        self._earlier = spans[-_REMEMBERED_SPANS:]
        self._first = None
        self.last = None

    def holds(self, t: float, margin: float) -> bool:
        return any(first - margin <= t <= last + margin for first, last in self.spans)


class RateMeter:
    """Notices a feed whose frames are not the plant's `dt` apart. `wrong_period` is in seconds."""

    def __init__(self, dt: float) -> None:
        self._dt = dt
        self._slots: dict[float, int] = {}
        self._right_at = math.inf
        self.wrong_period: float | None = None

    def add(self, stamps: list[float], last_slot: int) -> None:
        """Takes the stamps of consecutive slots, up to the one numbered `last_slot`."""
        if 0 < stamps[-1] - self._right_at < _RATE_REST_SECONDS:
            return
        for t in reversed(stamps):
            self._slots[t] = last_slot
            last_slot -= 1
            if len(self._slots) == _RATE_WINDOW:
                self._judge()
                return

    def explain(self) -> str:
        period = self.wrong_period or self._dt
        return (
            f"Frames arrive {period:.4g} s apart (a rate of {1 / period:.4g} a second), but the plant's dt "
            f"is {self._dt:.4g} s. One is used for each slot, so the estimates are unreliable. "
            "Change the feed's rate, or register the plant with the matching dt."
        )

    def _judge(self) -> None:
        slots = self._slots
        self._slots = {}
        pairs = list(pairwise(sorted(slots)))
        # Steps over a slot are lost frames, unless nearly every step is one.
        single = [later - earlier for earlier, later in pairs if 0 <= slots[later] - slots[earlier] <= 1]
        if 4 * len(single) >= len(pairs):
            period = fmean(single)
        else:
            period = median(later - earlier for earlier, later in pairs)
        self.wrong_period = period if abs(period / self._dt - 1) > _RATE_TOLERANCE else None
        self._right_at = math.inf if self.wrong_period else max(slots)
