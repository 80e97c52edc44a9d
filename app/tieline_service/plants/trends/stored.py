"""A plant's roll-ups in the store, as MessagePack:

    trend/ledger        the seqs that are rolled up, the pages that exist, and the last batch with its number
    trend/WIDTH/INDEX   a page: the cells of one level with t // (WIDTH * CELLS_PER_PAGE) == INDEX

A batch counts once the ledger has it. Only then is it merged into the pages, each of which notes the number.
Merging again is therefore harmless, and no crash or takeover can lose a record or count it twice.
"""

import asyncio
import re
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from operator import attrgetter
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
    # By level, the indices of the pages that existed before the batch. One that is absent has been lost.
    pages: dict[int, list[Range]] = {}


class _Page(msgspec.Struct, frozen=True):
    """`damaged` says that what it held before some batch is lost. `done` is a copy of the ledger's."""

    number: int = 0
    written: float = 0.0
    cells: list[Packed] = []
    damaged: bool = False
    done: list[Range] = []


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

    async def load(self) -> None:
        data = (await self._records.get([_LEDGER])).get(_LEDGER)
        if not isinstance(data, bytes) and ((rebuilt := await self._rebuilt_ledger()).done or data):
            data = msgspec.msgpack.encode(rebuilt)
            await self._records.put({_LEDGER: data})
        self._ledger_data = data if isinstance(data, bytes) else None
        self._ledger = msgspec.msgpack.decode(data, type=_Ledger) if isinstance(data, bytes) else _Ledger()
        self._is_merged = not self._ledger.batch
        self.is_loaded = True

    async def add(self, seqs: Sequence[Range], cells: Iterable[Cells]) -> bool:
        """Enters a batch in the ledger. False if some of its seqs are there already, or may be."""
        await self.merge()
        done = ranges.union([*self.done, *seqs])
        if ranges.size(done) != ranges.size(self.done) + ranges.size(seqs):
            return False
        batch = await asyncio.to_thread(lambda: [each.pack() for each in joined(cells)])
        pages = await asyncio.to_thread(self._merged_pages)
        return await self._replace_ledger(_Ledger(done, self._ledger.number + 1, batch, pages=pages))

    async def merge(self) -> None:
        if not self._is_merged:
            for width in LEVELS:
                for index, cells in (await asyncio.to_thread(self._batch_by_page, width)).items():
                    await self._merge_page(width, index, cells)
            self._is_merged = True

    async def read(self, width: int, span: Span, names: Collection[str]) -> Reading:
        """The cells of one level that begin in the span."""
        seconds = width * CELLS_PER_PAGE
        wanted = range(int(span[0] // seconds), int(-(-span[1] // seconds)))
        batch = await asyncio.to_thread(self._batch_by_page, width)
        candidates = wanted if len(wanted) <= _MOST_GUESSED else {*await self._indices(width), *batch}
        indices = [index for index in candidates if index in wanted]
        reading = Reading([], [])

        def take(index: int, data: bytes | Damaged | None) -> None:
            page = self._decoded(width, index, data)
            parts = [each.unpack() for each in page.cells]
            if page.number < self._ledger.number:
                parts += batch.get(index, [])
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
        pages = await asyncio.to_thread(self._merged_pages)
        keys = []
        for width, kept in LEVELS.items():
            oldest = time.time() - min(kept, most_seconds)
            indices = await self._indices(width)
            first = await self._expired(width, indices, oldest)
            last = await self._expired(width, indices[len(first) :][::-1], oldest)
            keys += [_key(width, index) for index in first + last]
            gone = _as_ranges(first + last)
            pages[width] = [rest for each in pages[width] for rest in ranges.without(each, gone)]
        # The ledger first, or after a crash these pages would count as lost.
        if keys and await self._replace_ledger(_Ledger(self.done, self._ledger.number, pages=pages)):
            await self._records.delete(keys)

    async def _replace_ledger(self, ledger: _Ledger) -> bool:
        data = msgspec.msgpack.encode(ledger)
        # It differs if an earlier owner wrote late, or if a write of ours whose answer was lost went through.
        if not await self._records.swap(_LEDGER, self._ledger_data, data):
            self.is_loaded = False
            return False
        self._ledger = ledger
        self._ledger_data = data
        self._is_merged = not ledger.batch
        return True

    async def _rebuilt_ledger(self) -> _Ledger:
        """The widest level is merged last, so its newest page says what all of them hold."""
        widest = max(LEVELS)
        pages = [await self._page(widest, index) for index in await self._indices(widest)]
        if not pages:
            return _Ledger()
        listed = {width: _as_ranges(await self._indices(width)) for width in LEVELS}
        # The lost ledger may have been further on than any page, and a number must not come twice.
        return _Ledger(max(pages, key=attrgetter("number")).done, time.time_ns(), pages=listed)

    def _merged_pages(self) -> dict[int, list[Range]]:
        """Those that exist once the batch is merged."""
        before = self._ledger.pages
        return {
            width: ranges.union([*before.get(width, ()), *_as_ranges(self._batch_by_page(width))])
            for width in LEVELS
        }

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

    async def _merge_page(self, width: int, index: int, cells: list[Cells]) -> None:
        key = _key(width, index)
        while True:
            old = (await self._records.get([key])).get(key)
            if (
                new := await asyncio.to_thread(self._merged, self._decoded(width, index, old), cells)
            ) is None:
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
        return msgspec.msgpack.encode(
            _Page(self._ledger.number, time.time(), packed, page.damaged, self.done)
        )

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
        return self._decoded(width, index, (await self._records.get([key])).get(key))

    def _decoded(self, width: int, index: int, data: bytes | Damaged | None) -> _Page:
        if isinstance(data, bytes):
            return msgspec.msgpack.decode(data, type=_Page)
        is_listed = any(start <= index < stop for start, stop in self._ledger.pages.get(width, ()))
        return _Page(damaged=is_listed or data is not None)

    async def _indices(self, width: int) -> list[int]:
        """Of the pages that exist, or should. Damage can leave a key that is no page's."""
        names = (key.rpartition("/")[2] for key in await self._records.keys(f"trend/{width}/"))
        found = {int(name) for name in names if re.fullmatch(r"-?[0-9]+", name)}
        return sorted(found.union(*(range(*each) for each in self._ledger.pages.get(width, ()))))


def _as_ranges(indices: Iterable[int]) -> list[Range]:
    return ranges.union((index, index + 1) for index in indices)


def _key(width: int, index: int) -> str:
    return f"trend/{width}/{index}"
