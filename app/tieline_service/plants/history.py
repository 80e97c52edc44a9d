"""The past of a plant, recomputed from its checkpoints and logged frames."""

import math
from collections.abc import AsyncGenerator
from functools import partial

import orjson

from tieline import Design
from tieline_service.errors import Invalid, PositionExpired
from tieline_service.interface import HistoryQuery, Start
from tieline_service.live.log import MAX_UNSTORED_FRAMES
from tieline_service.live.pipeline import Head
from tieline_service.live.plant import LivePlant
from tieline_service.live.publish import Subscriber
from tieline_service.plants import jobs
from tieline_service.plants.replays import Replays, stored_head
from tieline_service.plants.timeline import Timeline
from tieline_service.store.base import Store
from tieline_service.topics import ANALYSES, SERIES
from tieline_service.wire import table
from tieline_service.wire.frames import Message
from tieline_service.wire.records import Sparse, View, Window
from tieline_service.wire.times import iso_time

_EVENTS_PER_READ = 1000
# A subscriber joins the live records once its history has come this close to them.
_JOIN_DISTANCE = 2048
# After a crash, a subscriber may have seen frames that were never stored and are about to be resent.
_MAX_AHEAD = 2 * MAX_UNSTORED_FRAMES


class History:
    def __init__(self, store: Store, replays: Replays) -> None:
        self._store = store
        self._replays = replays

    async def read(self, plant: LivePlant, query: HistoryQuery) -> AsyncGenerator[bytes]:
        after = await self._checked(plant.id, query.after)
        head = await stored_head(plant)
        if query.topic == "event":
            yield await self._event_page(plant, query, after, head)
            return
        opening = None
        async for design, page in self._pages(plant, query, after, head):
            if opening is None:
                yield (opening := _opening(query, design)) + page
            elif opening != _opening(query, design):
                break  # A table cannot change its columns; the next request starts with the new ones.
            else:
                yield page if query.csv else b"," + page
        yield (b"" if opening else _opening(query, plant.designed.design)) + (b"" if query.csv else b"]")

    async def subscribe(self, plant: LivePlant, view: View, after: int | None) -> Subscriber:
        if after is not None:
            await self._checked(plant.id, after)
        head = await plant.caught_up()
        plant.check_running()
        if after is not None and after > head.seq + _MAX_AHEAD:
            message = f"after: {after} is far beyond the plant's last seq, {head.seq - 1}. Leave it out."
            raise Invalid(message, "position_unknown")
        subscriber = Subscriber(plant.hub, view, Start(head.seq, head.settled_seq))
        plant.hub.subscribers.add(subscriber)
        if after is None:
            plant.hub.attach(subscriber)
        else:
            subscriber.backlog = self._catch_up(plant, subscriber, after)
        return subscriber

    async def _catch_up(
        self, plant: LivePlant, subscriber: Subscriber, after: int
    ) -> AsyncGenerator[Message]:
        """Replays up to the instant at which live delivery starts, so that nothing is missed or repeated."""
        while (head := await plant.caught_up()).settled_seq - after > _JOIN_DISTANCE:
            async for message in self._messages(plant, subscriber, Window(after, head.settled_seq - 1), head):
                yield message
            after = head.settled_seq - 1
        plant.hub.attach(subscriber, after)
        async for message in self._messages(plant, subscriber, Window(after, head.seq - 1), head):
            yield message
        for message in subscriber.encoder.encode(None, head.events, Window(after)):
            yield message

    async def _messages(
        self, plant: LivePlant, subscriber: Subscriber, window: Window, head: Head
    ) -> AsyncGenerator[Message]:
        view = subscriber.view
        after = window.after
        if after < window.last:
            await plant.log.sync()
        while after < window.last:
            last = window.last
            messages: list[Message] = []
            if view.topics != {"event"}:
                job = partial(jobs.stream_messages, view=view)
                size = partial(_numbers_per_frame, view)
                replay, messages = await self._replays.compute(plant, Window(after, last), head, job, size)
                last = replay.window.last
            if "event" in view.topics:
                async for records in self._events(plant.id, Window(after, last), _EVENTS_PER_READ):
                    for message in subscriber.encoder.encode(None, records):
                        yield message
            for message in messages:
                yield message
            after = last

    async def _events(self, plant_id: str, window: Window, limit: int) -> AsyncGenerator[list[Sparse]]:
        """Pages of about `limit` events. Those of one seq stay together, or `after` could not resume."""
        after = window.after
        while events := await self._store.events(plant_id, after + 1, window.last + 1, limit):
            if len(events) == limit:
                seq = events[-1].seq
                whole = await self._store.events(plant_id, seq, seq + 1)
                earlier = [event for event in events if event.seq < seq]
                events = earlier if earlier and len(earlier) + len(whole) > limit else earlier + whole
            await self._checked(plant_id, after)
            yield [Sparse("event", *event) for event in events]
            after = events[-1].seq

    async def _event_page(self, plant: LivePlant, query: HistoryQuery, after: int, head: Head) -> bytes:
        records = await self._events_asked_for(plant, query, after, head)
        opening = _opening(query, plant.designed.design)
        if query.csv:
            rows = (row for record in records for row in table.rows(orjson.loads(record), query.iso_times))
            return opening + table.to_csv(rows)
        return opening + b",".join(records) + b"]"

    async def _events_asked_for(
        self, plant: LivePlant, query: HistoryQuery, after: int, head: Head
    ) -> list[bytes]:
        found: list[Sparse] = []
        # An event between two frames has the time of the first and the seq of the second.
        async for frames in self._windows(plant, query, after - 1, head):
            window = Window(max(after, frames.after), frames.last + 1)
            async for events in self._events(plant.id, window, query.limit):
                found += [event for event in events if _is_in_span(event, query)]
                if len(found) >= query.limit:
                    return _whole_seqs(found, query.limit)
            after = window.last
        return [event.data for event in found]

    async def _pages(
        self, plant: LivePlant, query: HistoryQuery, after: int, head: Head
    ) -> AsyncGenerator[tuple[Design, bytes]]:
        size = partial(_numbers_per_frame, query.view)
        async for window in self._windows(plant, query, after, head):
            after, last = window
            if query.topic in SERIES:
                last = min(last, after + query.limit * query.every)
            while after < last:
                job = partial(jobs.history_page, query=query)
                replay, (page, count) = await self._replays.compute(
                    plant, Window(after, last), head, job, size
                )
                if count:
                    yield replay.design, page
                if count == query.limit:
                    return
                after = replay.window.last
                query = query._replace(limit=query.limit - count)

    async def _windows(
        self, plant: LivePlant, query: HistoryQuery, after: int, head: Head
    ) -> AsyncGenerator[Window]:
        """The frames beyond `after` in the query's span. One that has wholly expired is refused."""
        if not query.is_by_time:
            yield Window(after, head.seq - 1)
            return
        timeline = Timeline(self._store, plant.id, head)
        is_empty = True
        async for window in timeline.windows(query.start, query.stop, after):
            is_empty = False
            yield window
        if is_empty and query.after is None and query.stop <= (oldest := await timeline.expired_before()):
            raise PositionExpired(
                f"to: the frames before {iso_time(oldest)} have expired. Ask for a later span, or for this "
                f"one from /v1/plants/{plant.id}/trend, which is kept longer."
            )

    async def _checked(self, plant_id: str, after: int | None) -> int:
        oldest = await self._store.first_seq(plant_id) - 1
        if after is not None and after < oldest:
            raise await self._replays.expired(plant_id, after)
        return oldest if after is None else after


def _is_in_span(event: Sparse, query: HistoryQuery) -> bool:
    """An event before the plant's first frame has no time."""
    if not query.is_by_time:
        return True
    t = orjson.loads(event.data)["t"]
    return t is not None and query.start <= t < query.stop


def _whole_seqs(events: list[Sparse], limit: int) -> list[bytes]:
    """Up to `limit` of them, cut between two seqs; or all those of the first seq."""
    beyond = events[limit].seq if len(events) > limit else math.inf
    return [event.data for event in events if event.seq < beyond or event.seq == events[0].seq]


def _opening(query: HistoryQuery, design: Design) -> bytes:
    if not query.csv:
        return b"["
    return table.to_csv([table.columns(query.topic, design.plant, query.view, query.names)])


def _numbers_per_frame(view: View, design: Design) -> float:
    plant = design.plant
    numbers = sum(row.numbers_per_frame(plant) for topic, row in ANALYSES.items() if topic in view.topics)
    for topic in view.topics & SERIES.keys():
        values = sum(len(getattr(plant, vector.names)) + 2 for vector in view.vectors(SERIES[topic]))
        numbers += values / view.every
    return numbers
