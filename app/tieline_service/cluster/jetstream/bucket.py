"""A key-value bucket with a copy of it in memory. The copy needs no consumer, so no election can stall it."""

import asyncio
from collections.abc import Callable

from tieline_service.cluster.jetstream.connection import Connection
from tieline_service.cluster.jetstream.stream import NOT_CLUSTERED, Refused, Stored, Stream

_DELETION = {"KV-Operation": "DEL"}
_USUAL_REPLICAS = 3


class Bucket:
    """A deleted key stays in `entries`, with no data. `on_change` is given the keys that have changed."""

    def __init__(self, connection: Connection, name: str, on_change: Callable[[set[str]], None]) -> None:
        self.entries: dict[str, Stored] = {}
        self._root = f"$KV.{name}"
        self._stream = Stream(connection, f"KV_{name}", self._root)
        self._on_change = on_change
        self._position = 0
        self._generation = 0
        self._reading = asyncio.Lock()
        self._reads_begun = self._last_read_done = 0

    async def ensure(self, replicas: int | None, seconds: float = 0) -> int:
        """Creates it if need be, and returns its replicas. With `seconds`, older values are forgotten."""
        config = {"max_msgs_per_subject": 1, "allow_rollup_hdrs": True, "max_age": int(seconds * 1e9)}
        try:
            info = await self._stream.info() or await self._stream.create(
                replicas or _USUAL_REPLICAS, **config
            )
        except Refused as error:
            if replicas or error.number != NOT_CLUSTERED:
                raise
            info = await self._stream.create(1, **config)
        await self._stream.wait_for_leader()
        return int(info["config"]["num_replicas"])

    async def put(self, key: str, value: bytes) -> int:
        """An empty value deletes the key."""
        return await self._stream.publish(key, value, None if value else _DELETION)

    async def send(self, key: str, value: bytes) -> None:
        """A put that waits for no answer."""
        await self._stream.connection.publish(f"{self._root}.{key}", value)

    async def swap(self, key: str, value: bytes, position: int) -> bool:
        """Puts the value only if the key is still at this position, which is 0 for a new key."""
        if (stored_at := await self._stream.swap(key, value, position, {} if value else _DELETION)) is None:
            return False
        _merge(self.entries, Stored(stored_at, key, {}, value, ""))
        self._on_change({key})
        return True

    async def unreadable(self) -> list[str]:
        """The keys that NATS has, but whose values are damaged beyond reading."""
        return await self._stream.unreadable(set(await self._stream.subjects(">")) - self.entries.keys())

    async def refresh(self, through: int | None = None) -> None:
        """Takes in all that was put before this call, or up to a position. Callers at once share a read."""
        begun_before = self._reads_begun
        async with self._reading:
            if self._last_read_done > begun_before:
                return
            self._reads_begun += 1
            await self._read(through)
            self._last_read_done = self._reads_begun

    async def _read(self, through: int | None) -> None:
        # NATS may have been restored or have lost writes while it was away, so a new connection reads it all.
        generation = self._stream.connection.generation
        is_new = generation != self._generation
        start = 1 if is_new else self._position + 1
        if not (is_new or through or await self._stream.next(start)):
            return
        before = dict(self.entries) if is_new else {}
        news = [message async for message in self._stream.scan(start, through=through)]
        if is_new:
            self.entries = {key: each for key, each in self.entries.items() if before.get(key) is not each}
        for message in news:
            _merge(self.entries, message)
        self._position, self._generation = news[-1].position if news else start - 1, generation
        self._on_change({*before, *(message.subject for message in news)})


def _merge(entries: dict[str, Stored], message: Stored) -> None:
    known = entries.get(message.subject)
    if known is None or known.position <= message.position:
        entries[message.subject] = message
