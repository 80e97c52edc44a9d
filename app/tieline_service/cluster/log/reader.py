"""Finds things in a log by seq. There is no index to load: it bisects the records that hold checkpoints."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from typing import NamedTuple

from tieline_service.cluster.jetstream.stream import Stored, Stream
from tieline_service.cluster.log import records
from tieline_service.cluster.log.records import Label, Mark, Record, Tip, damaged, label_of
from tieline_service.store.base import Checkpoint, Event

_REMEMBERED_PLACES = 128


class Place(NamedTuple):
    """A record with a checkpoint."""

    position: int
    label: Label
    mark: Mark

    @property
    def first_position(self) -> int:
        return self.position - self.label.parts

    @property
    def offset(self) -> int:
        """The bytes committed before the checkpoint."""
        return self.label.before.size + self.mark.bytes_before


class Reader:
    """History begins at the first lasting checkpoint at or after the position `floor`."""

    def __init__(self, stream: Stream, tip: Callable[[], Tip]) -> None:
        self.floor = 0
        self._stream = stream
        self._tip = tip
        self._places: dict[tuple[str, int], Place] = {}

    async def first(self) -> Place | None:
        return await self.lasting_from(self.floor)

    async def first_seq(self) -> int:
        return first.mark.seq if (first := await self.first()) else 0

    async def lasting_from(self, position: int) -> Place | None:
        if not self._tip().lasting or position > self._tip().lasting:
            return None
        if place := await self._place(records.WITH_LASTING, position):
            return place
        raise damaged(self._tip().lasting)

    async def checkpoint(self, seq: int | None) -> Checkpoint | None:
        for find in (self._passing, self._lasting):
            if (place := await find(seq)) and (record := await self._record_at(place.position)):
                return [each for each in record.checkpoints if seq is None or each.seq <= seq][-1]
        if seq is None:
            raise damaged(self._tip().lasting)
        return None

    async def restarts(self, start: int, stop: int) -> list[Checkpoint]:
        found: dict[int, Checkpoint] = {}
        async with aclosing(await self._records_since(start, records.WITH_FRESH)) as scan:
            async for record in scan:
                found |= {each.seq: each for each in record.checkpoints if start <= each.seq < stop}
                if record.checkpoints[-1].seq >= stop:
                    break
        return [each for each in found.values() if each.fresh]

    async def events(self, start: int, stop: int, limit: int | None) -> list[Event]:
        start, found = max(start, await self.first_seq()), []
        async with aclosing(await self._records_since(start, records.WITH_EVENTS)) as scan:
            async for record in scan:
                found += [event for event in record.events if start <= event.seq < stop]
                if record.events[-1].seq >= stop or (limit is not None and len(found) >= limit):
                    break
        return found[:limit]

    async def frames(self, start: int, stop: int | None) -> bytes:
        """Each commit names the one before it, so a replica that has lost one cannot shift the frames."""
        if passing := await self._passing(start):
            first = passing.label.before.commit
        elif place := await self._lasting(start) or await self.first():
            first = place.position
        else:
            return b""
        blocks: list[bytes] = []
        previous, last = 0, self._tip().commit
        async with aclosing(self._stream.scan(first, records.COMMITS, last)) as scan:
            async for message in scan:
                label = label_of(message)
                follows = label.before.commit == previous if previous else message.position == first
                if not follows or (record := await self._whole(message, label)) is None:
                    break
                blocks += [
                    data for seq, data in record.blocks if start <= seq and (stop is None or seq < stop)
                ]
                previous = message.position
                if previous == last or (stop is not None and record.blocks and record.blocks[-1].seq >= stop):
                    return b"".join(blocks)
        self._places.clear()
        if await self.first_seq() > start:
            return b""  # It expired while it was being read.
        raise damaged(previous or first)

    async def revision(self, number: int) -> tuple[int, bytes] | None:
        """The position at which the record with the revision begins, and the document."""
        if (last := await self._stream.last(records.WITH_REVISIONS)) is None:
            return None
        if found := await self._revision_in(last, number):
            return found
        async with aclosing(self._stream.scan(1, records.WITH_REVISIONS, last.position)) as scan:
            async for message in scan:
                if found := await self._revision_in(message, number):
                    return found
        return None

    async def _revision_in(self, message: Stored, number: int) -> tuple[int, bytes] | None:
        label = label_of(message)
        record = await self._whole(message, label)
        document = dict(record.revisions).get(number) if record else None
        return None if document is None else (message.position - label.parts, document)

    async def _passing(self, seq: int | None) -> Place | None:
        place = await self._place(records.PASSING, position) if (position := self._tip().passing) else None
        return place if place and (seq is None or place.mark.seq <= seq) else None

    async def _lasting(self, seq: int | None) -> Place | None:
        """The last record with a lasting checkpoint at or before the seq."""
        last = await self.lasting_from(self._tip().lasting)
        if last is None or seq is None or last.mark.seq <= seq:
            return last
        best = await self.first()
        if best is None or best.mark.seq > seq:
            return None
        return await _bisect(self.lasting_from, best, last.position, seq)

    async def _place(self, subject: str, position: int) -> Place | None:
        if place := self._places.get((subject, position)):
            return place
        if (message := await self._stream.next(position, subject)) is None:
            return None
        label = label_of(message)
        if label.mark is None:
            raise damaged(message.position)
        if len(self._places) >= _REMEMBERED_PLACES:
            self._places.clear()
        place = self._places[subject, position] = Place(message.position, label, label.mark)
        return place

    async def _records_since(self, seq: int, subject: str) -> AsyncGenerator[Record]:
        """Events and restarts at a seq may precede its checkpoint, so this starts from an earlier one."""
        place = await self._lasting(seq - 1)
        return self._records(place.position if place else self.floor, subject)

    async def _records(self, start: int, subject: str) -> AsyncGenerator[Record]:
        async with aclosing(self._stream.scan(start, subject, self._tip().commit)) as scan:
            async for message in scan:
                if record := await self._whole(message, label_of(message)):
                    yield record

    async def _record_at(self, position: int) -> Record | None:
        message = await self._stream.at(position)
        return await self._whole(message, label_of(message)) if message else None

    async def _whole(self, message: Stored, label: Label) -> Record | None:
        """None if its parts have just expired."""
        end = message.position
        if not label.parts:
            return records.decode(message.data, end)
        parts = [each async for each in self._stream.scan(end - label.parts, records.PART, end - 1)]
        if [each.position for each in parts] != list(range(end - label.parts, end)):
            return None
        return records.decode(b"".join(each.data for each in (*parts, message)), end)


async def _bisect(find: Callable[[int], Awaitable[Place | None]], best: Place, last: int, seq: int) -> Place:
    """Checkpoints are sparse among the positions, so each round first looks whether the next is too late."""
    beyond = 1 << last.bit_length()  # A bound that seldom changes, so that searches ask the same questions.
    while (following := await find(best.position + 1)) and following.mark.seq <= seq:
        best = following
        middle = max(best.position, (best.position + beyond) // 2)
        if (probe := await find(middle)) and probe.mark.seq <= seq:
            best = probe
        else:
            beyond = middle
    return best
