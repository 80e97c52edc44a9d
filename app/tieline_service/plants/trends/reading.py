"""Answers one request for a trend: from roll-ups, or for a short span from the records themselves."""

import asyncio
import math
import reprlib
from contextlib import suppress
from functools import partial

import numpy as np

from tieline_service.errors import Invalid, PositionExpired, ServiceError
from tieline_service.interface import TrendQuery
from tieline_service.live.pipeline import Head
from tieline_service.names import listed_names
from tieline_service.plants.replays import Replays, is_damage
from tieline_service.plants.timeline import Timeline
from tieline_service.plants.trends import ranges
from tieline_service.plants.trends.buckets import Buckets, Trend
from tieline_service.plants.trends.cells import Cells, recompute, value_names
from tieline_service.plants.trends.levels import LEVELS, finest_width
from tieline_service.plants.trends.rollups import RollUps
from tieline_service.plants.trends.stored import Span
from tieline_service.wire.records import Window

# The estimator's time that a request may take, as the design reckons it.
_COMPUTING_SECONDS = 0.5
# A span is short if it has no more frames than that allows, within these bounds.
_SHORT_FRAMES = (4096, 16_384)
# How many cells are read at the most: these few in any case, or as many as hold so many values.
_CELLS = (2000, 12_000)
_VALUES_READ = 400_000
_VALUES_ANSWERED = 1_000_000


class TrendReading:
    def __init__(
        self, rollups: RollUps, replays: Replays, timeline: Timeline, head: Head, query: TrendQuery
    ) -> None:
        self._rollups = rollups
        self._replays = replays
        self._timeline = timeline
        self._head = head
        self._query = query
        self._plant = rollups.plant
        design = self._plant.designed.design
        self._dt = design.plant.dt
        self._affordable_frames = _COMPUTING_SECONDS / design.frame_seconds.complete
        self._present_names = value_names(design.plant)
        self._names = listed_names(query.names, self._present_names) or list(self._present_names)
        self._points = max(1, min(query.points, _VALUES_ANSWERED // len(self._names)))

    async def answer(self) -> bytes:
        start, stop = span = await self._span()
        trend = Trend(Buckets(np.empty(0), self._dt, stop), [])
        if start < stop:
            trend = await self._from_rollups(span)
            if not self._is_as_asked(trend, span):
                trend = await self._from_records(span) or trend
        self._check_names(trend.cells)
        return await asyncio.to_thread(trend.encode, self._names, self._query)

    async def _span(self) -> Span:
        """By default from the oldest that is kept, up to and with the newest."""
        start = self._query.start
        stop = self._query.stop
        if start > -math.inf and stop < math.inf:
            return start, stop
        if not (extent := await self._timeline.extent()):
            return 0.0, 0.0
        if start == -math.inf:
            has_expired = (await self._timeline.stretches())[0].start > 0
            start = min(extent[0], await self._rollups.earliest()) if has_expired else extent[0]
        return start, stop if stop < math.inf else extent[1] + self._dt

    async def _from_rollups(self, span: Span) -> Trend:
        rollups = self._rollups
        missing = await rollups.missing()
        with suppress(ServiceError):  # With a full disk, say, they are reported as pending.
            while 0 < ranges.size(missing) <= self._affordable_frames:
                await rollups.fill_some()
                missing = await rollups.missing()
        most = np.clip(_VALUES_READ / len(self._present_names), *_CELLS)
        least = min(max(finest_width(self._dt), (span[1] - span[0]) / most), max(LEVELS))
        width, reading = await rollups.read(
            [each for each in LEVELS if each >= least], span, set(self._names)
        )
        buckets = Buckets.of_cells(span, self._points, width)
        covered = buckets.t.item(0), buckets.end
        pending = await self._timeline.spans(missing, *covered)
        unreadable = await self._timeline.spans(rollups.unreadable, *covered)
        return Trend(buckets, reading.cells, pending, reading.damaged + unreadable)

    def _is_as_asked(self, trend: Trend, span: Span) -> bool:
        t, step, _ = trend.buckets
        return (
            t[0] == span[0]
            and step * self._points == span[1] - span[0]
            and not (trend.pending or trend.damaged)
        )

    async def _from_records(self, span: Span) -> Trend | None:
        """None if the span is too long for that, or if some of its frames are gone."""
        most = np.clip(self._affordable_frames, *_SHORT_FRAMES)
        if span[1] - span[0] > most * self._dt:
            return None
        try:
            if span[0] < await self._timeline.expired_before():
                return None
            windows = [each async for each in self._timeline.windows(*span)]
            if sum(last - after for after, last in windows) > 2 * most:  # An earlier revision was faster.
                return None
            records = [cells for window in windows for cells in await self._records(window)]
        except ServiceError as error:
            if is_damage(error) or isinstance(error, PositionExpired):
                return None
            raise
        return Trend(Buckets.of_records(span, self._points, self._dt, records), records)

    async def _records(self, window: Window) -> list[Cells]:
        job = partial(recompute, width=0, wanted=set(self._names))
        records = []
        while window.after < window.last:
            replay, cells = await self._replays.compute(self._plant, window, self._head, job, lambda _: 0)
            records += cells
            window = window._replace(after=replay.window.last)
        return records

    def _check_names(self, cells: list[Cells]) -> None:
        """A name of an earlier revision is known in a span that has it."""
        known = {*self._present_names, *(name for each in cells for name in each.names)}
        if unknown := [name for name in self._names if name not in known]:
            raise Invalid(
                f"names: the plant has no state, input or signal {reprlib.repr(unknown[0])}. "
                f"Choose among {reprlib.repr(list(self._present_names))}."
            )
