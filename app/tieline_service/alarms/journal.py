"""Tables that every node holds in memory, and changes in transactions that all nodes see in one order.

The store holds the changes as numbered entries. A writer reads to the end, works out its change, and stores
it under the next number on condition that nobody else has. If somebody has, it reads on and works it out
again. So a change is whole or absent after a crash, and rests on all before it, with no lock between nodes.

    journal/0000000042   {table: {group: {key: row, or null to drop it}}}
    journal-first        the number of the first entry that counts, as `compact` has rewritten the earlier
"""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import msgspec

from tieline_service.alarms.table import Table
from tieline_service.errors import Damaged, StoreError
from tieline_service.store.base import Records

log = logging.getLogger(__name__)

T = TypeVar("T")

_ENTRIES = "journal/"
_FIRST = "journal-first"
_ENTRIES_PER_READ = 16
_CHANGES_PER_ENTRY = 64
ROWS_PER_CHANGE = 500
_RETRY_SECONDS = 1.0
# These bound the time that a start takes.
_SPARE_ENTRIES = 1000
_SPARE_ROWS = 10_000


class Journal:
    """`on_change` follows each change of the tables, whichever node made it."""

    def __init__(self, records: Records, tables: Mapping[str, Table[Any]], has_other_writers: bool) -> None:
        self.on_change: Callable[[], None] = lambda: None
        self.on_failure: Callable[[Exception], None] = lambda error: None
        self._records = records
        self._tables = tables
        self._has_other_writers = has_other_writers
        self._is_current = False
        self._first = 0
        self._next: int | None = None
        self._last_entry: bytes | None = None
        self._rows_stored = 0
        self._numbers_taken = 0
        self._lock = asyncio.Lock()
        self._queue: list[tuple[Callable[[], Any], asyncio.Future[Any]]] = []
        self._writer: asyncio.Task[None] | None = None

    async def refresh(self) -> None:
        """Takes in what other nodes have written."""
        if not self._is_current:
            async with self._lock:
                await self._read_on()

    async def write(self, change: Callable[[], T]) -> T:
        """Stores what `change` does to the tables, and returns its result.

        It may be called more than once, so it must touch nothing else. After a StoreError it may have been
        stored all the same. Changes that wait at the same time share an entry.
        """
        done: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._queue.append((change, done))
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._write_queue())
        return await done

    async def write_patiently(self, change: Callable[[], None]) -> None:
        """Tries until the store takes it. The change must do no harm if it is made twice."""
        while True:
            with suppress(StoreError):
                return await self.write(change)
            await asyncio.sleep(_RETRY_SECONDS)

    def take_number(self) -> int:
        """Within a change: a number above all that any node has taken."""
        self._numbers_taken += 1
        return ((self._next or 0) << 20) + self._numbers_taken

    def close(self) -> None:
        if self._writer:
            self._writer.cancel()

    async def compact(self) -> None:
        """If most of what is stored is out of date, writes every row again and deletes the old entries."""
        rows = sum(map(len, self._tables.values()))
        first = self._next or 0
        spare_entries = first - self._first - rows / ROWS_PER_CHANGE
        if spare_entries < _SPARE_ENTRIES and self._rows_stored < 2 * rows + _SPARE_ROWS:
            return
        places = [
            (table, group, key)
            for table in self._tables.values()
            for group, keys in table.groups.items()
            for key in keys
        ]
        for start in range(0, len(places), ROWS_PER_CHANGE):
            await self.write(partial(_put_again, places[start : start + ROWS_PER_CHANGE]))
        marker = (await self._records.get([_FIRST])).get(_FIRST)
        if isinstance(marker, bytes):
            if int(marker) >= first or not await self._records.swap(_FIRST, marker, b"%d" % first):
                return  # Another node has done it meanwhile.
        else:
            await self._records.put({_FIRST: b"%d" % first})
        await self._read_first()
        await self._records.delete(await self._records.keys(_ENTRIES, stop=_key(first)))

    async def _write_queue(self) -> None:
        while self._queue:
            batch = self._queue[:_CHANGES_PER_ENTRY]
            del self._queue[:_CHANGES_PER_ENTRY]
            outcomes: list[Any]
            try:
                async with self._lock:
                    outcomes = await self._store([change for change, _ in batch])
            except Exception as error:
                self._is_current = False
                self.on_failure(error)
                outcomes = [error] * len(batch)
            for (_, done), outcome in zip(batch, outcomes, strict=True):
                if not done.cancelled():
                    (done.set_exception if isinstance(outcome, Exception) else done.set_result)(outcome)

    async def _store(self, changes: list[Callable[[], Any]]) -> list[Any]:
        while True:
            if self._next is None or not self._is_current:
                await self._check_last_entry()
                number = await self._read_on()
            else:
                number = self._next
            self._numbers_taken = 0
            outcomes = [self._stage(change) for change in changes]
            staged = {name: table.staged for name, table in self._tables.items() if table.staged}
            for table in self._tables.values():
                table.staged = {}
            if not staged:
                return outcomes
            entry = msgspec.json.encode(staged)
            if await self._append(number, entry):
                self._take_in(number, entry)
                return outcomes
            self._is_current = False

    async def _append(self, number: int, entry: bytes) -> bool:
        if not await self._records.swap(_key(number), None, entry):
            return False
        # A node that was paused may have found its number free only because that entry has been deleted.
        return not self._has_other_writers or await self._read_first() <= number

    def _stage(self, change: Callable[[], Any]) -> Any:
        """The result of the change, or its exception, in which case it has staged nothing."""
        before = [
            {group: dict(rows) for group, rows in table.staged.items()} for table in self._tables.values()
        ]
        try:
            return change()
        except Exception as error:
            for table, staged in zip(self._tables.values(), before, strict=True):
                table.staged = staged
            return error

    async def _check_last_entry(self) -> None:
        """NATS can lose its latest writes in a power cut. What is in memory must then go too."""
        if self._next and self._last_entry:
            key = _key(self._next - 1)
            if (await self._records.get([key])).get(key) != self._last_entry:
                self._next = None

    async def _read_on(self) -> int:
        """Reads to the end, and returns the number of the next entry."""
        while True:
            number = await self._load() if self._next is None else self._next
            entry = (await self._records.get([_key(number)])).get(_key(number))
            if await self._read_first() > number:
                self._next = None
            elif entry is None:
                self._is_current = not self._has_other_writers
                return number
            else:
                self._take_in(number, entry)

    async def _read_first(self) -> int:
        marker = (await self._records.get([_FIRST])).get(_FIRST)
        if isinstance(marker, bytes) and int(marker) > self._first:
            self._first = int(marker)
            self._rows_stored = sum(map(len, self._tables.values()))
        return self._first

    async def _load(self) -> int:
        """Reads every entry. The tables change only at the end, so nobody sees a part of them."""
        self._first = 0
        first = await self._read_first()
        keys = await self._records.keys(_ENTRIES, start=_key(first))
        loaded = {name: type(table)(table.row_type) for name, table in self._tables.items()}
        self._rows_stored = 0
        self._last_entry = None
        for start in range(0, len(keys), _ENTRIES_PER_READ):
            for entry in (await self._records.get(keys[start : start + _ENTRIES_PER_READ])).values():
                self._apply(entry, loaded)
                await asyncio.sleep(0)
        if await self._read_first() != first:
            raise StoreError("The record of alarms was being rewritten while it was read. Try again.")
        for name, table in self._tables.items():
            table.take_rows_of(loaded[name])
        self._next = int(keys[-1].removeprefix(_ENTRIES)) + 1 if keys else first
        self.on_change()
        return self._next

    def _take_in(self, number: int, entry: bytes | Damaged) -> None:
        self._apply(entry, self._tables)
        self._next = number + 1
        self.on_change()

    def _apply(self, entry: bytes | Damaged, tables: Mapping[str, Table[Any]]) -> None:
        if isinstance(entry, Damaged):
            log.error("a part of the record of alarms is lost", extra={"cause": entry})
            self._last_entry = None
            return
        self._last_entry = entry
        for name, changes in msgspec.json.decode(entry, type=dict[str, msgspec.Raw]).items():
            if name in tables:  # A later release may have more.
                self._rows_stored += tables[name].merge(changes)


def _put_again(places: Iterable[tuple[Table[Any], str, str]]) -> None:
    for table, group, key in places:
        if (row := table.get(group, key)) is not None:
            table.put(group, key, row)


def _key(number: int) -> str:
    return f"{_ENTRIES}{number:010d}"
