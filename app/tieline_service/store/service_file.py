"""A small database that commands can change beside a running service."""

import asyncio
import sqlite3
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import TypeVar

from tieline_service.errors import StartupError, StoreError
from tieline_service.store.schema import connect

T = TypeVar("T")


class SharedDatabase:
    """No connection is held between calls. It has a rollback journal, which is safe with several writers."""

    def __init__(self, path: Path, migrations: Sequence[str]) -> None:
        self._path = path
        self._migrations = migrations

    async def read(self, work: Callable[[sqlite3.Connection], T]) -> T:
        return await asyncio.to_thread(self._transact, "BEGIN", work)

    async def write(self, work: Callable[[sqlite3.Connection], T]) -> T:
        return await asyncio.to_thread(self._transact, "BEGIN IMMEDIATE", work)

    def _transact(self, begin: str, work: Callable[[sqlite3.Connection], T]) -> T:
        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with closing(connect(self._path, self._migrations)) as db, db:
                db.execute(begin)
                return work(db)
        except (OSError, sqlite3.Error, StartupError) as error:
            raise StoreError(f"{self._path} is not available: {error}. Check the disk.") from error
