"""Who did what: a line in the service's log, and an entry in the journal."""

import asyncio
import logging
import secrets
import time
from collections.abc import Sequence
from typing import NamedTuple

import orjson

from tieline_service.access.tokens import Token
from tieline_service.alarms.journal import Journal
from tieline_service.alarms.rows import Line, Tables
from tieline_service.interface import Json
from tieline_service.store.damage import LOST_TOKEN

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 2.0


class Actor(NamedTuple):
    """The name and the id of a token, and the address that it came from. A command has only a name."""

    by: str
    token: str | None = None
    address: str | None = None

    def did(self, action: str, plant: str | None = None, **details: object) -> Json:
        """An entry for the audit."""
        return {"at": time.time(), "action": action, **self._asdict(), "plant": plant, **details}


class Audit:
    def __init__(self, journal: Journal, tables: Tables) -> None:
        self._journal = journal
        self._tables = tables
        self._writing: set[asyncio.Task[None]] = set()
        self._tokens_seen: Sequence[Token] = ()

    async def note(self, entry: Json) -> None:
        """For what is done already. If the store fails, the entry waits in memory and the caller goes on."""
        log_entry(entry)
        key = secrets.token_hex(8)
        writing = asyncio.create_task(self._journal.write_patiently(lambda: self.put(entry, key)))
        self._writing.add(writing)
        writing.add_done_callback(self._writing.discard)
        await asyncio.wait([writing], timeout=_PATIENCE_SECONDS)

    def put(self, entry: Json, key: str | None = None) -> None:
        """Within a change of the journal."""
        order = (entry["at"], self._journal.take_number())
        line = Line(entry["plant"], order, entry["at"], entry["action"], orjson.dumps(entry).decode())
        self._tables.audit.put(entry["token"] or "", key or secrets.token_hex(8), line)

    async def note_tokens(self, tokens: Sequence[Token]) -> None:
        """`tieline token` works without the service, so each token says who made and revoked it."""
        if tokens != self._tokens_seen:
            for entry in await self._journal.write(lambda: self._put_tokens(tokens)):
                log_entry(entry)
            self._tokens_seen = tokens

    def close(self) -> None:
        for task in self._writing:
            task.cancel()

    def _put_tokens(self, tokens: Sequence[Token]) -> list[Json]:
        entries = []
        for token in tokens:
            if token == LOST_TOKEN:
                continue
            noted = self._tables.tokens.get(token.id)
            if noted is None:
                entries.append(_token_entry(token, "token_created", token.created_by, token.created))
            if token.revoked and noted != "token_revoked":
                entries.append(_token_entry(token, "token_revoked", token.revoked_by, token.revoked_at))
        for entry in entries:
            self.put(entry)
            self._tables.tokens.put(entry["id"], "", entry["action"])
        return entries


def log_entry(entry: Json) -> None:
    log.info("audit", extra={name: value for name, value in entry.items() if value is not None})


def _token_entry(token: Token, action: str, by: str | None, at: float | None) -> Json:
    """Release 0.1.0 kept no names, and no time of revocation."""
    grant = token.grant
    limits = {"role": grant.role, "plants": grant.plants, "topics": grant.topics}
    entry = Actor(by or "unknown").did(action, None, id=token.id, holder=token.name, **limits)
    return entry | {"at": at} if at else entry
