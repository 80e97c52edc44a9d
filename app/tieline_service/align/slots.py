"""Open slots gather channels as a phasor data concentrator does, and close in order.

A set of channels is a bit mask. The numbers and times of slots are the grid's; rows keep their own stamps.
"""

import math
from bisect import bisect_left
from collections import Counter, deque
from operator import attrgetter
from typing import NamedTuple

import msgspec
import numpy as np

from tieline_service.align.grid import Coverage
from tieline_service.align.receipts import Arrival, Receipt
from tieline_service.wire.binary import Rows

_REMEMBERED_SHORTFALLS = 1024
_PACE_SECONDS = 0.05
_TIME = attrgetter("time")
_LAST = attrgetter("last")


class Tally:
    """Counts for the metrics. `delay` sums, by channel, the seconds after each slot's first frame."""

    def __init__(self, channels: int) -> None:
        self.accepted = 0
        self.gaps = 0
        self.ignored: Counter[str] = Counter(duplicate=0, late=0)
        self.late = np.zeros(channels)
        self.delay = np.zeros(channels)

    def channels_in(self, mask: int) -> list[int]:
        return [index for index in range(len(self.late)) if mask >> index & 1]


class WaitPolicy:
    """What an open slot waits for. A plant that sets `alignment.wait` always waits for everything.

    Any other stops waiting for whatever has not come for a while, and for the rest of a frame where a lone
    feed has never sent a slot in parts. One frame that proves this wrong makes it wait again.
    """

    def __init__(self, channels: int, dt: float, wait: float | None) -> None:
        self.wait = min(max(0.2, dt / 2), 2.0) if wait is None else wait
        self.channels = (1 << channels) - 1
        # One bit beyond the channels stands for the skipped slots before an open one.
        self.skipped = 1 << channels
        self._learns = wait is None
        self._give_up_after = max(1.0, 3 * dt)
        self._doubted = 0
        self._doubted_since = 0.0
        self._absent = 0
        self._has_merged = False
        self._is_lone = False

    def awaits(self, lacking: int, feeds: int) -> bool:
        if self._is_lone and feeds <= 1:
            lacking &= self.skipped
        return bool(lacking & ~self._absent)

    def heard(self, stated: int) -> None:
        self._doubted &= ~stated
        self._absent &= ~stated

    def saw_parts(self) -> None:
        """Two frames had different channels for one slot."""
        self._has_merged = True
        self._is_lone = False

    def waited_in_vain(self, lacking: int, now: float) -> None:
        if not self._learns:
            return
        self._is_lone |= bool(lacking & self.channels) and not self._has_merged
        overdue = now - self._doubted_since >= self._give_up_after
        if overdue:
            self._absent |= self._doubted & lacking
        if overdue or not self._doubted:
            self._doubted = lacking & ~self._absent
            self._doubted_since = now


class Jump(NamedTuple):
    """A step of `step` seconds to the time `t`, at which the estimator restarts.

    The gap after `retracts_to` was a mistake, so its times are free again.
    """

    t: float
    step: float
    retracts_to: float | None


class _Slot(msgspec.Struct):
    """An open slot, with a receipt for each frame that waits in it."""

    number: int
    time: float
    row: Rows
    stated: int
    opened: float
    receipts: list[Receipt]


class _Shortfall(NamedTuple):
    """The slots from `first` to `last` closed without these channels."""

    first: float
    last: float
    lacking: int


class Slots:
    """`closed` gathers rows of [t, y, u] without holes, and the jumps between them. `seq` counts the rows."""

    def __init__(self, dt: float, seq: int, coverage: Coverage, policy: WaitPolicy, tally: Tally) -> None:
        self.seq = seq
        self.coverage = coverage
        self.open: list[_Slot] = []
        self.closed: deque[Rows | Jump] = deque()
        self.gaining_at = -math.inf
        self._last_closed = 0
        self._dt = dt
        self._policy = policy
        self._tally = tally
        self._shortfalls: deque[_Shortfall] = deque(maxlen=_REMEMBERED_SHORTFALLS)
        self._pace_mark = (-math.inf, -math.inf)

    @property
    def deadline(self) -> float | None:
        return max(self.open[0].opened, self.gaining_at) + self._policy.wait if self.open else None

    def add_closed(self, rows: Rows, time: float, receipt: Receipt) -> None:
        """Takes complete frames for the next slots, up to that at `time`. No slot may be open."""
        self._policy.heard(self._policy.channels)
        self._tally.accepted += len(rows)
        self._close(rows, self._last_closed + len(rows), time)
        receipt.fulfil(len(rows), self.seq - 1)

    def add(self, arrival: Arrival, number: int, time: float, now: float) -> bool:
        """Takes a frame for a slot later than every closed one. Returns whether it opened that slot."""
        self._policy.heard(arrival.stated)
        index = bisect_left(self.open, time - self._dt / 2, key=_TIME)
        if index < len(self.open):
            following = self.open[index]
            if following.time <= time + self._dt / 2:
                self._merge(following, arrival, now)
                return False
            # A skipped slot has turned up. Its time is on the grid of the one that overtook it.
            self._policy.heard(self._policy.skipped)
            behind = round((following.time - time) / self._dt)
            number = following.number - behind
            time = following.time - self._dt * behind
        self.open.insert(index, _Slot(number, time, arrival.row, arrival.stated, now, [arrival.receipt]))
        self._tally.accepted += 1
        return True

    def ignore(self, arrival: Arrival) -> None:
        """Counts a frame for a closed slot: as late if that slot went without something in it."""
        policy = self._policy
        index = bisect_left(self._shortfalls, arrival.t - self._dt / 2, key=_LAST)
        missed = 0
        if index < len(self._shortfalls) and self._shortfalls[index].first <= arrival.t + self._dt / 2:
            lacking = self._shortfalls[index].lacking
            missed = lacking & arrival.stated
            if missed and not lacking & policy.skipped:
                policy.saw_parts()
            policy.heard(missed | (lacking & policy.skipped))
        if missed:
            self._tally.late[self._tally.channels_in(missed)] += 1
        self._tally.ignored["late" if missed else "duplicate"] += 1
        arrival.receipt.ignored += 1
        arrival.receipt.fulfil(1, self.seq - 1)

    def close_ready(self, now: float, feeds: int, give_up_at: float = -math.inf) -> None:
        """Closes the slots that wait for nothing, and those whose deadline is no later than `give_up_at`."""
        policy = self._policy
        while self.open:
            slot = self.open[0]
            skipped = self._skipped_before(slot)
            lacking = policy.channels ^ slot.stated
            if skipped > 0:
                lacking |= policy.skipped
            if lacking and policy.awaits(lacking, feeds):
                if policy.wait and give_up_at < (self.deadline or now):
                    return
                policy.waited_in_vain(lacking, now)
            self._close_first(skipped)

    def close_all(self) -> None:
        while self.open:
            self._close_first(self._skipped_before(self.open[0]))

    def restart(self, t: float, retracts_to: float | None = None) -> None:
        """Gives up the present time for one at `t`."""
        self.close_all()
        self.closed.append(Jump(t, t - (self.coverage.last or 0.0), retracts_to))
        self.coverage.interrupt(retracts_to)
        self._shortfalls.clear()

    def take(self, most: int) -> Rows | Jump:
        """Removes the start of `closed`: a jump, or up to `most` rows as one array."""
        closed = self.closed
        rows = closed.popleft()
        if isinstance(rows, Jump) or (not closed and len(rows) <= most):
            return rows
        parts = [rows]
        count = len(rows)
        while closed and count < most and not isinstance(part := closed[0], Jump):
            closed.popleft()
            parts.append(part)
            count += len(part)
        if len(parts) > 1:
            rows = np.concatenate(parts)
        if count > most:
            closed.appendleft(rows[most:])
            return rows[:most]
        return rows

    def _merge(self, slot: _Slot, arrival: Arrival, now: float) -> None:
        slot.receipts.append(arrival.receipt)
        new = arrival.stated & ~slot.stated
        if not new:
            self._tally.ignored["duplicate"] += 1
            arrival.receipt.ignored += 1
            return
        # The first value of a channel stands.
        slot.row = np.where(np.isnan(slot.row), arrival.row, slot.row)
        slot.stated |= new
        self._policy.saw_parts()
        self._note_pace(slot.time, now)
        self._tally.accepted += 1
        self._tally.delay[self._tally.channels_in(new)] += now - slot.opened

    def _note_pace(self, t: float, now: float) -> None:
        """A feed that fills open slots far faster than real time is not late: it is draining a backlog."""
        mark_t, mark_now = self._pace_mark
        if t - mark_t > 2 * max(now - mark_now, _PACE_SECONDS):
            self.gaining_at = now
        if now - mark_now >= _PACE_SECONDS:
            self._pace_mark = t, now

    def _skipped_before(self, slot: _Slot) -> int:
        return 0 if self.coverage.last is None else slot.number - self._last_closed - 1

    def _close_first(self, skipped: int) -> None:
        slot = self.open.pop(0)
        if skipped > 0:
            self._close_gap(skipped, slot.row.shape[1])
        self._close(slot.row, slot.number, slot.time)
        if lacking := self._policy.channels ^ slot.stated:
            self._shortfalls.append(_Shortfall(slot.time, slot.time, lacking))
        for receipt in slot.receipts:
            receipt.fulfil(1, self.seq - 1)

    def _close(self, rows: Rows, number: int, time: float) -> None:
        """`number` and `time` are those of the last row's slot."""
        self._last_closed = number
        self.closed.append(rows)
        self.seq += len(rows)
        self.coverage.extend(time, time)

    def _close_gap(self, slots: int, width: int) -> None:
        rows = np.full((slots, width), np.nan)
        rows[:, 0] = (self.coverage.last or 0.0) + self._dt * np.arange(1, slots + 1)
        self.closed.append(rows)
        self.seq += slots
        self._tally.gaps += slots
        everything = self._policy.channels | self._policy.skipped
        self._shortfalls.append(_Shortfall(rows.item(0, 0), rows.item(-1, 0), everything))
