"""All the roll-ups of one running plant: those in memory, those stored, and those still to be made."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import asynccontextmanager
from functools import partial

from tieline_service.errors import PositionExpired, ServiceError
from tieline_service.live.plant import LivePlant
from tieline_service.plants.replays import Replays, is_damage, stored_head
from tieline_service.plants.trends import ranges
from tieline_service.plants.trends.cells import joined, recompute
from tieline_service.plants.trends.levels import REFERENCE, finest_width
from tieline_service.plants.trends.ranges import Range
from tieline_service.plants.trends.recent import RecentCells
from tieline_service.plants.trends.stored import Reading, Span, StoredCells
from tieline_service.store.base import Store
from tieline_service.wire.records import Window

log = logging.getLogger(__name__)


class RollUps:
    """Records that the live run did not roll up, after a crash or an upgrade, are computed from the log.

    `unreadable` are those that cannot be, as the log is damaged there.
    """

    def __init__(self, plant: LivePlant, store: Store, replays: Replays) -> None:
        self.plant = plant
        self.recent = RecentCells()
        self.unreadable: list[Range] = []
        self.is_complete = False
        self._store = store
        self._replays = replays
        self._stored = StoredCells(store.records(plant.id))
        self._lock = asyncio.Lock()
        self._filling = asyncio.Lock()
        plant.pipeline.on_settled = self.recent.add

    async def save(self, *, merge: bool = True) -> None:
        """Without `merge` this is a single write, whose cells the plant's next owner puts in their pages."""
        async with self._alone() as stored:
            if parts := self.recent.parts():
                await self.plant.log.sync()  # A frame that is not stored may yet be resent with other values.
                seqs = ranges.union(part.seqs for part in parts)
                is_added = False
                try:
                    is_added = await stored.add(seqs, [part.cells for part in parts])
                finally:
                    # If that failed, the log has their frames. Keeping them instead would have no bound.
                    self.recent.forget(len(parts))
                    self.is_complete &= is_added
            if merge:
                await stored.merge()

    async def missing(self) -> list[Range]:
        """The settled records that are in the log, and can still be rolled up."""
        first = await self._store.first_seq(self.plant.id)
        async with self._alone() as stored:
            whole = first, self.plant.pipeline.head.settled_seq
            missing = ranges.without(whole, [*stored.done, *self.recent.seqs, *self.unreadable])
            self.is_complete = not missing
        return missing

    async def fill_some(self) -> None:
        """Rolls up the newest of the missing records, as far back as a checkpoint."""
        async with self._filling:
            if not (missing := await self.missing()):
                return
            start, stop = missing[-1]
            if checkpoint := await self._store.checkpoint(self.plant.id, stop - 1):
                start = max(start, checkpoint.seq)
                try:
                    await self._fill(Window(start - 1, stop - 1), time.time() - checkpoint.written)
                except ServiceError as error:
                    if not is_damage(error) and not await self._is_cut_short(error, start):
                        raise
                    log.warning("no roll-ups", extra={"plant": self.plant.id, "seq": start, "cause": error})
                    self.unreadable = ranges.union([*self.unreadable, (start, stop)])

    async def read(self, widths: Sequence[int], span: Span, names: Collection[str]) -> tuple[int, Reading]:
        """At the first of the widths that has all the records of the span, or else at the last."""
        # Whole cells of the reference level, so that its counts can be compared.
        around = span[0] // REFERENCE * REFERENCE, -(-span[1] // REFERENCE) * REFERENCE
        async with self._alone() as stored:
            recent = await asyncio.to_thread(joined, [part.cells for part in self.recent.parts()])

            async def level(width: int, span: Span, names: Collection[str]) -> Reading:
                reading = await stored.read(width, span, names)
                fitting = (each.only(names).widened(width) for each in recent if each.width <= width)
                reading.cells.extend(each.between(*span) for each in fitting)
                return reading

            if widths[0] < REFERENCE:
                records = _count(await level(REFERENCE, around, ()))
                for width in (each for each in widths if each < REFERENCE):
                    if _count(reading := await level(width, around, names)) == records:
                        return width, reading
            width = max(REFERENCE, widths[0])
            return width, await level(width, (span[0] // width * width, span[1]), names)

    async def earliest(self) -> float:
        async with self._alone() as stored:
            return await stored.earliest(REFERENCE)

    async def expire(self, most_seconds: float) -> None:
        async with self._alone() as stored:
            await stored.expire(most_seconds)

    async def _fill(self, window: Window, age: float) -> None:
        head = await stored_head(self.plant)
        await self.plant.log.sync()  # Raises if the head is not that of the whole log.
        job = partial(recompute, width=finest_width(self.plant.plant.dt, age))
        replay, cells = await self._replays.compute(self.plant, window, head, job, lambda _: 0)
        async with self._alone() as stored:
            await stored.add([(window.after + 1, replay.window.last + 1)], cells)
            await stored.merge()

    async def _is_cut_short(self, error: ServiceError, start: int) -> bool:
        """Whether frames are absent that have not expired."""
        return isinstance(error, PositionExpired) and await self._store.first_seq(self.plant.id) <= start

    @asynccontextmanager
    async def _alone(self) -> AsyncIterator[StoredCells]:
        """Cells pass from memory to the store under this lock, so that no reader has them twice."""
        async with self._lock:
            self.plant.check_running()
            if not self._stored.is_loaded:
                await self._stored.load()
            yield self._stored


def _count(reading: Reading) -> float:
    return sum(float(each.records.sum()) for each in reading.cells)
