"""Keyed records in a SQLite table."""

import sqlite3
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from tieline_service.errors import Damaged, StoreError
from tieline_service.store import damage
from tieline_service.store.damage import checksum
from tieline_service.store.database import Database
from tieline_service.store.folder import is_damage

_AFTER_ALL = "\U0010ffff"


class SqliteRecords:
    """Implements `Records`, for the service or else for a plant. `owner` gives its key, once it has one."""

    def __init__(
        self, database: Database, plant_id: str | None = None, owner: Callable[[], int | None] = lambda: 0
    ) -> None:
        self._database = database
        self._plant_id = plant_id
        self._owner = owner

    async def get(self, keys: Sequence[str]) -> dict[str, bytes | Damaged]:
        def read(db: sqlite3.Connection) -> dict[str, bytes | Damaged]:
            return {key: value for key in keys if (value := self._value(db, key)) is not None}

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
            rows = db.execute(query, (self._owner(), *span, -1 if limit is None else limit))
            return [str(key) for (key,) in rows]

        return await self._database.read(read)

    async def put(self, values: Mapping[str, bytes]) -> None:
        await self._database.write(partial(self._put, dict(values)))

    async def swap(self, key: str, old: bytes | None, new: bytes) -> bool:
        def write(db: sqlite3.Connection) -> bool:
            if self._value(db, key) != old:
                return False
            self._put({key: new}, db)
            return True

        return await self._database.write(write)

    async def delete(self, keys: Sequence[str]) -> None:
        def write(db: sqlite3.Connection) -> None:
            owner = self._owner()
            db.executemany("DELETE FROM records WHERE plant = ? AND key = ?", [(owner, key) for key in keys])

        if keys:
            await self._database.write(write)

    def _put(self, values: Mapping[str, bytes], db: sqlite3.Connection) -> None:
        if (owner := self._owner()) is None:
            raise StoreError(f"The plant {self._plant_id!r} is not stored, so it can have no records.")
        rows = [(owner, key, checksum(data, owner, key), data) for key, data in values.items()]
        db.executemany("REPLACE INTO records VALUES (?, ?, ?, ?)", rows)

    def _value(self, db: sqlite3.Connection, key: str) -> bytes | Damaged | None:
        owner = self._owner()
        query = "SELECT checksum, CAST(data AS BLOB) FROM records WHERE plant = ? AND key = ?"
        try:
            rows = db.execute(query, (owner, key)).fetchall()
        except sqlite3.Error as error:
            if not is_damage(error):
                raise
            return damage.of_record(self._plant_id, key)
        for stored, data in rows:
            is_intact = data is not None and stored == checksum(data, owner, key)
            return bytes(data) if is_intact else damage.of_record(self._plant_id, key)
        return None
