"""Finds things in a log by seq. There is no index to load: it bisects the records that hold checkpoints."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from functools import partial
from typing import NamedTuple, TypeVar

from tieline_service.cluster.jetstream.stream import Stored, Stream
from tieline_service.cluster.log import records
from tieline_service.cluster.log.records import Label, Mark, Record, label_of
from tieline_service.cluster.log.writer import Writer
from tieline_service.errors import HistoryDamaged
from tieline_service.store import damage
from tieline_service.store.base import LAST_SEQ, Checkpoint, Event, LogEnd

T = TypeVar("T")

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


class _Found(NamedTuple):
    position: int
    label: Label
    record: Record


class _Hole(Exception):
    """A replica lacks a record that comes at or after `seq`."""

    def __init__(self, seq: int) -> None:
        self.seq = seq


class Reader:
    """Reads as far as `end` has come. History begins at the first lasting checkpoint from position `floor`.

    A lost checkpoint is passed over. It was part of a commit, so the frames around it cannot be read.
    """

    def __init__(self, stream: Stream, plant_id: str, end: Writer) -> None:
        self.floor = 0
        self._stream = stream
        self._plant_id = plant_id
        self._end = end
        self._places: dict[tuple[str, int], Place] = {}

    async def first(self) -> Place | None:
        return await self.lasting_from(self.floor)

    async def first_seq(self) -> int:
        return first.mark.seq if (first := await self.first()) else 0

    async def lasting_from(self, position: int) -> Place | None:
        last = self._end.tip.lasting
        place = await self._place(records.WITH_LASTING, position) if last and position <= last else None
        return place if place and place.position <= last else None

    async def checkpoint(self, seq: int | None) -> Checkpoint | None:
        seq = LAST_SEQ if seq is None else seq
        if (passing := await self._passing(seq)) and (record := await self._record_at(passing.position)):
            return record.checkpoints[-1]
        if (place := await self._lasting(seq)) is None:
            if self._end.tip.commit and await self.first() is None:
                raise await self._damaged("checkpoint", None)
            return None
        if record := await self._record_at(place.position):
            return [each for each in record.checkpoints if each.seq <= seq][-1]
        if await self._has_expired(place.mark.seq):
            return None
        await self._damaged("checkpoint", place.mark.seq)
        return Checkpoint.lost(place.mark.seq, fresh=False)

    async def restarts(self, start: int, stop: int) -> list[Checkpoint]:
        found: dict[int, Checkpoint] = {}
        async with aclosing(self._scan(await self._position_before(start), records.WITH_FRESH)) as scan:
            async for _, _, record in scan:
                found |= {each.seq: each for each in record.checkpoints if start <= each.seq < stop}
                if record.checkpoints[-1].seq >= stop:
                    break
        return [each for each in found.values() if each.fresh]

    async def events(self, start: int, stop: int, limit: int | None) -> list[Event]:
        start = max(start, await self.first_seq())
        return await self._whole_span("event", start, partial(self._events, start, stop, limit)) or []

    async def frames(self, start: int, stop: int | None) -> bytes:
        read = partial(self._frames, start, LAST_SEQ if stop is None else stop)
        return await self._whole_span("block of frames", start, read) or b""

    async def revision(self, number: int) -> tuple[int, bytes] | None:
        """The position at which the record with the revision begins, and the document."""
        if (last := await self._stream.last(records.WITH_REVISIONS)) is None:
            return None
        for start in (last.position, 1):
            async with aclosing(self._scan(start, records.WITH_REVISIONS, from_leader=True)) as scan:
                async for position, label, record in scan:
                    if (document := dict(record.revisions).get(number)) is not None:
                        return position - label.parts, document
        return None

    async def end(self) -> LogEnd:
        """As far as can be read. The seqs of frames that are lost at the very end are given out again."""
        end = LogEnd(0, 0, 0)
        if place := await self._lasting(LAST_SEQ):
            end = LogEnd(place.mark.revision, place.mark.seq, 0)
        async with aclosing(self._scan(place.position if place else 1, records.COMMITS)) as scan:
            async for _, _, record in scan:
                for seq, data in record.blocks[-1:]:
                    end = LogEnd(end.revision, seq, len(data))
                for each in record.checkpoints[-1:]:
                    end = max(end._replace(revision=each.revision), LogEnd(each.revision, each.seq, 0))
        return end

    async def _whole_span(self, what: str, start: int, read: Callable[[bool], Awaitable[T]]) -> T | None:
        """One replica may lack what the leader has. None if the span expired while it was being read."""
        for from_leader in (False, True):
            try:
                return await read(from_leader)
            except _Hole as hole:
                seq = hole.seq
            if await self._has_expired(start):
                return None
        raise await self._damaged(what, seq)

    async def _frames(self, start: int, stop: int, from_leader: bool) -> bytes:
        """Each commit names the one before it, so one that is lost cannot shift the frames."""
        if passing := await self._passing(start):
            first = passing.label.before.commit
        elif place := await self._lasting(start) or await self.first():
            first = place.position
        else:
            first = 1
        last = self._end.tip.commit
        blocks: list[bytes] = []
        previous = 0
        reached = start
        has_hole = False
        async with aclosing(self._scan(first, records.COMMITS, from_leader)) as scan:
            async for position, label, record in scan:
                has_hole |= label.before.commit != previous if previous else position != first
                previous = position
                for seq, data in record.blocks:
                    if has_hole and seq >= start:
                        raise _Hole(reached)
                    if seq >= stop:
                        return b"".join(blocks)
                    has_hole = False  # It lay before the span.
                    if seq >= start:
                        blocks.append(data)
                        reached = seq + 1
                if not has_hole and record.checkpoints and record.checkpoints[-1].seq >= stop:
                    return b"".join(blocks)
        if has_hole or previous < last:
            raise _Hole(reached)
        return b"".join(blocks)

    async def _events(self, start: int, stop: int, limit: int | None, from_leader: bool) -> list[Event]:
        """Each commit also names the last one with events."""
        first = await self._position_before(start)
        last = self._end.events_at
        seen = first - 1
        found: list[Event] = []
        async with aclosing(self._scan(first, records.WITH_EVENTS, from_leader)) as scan:
            async for position, label, record in scan:
                if label.events_at > max(seen, 0) and record.events[0].seq >= start:
                    raise _Hole(found[-1].seq if found else start)
                seen = position
                found += [event for event in record.events if start <= event.seq < stop]
                if record.events[-1].seq >= stop or (limit is not None and len(found) >= limit):
                    return found[:limit]
        if last > max(seen, 0):
            raise _Hole(found[-1].seq if found else start)
        return found

    async def _has_expired(self, seq: int) -> bool:
        self._places.clear()
        return await self.first_seq() > seq

    async def _damaged(self, what: str, seq: int | None) -> HistoryDamaged:
        place = None if seq is None else await self._lasting(seq)
        following = await self.lasting_from(place.position + 1) if place else None
        resume = following.mark.seq if following else None
        return damage.report(HistoryDamaged(self._plant_id, what, seq, resume))

    async def _passing(self, seq: int) -> Place | None:
        place = await self._place(records.PASSING, position) if (position := self._end.tip.passing) else None
        return place if place and place.mark.seq <= seq else None

    async def _lasting(self, seq: int) -> Place | None:
        """The last record with a lasting checkpoint at or before the seq."""
        position = self._end.tip.lasting
        if (last := await self.lasting_from(position)) and last.mark.seq <= seq:
            return last
        best = await self.first()
        if best is None or best.mark.seq > seq:
            return None
        return await _bisect(self.lasting_from, best, position, seq)

    async def _place(self, subject: str, position: int) -> Place | None:
        if place := self._places.get((subject, position)):
            return place
        message = await self._stream.next(position, subject)
        while message and label_of(message) is None:
            message = await self._stream.next(message.position + 1, subject)
        if message is None or (label := label_of(message)) is None or label.mark is None:
            return None
        if len(self._places) >= _REMEMBERED_PLACES:
            self._places.clear()
        place = self._places[subject, position] = Place(message.position, label, label.mark)
        return place

    async def _position_before(self, seq: int) -> int:
        """Events and restarts at a seq may precede its checkpoint, so a search starts at an earlier one."""
        place = await self._lasting(seq - 1) or await self.first()
        return place.position if place else self.floor

    async def _scan(self, start: int, subject: str, from_leader: bool = False) -> AsyncGenerator[_Found]:
        """The records that are whole."""
        async with aclosing(self._stream.scan(start, subject, self._end.tip.commit, from_leader)) as scan:
            async for message in scan:
                if (label := label_of(message)) and (record := await self._joined(message, label)):
                    yield _Found(message.position, label, record)

    async def _record_at(self, position: int) -> Record | None:
        message = await self._stream.at(position)
        label = label_of(message)
        return await self._joined(message, label) if message and label else None

    async def _joined(self, message: Stored, label: Label) -> Record | None:
        """None if a part is damaged, or has just expired."""
        positions = range(message.position - label.parts, message.position)
        for from_leader in (False, True):
            scan = self._stream.scan(positions.start, records.PART, positions.stop - 1, from_leader)
            parts = [each async for each in scan if each.is_intact]
            if [each.position for each in parts] == list(positions):
                return records.decode(b"".join(each.data for each in (*parts, message)))
        return None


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
