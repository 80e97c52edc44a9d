"""Keyed records in JetStream. One stream holds those of every plant, and keeps a subject's last message.

    OWNER.keys.LEVEL.LEVEL...   a value, or the end of one that is larger than a message
    OWNER.parts.WRITE.NUMBER    the rest of such a value, stored before it

OWNER is `service` or the name of a plant's log, which is never used again. WRITE is a random name.
"""

import asyncio
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from urllib.parse import quote, unquote

import msgspec

from tieline_service.cluster.jetstream.connection import Connection
from tieline_service.cluster.jetstream.stream import LABEL, Stored, Stream
from tieline_service.cluster.registry import Registry
from tieline_service.errors import Damaged, StoreError
from tieline_service.store import damage
from tieline_service.store.damage import checksum

_AT_ONCE = 16


class _Label(msgspec.Struct, array_like=True):
    """The header of a value's last message, as JSON."""

    write: str = ""
    parts: int = 0
    checksum: int = -1


class RecordStream:
    """The stream, which is made when it is first needed."""

    def __init__(self, connection: Connection, registry: Registry, prefix: str) -> None:
        self._stream = Stream(connection, f"{prefix}_records", f"{prefix}.records")
        self._registry = registry
        self._generation = 0
        self._opening = asyncio.Lock()

    async def opened(self) -> Stream:
        stream = self._stream
        async with self._opening:
            if (generation := stream.connection.generation) != self._generation:
                if not self._registry.is_checked:
                    await self._registry.refresh()
                if await stream.info() is None:
                    await stream.create(self._registry.replicas, max_msgs_per_subject=1)
                await stream.wait_for_leader()
                self._generation = generation
        return stream

    async def forget(self, owner: str) -> None:
        await (await self.opened()).purge(f"{owner}.>")


class JetStreamRecords:
    """Implements `Records`, for the service or else for a plant. `owner` names its log, once it has one."""

    def __init__(
        self,
        records: RecordStream,
        plant_id: str | None = None,
        owner: Callable[[], str | None] = lambda: "service",
    ) -> None:
        self._plant_id = plant_id
        self._records = records
        self._owner = owner

    async def get(self, keys: Sequence[str]) -> dict[str, bytes | Damaged]:
        slots = await self._slots(keys)
        found: list[bytes | Damaged | None] = []
        for start in range(0, len(slots), _AT_ONCE):
            found += await asyncio.gather(*(slot.read() for slot in slots[start : start + _AT_ONCE]))
        return {key: value for key, value in zip(keys, found, strict=False) if value is not None}

    async def keys(
        self,
        prefix: str = "",
        start: str = "",
        stop: str | None = None,
        limit: int | None = None,
        reverse: bool = False,
    ) -> list[str]:
        if (owner := self._owner()) is None:
            return []
        under = ".".join([owner, "keys", *_tokens(prefix)[:-1], ">"])
        keys = map(_key_of, await (await self._records.opened()).subjects(under))
        wanted = (key for key in keys if key >= start and (stop is None or key < stop))
        return sorted(wanted, reverse=reverse)[:limit]

    async def put(self, values: Mapping[str, bytes]) -> None:
        for key, data in list(values.items()):
            await self._write(key, data, None)

    async def swap(self, key: str, old: bytes | None, new: bytes) -> bool:
        return await self._write(key, new, lambda value: value == old)

    async def delete(self, keys: Sequence[str]) -> None:
        for slot in await self._slots(keys):
            await slot.delete()

    async def _write(self, key: str, data: bytes, condition: Callable[[object], bool] | None) -> bool:
        for slot in await self._slots([key]):
            return await slot.write(data, condition)
        raise StoreError("The plant is not stored, so it can have no records.")

    async def _slots(self, keys: Iterable[str]) -> list["_Slot"]:
        if (owner := self._owner()) is None:
            return []
        stream = await self._records.opened()
        return [_Slot(stream, self._plant_id, owner, key) for key in keys]


class _Slot:
    """The messages of one key."""

    def __init__(self, stream: Stream, plant_id: str | None, owner: str, key: str) -> None:
        self._plant_id = plant_id
        self._stream = stream
        self._owner = owner
        self._key = key
        self._subject = ".".join([owner, "keys", *_tokens(key)])

    async def read(self) -> bytes | Damaged | None:
        return (await self._current())[1]

    async def write(self, data: bytes, condition: Callable[[object], bool] | None) -> bool:
        """Replaces the value, if it meets the condition."""
        limit = self._stream.connection.payload_bytes
        *parts, end = (data[start : start + limit] for start in range(0, len(data) or 1, limit))
        label = _Label(secrets.token_hex(8), len(parts), checksum(data, self._subject))
        patiently = self._stream.connection.patiently
        for number, part in enumerate(parts):
            await patiently(partial(self._stream.publish, self._part(label, number), part, None))
        is_stored = await patiently(partial(self._replace, end, label, condition))
        if not is_stored:
            await self._drop_parts(label)
        return is_stored

    async def delete(self) -> None:
        if last := await self._stream.last(self._subject):
            await self._stream.purge(self._subject, last.position + 1)
            await self._drop_parts(_label_of(last))

    async def _replace(self, end: bytes, label: _Label, condition: Callable[[object], bool] | None) -> bool:
        """Every write names the message that it replaces, so exactly one writer drops that one's parts."""
        headers = {LABEL: msgspec.json.encode(label).decode()}
        last, value = await self._current()
        if _label_of(last) == label:  # The answer to an earlier try was lost.
            return True
        if condition and not condition(value):
            return False
        if await self._stream.swap(self._subject, end, last.position if last else 0, headers) is None:
            if last is None and await self._stream.unreadable([self._subject]):
                raise damage.of_record(self._plant_id, self._key)
            raise StoreError(f"The record {self._key} keeps being changed by others. Try again.")
        await self._drop_parts(_label_of(last))
        return True

    async def _current(self) -> tuple[Stored | None, bytes | Damaged | None]:
        """Parts go when their value is replaced, so only a value that fails twice is damaged."""
        failed = None
        while last := await self._stream.last(self._subject):
            if last == failed:
                return last, damage.of_record(self._plant_id, self._key)
            label = _label_of(last)
            parts = [await self._stream.last(self._part(label, number)) for number in range(label.parts)]
            data = b"".join(each.data for each in (*parts, last) if each)
            if checksum(data, self._subject) == label.checksum:
                return last, data
            failed = last
        return None, None

    async def _drop_parts(self, label: _Label) -> None:
        if label.parts:
            await self._stream.purge(self._part(label, "*"))

    def _part(self, label: _Label, number: int | str) -> str:
        return f"{self._owner}.parts.{label.write}.{number}"


def _label_of(message: Stored | None) -> _Label:
    """One that cannot be read matches no value."""
    try:
        return msgspec.json.decode(message.headers.get(LABEL, "") if message else "", type=_Label)
    except msgspec.DecodeError:
        return _Label()


def _tokens(key: str) -> list[str]:
    """A token of a subject cannot be empty, nor hold a dot, a space or a wildcard."""
    return [quote(level, safe="").replace(".", "%2E") or "%" for level in key.split("/")]


def _key_of(subject: str) -> str:
    return "/".join("" if token == "%" else unquote(token) for token in subject.split(".")[2:])
