"""What the whole cluster agrees on, in one bucket: the format, each plant's log and owner, and the tokens."""

import asyncio
import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec
from nats.aio.msg import Msg

from tieline_service.access.tokens import Token
from tieline_service.cluster.jetstream.bucket import Bucket
from tieline_service.cluster.jetstream.connection import Connection
from tieline_service.cluster.jetstream.stream import Stored
from tieline_service.errors import StartupError, StoreError
from tieline_service.settings import Settings
from tieline_service.store import damage

# Of all that is stored in NATS or sent between nodes. Fields may be added without raising it.
FORMAT = 1
NOBODY = ""
_POLL_SECONDS = 0.5
_NEWS_SECONDS = 0.25


class _Identity(msgspec.Struct):
    format: int
    cluster: str = ""


class Placement(msgspec.Struct, frozen=True):
    """`log` names the plant's stream, and is never used again. `revision` tells a standby what to design."""

    log: str
    node: str
    revision: int


class Listing(NamedTuple):
    placement: Placement
    position: int


class Registry:
    """Implements `TokenStore`. `plants` and `by_node` are a copy, as of the last `refresh`."""

    def __init__(self, connection: Connection, settings: Settings) -> None:
        self.plants: dict[str, Listing] = {}
        self.by_node: dict[str, set[str]] = {}
        self.version = 0
        self.cluster = ""
        self.replicas = 0
        self.on_change: Callable[[], None] = lambda: None
        self._connection = connection
        self._settings = settings
        self._bucket = Bucket(connection, f"{settings.nats_prefix}_registry", self._index)
        self._subject = f"{settings.nats_prefix}.changed"
        self._tokens: Sequence[Token] = ()
        self._lost_tokens: Sequence[Token] = ()
        self._checked_generation = 0
        self._is_followed = False
        self._news, self._current = asyncio.Event(), asyncio.Event()
        self._current.set()
        connection.listen(self._subject, self._on_news)

    @property
    def is_checked(self) -> bool:
        """Whether the bucket and its format have been seen on the present connection."""
        return bool(self.cluster) and self._checked_generation == self._connection.generation

    async def refresh(self) -> None:
        """Raises StartupError if the cluster's data is of a later format."""
        if self.is_checked:
            await self._bucket.refresh()
            return
        generation = self._connection.generation
        replicas = await self._bucket.ensure(self._settings.nats_replicas)
        self.replicas = self._settings.nats_replicas or replicas
        self.cluster = await self._connection.patiently(self._read_identity)
        self._checked_generation = generation

    async def follow_forever(self) -> None:
        """Writers announce a change; the polling is for announcements that are lost."""
        self._is_followed = True
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL_SECONDS):
                    await self._news.wait()
            self._news.clear()
            with suppress(StoreError, StartupError):  # The lease reports either.
                await self.refresh()
            if not self._news.is_set():
                self._current.set()

    async def place(self, plant_id: str, seen: Listing | None, placement: Placement | None) -> bool:
        """Changes a plant's listing, unless it has changed since it was `seen`. None is no listing."""
        key = _key_of(plant_id)
        vacancy = None if plant_id in self.plants else self._bucket.entries.get(key)
        position = seen.position if seen else vacancy.position if vacancy else 0
        if await self._bucket.swap(key, msgspec.json.encode(placement) if placement else b"", position):
            await self._announce()
            return True
        await self.refresh()
        return False

    def has_heard_of(self, plant_id: str) -> bool:
        """Whether the plant is listed, or was deleted."""
        entry = self._bucket.entries.get(_key_of(plant_id))
        return entry is not None and entry.is_intact

    async def tokens(self) -> Sequence[Token]:
        if not self.cluster:
            raise StoreError("The tokens have not been read from NATS yet. Check that it is running.")
        if not self._current.is_set():  # A token that was made just now should work at once.
            with suppress(TimeoutError):
                async with asyncio.timeout(_NEWS_SECONDS):
                    await self._current.wait()
        return self._tokens or self._lost_tokens

    async def put_token(self, token: Token) -> None:
        value = msgspec.json.encode(token)
        await self._connection.patiently(lambda: self._bucket.put(f"token.{token.id}", value))
        await self._announce()
        await self.refresh()

    async def close(self) -> None:
        """The connection is closed by whoever opened it."""

    async def _read_identity(self) -> str:
        await self._bucket.refresh()
        for key in await self._bucket.unreadable():
            if key.startswith("token."):
                self._lose_token(key.removeprefix("token."))
        if not ((entry := self._bucket.entries.get("format")) and entry.is_intact):
            position = entry.position if entry else 0
            identity = _Identity(FORMAT, secrets.token_hex(3))
            await self._bucket.swap("format", msgspec.json.encode(identity), position)
            raise StoreError("The cluster is being set up. This passes by itself.")
        identity = msgspec.json.decode(entry.data, type=_Identity)
        if identity.format > FORMAT:
            raise StartupError(
                f"The data in NATS has format {identity.format}, and this release reads up to {FORMAT}. "
                "Upgrade Tieline, or use another TIELINE_NATS_PREFIX."
            )
        return identity.cluster

    async def _announce(self) -> None:
        with suppress(StoreError):
            await self._connection.publish(self._subject)

    async def _on_news(self, message: Msg) -> None:
        if self._is_followed:
            self._current.clear()
            self._news.set()

    def _lose_token(self, token_id: str) -> None:
        damage.of_token(token_id)
        self._lost_tokens = (damage.LOST_TOKEN,)

    def _index(self, keys: set[str]) -> None:
        for key in keys:
            kind, _, name = key.partition(".")
            entry = self._bucket.entries.get(key)
            with suppress(msgspec.DecodeError):  # Only a later format does this, and `refresh` refuses that.
                if kind == "plant":
                    self._index_plant(name.replace("=", "."), entry)
                elif kind == "token":
                    self._index_token(name, entry)
        self.version += 1
        self.on_change()

    def _index_plant(self, plant_id: str, entry: Stored | None) -> None:
        if old := self.plants.pop(plant_id, None):
            self.by_node[old.placement.node].remove(plant_id)
            if not self.by_node[old.placement.node]:
                del self.by_node[old.placement.node]
        if entry and entry.data and entry.is_intact:
            placement = msgspec.json.decode(entry.data, type=Placement)
            self.plants[plant_id] = Listing(placement, entry.position)
            self.by_node.setdefault(placement.node, set()).add(plant_id)

    def _index_token(self, token_id: str, entry: Stored | None) -> None:
        tokens = [token for token in self._tokens if token.id != token_id]
        if entry and not entry.is_intact:
            self._lose_token(token_id)
        elif entry and entry.data:
            tokens.append(msgspec.json.decode(entry.data, type=Token))
        self._tokens = sorted(tokens, key=lambda token: token.created)


def _key_of(plant_id: str) -> str:
    return f"plant.{plant_id.replace('.', '=')}"  # A key cannot have every pattern of dots.
