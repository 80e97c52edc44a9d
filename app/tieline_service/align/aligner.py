"""The time rules: which frames are in step, which are resent, and which are from another time."""

import math
from collections.abc import Callable
from itertools import repeat

import numpy as np

from tieline_service.align import rate
from tieline_service.align.coverage import Coverage
from tieline_service.align.patience import Patience
from tieline_service.align.receipts import Arrival, Receipt, Sender
from tieline_service.align.slots import Slots, Tally
from tieline_service.align.suspects import CONFIRMING_FRAMES, MAX_LEAD, Leap, Suspects
from tieline_service.align.timeline import Timeline, is_real_time
from tieline_service.wire.binary import Rows
from tieline_service.wire.frames import Frames

# Slots already taken must be sent at the pace of real time for this long to count as a clock set back.
_STEP_BACK_SECONDS = 10.0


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
        self.timeline = Timeline(self.slots, dt, self._patience.wait, max_gap, wall_clock)
        self._suspects = Suspects(self.timeline, self.rate, self.senders, self._place, self._accept)
        self._dt = dt
        self._tally = tally
        self._stale_since: tuple[float, float, float | None] | None = None

    @property
    def deadline(self) -> float | None:
        slots, suspects = self.slots.deadline, self._suspects.deadline
        if slots is None or suspects is None:
            return suspects if slots is None else slots
        return min(slots, suspects)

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
        self.timeline.heard_at = sender.in_step_at = now
        return True

    def tick(self, now: float) -> None:
        if (deadline := self._suspects.deadline) is not None and now >= deadline:
            self._suspects.decide(now, may_wait=True)
        self.slots.close_ready(now, len(self.senders), overdue_too=True)
        self.slots.release()

    def is_far_ahead(self, sender: Sender) -> bool:
        """Whether this feed should send no more until the others have caught up."""
        slots = self.slots.open
        leads = len(slots) > MAX_LEAD and any(each.sender is sender for each in slots[-1].receipts)
        return leads or self._suspects.is_far_ahead(sender)

    def finish(self, now: float) -> None:
        """Settles every frame that is still held."""
        while self._suspects.deadline is not None:
            self._suspects.decide(now, may_wait=False)
        self.slots.close_all()

    def _is_next(self, t: float) -> bool:
        previous = self.slots.coverage.last
        if previous is None or self.slots.open or self._suspects.votes:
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
        self.timeline.heard_at = receipt.sender.in_step_at = now
        receipt.fulfil(len(rows), self.slots.seq - 1)
        return True

    def _place(self, arrival: Arrival, now: float) -> None:
        time, newest, closed = self.timeline, self.slots.newest, self.slots.coverage.last
        if math.isnan(arrival.t):
            t = time.wall_clock() if newest is None else newest + self._dt
            arrival = arrival._replace(t=t, stated=self._patience.channels)
        ahead = 0 if newest is None else time.slots_between(newest, arrival.t)
        if closed is None:
            behind = 0 if newest is None else time.slots_between(arrival.t, self.slots.open[0].t)
            is_new = behind <= time.near
        else:
            behind = time.slots_between(arrival.t, closed)
            is_new = behind < 0
        is_near = is_new and ahead <= time.near + 1
        if is_near and ahead > 1 and time.is_premature(arrival.t, now):
            self._suspects.hold(arrival, now)
        elif is_near:
            self._suspects.refute(arrival, by_channels=ahead > 0)
            self._accept(arrival, now)
            self._suspects.release_if_reached(now)
        elif not is_new and (leap := self._suspects.leap) and self._disproves(leap, arrival):
            self._restart_at(arrival, now, retracts_to=leap.before)
        elif not is_new and behind <= time.near:
            self._ignore(arrival)
        elif self.slots.coverage.holds(arrival.t, self._dt / 2):
            self._place_stale(arrival, now)
        else:
            self._suspects.hold(arrival, now)

    def _accept(self, arrival: Arrival, now: float) -> None:
        opened, newest, leap = len(self.slots.open), self.slots.newest, self._suspects.leap
        self.slots.add(arrival, now)
        if len(self.slots.open) > opened:
            self.rate.add(arrival.t)
        if self.slots.newest != newest:
            self.timeline.heard_at, self._suspects.leap = now, None
        elif leap and leap.before < arrival.t < leap.arrival.t:
            self._suspects.leap = leap._replace(before=arrival.t)
        arrival.receipt.sender.in_step_at = now

    def _restart_at(self, arrival: Arrival, now: float, retracts_to: float | None = None) -> None:
        self._suspects.dismiss()
        self.slots.restart(arrival.t, retracts_to)
        self._accept(arrival, now)

    def _ignore(self, arrival: Arrival) -> None:
        self._suspects.refute(arrival, by_channels=False)
        # A whole frame part of the way to the next slot comes from a feed that is too fast.
        beyond = arrival.t - self.timeline.newest
        if arrival.stated == self._patience.channels and 0.05 < beyond / self._dt <= 0.5:
            self.rate.add(arrival.t)
        self.slots.ignore(arrival)

    def _disproves(self, leap: Leap, arrival: Arrival) -> bool:
        """Whether the feed goes on from before a leap that nothing has followed."""
        before, stray = leap
        goes_on = before + self._dt / 2 < arrival.t < (before + stray.t) / 2
        return goes_on and self.timeline.newest == stray.t and bool(arrival.stated & stray.stated)

    def _place_stale(self, arrival: Arrival, now: float) -> None:
        """A resend catches up with the present. A clock that was set back stays behind it."""
        if self._stale_since is None or self._stale_since[2] != self.slots.newest:
            self._stale_since = arrival.t, now, self.slots.newest
        since_t, since, _ = self._stale_since
        if now - since >= max(_STEP_BACK_SECONDS, CONFIRMING_FRAMES * self._dt):
            self._stale_since = None
            if is_real_time(arrival.t - since_t, now - since):
                self._restart_at(arrival, now)
                return
        self._ignore(arrival)
