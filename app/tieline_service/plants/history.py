"""The past of a plant, recomputed from its checkpoints and logged frames."""

import logging
from collections.abc import AsyncGenerator, Callable
from functools import partial
from typing import TypeVar

import orjson

from tieline import CheckpointError, Design
from tieline_service.errors import Conflict, Invalid, PositionExpired
from tieline_service.interface import HistoryQuery, Start
from tieline_service.live.checkpoints import SavedState
from tieline_service.live.log import MAX_UNSTORED_FRAMES
from tieline_service.live.pipeline import Head
from tieline_service.live.plant import LivePlant
from tieline_service.live.publish import Subscriber
from tieline_service.plants import jobs
from tieline_service.plants.designer import Designer
from tieline_service.plants.workers import Lane, Workers
from tieline_service.store.base import Checkpoint, Store
from tieline_service.topics import ANALYSES, SERIES
from tieline_service.wire import table
from tieline_service.wire.frames import Message
from tieline_service.wire.records import Sparse, View, Window

log = logging.getLogger(__name__)

T = TypeVar("T")

# Bounds on one job, which are what bound the memory that a request of any length takes.
_FRAMES_PER_JOB = 32_768
_NUMBERS_PER_JOB = 400_000
_EVENTS_PER_READ = 1000
# A subscriber joins the live records once its history has come this close to them.
_JOIN_DISTANCE = 2048
# After a crash, a subscriber may have seen frames that were never stored and are about to be resent.
_MAX_AHEAD = 2 * MAX_UNSTORED_FRAMES
# How many checkpoints a job tries, going back from the nearest.
_CHECKPOINTS_TRIED = 4


class History:
    def __init__(self, store: Store, designer: Designer, workers: Workers) -> None:
        self._store = store
        self._designer = designer
        self._lane = Lane(workers, 2)

    async def read(self, plant: LivePlant, query: HistoryQuery) -> AsyncGenerator[bytes]:
        after = await self._checked(plant.id, query.after)
        head = await plant.caught_up()
        if plant.log.failure:
            head = head._replace(seq=plant.log.stored.seq)
        else:
            await plant.log.sync()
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
                replay, messages = await self._compute(plant, Window(after, last), head, view, job)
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
        events: list[Sparse] = await anext(self._events(plant.id, Window(after, head.seq), query.limit), [])
        records = [event.data for event in events]
        opening = _opening(query, plant.designed.design)
        if query.csv:
            return opening + table.to_csv(
                row for record in records for row in table.rows(orjson.loads(record))
            )
        return opening + b",".join(records) + b"]"

    async def _pages(
        self, plant: LivePlant, query: HistoryQuery, after: int, head: Head
    ) -> AsyncGenerator[tuple[Design, bytes]]:
        last = head.seq - 1
        if query.topic in SERIES:
            last = min(last, after + query.limit * query.every)
        while after < last and query.limit:
            job = partial(jobs.history_page, query=query)
            replay, (page, count) = await self._compute(plant, Window(after, last), head, query.view, job)
            if count:
                yield replay.design, page
            after = replay.window.last
            query = query._replace(limit=query.limit - count)

    async def _compute(
        self, plant: LivePlant, window: Window, head: Head, view: View, job: Callable[[jobs.Replay], T]
    ) -> tuple[jobs.Replay, T]:
        """Runs the job on the start of the window, from the nearest checkpoint that can be read.

        An earlier one of the same run gives the same records. A fresh estimator would give others.
        """
        checkpoint = await self._store.checkpoint(plant.id, window.after + 1)
        if checkpoint is None:
            raise await self._expired(plant.id, window.after)
        nearest = checkpoint.seq
        for _ in range(_CHECKPOINTS_TRIED):
            try:
                replay = await self._replay(plant, checkpoint, window, head, view)
                return replay, await self._lane.run(partial(job, replay))
            except CheckpointError as error:
                log.warning(
                    "checkpoint unreadable", extra={"plant": plant.id, "seq": checkpoint.seq, "cause": error}
                )
            earlier = None if checkpoint.fresh else await self._store.checkpoint(plant.id, checkpoint.seq - 1)
            if earlier is None:
                break
            checkpoint = earlier
        raise Conflict(
            f"after: the records that follow {window.after} cannot be computed, as the checkpoint at seq "
            f"{nearest} is damaged and no earlier one stands in. Ask for later ones, or restore a backup.",
            "history_damaged",
        )

    async def _replay(
        self, plant: LivePlant, checkpoint: Checkpoint, window: Window, head: Head, view: View
    ) -> jobs.Replay:
        """The frames for the start of the window, as far as one job and one run of the estimator reach."""
        store = self._store
        after = window.after
        design = await self._design_of(plant, checkpoint.revision, after)
        last = min(window.last, after + _span(design, view))
        stop = min(last + 1 + design.lag, head.seq)
        restarts = await store.restarts(plant.id, checkpoint.seq + 1, min(stop, head.boundary) + 1)
        if restarts:
            stop = restarts[0].seq
        state = SavedState.of(checkpoint)
        size = (stop - checkpoint.seq) * state.width * 8
        frames = (await store.frames(plant.id, checkpoint.seq, stop))[:size]
        expired = len(frames) < size or await store.first_seq(plant.id) > checkpoint.seq
        plant.check_running()  # Or what was read may belong to a new plant with the same id.
        if expired:
            raise await self._expired(plant.id, after)
        return jobs.Replay(
            design, checkpoint.seq, state, frames, bool(restarts), Window(after, min(last, stop - 1))
        )

    async def _design_of(self, plant: LivePlant, revision: int, after: int) -> Design:
        if revision == plant.pipeline.revision:
            return plant.designed.design
        if (document := await self._store.revision(plant.id, revision)) is None:
            raise await self._expired(plant.id, after)
        return (await self._designer.from_store(document)).design

    async def _checked(self, plant_id: str, after: int | None) -> int:
        oldest = await self._store.first_seq(plant_id) - 1
        if after is not None and after < oldest:
            raise await self._expired(plant_id, after)
        return oldest if after is None else after

    async def _expired(self, plant_id: str, after: int) -> PositionExpired:
        first = await self._store.first_seq(plant_id)
        return PositionExpired(
            f"after: position {after} has expired; the log now starts at seq {first}. "
            f"Use after={first - 1}, or leave it out."
        )


def _opening(query: HistoryQuery, design: Design) -> bytes:
    return table.to_csv([table.columns(query.topic, design.plant, query.view)]) if query.csv else b"["


def _span(design: Design, view: View) -> int:
    """How many frames one job covers."""
    plant = design.plant
    numbers_per_frame = sum(
        row.numbers_per_frame(plant) for topic, row in ANALYSES.items() if topic in view.topics
    )
    for topic in view.topics & SERIES.keys():
        numbers = sum(len(getattr(plant, vector.names)) + 2 for vector in view.vectors(SERIES[topic]))
        numbers_per_frame += numbers / view.every
    return max(1, min(_FRAMES_PER_JOB, int(_NUMBERS_PER_JOB / numbers_per_frame)))
