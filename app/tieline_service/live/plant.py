"""One running plant, whose task takes the frames of its feeds through every stage:

    feeds (ingest.py) -> decode -> align -> estimate, analyse, log (pipeline.py) -> subscribers (publish.py)

Each turn of the task takes all that has arrived, be it one frame or a thousand, as far as its budget goes.
A plant that falls behind therefore works in larger batches, and then stops reading its feeds.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import orjson

from tieline import Design, Plant
from tieline_service.align.aligner import Aligner
from tieline_service.align.grid import Coverage
from tieline_service.align.receipts import Sender
from tieline_service.align.slots import Jump, Tally
from tieline_service.errors import ServiceError, revision_changed
from tieline_service.live.checkpoints import Tail, read_tail
from tieline_service.live.log import GroupCommit, Mark, PlantLog
from tieline_service.live.pipeline import Head, Pipeline
from tieline_service.live.publish import Hub
from tieline_service.live.run import Run
from tieline_service.live.scheduling import IdleScheduler, Wakeup
from tieline_service.live.status import ArrivalMonitor, MissingValues, Status, status_of
from tieline_service.metrics import Metrics
from tieline_service.settings import Settings
from tieline_service.store.base import Store
from tieline_service.wire.frames import FrameDecoder

_RATE_EVENT_SECONDS = 60.0
_STALL_SECONDS = 0.01

T = TypeVar("T")


class AttachedFeed(Protocol):
    sender: Sender

    def offer(self, now: float) -> None:
        """Gives the aligner what has arrived, if anything."""

    def resume(self) -> None:
        """Slots have closed or been stored, so there may be room for frames, or replies to give."""

    def end(self, reason: ServiceError) -> None: ...


@dataclass(frozen=True, eq=False)
class Designed:
    """A design with its plant document and report as JSON. Plants with equal documents share one."""

    digest: str
    document: bytes
    design: Design
    report: bytes

    def has_same_document(self, other: "Designed") -> bool:
        """The order of the keys does not count, nor whether one is written 1 or 1.0."""
        return self is other or bool(orjson.loads(self.document) == orjson.loads(other.document))


class Shared(NamedTuple):
    """What the plants of one process have in common."""

    store: Store
    commits: GroupCommit
    scheduler: IdleScheduler
    settings: Settings
    metrics: Metrics


class LivePlant:
    """Goes on from `tail`, if it has a past. `read_at` is when the frames in hand were read from a socket."""

    def __init__(
        self, plant_id: str, designed: Designed, run: Run, tail: Tail | None, shared: Shared
    ) -> None:
        self.id = plant_id
        self.metrics = shared.metrics
        self.feeds: tuple[AttachedFeed, ...] = ()
        self.paused = False
        self.read_at: float | None = None
        self.hub = Hub(shared.settings.max_queue_bytes, partial(self.metrics.count_error, "slow_subscriber"))
        mark = Mark(tail.seq, tail.coverage().last) if tail else Mark(0, None)
        self.log = PlantLog(
            shared.commits, plant_id, mark, lambda rows: self.missing.add(rows), self._resume_feeds
        )
        own_tail = partial(read_tail, shared.store, plant_id)
        self.pipeline = Pipeline(run, tail, self.log, self.hub, shared.scheduler, self._on_idle, own_tail)
        self.arrivals = ArrivalMonitor(time.monotonic(), _ended_silent(tail))
        self._settings = shared.settings
        self._loop = asyncio.get_running_loop()
        self._wakeup = Wakeup()
        self._has_work = False
        self._is_working = False
        self._requests: deque[tuple[Callable[[], Awaitable[Any]], asyncio.Future[Any] | None]] = deque()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._is_overdue = False
        self._rate_announced_at = -math.inf
        self._layout: object = None
        self._time_rules: object = None
        self._end: ServiceError | None = None
        self._adopt(designed)
        self.task = asyncio.create_task(self._work_forever())

    @property
    def plant(self) -> Plant:
        return self.designed.design.plant

    @property
    def slots_closed(self) -> int:
        """Since the counts by channel began."""
        return self.log.seq - self._first_seq

    def status(self) -> Status:
        problem = str(self.log.failure) if self.log.failure else None
        if problem is None and self.aligner.rate.wrong_period is not None:
            problem = self.aligner.rate.explain()
        return status_of(self.pipeline, self.arrivals, problem, len(self.feeds), len(self.hub.subscribers))

    def attach(self, feed: AttachedFeed) -> None:
        self.feeds += (feed,)
        self.aligner.senders.add(feed.sender)

    def detach(self, feed: AttachedFeed) -> None:
        self.feeds = tuple(each for each in self.feeds if each is not feed)
        self.aligner.senders.discard(feed.sender)

    def wake(self) -> None:
        """Asks for a turn."""
        self._has_work = True
        self._wakeup.wake()

    async def caught_up(self) -> Head:
        """The head, with nothing before it left to publish. It stands until the caller next waits."""
        while self.log.held:
            await self._between_turns(self.pipeline.finish_deferred)
        return self.pipeline.head

    async def revise(self, designed: Designed, if_revision: int | None = None) -> bool:
        """Goes on at the same seq with the new design. Returns whether the estimator had to restart.

        With `if_revision`, it refuses to change any other revision.
        """
        return await self._between_turns(partial(self._revise, designed, if_revision))

    async def announce(self, code: str, message: str, **details: object) -> None:
        """Logs and publishes an event from outside the plant."""
        await self._between_turns(partial(self._announce, code, message, **details))

    def watch(self, now: float) -> None:
        """The periodic check of the plant's feed."""
        self.aligner.timeline.note_pace()
        arrivals = self.arrivals
        slots = self.aligner.slots
        arrivals.sample(now, slots.seq - self._first_seq - self.tally.gaps, self.plant.dt)
        quiet = now - arrivals.heard_at
        is_behind = self._is_working or self._has_work or self.paused or self.log.is_full
        if not self.log.seq or arrivals.is_silent or is_behind or self.log.held or slots.open:
            return
        if quiet > max(self._settings.silence_seconds, 5 * self.plant.dt):
            arrivals.is_silent = True
            self.pipeline.announce("feed_silent", f"No new frame has arrived for {quiet:.1f} s.")

    def check_running(self) -> None:
        if self._end:
            raise self._end

    async def pause_for_good(self) -> None:
        """Takes no more frames. Slots that are still open stay unacknowledged, so their feeds resend."""
        self.paused = True
        if self._is_working or self.log.held:
            with suppress(ServiceError):  # It has ended meanwhile.
                await self._between_turns(self.pipeline.finish_deferred)

    def end(self, reason: ServiceError) -> None:
        self._end = reason
        self.paused = True
        self.task.cancel()
        if self._timer:
            self._timer.cancel()
        for _, done in self._requests:
            if done and not done.done():
                done.set_exception(reason)
        self.hub.end(reason)
        for feed in self.feeds:
            feed.end(reason)

    async def _work_forever(self) -> None:
        while True:
            # Other plants get their turns in between, however much is left to do.
            await (asyncio.sleep(0) if self._has_work else self._wakeup.wait())
            self._has_work = False
            self._is_working = True
            if self._requests:
                await self._serve_request()
            elif not self.paused:
                closed = self.aligner.slots.closed
                if closed:
                    self._has_work = True  # The feeds are still owed their turn.
                else:
                    self._align()
                if closed:
                    await self._estimate()
            self._is_working = False

    def _align(self) -> None:
        now = time.monotonic()
        for feed in self.feeds:
            feed.offer(now)
        # After the feeds, so that no slot gives up on a frame that has already been read.
        if self._is_overdue:
            self._is_overdue = False
            self.aligner.tick(now)
            self._resume_feeds()
        if (deadline := self.aligner.deadline) is not None and deadline < self._timer_at:
            self._set_timer(deadline, now)

    async def _estimate(self) -> None:
        """Takes as many of the closed slots through the pipeline as fit in a turn."""
        pipeline = self.pipeline
        slots = self.aligner.slots
        if self.arrivals.is_silent:
            self.arrivals.is_silent = False
            pipeline.announce("feed_back", "Frames are arriving again.")
        rows = slots.take(pipeline.run.estimating.units_per_turn)
        if isinstance(rows, Jump):
            await pipeline.jump(rows)
        else:
            await pipeline.advance(rows)
        now = time.monotonic()
        self.arrivals.heard_at = now
        if (period := self.aligner.rate.wrong_period) and now - self._rate_announced_at > _RATE_EVENT_SECONDS:
            self._rate_announced_at = now
            await self._announce("wrong_rate", self.aligner.rate.explain(), period=period)
        if slots.closed:
            self._has_work = True
        elif self.read_at is not None:
            self.metrics.processing_seconds.observe(now - self.read_at)
            self.read_at = None

    async def _between_turns(self, request: Callable[[], Awaitable[T]]) -> T:
        """Has the plant's task do this. It is done to its end even if the caller leaves."""
        self.check_running()
        done: asyncio.Future[T] = self._loop.create_future()
        self._requests.append((request, done))
        self.wake()
        return await done

    def _on_idle(self) -> None:
        self._requests.append((self.pipeline.finish_deferred, None))
        self.wake()

    async def _serve_request(self) -> None:
        request, done = self._requests[0]
        try:
            result = await request()
        except ServiceError as refusal:
            if done and not done.done():
                done.set_exception(refusal)
        else:
            if done and not done.done():
                done.set_result(result)
        self._requests.popleft()
        self._has_work = True

    async def _announce(self, code: str, message: str, **details: object) -> None:
        await self.pipeline.finish_deferred()
        self.pipeline.announce(code, message, **details)

    async def _revise(self, designed: Designed, if_revision: int | None) -> bool:
        if self.designed.has_same_document(designed):
            return False
        if if_revision not in (None, self.pipeline.revision):
            raise revision_changed(self.id)
        if _time_rules(designed.design.plant) != self._time_rules:
            self.aligner.finish(time.monotonic())
        while self.aligner.slots.closed:
            await self._estimate()
            await asyncio.sleep(0)
        has_restarted = await self.pipeline.revise(designed.design, designed.document)
        self._adopt(designed)
        self._resume_feeds()
        return has_restarted

    def _adopt(self, designed: Designed) -> None:
        self.designed = designed
        plant = self.plant
        if self._layout != (plant.outputs, plant.known_inputs):
            self._layout = plant.outputs, plant.known_inputs
            self._first_seq = self.log.seq
            self.channels = plant.outputs + plant.known_inputs
            self.decoder = FrameDecoder(plant.outputs, plant.known_inputs)
            self.tally = Tally(len(self.channels))
            self.missing = MissingValues(len(self.channels))
        self.missing.overdue = self.pipeline.run.health.overdue
        if self._time_rules == _time_rules(plant):
            return
        self._time_rules = _time_rules(plant)
        self.aligner = Aligner(
            dt=plant.dt,
            wait=plant.alignment.wait,
            max_gap=self._settings.max_gap,
            seq=self.log.seq,
            coverage=Coverage(self.pipeline.coverage.spans),
            tally=self.tally,
            wall_clock=time.time,
        )
        self.aligner.senders.update(feed.sender for feed in self.feeds)

    def _set_timer(self, deadline: float, now: float) -> None:
        """One timer serves many slots: one that fires early is simply set again."""
        if self._timer:
            self._timer.cancel()
        self._timer_at = deadline
        self._timer = self._loop.call_later(max(0.001, deadline - now), self._on_timer, deadline)

    def _on_timer(self, due: float) -> None:
        if time.monotonic() - due > _STALL_SECONDS:
            # The loop was held up, so frames that came in time may still be unread. They get one chance.
            self._timer = self._loop.call_later(_STALL_SECONDS, self._on_timer, math.inf)
            return
        self._timer = None
        self._timer_at = math.inf
        self._is_overdue = True
        self.wake()

    def _resume_feeds(self) -> None:
        for feed in self.feeds:
            feed.resume()


def _time_rules(plant: Plant) -> object:
    """All that the aligner depends on. While it stays the same, open slots go on waiting for their frames."""
    return plant.outputs, plant.known_inputs, plant.dt, plant.alignment.wait


def _ended_silent(tail: Tail | None) -> bool:
    return tail is not None and any(
        orjson.loads(event.data)["code"] == "feed_silent" for event in tail.events
    )
