"""Open slots gather channels as a phasor data concentrator does, and close in order."""

import math
from bisect import bisect_left
from collections import Counter, deque
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from tieline_service.align.coverage import Coverage
from tieline_service.align.patience import Patience
from tieline_service.align.receipts import Arrival, Receipt
from tieline_service.wire.binary import Rows

_REMEMBERED_SHORTFALLS = 1024
_PACE_SECONDS = 0.05
_TIME = attrgetter("t")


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


class Jump(NamedTuple):
    """A step in seconds. The gap after `retracts_to` was a mistake, so its times are free again."""

    step: float
    retracts_to: float | None


class Stretch(NamedTuple):
    """Closed slots, with the `jump` that came before them if the estimator must restart."""

    rows: Rows
    jump: Jump | None = None


@dataclass(slots=True)
class _Slot:
    t: float
    row: Rows
    stated: int
    opened: float
    receipts: list[Receipt]


class _Shortfall(NamedTuple):
    """Slots from `first` to `t` closed without these channels."""

    first: float
    t: float
    lacking: int


class Slots:
    def __init__(self, dt: float, seq: int, coverage: Coverage, patience: Patience, tally: Tally) -> None:
        self.seq = seq
        self.coverage = coverage
        self.open: list[_Slot] = []
        self.closed: deque[Stretch] = deque()
        self._dt = dt
        self._patience = patience
        self._tally = tally
        self._rows: list[Rows] = []
        self._jump: Jump | None = None
        self._shortfalls: deque[_Shortfall] = deque(maxlen=_REMEMBERED_SHORTFALLS)
        self._pace_mark = (-math.inf, -math.inf)
        self.gaining_at = -math.inf

    @property
    def newest(self) -> float | None:
        return self.open[-1].t if self.open else self.coverage.last

    @property
    def deadline(self) -> float | None:
        return max(self.open[0].opened, self.gaining_at) + self._patience.wait if self.open else None

    def append(self, rows: Rows, first: float, last: float) -> None:
        """Closes slots that are known to be complete and consecutive."""
        self._rows.append(rows)
        self.cover(len(rows), first, last)

    def cover(self, count: int, first: float, last: float) -> None:
        self.seq += count
        self.coverage.extend(first, last)

    def add(self, arrival: Arrival, now: float) -> None:
        """Takes a frame that is later than every closed slot."""
        t, row, stated, receipt = arrival
        self._patience.heard(stated)
        index = bisect_left(self.open, t - self._dt / 2, key=_TIME)
        if index < len(self.open) and self.open[index].t <= t + self._dt / 2:
            self._merge(self.open[index], arrival, now)
            return
        if index < len(self.open):
            self._patience.heard(self._patience.skipped)
        row = row.copy()
        row[0] = t
        self.open.insert(index, _Slot(t, row, stated, now, [receipt]))
        self._tally.accepted += 1

    def ignore(self, arrival: Arrival) -> None:
        """Counts a frame for a closed slot: as late if that slot went without something in it."""
        t, _, stated, receipt = arrival
        index = bisect_left(self._shortfalls, t - self._dt / 2, key=_TIME)
        missed = 0
        if index < len(self._shortfalls) and self._shortfalls[index].first <= t + self._dt / 2:
            lacking = self._shortfalls[index].lacking
            missed = lacking & stated
            if missed and not lacking & self._patience.skipped:
                self._patience.saw_parts()
            self._patience.heard(missed | (lacking & self._patience.skipped))
        if missed:
            self._tally.late[self._tally.channels_in(missed)] += 1
        self._tally.ignored["late" if missed else "duplicate"] += 1
        receipt.ignored += 1
        receipt.fulfil(1, self.seq - 1)

    def close_ready(self, now: float, feeds: int, *, overdue_too: bool) -> None:
        while self.open:
            slot = self.open[0]
            lacking = self._patience.channels & ~slot.stated
            if self._skipped_before(slot):
                lacking |= self._patience.skipped
            if self._patience.awaits(lacking, feeds):
                if self._patience.wait and not (overdue_too and now >= (self.deadline or now)):
                    return
                self._patience.waited_in_vain(lacking, now)
            self._close_first()

    def close_all(self) -> None:
        while self.open:
            self._close_first()
        self.release()

    def restart(self, t: float, retracts_to: float | None = None) -> None:
        """Gives up the present time for one at `t`."""
        self.close_all()
        self._jump = Jump(t - (self.coverage.last or 0.0), retracts_to)
        self.coverage.interrupt(retracts_to)
        self._shortfalls.clear()

    def release(self) -> None:
        """Moves the slots that have closed into `closed`, as one stretch."""
        if self._rows:
            rows = self._rows[0] if len(self._rows) == 1 else np.concatenate(self._rows)
            self.closed.append(Stretch(rows, self._jump))
            self._rows, self._jump = [], None

    def _merge(self, slot: _Slot, arrival: Arrival, now: float) -> None:
        slot.receipts.append(arrival.receipt)
        new = arrival.stated & ~slot.stated
        if not new:
            self._tally.ignored["duplicate"] += 1
            arrival.receipt.ignored += 1
            return
        np.copyto(slot.row, arrival.row, where=np.isnan(slot.row))
        slot.stated |= new
        self._patience.saw_parts()
        self._note_pace(slot.t, now)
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
        last = self.coverage.last
        return 0 if last is None else max(0, round((slot.t - last) / self._dt) - 1)

    def _close_first(self) -> None:
        slot = self.open.pop(0)
        if skipped := self._skipped_before(slot):
            self._append_gap(skipped, len(slot.row))
        self.append(slot.row[np.newaxis], slot.t, slot.t)
        if lacking := self._patience.channels & ~slot.stated:
            self._shortfalls.append(_Shortfall(slot.t, slot.t, lacking))
        for receipt in slot.receipts:
            receipt.fulfil(1, self.seq - 1)

    def _append_gap(self, slots: int, width: int) -> None:
        rows = np.full((slots, width), np.nan)
        rows[:, 0] = (self.coverage.last or 0.0) + self._dt * np.arange(1, slots + 1)
        first, last = rows.item(0, 0), rows.item(-1, 0)
        self.append(rows, first, last)
        self._shortfalls.append(_Shortfall(first, last, self._patience.channels | self._patience.skipped))
        self._tally.gaps += slots
