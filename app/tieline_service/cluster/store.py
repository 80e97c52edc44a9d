"""The JetStream back end: a stream for each plant's log, and the registry that lists them."""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncIterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime

from msgspec.structs import replace

from tieline_service.access.tokens import Token
from tieline_service.cluster.jetstream.connection import Connection
from tieline_service.cluster.jetstream.stream import Json, Stream, call
from tieline_service.cluster.log import owned
from tieline_service.cluster.log.owned import OwnedLog
from tieline_service.cluster.log.reader import Reader
from tieline_service.cluster.log.writer import Writer, moved
from tieline_service.cluster.records import JetStreamRecords, RecordStream
from tieline_service.cluster.registry import NOBODY, Listing, Placement, Registry
from tieline_service.errors import Damaged, StoreError
from tieline_service.store import damage
from tieline_service.store.base import Checkpoint, Entry, Event, LogEnd, Records

log = logging.getLogger(__name__)

# A log whose last append failed may hold up the others of its group for this long.
_FAILING_SECONDS = 0.1
# This limit is never reached, but with one NATS uses blocks of 4 MB, not 8, which halves a stream's memory.
_SMALL_BLOCKS = {"max_msgs_per_subject": 2**50}


class JetStreamStore:
    """Implements `Store`. It reads any plant, and appends to those in `logs`: the ones it made or claimed."""

    def __init__(self, connection: Connection, registry: Registry, prefix: str, node: str) -> None:
        self.logs: dict[str, OwnedLog] = {}
        self.bytes_elsewhere = self._earlier_elsewhere = 0
        self._connection = connection
        self._registry = registry
        self._prefix = prefix
        self._node = node
        self._unlisted: set[str] = set()
        self._attempts: dict[str, asyncio.Task[StoreError | None]] = {}
        self._records = RecordStream(connection, registry, prefix)
        self.service_records = JetStreamRecords(self._records)

    def records(self, plant_id: str) -> Records:
        return JetStreamRecords(self._records, plant_id, lambda: self._log_key(plant_id))

    async def tokens(self) -> Sequence[Token]:
        return await self._registry.tokens()

    async def put_token(self, token: Token) -> None:
        await self._registry.put_token(token)

    async def close(self) -> None:
        for plant_id in list(self.logs):
            self.release(plant_id)

    async def plant_ids(self) -> list[str]:
        await self._registry.refresh()
        return sorted(self._registry.plants)

    async def prepare(self, plant_id: str) -> OwnedLog:
        """Makes the stream of a new plant. The plant exists once its first entry is stored and listed."""
        key = f"{self._registry.cluster}{secrets.token_hex(6)}"
        stream = self._stream(key)
        await stream.create(self._registry.replicas, metadata={"plant": plant_id}, **_SMALL_BLOCKS)
        await stream.wait_for_leader()
        self.logs[plant_id] = OwnedLog(plant_id, key, stream, Writer(stream))
        self._unlisted.add(plant_id)
        return self.logs[plant_id]

    async def claim(self, plant_id: str, seen: Listing) -> None:
        """Becomes the plant's only writer. Raises Fenced if its listing or its log changes meanwhile.

        The end of the log is read before the listing is changed. A node that is paused anywhere in here,
        and loses the plant again, therefore fails one of the two conditional writes.
        """
        self.release(plant_id)
        stream = self._stream(seen.placement.log)
        writer = await Writer.at_end_of(stream)
        if not await self._registry.place(plant_id, seen, replace(seen.placement, node=self._node)):
            raise moved()
        writer.add_claim()
        await writer.flush()
        self.logs[plant_id] = OwnedLog(plant_id, seen.placement.log, stream, writer)

    def release(self, plant_id: str) -> None:
        self.logs.pop(plant_id, None)
        self._unlisted.discard(plant_id)
        if attempt := self._attempts.pop(plant_id, None):
            attempt.cancel()

    async def append(self, entries: Sequence[Entry]) -> Mapping[str, StoreError]:
        failing = {entry.plant_id for entry in entries} & self._attempts.keys()
        attempts = {entry.plant_id: self._attempt(entry) for entry in entries}
        if usual := [attempt for plant_id, attempt in attempts.items() if plant_id not in failing]:
            await asyncio.wait(usual)
        if failing:
            await asyncio.wait(attempts.values(), timeout=_FAILING_SECONDS)
        outcomes = {plant_id: self._outcome(plant_id, attempt) for plant_id, attempt in attempts.items()}
        return {plant_id: failure for plant_id, failure in outcomes.items() if failure}

    async def load(
        self, plant_id: str, entries: AsyncIterable[Entry], records: AsyncIterable[Mapping[str, bytes]]
    ) -> None:
        """Creates a plant with a whole history. It is listed last, so that no node opens a part of it."""
        plant_log, revision = await self.prepare(plant_id), 0
        try:
            async for entry in entries:
                revision = max([revision, *(each.number for each in entry.revisions)])
                plant_log.writer.add(entry)
                await self._connection.patiently(plant_log.writer.flush)
            async for values in records:
                await self.records(plant_id).put(values)
            await self._connection.patiently(lambda: self._list(plant_id, plant_log, revision))
        finally:
            self.release(plant_id)

    async def delete(self, plant_id: str) -> None:
        listing = self._registry.plants.get(plant_id)
        if listing is None or listing.placement.node != self._node:
            raise moved()
        self.release(plant_id)
        await self._connection.patiently(lambda: self._registry.place(plant_id, listing, None))
        if (now := self._registry.plants.get(plant_id)) and now.placement.log == listing.placement.log:
            raise moved()
        with suppress(StoreError):  # `sweep` removes it later.
            await self._discard(listing.placement.log)

    async def revision(self, plant_id: str, number: int) -> bytes | None:
        found = await (await self._reader(plant_id)).revision(number) if self._knows(plant_id) else None
        return found[1] if found else None

    async def checkpoint(self, plant_id: str, seq: int | None = None) -> Checkpoint | None:
        return await (await self._reader(plant_id)).checkpoint(seq) if self._knows(plant_id) else None

    async def restarts(self, plant_id: str, start: int, stop: int) -> list[Checkpoint]:
        return await (await self._reader(plant_id)).restarts(start, stop)

    async def first_seq(self, plant_id: str) -> int:
        return await (await self._reader(plant_id)).first_seq()

    async def end(self, plant_id: str) -> LogEnd:
        return await (await self._reader(plant_id)).end()

    async def frames(self, plant_id: str, start: int, stop: int | None = None) -> bytes:
        return await (await self._reader(plant_id)).frames(start, stop)

    async def events(self, plant_id: str, start: int, stop: int, limit: int | None = None) -> list[Event]:
        return await (await self._reader(plant_id)).events(start, stop, limit)

    @property
    def size(self) -> int:
        return sum(each.size for each in self.logs.values())

    async def expire(self, written_before: float, max_bytes: int) -> None:
        # A plant that has just moved is counted at two nodes for a moment, which must not cost history.
        elsewhere = min(self.bytes_elsewhere, self._earlier_elsewhere)
        self._earlier_elsewhere = self.bytes_elsewhere
        await owned.expire(list(self.logs.values()), written_before, max_bytes, elsewhere)

    async def sweep(self, idle_seconds: float) -> None:
        """Deletes the streams that an interrupted registration, deletion or move has left behind."""
        for key, info in (await self._unlisted_streams(idle_seconds)).items():
            # The streams of a registry that was lost are for an operator to look at.
            if not await self._lost_listing(key, info) and key.startswith(self._registry.cluster):
                log.info("unused stream deleted", extra={"stream": info["config"]["name"]})
                await self._discard(key)

    async def check_listings(self, repair: bool) -> None:
        """Reports the logs that the registry has lost, and with `repair` lists them again."""
        for key, info in (await self._unlisted_streams(0)).items():
            if (lost := await self._lost_listing(key, info)) and repair:
                plant_id, revision = lost
                await self._registry.place(plant_id, None, Placement(key, NOBODY, revision))

    async def _unlisted_streams(self, idle_seconds: float) -> dict[str, Json]:
        query = {"subject": f"{self._prefix}.log.>"}
        names: list[str] = []
        while page := (await call(self._connection, "STREAM.NAMES", query | {"offset": len(names)}))[
            "streams"
        ]:
            names += page
        await self._registry.refresh()
        keys = {name.rpartition("_")[2] for name in names}
        unlisted = keys - {each.placement.log for each in self._registry.plants.values()}
        return {
            key: info
            for key in unlisted
            if (info := await self._stream(key).info())
            and _idle_seconds(info["created"], info["state"]["last_ts"]) > idle_seconds
        }

    async def _lost_listing(self, key: str, info: Json) -> tuple[str, int] | None:
        """The plant and revision of a log that has frames, though the registry knows nothing of the plant."""
        plant_id = info["config"].get("metadata", {}).get("plant")
        if plant_id is None or self._registry.has_heard_of(plant_id):
            return None
        stream = self._stream(key)
        end = await Reader(stream, plant_id, await Writer.at_end_of(stream)).end()
        if not (end.seq or end.size):
            return None
        damage.report(
            Damaged(
                f"The plant {plant_id!r} has a log, {stream.name}, but no listing. If `tieline migrate` was "
                "copying it, let that finish or run it again. Otherwise run `tieline verify --repair`."
            )
        )
        return plant_id, end.revision

    async def _discard(self, key: str) -> None:
        """The stream goes last, as `sweep` finds what is left by it."""
        await self._records.forget(key)
        await self._stream(key).delete()

    def _attempt(self, entry: Entry) -> asyncio.Task[StoreError | None]:
        attempt = self._attempts.get(entry.plant_id)
        if attempt is None or attempt.done():
            attempt = self._attempts[entry.plant_id] = asyncio.create_task(self._append(entry))
        return attempt

    def _outcome(self, plant_id: str, attempt: asyncio.Task[StoreError | None]) -> StoreError | None:
        if not attempt.done():
            return StoreError("JetStream has not answered yet. Check that most of its servers are running.")
        failure = moved() if attempt.cancelled() else attempt.result()
        if failure is None:
            self._attempts.pop(plant_id, None)
        return failure

    async def _append(self, entry: Entry) -> StoreError | None:
        plant_id = entry.plant_id
        try:
            if plant_id not in self.logs and (self._knows(plant_id) or 1 not in dict(entry.revisions)):
                raise moved()
            plant_log = self.logs.get(plant_id) or await self.prepare(plant_id)
            await plant_log.append(entry)
            if plant_id in self._unlisted:
                await self._list(plant_id, plant_log, entry.revisions[-1].number)
        except StoreError as error:
            return error
        return None

    async def _list(self, plant_id: str, plant_log: OwnedLog, revision: int) -> None:
        """A refusal may be that of a second try, after one whose answer was lost."""
        await self._registry.place(plant_id, None, Placement(plant_log.key, self._node, revision))
        if (listing := self._registry.plants.get(plant_id)) is None:
            raise StoreError("JetStream has not yet decided on the plant's listing. Try again.")
        if listing.placement.log != plant_log.key:
            await plant_log.stream.delete()
            raise moved()
        self._unlisted.discard(plant_id)

    def _log_key(self, plant_id: str) -> str | None:
        if plant_log := self.logs.get(plant_id):
            return plant_log.key
        listing = self._registry.plants.get(plant_id)
        return listing.placement.log if listing else None

    def _knows(self, plant_id: str) -> bool:
        return plant_id in self.logs or plant_id in self._registry.plants

    async def _reader(self, plant_id: str) -> Reader:
        if plant_log := self.logs.get(plant_id):
            return plant_log.reader
        if (listing := self._registry.plants.get(plant_id)) is None:
            return Reader(self._stream("none"), plant_id, Writer(self._stream("none")))
        stream = self._stream(listing.placement.log)
        return Reader(stream, plant_id, await Writer.at_end_of(stream))

    def _stream(self, key: str) -> Stream:
        return Stream(self._connection, f"{self._prefix}_log_{key}", f"{self._prefix}.log.{key}")


def _idle_seconds(*stamps: str) -> float:
    return time.time() - max(datetime.fromisoformat(stamp) for stamp in stamps).timestamp()
