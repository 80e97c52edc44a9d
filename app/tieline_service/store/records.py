"""Keyed records in a SQLite table."""

import logging
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Protocol, TypeVar

from tieline_service.errors import Damaged, StoreError
from tieline_service.store.checksums import checksum

log = logging.getLogger(__name__)

T = TypeVar("T")

_SERVICE = 0
_AFTER_ALL = "\U0010ffff"


class Database(Protocol):
    """Runs work on a thread. A `write` is one transaction."""

    async def read(self, work: Callable[[sqlite3.Connection], T]) -> T: ...

    async def write(self, work: Callable[[sqlite3.Connection], T]) -> T: ...


class SqliteRecords:
    """Implements `Records`, for a plant or else for the service."""

    def __init__(self, database: Database, plant_id: str | None = None) -> None:
        self._database = database
        self._plant_id = plant_id

    async def get(self, keys: Sequence[str]) -> dict[str, bytes | Damaged]:
        def read(db: sqlite3.Connection) -> dict[str, bytes | Damaged]:
            owner = self._owner(db)
            return {key: value for key in keys if (value := _value(db, owner, key)) is not None}

        return await self._database.read(read)

    async def keys(
        self,
        prefix: str = "",
        start: str = "",
        stop: str | None = None,
        limit: int | None = None,
        reverse: bool = False,
    ) -> list[str]:
        order = "DESC" if reverse else "ASC"
        query = (
            f"SELECT key FROM records WHERE plant = ? AND key >= ? AND key < ? ORDER BY key {order} LIMIT ?"
        )
        span = max(prefix, start), min(prefix + _AFTER_ALL, _AFTER_ALL if stop is None else stop)

        def read(db: sqlite3.Connection) -> list[str]:
            rows = db.execute(query, (self._owner(db), *span, -1 if limit is None else limit))
            return [key for (key,) in rows]

        return await self._database.read(read)

    async def put(self, values: Mapping[str, bytes]) -> None:
        await self._database.write(partial(self._put, dict(values)))

    async def swap(self, key: str, old: bytes | None, new: bytes) -> bool:
        def write(db: sqlite3.Connection) -> bool:
            if _value(db, self._owner(db), key) != old:
                return False
            self._put({key: new}, db)
            return True

        return await self._database.write(write)

    async def delete(self, keys: Sequence[str]) -> None:
        def write(db: sqlite3.Connection) -> None:
            owner = self._owner(db)
            db.executemany("DELETE FROM records WHERE plant = ? AND key = ?", [(owner, key) for key in keys])

        if keys:
            await self._database.write(write)

    def _put(self, values: Mapping[str, bytes], db: sqlite3.Connection) -> None:
        if (owner := self._owner(db)) is None:
            raise StoreError(f"The plant {self._plant_id!r} is not stored, so it can have no records.")
        rows = [(owner, key, checksum(data, owner, key), data) for key, data in values.items()]
        db.executemany("REPLACE INTO records VALUES (?, ?, ?, ?)", rows)

    def _owner(self, db: sqlite3.Connection) -> int | None:
        if self._plant_id is None:
            return _SERVICE
        rows = db.execute("SELECT key FROM plants WHERE id = ?", (self._plant_id,)).fetchall()
        return rows[0][0] if rows else None


def _value(db: sqlite3.Connection, owner: int | None, key: str) -> bytes | Damaged | None:
    query = "SELECT checksum, CAST(data AS BLOB) FROM records WHERE plant = ? AND key = ?"
    for stored, data in db.execute(query, (owner, key)).fetchall():
        if data is not None and stored == checksum(data, owner, key):
            return bytes(data)
        log.error("stored data is damaged", extra={"record": key})
        return Damaged(f"The record {key} is damaged. Restore a backup to get it back.")
    return None
