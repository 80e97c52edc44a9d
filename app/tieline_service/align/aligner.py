"""The time rules: which frames are in step, which are resent, and which are from another time.

    a complete frame for the next slot    passes, unless an earlier frame is waiting
    a frame near the plant's present      opens or joins its slot, which closes once it is complete
    a frame for a slot that has closed    is ignored, so that resending is safe
    any other frame                       is held until later frames or the clock confirm or refute its time

Nothing here reads a clock or waits: the caller passes `now`, and calls `tick` at `deadline`.
"""

import math
from collections.abc import Callable

from tieline_service.align.grid import Coverage, Grid, RateMeter
from tieline_service.align.jumps import (
    CONFIRMING_FRAMES,
    MAX_LEAD,
    Leap,
    TimeJumpDetector,
    Timeline,
    is_real_time,
)
from tieline_service.align.receipts import Arrival, Receipt, Sender
from tieline_service.align.slots import Slots, Tally, WaitPolicy
from tieline_service.wire.frames import Frames

# Slots already taken must be sent at the pace of real time for this long to count as a clock set back.
_STEP_BACK_SECONDS = 10.0
# In periods. A stamp no further than this beyond the newest is the same one, rounded differently.
_SAME_STAMP = 0.05


class Aligner:
    """Frames in, slots out: they gather in `slots.closed`. `now` is a monotonic clock in seconds."""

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
        policy = WaitPolicy(len(tally.late), dt, wait)
        self._dt = dt
        self._all_channels = policy.channels
        self._grid = Grid(dt, coverage.last)
        self.slots = Slots(dt, seq, coverage, policy, tally)
        self.rate = RateMeter(dt)
        self.senders: set[Sender] = set()
        self.timeline = Timeline(self._grid, dt, policy.wait, max_gap, wall_clock)
        self._jumps = TimeJumpDetector(
            self.timeline, self.slots, self.rate, self.senders, self._place, self._accept
        )
        self._stale_since: tuple[float, float, float | None] | None = None

    @property
    def deadline(self) -> float | None:
        """When to call `tick`, if any frame waits."""
        if not (self.slots.open or self._jumps.votes):
            return None
        deadlines = (self.slots.deadline, self._jumps.deadline)
        return min((each for each in deadlines if each is not None), default=None)

    def offer(self, frames: Frames, receipt: Receipt, now: float) -> None:
        index = 0
        while (index := self._pass_in_step(frames, index, receipt, now)) < len(frames.stamps):
            row = frames.rows[index : index + 1]
            self._place(Arrival(frames.stamps[index], frames.stated[index], row, receipt), now)
            # Only `tick` gives up on a slot: what it lacks may be next in the service's own queue.
            self.slots.close_ready(now, len(self.senders))
            index += 1

    def tick(self, now: float) -> None:
        if (deadline := self._jumps.deadline) is not None and now >= deadline:
            self._jumps.decide(now, may_wait=True)
        self.slots.close_ready(now, len(self.senders), give_up_at=now)

    def is_far_ahead(self, sender: Sender) -> bool:
        """Whether this feed should send no more until the others have caught up."""
        slots = self.slots.open
        if slots and slots[-1].time - slots[0].time > MAX_LEAD * self._dt:
            return any(receipt.sender is sender for receipt in slots[-1].receipts)
        return self._jumps.is_far_ahead(sender)

    def finish(self, now: float) -> None:
        """Settles every frame that is still held."""
        while self._jumps.deadline is not None:
            self._jumps.decide(now, may_wait=False)
        self.slots.close_all()

    def _pass_in_step(self, frames: Frames, start: int, receipt: Receipt, now: float) -> int:
        """Closes the slots of the frames from `start` on that wait for nothing. Returns the first other."""
        if self.slots.open or self._jumps.votes:
            return start
        grid = self._grid
        stamps = frames.stamps
        stop = start
        while stop < len(stamps) and frames.stated[stop] == self._all_channels and grid.is_next(stamps[stop]):
            time = grid.follow(stamps[stop], self._all_channels, 1)
            stop += 1
        if stop > start:
            passed = frames if stop - start == len(stamps) else frames.part(start, stop)
            self.slots.add_closed(passed.rows, time, receipt)
            self.rate.add(passed.stamps, grid.slot)
            self.timeline.heard_at = now
            self._jumps.leap = None
            receipt.sender.in_step_at = now
        return stop

    def _place(self, arrival: Arrival, now: float) -> None:
        """Applies the time rules to a frame."""
        if math.isnan(arrival.t):
            self._stamp(arrival)
        ahead = self._grid.slots_ahead(arrival.t, arrival.stated)
        is_new = ahead > 0 or self._is_unclosed(arrival.t)
        if not is_new or ahead > self.timeline.near + 1:
            self._place_elsewhere(arrival, is_new, now)
        elif ahead > 1 and self.timeline.is_premature(arrival.t, now):
            self._jumps.hold(arrival, now)
        else:
            self._jumps.refute(arrival, by_channels=ahead > 0)
            self._accept(arrival, now)
            self._jumps.release_if_reached(now)

    def _accept(self, arrival: Arrival, now: float) -> None:
        """Gives a frame its slot, however far that is."""
        grid = self._grid
        time = arrival.t
        ahead = grid.slots_ahead(arrival.t, arrival.stated)
        slot = grid.slot + ahead
        if ahead > 0:
            time = grid.follow(arrival.t, arrival.stated, ahead)
            self.timeline.heard_at = now
            self._jumps.leap = None
        elif (leap := self._jumps.leap) and leap.before < arrival.t < leap.arrival.t:
            self._jumps.leap = leap._replace(before=arrival.t)
        if self.slots.add(arrival, slot, time, now):
            self.rate.add([arrival.t], slot)
        arrival.receipt.sender.in_step_at = now

    def _stamp(self, arrival: Arrival) -> None:
        """A frame without a time takes the next slot. Nothing else can join it, so it is complete."""
        arrival.t = self.timeline.wall_clock() if self._grid.time is None else self._grid.time + self._dt
        arrival.stated = self._all_channels
        arrival.row[0, 0] = arrival.t

    def _is_unclosed(self, t: float) -> bool:
        """Whether a slot at or before the newest can still take a frame."""
        time = self.timeline
        if (closed := self.slots.coverage.last) is None:
            return time.slots_between(t, self.slots.open[0].time) <= time.near
        return bool(self.slots.open) and time.slots_between(closed, t) > 0

    def _place_elsewhere(self, arrival: Arrival, is_new: bool, now: float) -> None:
        """For a frame that is behind the open slots, or far ahead of them."""
        time = self.timeline
        closed = self.slots.coverage.last
        if not is_new and (leap := self._jumps.leap) and self._disproves(leap, arrival):
            self._restart_at(arrival, now, retracts_to=leap.before)
        elif not is_new and closed is not None and time.slots_between(arrival.t, closed) <= time.near:
            self._ignore(arrival)
        elif self.slots.coverage.holds(arrival.t, self._dt / 2):
            self._place_stale(arrival, now)
        else:
            self._jumps.hold(arrival, now)

    def _restart_at(self, arrival: Arrival, now: float, retracts_to: float | None = None) -> None:
        self._jumps.dismiss()
        self.slots.restart(arrival.t, retracts_to)
        self._grid.restart()
        self._accept(arrival, now)

    def _ignore(self, arrival: Arrival) -> None:
        self._jumps.refute(arrival, by_channels=False)
        # A whole frame part of the way to the next slot comes from a feed that is too fast.
        beyond = (arrival.t - self._grid.stamp) / self._dt
        if arrival.stated == self._all_channels and _SAME_STAMP < beyond < 1:
            self.rate.add([arrival.t], self._grid.slot)
        self.slots.ignore(arrival)

    def _disproves(self, leap: Leap, arrival: Arrival) -> bool:
        """Whether the feed goes on from before a leap that nothing has followed."""
        before, stray = leap
        goes_on = before + self._dt / 2 < arrival.t < (before + stray.t) / 2
        return goes_on and self._grid.stamp == stray.t and bool(arrival.stated & stray.stated)

    def _place_stale(self, arrival: Arrival, now: float) -> None:
        """A resend catches up with the present. A clock that was set back stays behind it."""
        if self._stale_since is None or self._stale_since[2] != self._grid.time:
            self._stale_since = arrival.t, now, self._grid.time
        since_t, since, _ = self._stale_since
        if now - since >= max(_STEP_BACK_SECONDS, CONFIRMING_FRAMES * self._dt):
            self._stale_since = None
            if is_real_time(arrival.t - since_t, now - since):
                self._restart_at(arrival, now)
                return
        self._ignore(arrival)
