"""Frames from another time, held until they prove to be an outage, a clock step or a stray stamp."""

import math
from collections import deque
from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

from tieline_service.align.grid import Grid, RateMeter
from tieline_service.align.receipts import Arrival, Sender
from tieline_service.align.slots import Slots
from tieline_service.errors import Invalid

Step = Callable[[Arrival, float], None]

CONFIRMING_FRAMES = 3
# A feed this many frames ahead of the others waits for them.
MAX_LEAD = 8192
_MAX_UNCONFIRMED = 64
# A new time waits this long for another feed to leave the old one, and longer while that feed catches up.
_RIVAL_SECONDS = 1.5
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
    """What the service's clock says of a step from the plant's newest slot.

    `heard_at` is when that slot's first frame arrived. Stamps may lead the clock by `slack` seconds.
    """

    def __init__(
        self, grid: Grid, dt: float, wait: float, max_gap: int, wall_clock: Callable[[], float]
    ) -> None:
        self.grid = grid
        self.dt = dt
        self.max_gap = max_gap
        self.wall_clock = wall_clock
        self.near = min(_NEAR_SLOTS, max_gap)
        self.jitter = max(1.0, 2 * dt)
        self.slack = self.jitter + wait
        self.heard_at = math.nan
        self._marks: deque[tuple[float, float]] = deque()

    @property
    def newest(self) -> float:
        return self.grid.time or 0.0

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


class Leap(NamedTuple):
    """A long gap that was bridged on the word of `arrival` alone. `before` is where the old time stood."""

    before: float
    arrival: Arrival


class TimeJumpDetector:
    """`place` judges a frame afresh, and `accept` gives it its slot. `votes` are stamps of the new time."""

    def __init__(
        self,
        timeline: Timeline,
        slots: Slots,
        rate: RateMeter,
        senders: set[Sender],
        place: Step,
        accept: Step,
    ) -> None:
        self.votes: list[float] = []
        self.leap: Leap | None = None
        self._time = timeline
        self._slots = slots
        self._rate = rate
        self._senders = senders
        self._place = place
        self._accept = accept
        self._hold_seconds = min(max(0.25, (CONFIRMING_FRAMES + 1) * timeline.dt), 1.0)
        self._held: list[Arrival] = []
        self._until = 0.0
        self._progress = (0.0, 0.0)

    @property
    def deadline(self) -> float | None:
        """When to `decide`, if any frame is held."""
        return self._until if self._held else None

    def is_far_ahead(self, sender: Sender) -> bool:
        return len(self._held) > MAX_LEAD and self._held[0].receipt.sender is sender

    def hold(self, arrival: Arrival, now: float) -> None:
        """Holds a frame from another time until later frames or the clock confirm or refute that time."""
        t = arrival.t
        sender = arrival.receipt.sender
        agrees = not self.votes or abs(self._time.slots_between(self.votes[-1], t)) <= self._time.near + 1
        if not agrees and not (self._held and self._is_confirmed):
            if self._held and t > self.votes[-1]:
                self.decide(now, may_wait=False)
            self.dismiss()
            self._place(arrival, now)
            return
        if not self._held:
            self._until = now + self._hold_seconds
            self._progress = self._time.newest, now
        self._held.append(arrival)
        if agrees and (not self.votes or self._time.slots_between(self.votes[-1], t) > 0):
            self.votes = [*self.votes[1 - CONFIRMING_FRAMES :], t]
        if agrees or self._is_of_new_time(t):
            sender.in_step_at = -math.inf
        if self._is_confirmed and not self._has_rival(now):
            self._adopt(now)
        elif len(self._held) > (4 * MAX_LEAD if self._is_confirmed else _MAX_UNCONFIRMED):
            self._refuse()

    def decide(self, now: float, *, may_wait: bool) -> None:
        """Judges the held frames when no further frame has done so."""
        first = self._held[0]
        proven = self._is_confirmed or self._time.clock_explains(first.t, now)
        # A replay's gaps take no time, so only a live feed needs a second frame for one.
        is_gap = self._time.is_bridgeable(first.t) and (len(self.votes) > 1 or not self._time.is_live)
        if not (proven or is_gap):
            self._refuse()
        elif not self._has_rival(now):
            before = self._time.newest
            self._adopt(now)
            self.leap = None if proven else Leap(before, first)
        elif may_wait and self._rival_may_follow(now):
            self._until = now + self._hold_seconds
        else:
            self._refuse()

    def refute(self, arrival: Arrival, *, by_channels: bool) -> None:
        """A frame of the old time disowns its feed's held frames. Requests are one feed by their channels."""
        if not self.votes:
            return
        sender = arrival.receipt.sender
        if not self._held:
            if by_channels:
                self.votes = []
        elif self._held[0].receipt.sender is sender or (
            by_channels and not self._is_confirmed and arrival.stated & self._held[0].stated
        ):
            self.dismiss()

    def release_if_reached(self, now: float) -> None:
        if self._held and self._time.has_reached(self._held[0].t, now):
            self._place_again(now)

    def dismiss(self) -> None:
        self._refuse()
        self.votes = []

    @property
    def _is_confirmed(self) -> bool:
        return len(self.votes) == CONFIRMING_FRAMES

    def _is_of_new_time(self, t: float) -> bool:
        """Feeds may come back from one outage at different times."""
        first = self._held[0].t
        reach = self._time.dt * (self._time.max_gap + 1)
        earliest = self._time.newest if first > self._time.newest else first - reach
        return earliest < t <= max(first, self.votes[-1]) + reach

    def _has_rival(self, now: float) -> bool:
        """Whether another feed still keeps the old time. A step within the wait takes nothing from it."""
        t = self._held[0].t
        time = self._time
        if time.is_bridgeable(t) and t - time.newest <= max(time.slack, time.near * time.dt):
            return False
        recently = now - (time.jitter if time.is_live else 1.0)
        return any(sender.in_step_at > recently for sender in self._senders)

    def _rival_may_follow(self, now: float) -> bool:
        """A feed that is draining a backlog will come to the same outage. One in real time will not."""
        t, since = self._progress
        if outruns(self._time.newest - t - self._time.jitter, now - since):
            self._progress = self._time.newest, now
        return now - max(self._progress[1], self._slots.gaining_at) < _RIVAL_SECONDS

    def _adopt(self, now: float) -> None:
        """Moves to the held frames' time. Any that leap again from there are judged afresh."""
        believed = [each for each in self._held if self._is_of_new_time(each.t)]
        first = min(believed, key=attrgetter("t"))
        for arrival in believed:
            arrival.receipt.sender.in_step_at = now
        self._held = [each for each in self._held if each is not first]
        if not self._time.is_bridgeable(first.t):
            self._slots.restart(first.t)
            self._time.grid.restart()
        self._accept(first, now)
        self._place_again(now)

    def _place_again(self, now: float) -> None:
        held = self._held
        self._held = []
        self.votes = []
        for arrival in held:
            self._place(arrival, now)

    def _refuse(self) -> None:
        for arrival in self._held:
            step = arrival.t - self._time.newest
            side = "after" if step > 0 else "before"
            message = (
                f"t: {arrival.t!r} is {abs(step):.6g} s {side} the plant's latest "
                f"frame, so the frame was dropped. Check the feed's clock. A new time is adopted once "
                f"{CONFIRMING_FRAMES} frames in a row keep it and no other feed keeps the old one."
            )
            grid = self._time.grid
            self._rate.add([arrival.t], grid.slot + grid.slots_ahead(arrival.t, arrival.stated))
            arrival.receipt.refuse(1, Invalid(message, "time_jump"))
        self._held = []
