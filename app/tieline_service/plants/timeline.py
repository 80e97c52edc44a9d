"""Finds the frames of a span of time in a plant's log.

Time rises within a run, and may step either way where one begins. Each checkpoint records the time that the
plant had reached, so bisecting them needs no index, and works on the log of any release.
"""

import math
from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tieline import CheckpointError
from tieline_service.errors import Conflict, Damaged
from tieline_service.live.checkpoints import SavedState
from tieline_service.live.pipeline import Head
from tieline_service.store.base import Checkpoint, Store
from tieline_service.wire.records import Window

# Bisection ends when it has the place to within this many frames.
_NEAR_FRAMES = 1024
_CHECKPOINTS_TRIED = 4


class Stretch(NamedTuple):
    """The frames start <= seq < stop, whose times rise and lie within [earliest, latest]."""

    start: int
    stop: int
    earliest: float
    latest: float

    def meets(self, start: float, stop: float) -> bool:
        return self.latest >= start and self.earliest < stop


class _Mark(NamedTuple):
    """A checkpoint that can be read. Time has risen `since` its last jump, and has reached `t` at `seq`."""

    seq: int
    since: float
    t: float
    state: SavedState


class Timeline:
    """The log of one plant, as far as `head`, all of which must be stored."""

    def __init__(self, store: Store, plant_id: str, head: Head) -> None:
        self._store = store
        self._plant_id = plant_id
        self._head = head
        self._stretches: list[Stretch] | None = None

    async def stretches(self) -> list[Stretch]:
        if self._stretches is None:
            first = await self._store.first_seq(self._plant_id)
            restarts = await self._store.restarts(self._plant_id, first + 1, self._head.boundary + 1)
            inner = ((each.seq, *_times_around(each)) for each in restarts if each.seq < self._head.seq)
            edges = [(first, math.inf, -math.inf), *inner, (self._head.seq, math.inf, -math.inf)]
            self._stretches = [
                Stretch(start, stop, earliest, latest)
                for (start, _, earliest), (stop, latest, _) in pairwise(edges)
                if start < stop
            ]
            for index, (start, stop, earliest, latest) in enumerate(self._stretches):
                if index and earliest == -math.inf:
                    earliest = await self._earliest_despite_damage(start, stop)
                    self._stretches[index] = Stretch(start, stop, earliest, latest)
        return self._stretches

    async def windows(self, start: float, stop: float, after: int = -1) -> AsyncGenerator[Window]:
        """The frames beyond `after` with start <= t < stop, in order of seq."""
        for stretch in await self.stretches():
            if stretch.stop > after + 1 and stretch.meets(start, stop):
                first = max(after + 1, await self._first_from(start, stretch))
                end = await self._first_from(stop, stretch)
                if first < end:
                    yield Window(first - 1, end - 1)

    async def extent(self) -> tuple[float, float] | None:
        """The earliest and the latest time of any frame."""
        if not (stretches := await self.stretches()):
            return None
        ends = await self._time_of(stretches[0].start), await self._time_of(stretches[-1].stop - 1)
        bounds = (t for each in stretches for t in (each.earliest, each.latest) if math.isfinite(t))
        times = [*ends, *bounds]
        return min(times), max(times)

    async def expired_before(self) -> float:
        """The time of the oldest frame if others before it have expired, or else minus infinity."""
        first = await self._store.first_seq(self._plant_id)
        return await self._time_of(first) if 0 < first < self._head.seq else -math.inf

    async def spans(
        self, ranges: Sequence[tuple[int, int]], start: float, stop: float
    ) -> list[tuple[float, float]]:
        """Spans within [start, stop] that hold the times of the frames in these ranges of seq."""
        spans = []
        for stretch in await self.stretches() if ranges else ():
            for first, end in ranges if stretch.meets(start, stop) else ():
                if first < stretch.stop and stretch.start < end:
                    earliest, latest = await self._narrowed(stretch, first, end)
                    spans.append((max(start, earliest), min(stop, latest)))
        return [(first, last) for first, last in spans if first <= last]

    async def _narrowed(self, stretch: Stretch, start: int, stop: int) -> tuple[float, float]:
        """Bounds on the times of its frames start <= seq < stop, as close as damage lets them be."""
        earliest = stretch.earliest
        latest = stretch.latest
        if start > stretch.start or math.isinf(earliest):
            with suppress(Conflict, Damaged):
                earliest = (await self._mark(max(start, stretch.start))).t
                earliest = await self._time_of(max(start, stretch.start))
        if stop < stretch.stop or math.isinf(latest):
            with suppress(Conflict, Damaged):
                if stop < stretch.stop and (mark := await self._mark(stop)).seq == stop:
                    return earliest, mark.t
                latest = await self._time_of(min(stop, stretch.stop) - 1)
        return earliest, latest

    async def _time_of(self, seq: int) -> float:
        mark = await self._mark(seq)
        times = await self._times(mark, seq + 1)
        if len(times) <= seq - mark.seq:
            raise _unreadable(seq)
        return float(times[seq - mark.seq])

    async def _first_from(self, t: float, stretch: Stretch) -> int:
        """The seq of the stretch's first frame at or after t, or else its end."""
        if t <= stretch.earliest:
            return stretch.start
        if t > stretch.latest or t == math.inf:
            return stretch.stop
        # The last checkpoint at or before `low` is earlier than t, and the frame at `high` is not.
        low = stretch.start
        high = stretch.stop
        while high - low > _NEAR_FRAMES:
            middle = (low + high) // 2
            probe = await self._readable(middle)
            if probe is None or probe.t < t:  # If t is not beyond the damage, the search ends in it.
                low = middle
            else:
                high = max(low, probe.seq)
        mark = await self._mark(low)
        times = await self._times(mark, high)
        return mark.seq + int(np.searchsorted(times, t))

    async def _times(self, mark: _Mark, stop: int) -> NDArray[np.float64]:
        frames = await self._store.frames(self._plant_id, mark.seq, stop)
        return mark.state.rows(frames)[: stop - mark.seq, 0]

    async def _mark(self, seq: int) -> _Mark:
        if (mark := await self._readable(seq)) is None:
            raise _unreadable(seq)
        return mark

    async def _readable(self, seq: int) -> _Mark | None:
        """The last checkpoint at or before the seq, or an earlier one of its run if that is damaged."""
        before = seq
        for _ in range(_CHECKPOINTS_TRIED):
            if (checkpoint := await self._store.checkpoint(self._plant_id, before)) is None:
                break
            with suppress(CheckpointError):
                state = SavedState.of(checkpoint)
                since, t = state.spans[-1] if state.spans else (-math.inf, -math.inf)
                return _Mark(checkpoint.seq, since, t, state)
            if checkpoint.fresh:
                break
            before = checkpoint.seq - 1
        return None

    async def _earliest_despite_damage(self, start: int, stop: int) -> float:
        """For a stretch whose first checkpoint is damaged, so that it does not spoil all earlier spans."""
        before = await self._readable(start - 1)
        later = await self._readable(stop - 1)
        if later and (before is None or later.since != before.since):
            return later.since
        return before.t if before else -math.inf


def _times_around(restart: Checkpoint) -> tuple[float, float]:
    """A time that no frame of the run before it is after, and one that none of the next run is before."""
    try:
        spans = SavedState.of(restart).spans
    except CheckpointError:
        spans = []
    if not spans:
        return math.inf, -math.inf
    # A jump in time adds a span that is a single instant, so the run's own span may lie behind some.
    latest = -math.inf
    for first, last in reversed(spans):
        latest = max(latest, last)
        if first < last:
            break
    return latest, spans[-1][1]


def _unreadable(seq: int) -> Conflict:
    return Conflict(
        f"The time of the frames near seq {seq} cannot be read, as they have just expired or are damaged. "
        "Ask again, or by `after` instead of by time. `tieline verify` reports damage.",
        "history_damaged",
    )
