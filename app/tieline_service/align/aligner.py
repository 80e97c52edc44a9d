"""The time rules: which frames are in step, which are resent, and when the clock has really jumped."""

import math
from collections.abc import Callable
from itertools import repeat
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from tieline_service.align import rate
from tieline_service.align.coverage import Coverage
from tieline_service.align.pace import Pace, is_real_time, outruns
from tieline_service.align.patience import Patience
from tieline_service.align.receipts import Arrival, Receipt, Sender
from tieline_service.align.slots import Slots, Tally
from tieline_service.errors import Invalid
from tieline_service.wire.binary import Rows
from tieline_service.wire.frames import Frames

# A frame within this many slots of the newest is believed at once.
NEAR_SLOTS = 100
CONFIRMING_FRAMES = 3
# Slots already taken must be sent at the pace of real time for this long to count as a clock set back.
STEP_BACK_SECONDS = 10.0
# A new time waits this long for another feed to leave the old one, and longer while that feed catches up.
_RIVAL_SECONDS = 1.5
# How far a feed's stamps may be from the service's clock and still count as the present.
_PRESENT_SECONDS = 5.0
_MAX_UNCONFIRMED = 64
# A feed this many frames ahead of the others waits for them.
_MAX_LEAD = 8192


class _Leap(NamedTuple):
    """A long gap that was bridged on the word of `arrival` alone. `before` is where the old time stood."""

    before: float
    arrival: Arrival


class Aligner:
    """`now` is a monotonic clock in seconds. Call `tick` at `deadline`; results gather in `slots.closed`."""

    def __init__(
        self,
        *,
        dt: float,
        wait: float | None,
        max_gap: int,
        seq: int,
        coverage: Coverage,
        tally: Tally,
        wall_clock: Callable[[], float],
    ) -> None:
        self._patience = Patience(len(tally.late), dt, wait)
        self.slots = Slots(dt, seq, coverage, self._patience, tally)
        self.rate = rate.RateMeter(dt)
        self.senders: set[Sender] = set()
        self._dt = dt
        self._max_gap = max_gap
        self._near = min(NEAR_SLOTS, max_gap)
        self._tally = tally
        self._wall_clock = wall_clock
        self._pace = Pace()
        self._heard_at = math.nan
        self._slack = max(1.0, 2 * dt) + self._patience.wait
        self._hold = min(max(0.25, (CONFIRMING_FRAMES + 1) * dt), 1.0)
        self._suspects: list[Arrival] = []
        self._suspects_until = 0.0
        self._votes: list[float] = []
        self._progress = (0.0, 0.0)
        self._leap: _Leap | None = None
        self._stale_since: tuple[float, float, float | None] | None = None

    @property
    def deadline(self) -> float | None:
        deadline = self.slots.deadline
        if not self._suspects:
            return deadline
        return self._suspects_until if deadline is None else min(deadline, self._suspects_until)

    def offer(self, frames: Frames, receipt: Receipt, now: float) -> None:
        if frames.stated is not None or not self._append_in_step(frames.rows, receipt, now):
            masks = frames.stated or repeat(self._patience.channels)
            for t, row, stated in zip(frames.rows[:, 0].tolist(), frames.rows, masks, strict=False):
                self._place(Arrival(t, row, stated, receipt), now)
                # Only `tick` gives up on a slot: what it lacks may be next in the service's own queue.
                self.slots.close_ready(now, len(self.senders), overdue_too=False)
        self.slots.release()

    def take_next(self, t: float, sender: Sender, now: float) -> bool:
        """Closes the next slot if `t` is its time, for a complete frame that the caller passes on itself."""
        if self.rate.wrong_period is not None or not self._is_next(t):
            return False
        self.rate.add(t)
        self.slots.cover(1, t, t)
        self._tally.accepted += 1
        self._heard_at = sender.in_step_at = now
        return True

    def tick(self, now: float) -> None:
        if self._suspects and now >= self._suspects_until:
            self._decide(now, may_wait=True)
        self.slots.close_ready(now, len(self.senders), overdue_too=True)
        self.slots.release()

    def note_pace(self) -> None:
        """Call this about twice a second. Sampling spares each frame the cost."""
        self._pace.mark(self._newest, self._heard_at)

    def is_far_ahead(self, sender: Sender) -> bool:
        """Whether this feed should send no more until the others have caught up."""
        if len(self._suspects) > _MAX_LEAD and self._suspects[0].receipt.sender is sender:
            return True
        slots = self.slots.open
        return len(slots) > _MAX_LEAD and any(each.sender is sender for each in slots[-1].receipts)

    def finish(self, now: float) -> None:
        """Settles every frame that is still held."""
        while self._suspects:
            self._decide(now, may_wait=False)
        self.slots.close_all()

    def _is_next(self, t: float) -> bool:
        previous = self.slots.coverage.last
        if previous is None or self.slots.open or self._votes:
            return False
        return 0.5 < (t - previous) / self._dt < 1.5

    def _append_in_step(self, rows: Rows, receipt: Receipt, now: float) -> bool:
        """The fast path, for complete frames that follow the last one slot by slot."""
        first = last = rows.item(0, 0)
        if not self._is_next(first):
            return False
        if len(rows) == 1:
            self.rate.add(first)
        elif np.abs(np.diff(rows[:, 0]) / self._dt - 1).max() < 0.5:
            last = rows.item(-1, 0)
            self.rate.extend(rows[-rate.WINDOW :, 0].tolist())
        else:
            return False
        self.slots.append(rows, first, last)
        self._tally.accepted += len(rows)
        self._heard_at = receipt.sender.in_step_at = now
        receipt.fulfil(len(rows), self.slots.seq - 1)
        return True

    def _place(self, arrival: Arrival, now: float) -> None:
        newest, closed = self.slots.newest, self.slots.coverage.last
        if math.isnan(arrival.t):
            t = self._wall_clock() if newest is None else newest + self._dt
            arrival = arrival._replace(t=t, stated=self._patience.channels)
        ahead = 0 if newest is None else self._slots_between(newest, arrival.t)
        if closed is None:
            behind = 0 if newest is None else self._slots_between(arrival.t, self.slots.open[0].t)
            is_new = behind <= self._near
        else:
            behind = self._slots_between(arrival.t, closed)
            is_new = behind < 0
        is_near = is_new and ahead <= self._near + 1
        if is_near and ahead > 1 and self._is_premature(arrival.t, now):
            self._suspect(arrival, now)
        elif is_near:
            self._refute(arrival, by_channels=ahead > 0)
            self._accept(arrival, now)
            if self._suspects and self._has_reached(self._suspects[0].t, now):
                self._place_again(now)
        elif not is_new and self._disproves_leap(arrival):
            self._restart_at(arrival, now)
        elif not is_new and behind <= self._near:
            self._ignore(arrival)
        elif self.slots.coverage.holds(arrival.t, self._dt / 2):
            self._place_stale(arrival, now)
        else:
            self._suspect(arrival, now)

    @property
    def _newest(self) -> float:
        return self.slots.newest or 0.0

    @property
    def _is_live(self) -> bool:
        return self._pace.is_live(self._newest, self._heard_at)

    @property
    def _is_confirmed(self) -> bool:
        return len(self._votes) == CONFIRMING_FRAMES

    def _slots_between(self, earlier: float, later: float) -> int:
        return round((later - earlier) / self._dt)

    def _is_bridgeable(self, t: float) -> bool:
        return 0 < self._slots_between(self._newest, t) <= self._max_gap + 1

    def _is_premature(self, t: float, now: float) -> bool:
        """Whether a live feed's stamp has moved further than the clock."""
        return outruns(t - self._newest - self._slack, now - self._heard_at) and self._is_live

    def _has_reached(self, t: float, now: float) -> bool:
        return abs(self._slots_between(self._newest, t)) <= self._near and not self._is_premature(t, now)

    def _clock_explains(self, t: float, now: float) -> bool:
        """Whether that much time has really passed, or the plant's time is far off and `t` is the present."""
        step, wall = t - self._newest, self._wall_clock()
        if step > 0 and not (math.isnan(self._heard_at) or outruns(step - self._slack, now - self._heard_at)):
            return True
        present = _PRESENT_SECONDS + self._dt
        return abs(t - wall) <= present < abs(step) - present

    def _accept(self, arrival: Arrival, now: float) -> None:
        opened, newest = len(self.slots.open), self.slots.newest
        self.slots.add(arrival, now)
        if len(self.slots.open) > opened:
            self.rate.add(arrival.t)
        if self.slots.newest != newest:
            self._heard_at, self._leap = now, None
        elif self._leap and self._leap.before < arrival.t < self._leap.arrival.t:
            self._leap = self._leap._replace(before=arrival.t)
        arrival.receipt.sender.in_step_at = now

    def _restart_at(self, arrival: Arrival, now: float) -> None:
        self._refuse_suspects()
        self._votes = []
        self.slots.restart(arrival.t)
        self._accept(arrival, now)

    def _ignore(self, arrival: Arrival) -> None:
        self._refute(arrival, by_channels=False)
        # A whole frame part of the way to the next slot comes from a feed that is too fast.
        beyond = arrival.t - self._newest
        if arrival.stated == self._patience.channels and 0.05 < beyond / self._dt <= 0.5:
            self.rate.add(arrival.t)
        self.slots.ignore(arrival)

    def _disproves_leap(self, arrival: Arrival) -> bool:
        """Whether the feed goes on from before a leap that nothing has followed."""
        if self._leap is None:
            return False
        before, stray = self._leap
        goes_on = before + self._dt / 2 < arrival.t < (before + stray.t) / 2
        return goes_on and self._newest == stray.t and bool(arrival.stated & stray.stated)

    def _place_stale(self, arrival: Arrival, now: float) -> None:
        """A resend catches up with the present. A clock that was set back stays behind it."""
        if self._stale_since is None or self._stale_since[2] != self.slots.newest:
            self._stale_since = arrival.t, now, self.slots.newest
        since_t, since, _ = self._stale_since
        if now - since >= max(STEP_BACK_SECONDS, CONFIRMING_FRAMES * self._dt):
            self._stale_since = None
            if is_real_time(arrival.t - since_t, now - since):
                self._restart_at(arrival, now)
                return
        self._ignore(arrival)

    def _suspect(self, arrival: Arrival, now: float) -> None:
        """Holds a frame from another time until later frames or the clock confirm or refute that time."""
        t, sender = arrival.t, arrival.receipt.sender
        agrees = not self._votes or abs(self._slots_between(self._votes[-1], t)) <= self._near + 1
        if not agrees and not (self._suspects and self._is_confirmed):
            if self._suspects and t > self._votes[-1]:
                self._decide(now, may_wait=False)
            self._refuse_suspects()
            self._votes = []
            self._place(arrival, now)
            return
        if not self._suspects:
            self._suspects_until = now + self._hold
            self._progress = self._newest, now
        self._suspects.append(arrival)
        if agrees and (not self._votes or self._slots_between(self._votes[-1], t) > 0):
            self._votes = [*self._votes[1 - CONFIRMING_FRAMES :], t]
        if agrees or self._is_of_new_time(t):
            sender.in_step_at = -math.inf
        if self._is_confirmed and not self._has_rival(now):
            self._adopt(now)
        elif len(self._suspects) > (4 * _MAX_LEAD if self._is_confirmed else _MAX_UNCONFIRMED):
            self._refuse_suspects()

    def _is_of_new_time(self, t: float) -> bool:
        """Feeds may come back from one outage at different times."""
        first, reach = self._suspects[0].t, self._dt * (self._max_gap + 1)
        earliest = self._newest if first > self._newest else first - reach
        return earliest < t <= max(first, self._votes[-1]) + reach

    def _has_rival(self, now: float) -> bool:
        """Whether another feed still keeps the old time. A step within the wait takes nothing from it."""
        t = self._suspects[0].t
        if self._is_bridgeable(t) and t - self._newest <= max(self._slack, self._near * self._dt):
            return False
        recently = now - (max(1.0, 2 * self._dt) if self._is_live else 1.0)
        return any(sender.in_step_at > recently for sender in self.senders)

    def _decide(self, now: float, *, may_wait: bool) -> None:
        """Judges the suspects when no further frame has done so."""
        first = self._suspects[0]
        proven = self._is_confirmed or self._clock_explains(first.t, now)
        # A replay's gaps take no time, so only a live feed needs a second frame for one.
        if not (proven or (self._is_bridgeable(first.t) and (len(self._votes) > 1 or not self._is_live))):
            self._refuse_suspects()
        elif not self._has_rival(now):
            before = self._newest
            self._adopt(now)
            self._leap = None if proven else _Leap(before, first)
        elif may_wait and self._rival_may_follow(now):
            self._suspects_until = now + self._hold
        else:
            self._refuse_suspects()

    def _rival_may_follow(self, now: float) -> bool:
        """A feed that is draining a backlog will come to the same outage. One in real time will not."""
        t, since = self._progress
        if outruns(self._newest - t - max(1.0, 2 * self._dt), now - since):
            self._progress = self._newest, now
        return now - max(self._progress[1], self.slots.gaining_at) < _RIVAL_SECONDS

    def _adopt(self, now: float) -> None:
        """Moves to the suspects' time. Any that leap again from there are judged afresh."""
        believed = [each for each in self._suspects if self._is_of_new_time(each.t)]
        first = min(believed, key=attrgetter("t"))
        for arrival in believed:
            arrival.receipt.sender.in_step_at = now
        self._suspects = [each for each in self._suspects if each is not first]
        if not self._is_bridgeable(first.t):
            self.slots.restart(first.t)
        self._accept(first, now)
        self._place_again(now)

    def _place_again(self, now: float) -> None:
        suspects, self._suspects, self._votes = self._suspects, [], []
        for arrival in suspects:
            self._place(arrival, now)

    def _refute(self, arrival: Arrival, *, by_channels: bool) -> None:
        """A frame of the old time disowns its feed's suspects. Requests are one feed by their channels."""
        if not self._votes:
            return
        sender = arrival.receipt.sender
        if not self._suspects:
            if by_channels:
                self._votes = []
        elif self._suspects[0].receipt.sender is sender or (
            by_channels and not self._is_confirmed and arrival.stated & self._suspects[0].stated
        ):
            self._refuse_suspects()
            self._votes = []

    def _refuse_suspects(self) -> None:
        for arrival in self._suspects:
            step = arrival.t - self._newest
            side = "after" if step > 0 else "before"
            message = (
                f"t: {arrival.t!r} is {abs(step):.6g} s {side} the plant's latest "
                f"frame, so the frame was dropped. Check the feed's clock. A new time is adopted once "
                f"{CONFIRMING_FRAMES} frames in a row keep it and no other feed keeps the old one."
            )
            self.rate.add(arrival.t)
            arrival.receipt.refuse(1, Invalid(message, "time_jump"))
        self._suspects = []
