"""The embedded back end: a folder of SQLite databases."""

import asyncio
import math
import sqlite3
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from tieline_service.errors import Damaged, StartupError, StoreError
from tieline_service.store import retention
from tieline_service.store.base import LAST_SEQ, Checkpoint, Entry, Event, LogEnd, Records
from tieline_service.store.database import Database, LogDatabase
from tieline_service.store.folder import Folder
from tieline_service.store.reader import LogReader
from tieline_service.store.records import SqliteRecords
from tieline_service.store.rows import Tip, found_tip, read_tips
from tieline_service.store.token_file import TokenFile
from tieline_service.store.writer import LogWriter

T = TypeVar("T")

# History of format 1 is sealed for this long at the start, and again each time that retention runs.
_SEALING_SECONDS = 0.2
_MEASURE_RECORDS_SECONDS = 30.0


class SqliteLog:
    """Implements `Log`. `keys` has each plant's key in the tables, by its id."""

    def __init__(self, database: Database, keys: Mapping[str, int]) -> None:
        self._database = database
        self._keys = keys

    def records(self, plant_id: str) -> Records:
        return SqliteRecords(self._database, plant_id, lambda: self._keys.get(plant_id))

    async def plant_ids(self) -> list[str]:
        return sorted(self._keys)

    async def revision(self, plant_id: str, number: int) -> bytes | None:
        return await self._read(plant_id, lambda reader: reader.revision(number))

    async def checkpoint(self, plant_id: str, seq: int | None = None) -> Checkpoint | None:
        return await self._read(plant_id, lambda reader: reader.checkpoint(LAST_SEQ if seq is None else seq))

    async def restarts(self, plant_id: str, start: int, stop: int) -> list[Checkpoint]:
        return await self._read(plant_id, lambda reader: reader.restarts(start, stop))

    async def first_seq(self, plant_id: str) -> int:
        return await self._read(plant_id, LogReader.first_seq)

    async def end(self, plant_id: str) -> LogEnd:
        return await self._read(plant_id, LogReader.end)

    async def frames(self, plant_id: str, start: int, stop: int | None = None) -> bytes:
        return await self._read(
            plant_id, lambda reader: reader.frames(start, LAST_SEQ if stop is None else stop)
        )

    async def events(self, plant_id: str, start: int, stop: int, limit: int | None = None) -> list[Event]:
        return await self._read(plant_id, lambda reader: reader.events(start, stop, limit))

    async def _read(self, plant_id: str, work: Callable[[LogReader], T]) -> T:
        def read(db: sqlite3.Connection) -> T:
            if (key := self._keys.get(plant_id)) is None:
                return work(LogReader(db, Tip(0, plant_id)))  # No row has this key.
            return work(LogReader(db, read_tips(db, key).get(key) or found_tip(db, key, plant_id)))

        return await self._database.read(read)


class SqliteStore(TokenFile, SqliteLog):
    """Implements `Store`. A folder that it cannot use, or that has lost a database, is a StartupError."""

    def __init__(self, data_dir: Path, fsync: bool = False) -> None:
        TokenFile.__init__(self, data_dir)
        self._writer = LogWriter()
        self._plants: dict[str, int] = {}
        self._untrimmable: set[int] = set()
        self._unsealed: list[str] = []
        self._record_bytes = 0
        self._records_measured_at = -math.inf
        try:
            self._log = LogDatabase(Folder(data_dir), fsync, self._writer.forget)
        except StoreError as error:
            raise StartupError(str(error)) from None
        SqliteLog.__init__(self, self._log, self._plants)
        try:
            self._load(Folder(data_dir))
        except (StoreError, StartupError) as error:
            self._log.close()
            raise StartupError(str(error)) from None

    async def close(self) -> None:
        await asyncio.to_thread(self._log.close)

    async def append(self, entries: Sequence[Entry]) -> Mapping[str, StoreError]:
        try:
            self._plants.update(await self._log.write(lambda db: self._writer.append(db, entries)))
        except StoreError as error:
            if not isinstance(error, Damaged) or len(entries) == 1:
                return {entry.plant_id: error for entry in entries}
            # A broken page may be in the way of only some plants.
            return {name: why for entry in entries for name, why in (await self.append([entry])).items()}
        return {}

    async def delete(self, plant_id: str) -> None:
        await self._log.write(lambda db: self._writer.delete(db, plant_id))
        self._plants.pop(plant_id, None)

    async def expire(self, written_before: float, max_bytes: int) -> None:
        await self._measure_records(max_bytes)
        limits = written_before, max_bytes + self._record_bytes, self._untrimmable
        while step := await self._log.read(lambda db: retention.next_step(db, *limits)):
            try:
                await self._take(step)
            except Damaged:  # It is reported, and must not keep the other plants from being trimmed.
                self._untrimmable.add(step.key)
        deadline = time.monotonic() + _SEALING_SECONDS
        while self._unsealed and time.monotonic() < deadline:
            await self._log.on_writing_thread(self._seal_a_span)

    def _load(self, folder: Folder) -> None:
        for name in folder.names():
            folder.open(name).close()
        self._log.write_now(self._writer.mend_tips)
        tips = self._log.write_now(self._writer.tips).values()
        self._plants.update({tip.id: tip.plant for tip in tips})
        self._unsealed = [tip.id for tip in tips if not tip.is_sealed]
        deadline = time.monotonic() + _SEALING_SECONDS
        with suppress(StoreError):  # It goes on later.
            while self._unsealed:
                self._seal_a_span()
                if time.monotonic() >= deadline:
                    break

    def _seal_a_span(self) -> None:
        with suppress(Damaged):  # It is reported, and must not hold up the other plants.
            if self._log.write_now(lambda db: self._writer.seal(db, self._unsealed[-1])):
                return
        self._unsealed.pop()

    async def _take(self, step: retention.Step) -> None:
        key, plant_id, seq, revision = step
        if plant_id is None:
            await self._log.write(lambda db: self._writer.purge(db, key))
        else:
            await self._log.write(lambda db: self._writer.cut(db, key, plant_id, seq, revision))

    async def _measure_records(self, max_bytes: int) -> None:
        """They have their own retention, so they do not count towards the limit. This visits each one."""
        is_due = time.monotonic() - self._records_measured_at > _MEASURE_RECORDS_SECONDS
        if is_due and await self._log.read(retention.used_bytes) > max_bytes:
            self._records_measured_at = time.monotonic()
            with suppress(Damaged):
                self._record_bytes = await self._log.read(retention.record_bytes)
