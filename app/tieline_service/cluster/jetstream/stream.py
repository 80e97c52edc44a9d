"""A JetStream stream. A message's sequence number is called its position here, as `seq` numbers frames."""

import asyncio
import base64
from collections.abc import AsyncGenerator, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

import orjson
from nats.aio.msg import Msg

from tieline_service.cluster.jetstream.connection import REQUEST_SECONDS, Connection
from tieline_service.errors import StoreError

Json = dict[str, Any]

NO_STREAM = 10059
NOT_CLUSTERED = 10074
WRONG_POSITION = (10071, 10164)
_NO_MESSAGE = 10037
_TEMPORARY = (10008, 10118)
_BATCH_MESSAGES = 500
_BATCH_BYTES = 4 * 1024 * 1024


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


async def call(connection: Connection, endpoint: str, body: Json | None = None) -> Json:
    """A request to the JetStream API, which must be safe to repeat."""

    async def ask() -> Json:
        return _answer(await connection.request(f"$JS.API.{endpoint}", orjson.dumps(body) if body else b""))

    return await connection.patiently(ask)


class Stream:
    """Subjects are given and returned without the stream's `root`."""

    def __init__(self, connection: Connection, name: str, root: str) -> None:
        self.connection = connection
        self.name = name
        self._root = f"{root}."

    async def create(self, replicas: int, **config: object) -> Json:
        """Creating it again with the same configuration changes nothing."""
        fixed = {"name": self.name, "subjects": [f"{self._root}>"], "storage": "file", "discard": "new"}
        return await self._call("CREATE", fixed | {"num_replicas": replicas, "allow_direct": True} | config)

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
        reply = await self.connection.request(self._root + subject, data, headers)
        return int(_answer(reply)["seq"])

    async def swap(self, subject: str, data: bytes, position: int, headers: dict[str, str]) -> int | None:
        """Publishes only if the subject's last message is at this position, which is 0 if it has none."""
        expected = {"Nats-Expected-Last-Subject-Sequence": str(position)}
        try:
            return await self.publish(subject, data, headers | expected)
        except Refused as error:
            if error.number not in WRONG_POSITION:
                raise
        return None

    async def last(self, subject: str = ">") -> Stored | None:
        return await self._get({"last_by_subj": self._root + subject})

    async def at(self, position: int) -> Stored | None:
        return await self._get({"seq": position})

    async def next(self, position: int, subject: str = ">") -> Stored | None:
        """The first message of the subject at or after the position."""
        return await self._get({"seq": max(position, 1), "next_by_subj": self._root + subject})

    async def scan(
        self, start: int, subject: str = ">", through: int | None = None
    ) -> AsyncGenerator[Stored]:
        """The messages from `start` in order, until the end or until one is at or past `through`.

        Batches come from any replica, which may lag. Only the leader is believed when it has no more.
        """
        start = max(start, 1)
        while through is None or start <= through:
            wanted = _BATCH_MESSAGES if through is None else min(_BATCH_MESSAGES, through - start + 1)
            batch = await self._batch(start, subject, wanted)
            if not batch:
                if (found := await self.next(start, subject)) is None:
                    return
                batch = [found]
            for message in batch:
                yield message
            start = batch[-1].position + 1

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


def _answer(reply: bytes) -> Json:
    answer: Json = orjson.loads(reply)
    if error := answer.get("error"):
        if error.get("err_code") in _TEMPORARY:
            raise StoreError(f"{error['description']}. Check that most of the NATS servers are running.")
        raise Refused(error)
    return answer
