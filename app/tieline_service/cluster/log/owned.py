"""A log that this node has claimed, and the retention of all such logs."""

import heapq
from collections.abc import Sequence
from contextlib import suppress

from tieline_service.cluster.jetstream.stream import Stream
from tieline_service.cluster.log.reader import Place, Reader
from tieline_service.cluster.log.records import label_of
from tieline_service.cluster.log.writer import Writer
from tieline_service.errors import StoreError
from tieline_service.store.base import Entry, Revision


class OwnedLog:
    """`size` is that of its history when retention last looked."""

    def __init__(self, plant_id: str, key: str, stream: Stream, writer: Writer) -> None:
        self.key = key
        self.stream = stream
        self.writer = writer
        self.reader = Reader(stream, plant_id, writer)
        self.size = 0
        self._offered: Entry | None = None
        self._purged = 0

    async def append(self, entry: Entry) -> None:
        """An entry that is offered again is stored once."""
        if entry is not self._offered:
            self._offered = entry
            self.writer.add(entry)
        await self.writer.flush()

    async def next_cut(self) -> Place | None:
        """Measures the history, and finds the first place at which it could begin instead."""
        if (first := await self.reader.first()) is None:
            return None
        self.size = self.writer.tip.size - first.offset
        return await self.reader.lasting_from(first.position + 1)

    async def fit(self) -> None:
        """Keeps half of a stream with a `max_bytes` free: by raising that, or else by cutting history."""
        room = await self.stream.make_room(2 * self.size) // 2
        while self.size > room and (place := await self.next_cut()):
            self.reader.floor = place.position
            self.size = self.writer.tip.size - place.offset

    async def reclaim(self) -> None:
        """Frees the space of what lies below the reader's floor, and of superseded checkpoints."""
        if self.reader.floor > self._purged and (first := await self.reader.first()):
            await self._keep_revision(first)
            await self.stream.purge_before(first.first_position)
            self._purged = first.position
        while superseded := self.writer.superseded:
            if label := label_of(await self.stream.at(superseded[0])):
                for position in range(superseded[0] - label.parts, superseded[0] + 1):
                    await self.stream.erase(position)
            del superseded[0]

    async def _keep_revision(self, first: Place) -> None:
        """The document in force may be older than all history, so it is appended again before the purge."""
        if (found := await self.reader.revision(first.mark.revision)) is None:
            raise StoreError("The plant's document was not found, so its history is left as it is.")
        if found[0] < first.first_position:
            await self.writer.flush()  # While appends fail, copies must not pile up.
            self.writer.add(Entry("", revisions=[Revision(first.mark.revision, found[1])]))
            await self.writer.flush()


async def expire(logs: Sequence[OwnedLog], written_before: float, max_bytes: int, elsewhere: int) -> None:
    """Cuts the oldest history of any log first. A log that is failing is left for the next time.

    The limit covers the bytes `elsewhere` too, and each node trims in proportion to what it holds.
    """
    cuts: list[tuple[float, int, int]] = []

    async def consider(index: int) -> None:
        with suppress(StoreError):
            if place := await logs[index].next_cut():
                heapq.heappush(cuts, (place.mark.written, index, place.position))

    for index in range(len(logs)):
        await consider(index)
    size = sum(log.size for log in logs)
    allowed = max_bytes * size / max(size + elsewhere, 1)
    while cuts and (cuts[0][0] < written_before or sum(log.size for log in logs) > allowed):
        _, index, position = heapq.heappop(cuts)
        logs[index].reader.floor = position
        await consider(index)
    for log in logs:
        with suppress(StoreError):
            await log.fit()
            await log.reclaim()
