"""A JetStream stream. A message's sequence number is called its position here, as `seq` numbers frames."""

import asyncio
import base64
from collections.abc import AsyncGenerator, Iterable, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

import orjson
from nats.aio.msg import Msg

from tieline_service.cluster.jetstream.connection import REQUEST_SECONDS, Connection
from tieline_service.errors import StoreError
from tieline_service.store.damage import checksum

Json = dict[str, Any]

LABEL = "Tieline"
_CHECKSUM = "Tieline-Checksum"

NO_STREAM = 10059
NOT_CLUSTERED = 10074
WRONG_POSITION = (10071, 10164)
_NO_MESSAGE = 10037
_NOT_STORED = 10077
_NEEDS_MAX_BYTES = 10113
_TEMPORARY = (10008, 10118)
_BATCH_MESSAGES = 500
_BATCH_BYTES = 4 * 1024 * 1024
_FIRST_MAX_BYTES = 4 * 1024 * 1024
_LEAST_GROWTH = 1024 * 1024


class Refused(StoreError):
    """JetStream answered with an error, so the request had no effect."""

    def __init__(self, error: Json) -> None:
        super().__init__(
            f"JetStream refused a request: {error.get('description')}. Check the disks and limits of NATS."
        )
        self.number = error.get("err_code")


class Stored(NamedTuple):
    position: int
    subject: str
    headers: Mapping[str, str]
    data: bytes
    stamp: str

    @property
    def time(self) -> float:
        """When it was stored, by the clock of the stream's leader."""
        return datetime.fromisoformat(self.stamp).timestamp()

    @property
    def is_intact(self) -> bool:
        """The first release wrote no checksums, so a message without one is believed."""
        stated = self.headers.get(_CHECKSUM)
        return stated is None or stated == _checksum(self.subject, self.data, self.headers)


async def call(connection: Connection, endpoint: str, body: Json | None = None) -> Json:
    """A request to the JetStream API, which must be safe to repeat."""

    async def ask() -> Json:
        return _answer(await connection.request(f"$JS.API.{endpoint}", orjson.dumps(body) if body else b""))

    return await connection.patiently(ask)


class Stream:
    """Subjects are given and returned without the stream's `root`.

    Where the account requires `max_bytes`, which NATS reserves, a stream starts small and grows.
    """

    def __init__(self, connection: Connection, name: str, root: str) -> None:
        self.connection = connection
        self.name = name
        self._root = f"{root}."
        self._max_bytes: int | None = None

    async def create(self, replicas: int, **config: object) -> Json:
        """Creating it again with the same configuration changes nothing."""
        fixed = {"name": self.name, "subjects": [f"{self._root}>"], "storage": "file", "discard": "new"}
        config = fixed | {"num_replicas": replicas, "allow_direct": True} | config
        created = await self._call_unless(_NEEDS_MAX_BYTES, "CREATE", config)
        return created or await self._call("CREATE", config | {"max_bytes": _FIRST_MAX_BYTES})

    async def make_room(self, size: int) -> int:
        """Tries to have room for so many bytes, and returns how many of them there is room for."""
        if self._max_bytes is None or 0 < self._max_bytes < size:
            config = (await self._call("INFO"))["config"]
            step = config["max_bytes"]
            while 0 < config["max_bytes"] < size and step >= _LEAST_GROWTH:
                try:
                    larger = config | {"max_bytes": config["max_bytes"] + step}
                    config = (await self._call("UPDATE", larger))["config"]
                except Refused:  # The account has not that much to give.
                    step //= 4
            self._max_bytes = config["max_bytes"]
        return min(size, self._max_bytes) if self._max_bytes > 0 else size

    async def wait_for_leader(self) -> None:
        """A stream can exist, and be reported as created, before it has one."""
        await self.last()

    async def info(self) -> Json | None:
        return await self._call_unless(NO_STREAM, "INFO")

    async def delete(self) -> None:
        await self._call_unless(NO_STREAM, "DELETE")

    async def subjects(self, pattern: str) -> list[str]:
        """Those that match and have a message."""
        found: list[str] = []
        while True:
            page = await self._call("INFO", {"subjects_filter": self._root + pattern, "offset": len(found)})
            subjects = page["state"].get("subjects") or ()
            found += [subject.removeprefix(self._root) for subject in subjects]
            if not subjects or len(found) >= page["total"]:
                return found

    async def purge_before(self, position: int) -> None:
        await self._call("PURGE", {"seq": position})

    async def purge(self, pattern: str, before: int = 0) -> None:
        """Removes the messages of these subjects: all of them, or those before a position."""
        await self._call("PURGE", {"filter": self._root + pattern, "seq": before})

    async def erase(self, position: int) -> None:
        with suppress(Refused):  # It is gone already.
            await self._call("MSG.DELETE", {"seq": position, "no_erase": True})

    async def publish(self, subject: str, data: bytes, headers: dict[str, str] | None) -> int:
        """The position that a quorum has stored it at. Unless `Refused`, a failure may have stored it too."""
        headers = headers or {}
        headers = headers | {_CHECKSUM: _checksum(subject, data, headers)}
        while True:
            try:
                return int(_answer(await self.connection.request(self._root + subject, data, headers))["seq"])
            except Refused as error:
                if not (error.number == _NOT_STORED and "maximum bytes" in str(error) and await self._grow()):
                    raise

    async def swap(self, subject: str, data: bytes, position: int, headers: dict[str, str]) -> int | None:
        """Publishes only if the subject's last message is at this position, which is 0 if it has none."""
        expected = {"Nats-Expected-Last-Subject-Sequence": str(position)}
        try:
            return await self.publish(subject, data, headers | expected)
        except Refused as error:
            if error.number not in WRONG_POSITION:
                raise
        return None

    async def unreadable(self, subjects: Iterable[str]) -> list[str]:
        """Those whose last message NATS counts but will not give, as it fails the server's own checksum."""
        return [each for each in subjects if await self.subjects(each) and await self.last(each) is None]

    async def positions(self) -> range:
        """From the first message that is kept to the last that was stored, even if that one is lost."""
        state = (await self._call("INFO"))["state"]
        return range(state["first_seq"], state["last_seq"] + 1)

    async def last(self, subject: str = ">") -> Stored | None:
        return await self._get({"last_by_subj": self._root + subject})

    async def at(self, position: int) -> Stored | None:
        return await self._get({"seq": position})

    async def next(self, position: int, subject: str = ">") -> Stored | None:
        """The first message of the subject at or after the position."""
        return await self._get({"seq": max(position, 1), "next_by_subj": self._root + subject})

    async def scan(
        self, start: int, subject: str = ">", through: int | None = None, from_leader: bool = False
    ) -> AsyncGenerator[Stored]:
        """The messages from `start` in order, until the end or until one is at or past `through`.

        Batches come from any replica, which may lag. Only the leader is believed when it has no more.
        Reading all `from_leader` takes a request for each message.
        """
        start = max(start, 1)
        while through is None or start <= through:
            wanted = _BATCH_MESSAGES if through is None else min(_BATCH_MESSAGES, through - start + 1)
            batch = [] if from_leader else await self._batch(start, subject, wanted)
            if not batch:
                if (found := await self.next(start, subject)) is None:
                    return
                batch = [found]
            for message in batch:
                yield message
            start = batch[-1].position + 1

    async def _grow(self) -> bool:
        size = int((await self._call("INFO"))["config"]["max_bytes"]) + 1
        self._max_bytes = None
        return size > 0 and await self.make_room(size) == size

    async def _batch(self, start: int, subject: str, count: int) -> list[Stored]:
        """As many as arrive without a hole."""
        batch: list[Stored] = []
        ended = asyncio.Event()

        async def take(message: Msg) -> None:
            headers = message.headers or {}
            previous = batch[-1].position if batch else 0
            if ended.is_set() or "Status" in headers or int(headers.get("Nats-Last-Sequence", 0)) != previous:
                ended.set()
            else:
                position, name = (
                    int(headers["Nats-Sequence"]),
                    headers["Nats-Subject"].removeprefix(self._root),
                )
                batch.append(Stored(position, name, headers, message.data, headers["Nats-Time-Stamp"]))

        query = {
            "seq": start,
            "next_by_subj": self._root + subject,
            "batch": count,
            "max_bytes": _BATCH_BYTES,
        }
        with suppress(StoreError, TimeoutError):
            async with self.connection.inbox(take) as inbox, self.connection.deadline(REQUEST_SECONDS):
                await self.connection.publish(f"$JS.API.DIRECT.GET.{self.name}", orjson.dumps(query), inbox)
                await ended.wait()
        return batch

    async def _get(self, query: Json) -> Stored | None:
        if (reply := await self._call_unless(_NO_MESSAGE, "MSG.GET", query)) is None:
            return None
        message = reply["message"]
        lines = base64.b64decode(message.get("hdrs", "")).decode().split("\r\n")[1:]
        headers = {name: value.strip() for name, _, value in (line.partition(":") for line in lines) if name}
        subject, data = message["subject"].removeprefix(self._root), base64.b64decode(message.get("data", ""))
        return Stored(message["seq"], subject, headers, data, message["time"])

    async def _call(self, action: str, body: Json | None = None) -> Json:
        return await call(self.connection, f"STREAM.{action}.{self.name}", body)

    async def _call_unless(self, absence: int, action: str, body: Json | None = None) -> Json | None:
        try:
            return await self._call(action, body)
        except Refused as error:
            if error.number != absence:
                raise
        return None


def _checksum(subject: str, data: bytes, headers: Mapping[str, str]) -> str:
    return f"{checksum(data, subject, headers.get(LABEL, '')):08x}"


def _answer(reply: bytes) -> Json:
    answer: Json = orjson.loads(reply)
    if error := answer.get("error"):
        if error.get("err_code") in _TEMPORARY:
            raise StoreError(f"{error['description']}. Check that most of the NATS servers are running.")
        raise Refused(error)
    return answer
