"""The ways to run work on a database of the folder, off the event loop. Each piece is one transaction."""

import asyncio
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from typing import Protocol, TypeVar

from tieline_service.errors import StartupError, StoreError
from tieline_service.store.folder import Folder, connect
from tieline_service.store.schema import LOG

T = TypeVar("T")
Work = Callable[[sqlite3.Connection], T]

_WAL_BYTES_KEPT = 64 * 1024 * 1024


class Database(Protocol):
    async def read(self, work: Work[T]) -> T: ...

    async def write(self, work: Work[T]) -> T: ...


class LogDatabase:
    """The log, in WAL mode, with one thread writing and one reading. It holds the folder's lock.

    Only the writing connection checkpoints the WAL. `on_rollback` is called on the writing thread.
    """

    def __init__(self, folder: Folder, fsync: bool, on_rollback: Callable[[], None]) -> None:
        self._folder = folder
        self._on_rollback = on_rollback
        folder.ensure(LOG)
        with ExitStack() as opened, folder.failures(LOG):
            self._lock = opened.enter_context(closing(folder.lock()))
            self._writer = opened.enter_context(closing(folder.open(LOG)))
            self._writer.execute("PRAGMA journal_mode = WAL")
            self._writer.execute(f"PRAGMA synchronous = {'FULL' if fsync else 'NORMAL'}")
            self._writer.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES_KEPT}")
            self._reader = opened.enter_context(closing(folder.open(LOG)))
            self._reader.execute("PRAGMA query_only = ON")
            self._opened = opened.pop_all()
        self._write_thread = ThreadPoolExecutor(1, "store-write")
        self._read_thread = ThreadPoolExecutor(1, "store-read")

    def close(self) -> None:
        """Waits for the work in hand."""
        self._read_thread.shutdown()
        self._write_thread.shutdown()
        self._opened.close()

    async def read(self, work: Work[T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._read_thread, self._read, work)

    async def write(self, work: Work[T]) -> T:
        return await self.on_writing_thread(lambda: self.write_now(work))

    async def on_writing_thread(self, call: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._write_thread, call)

    def write_now(self, work: Work[T]) -> T:
        """Only on the writing thread, or before the database is shared."""
        with self._folder.failures(LOG):
            try:
                return _transact(self._writer, "BEGIN", work)
            except BaseException:
                self._on_rollback()
                with suppress(sqlite3.Error):  # On a full disk, this lets the WAL's space be used again.
                    self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)")
                raise

    def _read(self, work: Work[T]) -> T:
        with self._folder.failures(LOG):
            return _transact(self._reader, "BEGIN", work)


class SharedDatabase:
    """A small one that commands may change beside a running service.

    No connection is held between calls. It has a rollback journal, which is safe with several writers.
    """

    def __init__(self, folder: Folder, name: str) -> None:
        self._folder = folder
        self._name = name

    async def read(self, work: Work[T]) -> T:
        return await asyncio.to_thread(self._run, "BEGIN", work)

    async def write(self, work: Work[T]) -> T:
        return await asyncio.to_thread(self._run, "BEGIN IMMEDIATE", work)

    def _run(self, begin: str, work: Work[T]) -> T:
        try:
            with self._folder.failures(self._name), closing(self._folder.open(self._name)) as db:
                return _transact(db, begin, work)
        except StartupError as error:
            raise StoreError(str(error)) from None


class Snapshot:
    """A database as it is now, whatever a running service does to it. It is neither changed nor migrated."""

    def __init__(self, folder: Folder, name: str) -> None:
        self._folder = folder
        self._name = name
        folder.has(name)
        with ExitStack() as opened, folder.failures(name):
            self.db = opened.enter_context(closing(connect(folder.path / name, "ro")))
            self.version = folder.version(name, self.db)
            opened.pop_all()

    def close(self) -> None:
        self.db.close()

    async def read(self, work: Work[T]) -> T:
        with self._folder.failures(self._name):
            if not self.db.in_transaction:
                self.db.execute("BEGIN")
            return work(self.db)

    async def write(self, work: Work[T]) -> T:
        raise StoreError(f"{self._name} is open only for reading.")


def _transact(db: sqlite3.Connection, begin: str, work: Work[T]) -> T:
    with db:
        db.execute(begin)
        return work(db)
