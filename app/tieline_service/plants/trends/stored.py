"""A plant's roll-ups in the store, as MessagePack:

    trend/ledger        the seqs that are rolled up, and the last batch of cells with its number
    trend/WIDTH/INDEX   a page: the cells of one level with t // (WIDTH * CELLS_PER_PAGE) == INDEX

A batch counts once the ledger has it. Only then is it merged into the pages, each of which notes the number.
Merging again is therefore harmless, and no crash or takeover can lose a record or count it twice.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from tieline_service.errors import Damaged
from tieline_service.plants.trends import ranges
from tieline_service.plants.trends.cells import Cells, Packed, joined
from tieline_service.plants.trends.levels import CELLS_PER_PAGE, LEVELS
from tieline_service.plants.trends.ranges import Range
from tieline_service.store.base import Records

_LEDGER = "trend/ledger"
# A span of more pages than this is likely to be mostly empty, so the store is asked which exist.
_MOST_GUESSED = 64
_PAGES_PER_READ = 8

Span = tuple[float, float]


class _Ledger(msgspec.Struct, frozen=True):
    done: list[Range] = []
    number: int = 0
    batch: list[Packed] = []
    version: int = 1


class _Page(msgspec.Struct, frozen=True):
    """`damaged` says that what it held before some batch is lost."""

    number: int = 0
    written: float = 0.0
    cells: list[Packed] = []
    damaged: bool = False

    @classmethod
    def of(cls, data: bytes | Damaged | None) -> "_Page":
        if isinstance(data, bytes):
            return msgspec.msgpack.decode(data, type=cls)
        return cls(damaged=data is not None)


class Reading(NamedTuple):
    cells: list[Cells]
    damaged: list[Span]


class StoredCells:
    """Call `load` first, and one coroutine at a time."""

    def __init__(self, records: Records) -> None:
        self.is_loaded = False
        self._records = records
        self._ledger = _Ledger()
        self._ledger_data: bytes | None = None
        self._is_merged = True

    @property
    def done(self) -> list[Range]:
        return self._ledger.done

    async def load(self, opened_at: int) -> None:
        """If the ledger is damaged, the records before the seq `opened_at` are taken to be rolled up."""
        data = (await self._records.get([_LEDGER])).get(_LEDGER)
        if isinstance(data, Damaged):
            data = msgspec.msgpack.encode(_Ledger([(0, opened_at), *self.done], time.time_ns()))
            await self._records.put({_LEDGER: data})
        self._ledger = msgspec.msgpack.decode(data, type=_Ledger) if data else _Ledger()
        self._ledger_data = data
        self._is_merged = not self._ledger.batch
        self.is_loaded = True

    async def add(self, seqs: Sequence[Range], cells: Iterable[Cells]) -> bool:
        """Enters a batch in the ledger. False if some of its seqs are there already, or may be."""
        await self.merge()
        done = ranges.union([*self.done, *seqs])
        if ranges.size(done) != ranges.size(ranges.union(self.done)) + ranges.size(seqs):
            return False
        batch = await asyncio.to_thread(lambda: [each.pack() for each in joined(cells)])
        ledger = _Ledger(done, self._ledger.number + 1, batch)
        data = msgspec.msgpack.encode(ledger)
        # It differs if an earlier owner wrote late, or if a write of ours whose answer was lost went through.
        if not await self._records.swap(_LEDGER, self._ledger_data, data):
            self.is_loaded = False
            return False
        self._ledger = ledger
        self._ledger_data = data
        self._is_merged = False
        return True

    async def merge(self) -> None:
        if not self._is_merged:
            for width in LEVELS:
                for index, cells in (await asyncio.to_thread(self._batch_by_page, width)).items():
                    await self._merge_page(_key(width, index), cells)
            self._is_merged = True

    async def read(self, width: int, span: Span, names: Collection[str]) -> Reading:
        """The cells of one level that begin in the span."""
        seconds = width * CELLS_PER_PAGE
        wanted = range(int(span[0] // seconds), int(-(-span[1] // seconds)))
        unmerged = {} if self._is_merged else await asyncio.to_thread(self._batch_by_page, width)
        candidates = wanted if len(wanted) <= _MOST_GUESSED else {*await self._indices(width), *unmerged}
        indices = [index for index in candidates if index in wanted]
        reading = Reading([], [])

        def take(index: int, data: bytes | Damaged | None) -> None:
            page = _Page.of(data)
            parts = [each.unpack() for each in page.cells]
            if page.number < self._ledger.number:
                parts += unmerged.get(index, [])
            reading.cells.extend(each.only(names).between(*span) for each in parts)
            if page.damaged:
                reading.damaged.append((index * seconds, (index + 1) * seconds))

        for start in range(0, len(indices), _PAGES_PER_READ):
            keys = {index: _key(width, index) for index in indices[start : start + _PAGES_PER_READ]}
            found = await self._records.get(list(keys.values()))
            for index, key in keys.items():
                await asyncio.to_thread(take, index, found.get(key))
        return reading

    async def earliest(self, width: int) -> float:
        """The start of the level's first cell, or infinity."""
        await self.merge()
        if not (indices := await self._indices(width)):
            return np.inf
        page = await self._page(width, indices[0])
        return min((float(each.unpack().t[0]) for each in page.cells), default=np.inf)

    async def expire(self, most_seconds: float) -> None:
        """Age counts from a page's last write. After a step back of the clock, the old pages are the last."""
        await self.merge()
        for width, kept in LEVELS.items():
            oldest = time.time() - min(kept, most_seconds)
            indices = await self._indices(width)
            first = await self._expired(width, indices, oldest)
            last = await self._expired(width, indices[len(first) :][::-1], oldest)
            if first or last:
                await self._records.delete([_key(width, index) for index in first + last])

    async def _expired(self, width: int, indices: list[int], oldest: float) -> list[int]:
        """Those before the first that is to be kept. One whose age is lost goes with the next."""
        count = 0
        for position, index in enumerate(indices):
            written = (await self._page(width, index)).written
            if written >= oldest:
                break
            if written:
                count = position + 1
        return indices[:count]

    async def _merge_page(self, key: str, cells: list[Cells]) -> None:
        while True:
            old = (await self._records.get([key])).get(key)
            if (new := await asyncio.to_thread(self._merged, _Page.of(old), cells)) is None:
                return
            if isinstance(old, Damaged):
                await self._records.put({key: new})
                return
            if await self._records.swap(key, old, new):
                return

    def _merged(self, page: _Page, cells: list[Cells]) -> bytes | None:
        """None if the page has the batch already."""
        if page.number >= self._ledger.number:
            return None
        packed = [each.pack() for each in joined([*(each.unpack() for each in page.cells), *cells])]
        return msgspec.msgpack.encode(_Page(self._ledger.number, time.time(), packed, page.damaged))

    def _batch_by_page(self, width: int) -> dict[int, list[Cells]]:
        pages = defaultdict(list)
        for packed in self._ledger.batch:
            if packed.width <= width:
                cells = packed.unpack().widened(width)
                indices, starts = np.unique(cells.t // (width * CELLS_PER_PAGE), return_index=True)
                for index, start, stop in zip(indices, starts, [*starts[1:], None], strict=True):
                    pages[int(index)].append(cells.rows(slice(start, stop)))
        return pages

    async def _page(self, width: int, index: int) -> _Page:
        key = _key(width, index)
        return _Page.of((await self._records.get([key])).get(key))

    async def _indices(self, width: int) -> list[int]:
        return sorted(int(key.rpartition("/")[2]) for key in await self._records.keys(f"trend/{width}/"))


def _key(width: int, index: int) -> str:
    return f"trend/{width}/{index}"
