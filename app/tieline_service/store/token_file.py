"""Tokens in a database of their own, which `tieline token` can change beside a running service."""

import asyncio
import sqlite3
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import msgspec

from tieline_service.access.tokens import Token
from tieline_service.errors import StartupError, StoreError
from tieline_service.store.records import SqliteRecords
from tieline_service.store.schema import SERVICE_MIGRATIONS, TOKEN_MIGRATIONS, connect
from tieline_service.store.service_file import SharedDatabase


class TokenFile:
    def __init__(self, data_dir: Path) -> None:
        self._path = data_dir / "tokens.db"
        self.service_records = SqliteRecords(SharedDatabase(data_dir / "service.db", SERVICE_MIGRATIONS))
        self._version: object = None
        self._tokens: Sequence[Token] = ()

    async def tokens(self) -> Sequence[Token]:
        try:
            version = self._current_version()
            if version != self._version:
                self._tokens = await asyncio.to_thread(self._read) if version else ()
                self._version = version
        except (OSError, sqlite3.Error, StartupError) as error:
            raise StoreError(f"The tokens cannot be read: {error}") from error
        return self._tokens

    async def put_token(self, token: Token) -> None:
        try:
            await asyncio.to_thread(self._write, token)
        except sqlite3.Error as error:
            raise StoreError(f"{self._path} cannot be written: {error}. Check the disk.") from error

    async def close(self) -> None:
        """No connection is held between calls."""

    def _current_version(self) -> object:
        try:
            status = self._path.stat()
        except FileNotFoundError:
            return None
        # File times are coarse: a file changed this recently may change again under the same time.
        return object() if abs(time.time() - status.st_mtime) < 2 else (status.st_ino, status.st_mtime_ns)

    def _read(self) -> list[Token]:
        with closing(connect(self._path, TOKEN_MIGRATIONS)) as connection:
            rows = connection.execute("SELECT token FROM tokens").fetchall()
        return sorted((msgspec.json.decode(row[0], type=Token) for row in rows), key=lambda t: t.created)

    def _write(self, token: Token) -> None:
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with closing(connect(self._path, TOKEN_MIGRATIONS)) as connection:
            connection.execute("REPLACE INTO tokens VALUES (?, ?)", (token.id, msgspec.json.encode(token)))
