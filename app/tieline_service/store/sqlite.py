"""The embedded back end: one SQLite database in WAL mode, with one thread writing and one reading."""

import asyncio
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

from tieline_service.errors import StartupError, StoreError
from tieline_service.store import retention
from tieline_service.store.base import Checkpoint, Entry, Event, Records
from tieline_service.store.records import SqliteRecords
from tieline_service.store.schema import LOG_MIGRATIONS, connect
from tieline_service.store.token_file import TokenFile

T = TypeVar("T")

_LAST_SEQ = 2**63 - 1
_ROWS_PER_INSERT = 128
_OF_PLANT = "plant = (SELECT key FROM plants WHERE id = ?)"
_CHECKPOINTS = f"SELECT seq, revision, fresh, lasting, written, data FROM checkpoints WHERE {_OF_PLANT}"


class SqliteStore(TokenFile):
    """Implements `Store`. Only the writing connection checkpoints the WAL."""

    def __init__(self, data_dir: Path, fsync: bool = False) -> None:
        super().__init__(data_dir)
        self._lock = _lock_folder(data_dir)
        try:
            self._writer = connect(data_dir / "tieline.db", LOG_MIGRATIONS)
        except StartupError:
            self._lock.close()
            raise
        self._writer.execute("PRAGMA journal_mode = WAL")
        self._writer.execute(f"PRAGMA synchronous = {'FULL' if fsync else 'NORMAL'}")
        self._writer.execute(f"PRAGMA journal_size_limit = {64 * 1024 * 1024}")
        self._reader = connect(data_dir / "tieline.db", LOG_MIGRATIONS)
        self._reader.execute("PRAGMA query_only = ON")
        self._keys: dict[str, int] = {}
        self._write_thread = ThreadPoolExecutor(1, "store-write")
        self._read_thread = ThreadPoolExecutor(1, "store-read")

    async def close(self) -> None:
        await asyncio.wrap_future(self._read_thread.submit(self._reader.close))
        await asyncio.wrap_future(self._write_thread.submit(self._writer.close))
        self._read_thread.shutdown()
        self._write_thread.shutdown()
        self._lock.close()

    def records(self, plant_id: str) -> Records:
        return SqliteRecords(self, plant_id)

    async def read(self, work: Callable[[sqlite3.Connection], T]) -> T:
        return await _run(self._read_thread, lambda: work(self._reader))

    async def write(self, work: Callable[[sqlite3.Connection], T]) -> T:
        return await self._transact(lambda: work(self._writer))

    async def append(self, entries: Sequence[Entry]) -> Mapping[str, StoreError]:
        try:
            await self._transact(lambda: self._insert_entries(entries))
        except StoreError as error:
            return {entry.plant_id: error for entry in entries}
        return {}

    async def delete(self, plant_id: str) -> None:
        def unlink() -> None:
            self._keys.pop(plant_id, None)
            self._writer.execute("UPDATE plants SET id = NULL WHERE id = ?", (plant_id,))

        await self._transact(unlink)

    async def expire(self, written_before: float, max_bytes: int) -> None:
        while await self._transact(lambda: retention.trim_once(self._writer, written_before, max_bytes)):
            pass

    async def plant_ids(self) -> list[str]:
        return [row[0] for row in await self._select("SELECT id FROM plants WHERE id NOT NULL ORDER BY id")]

    async def revision(self, plant_id: str, number: int) -> bytes | None:
        query = f"SELECT document FROM revisions WHERE {_OF_PLANT} AND number = ?"
        rows = await self._select(query, plant_id, number)
        return rows[0][0] if rows else None

    async def checkpoint(self, plant_id: str, seq: int | None = None) -> Checkpoint | None:
        query = f"{_CHECKPOINTS} AND seq <= ? ORDER BY seq DESC LIMIT 1"
        rows = await self._select(query, plant_id, _LAST_SEQ if seq is None else seq)
        return _checkpoint(*rows[0]) if rows else None

    async def restarts(self, plant_id: str, start: int, stop: int) -> list[Checkpoint]:
        query = f"{_CHECKPOINTS} AND fresh AND seq >= ? AND seq < ? ORDER BY seq"
        return [_checkpoint(*row) for row in await self._select(query, plant_id, start, stop)]

    async def first_seq(self, plant_id: str) -> int:
        rows = await self._select(f"SELECT min(seq) FROM checkpoints WHERE {_OF_PLANT}", plant_id)
        return rows[0][0] or 0

    async def frames(self, plant_id: str, start: int, stop: int | None = None) -> bytes:
        # Joined inside SQLite: fetching each row would wait for the interpreter lock thousands of times.
        blocks = f"SELECT data FROM frames WHERE {_OF_PLANT} AND seq >= ? AND seq < ? ORDER BY seq"
        query = f"SELECT group_concat(hex(data), '') FROM ({blocks})"
        rows = await self._select(query, plant_id, start, _LAST_SEQ if stop is None else stop)
        return bytes.fromhex(rows[0][0] or "")

    async def events(self, plant_id: str, start: int, stop: int, limit: int | None = None) -> list[Event]:
        query = f"SELECT seq, data FROM events WHERE {_OF_PLANT} AND seq >= ? AND seq < ? ORDER BY seq, rowid"
        rows = await self._select(f"{query} LIMIT ?", plant_id, start, stop, -1 if limit is None else limit)
        return [Event(*row) for row in rows]

    async def _select(self, query: str, *values: object) -> list[Any]:
        return await _run(self._read_thread, lambda: self._reader.execute(query, values).fetchall())

    async def _transact(self, work: Callable[[], T]) -> T:
        def transaction() -> T:
            try:
                self._writer.execute("BEGIN")
                result = work()
                self._writer.execute("COMMIT")
            except BaseException:
                self._keys.clear()
                self._writer.rollback()
                with suppress(sqlite3.Error):  # On a full disk, this lets the WAL's space be used again.
                    self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)")
                raise
            return result

        return await _run(self._write_thread, transaction)

    def _insert_entries(self, entries: Sequence[Entry]) -> None:
        keyed = [(self._key(entry.plant_id), entry) for entry in entries]
        self._insert("revisions", [(key, *row) for key, entry in keyed for row in entry.revisions])
        self._insert("frames", [(key, *row) for key, entry in keyed for row in entry.blocks])
        self._insert("events", [(key, *row) for key, entry in keyed for row in entry.events])
        for key, entry in keyed:
            for checkpoint in entry.checkpoints:
                self._writer.execute("DELETE FROM checkpoints WHERE plant = ? AND NOT lasting", (key,))
                self._insert("checkpoints", [(key, *checkpoint)])

    def _insert(self, table: str, rows: Sequence[tuple[object, ...]]) -> None:
        """Many rows a statement, because each statement competes with the event loop for the interpreter."""
        for start in range(0, len(rows), _ROWS_PER_INSERT):
            some = rows[start : start + _ROWS_PER_INSERT]
            marks = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
            self._writer.execute(f"REPLACE INTO {table} VALUES {marks}", list(chain.from_iterable(some)))

    def _key(self, plant_id: str) -> int:
        if plant_id not in self._keys:
            self._writer.execute("INSERT OR IGNORE INTO plants (id) VALUES (?)", (plant_id,))
            found = self._writer.execute("SELECT key FROM plants WHERE id = ?", (plant_id,))
            self._keys[plant_id] = found.fetchall()[0][0]
        return self._keys[plant_id]


async def _run(thread: ThreadPoolExecutor, work: Callable[[], T]) -> T:
    try:
        return await asyncio.get_running_loop().run_in_executor(thread, work)
    except sqlite3.Error as error:
        raise StoreError(
            f"The log is not available ({error}). Check the disk of the data folder for space and faults."
        ) from error


def _checkpoint(seq: int, revision: int, fresh: int, lasting: int, written: float, data: bytes) -> Checkpoint:
    return Checkpoint(seq, revision, bool(fresh), bool(lasting), written, data)


def _lock_folder(data_dir: Path) -> sqlite3.Connection:
    """SQLite's own file lock works on every system, and dies with the process."""
    try:
        data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = sqlite3.connect(data_dir / "lock", timeout=1, isolation_level=None)
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except (OSError, sqlite3.Error) as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            raise StartupError(
                f"The data folder {data_dir} is in use by another Tieline process. "
                "Stop that one, or give this one its own --data-dir."
            ) from None
        raise StartupError(
            f"{data_dir} cannot be the data folder: {error}. Choose another --data-dir."
        ) from None
    return lock
