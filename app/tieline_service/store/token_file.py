"""Tokens and the service's records, which `tieline token` can change beside a running service."""

import sqlite3
import time
from collections.abc import Sequence
from pathlib import Path

import msgspec

from tieline_service.access.tokens import Token
from tieline_service.store import damage
from tieline_service.store.damage import LOST_TOKEN, checksum
from tieline_service.store.database import SharedDatabase
from tieline_service.store.folder import Folder
from tieline_service.store.records import SqliteRecords
from tieline_service.store.schema import SERVICE, TOKENS


class TokenFile:
    """Implements `ServiceStore`."""

    def __init__(self, data_dir: Path) -> None:
        self._folder = Folder(data_dir)
        self.service_records = SqliteRecords(SharedDatabase(self._folder, SERVICE))
        self._token_database = SharedDatabase(self._folder, TOKENS)
        self._path = data_dir / TOKENS
        self._version: object = object()
        self._tokens: Sequence[Token] = ()

    async def tokens(self) -> Sequence[Token]:
        if (version := self._current_version()) != self._version:
            self._tokens = await self._token_database.read(read_tokens) if self._folder.has(TOKENS) else ()
            self._version = version
        return self._tokens

    async def put_token(self, token: Token) -> None:
        data = msgspec.json.encode(token)
        row = token.id, data, checksum(data, token.id)
        await self._token_database.write(
            lambda db: db.execute("REPLACE INTO tokens VALUES (?, ?, ?)", row).close()
        )

    async def close(self) -> None:
        """No connection is held between calls."""

    def _current_version(self) -> object:
        try:
            status = self._path.stat()
        except FileNotFoundError:
            return None
        except OSError:
            return object()  # Reading it gives the reason.
        # File times are coarse: a file changed this recently may change again under the same time.
        return object() if abs(time.time() - status.st_mtime) < 2 else (status.st_ino, status.st_mtime_ns)


def read_tokens(db: sqlite3.Connection) -> list[Token]:
    """The file is made for its first token, so one without any has lost them."""
    tokens = []
    for token_id, data, stored in db.execute(
        "SELECT id, CAST(token AS BLOB), checksum FROM tokens"
    ).fetchall():
        if stored == checksum(data or b"", token_id):
            tokens.append(msgspec.json.decode(data, type=Token))
        else:
            damage.of_token(token_id)
    return sorted(tokens, key=lambda token: token.created) or [LOST_TOKEN]
