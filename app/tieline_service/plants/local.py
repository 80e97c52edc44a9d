"""The plants that this process runs."""

import asyncio
import gc
import logging
from collections.abc import AsyncGenerator
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Protocol

import orjson

from tieline import CheckpointError, kernel
from tieline.errors import TielineError
from tieline_service.errors import (
    Conflict,
    Damaged,
    Fenced,
    Invalid,
    NotFound,
    ServiceError,
    StoreError,
    Unavailable,
    revision_changed,
    shutting_down,
    unknown_plant,
)
from tieline_service.interface import Feed, HistoryQuery, Json, Subscription, TrendQuery
from tieline_service.live.checkpoints import Tail, read_tail
from tieline_service.live.collector import PlantCollector
from tieline_service.live.ingest import LocalFeed, post_message
from tieline_service.live.log import GroupCommit
from tieline_service.live.plant import Designed, LivePlant, Shared
from tieline_service.live.run import Run
from tieline_service.live.scheduling import IdleScheduler, in_thread
from tieline_service.live.status import Status
from tieline_service.metrics import Metrics
from tieline_service.plants import descriptions
from tieline_service.plants.designer import Designer
from tieline_service.plants.history import History
from tieline_service.plants.jobs import spectrum_values
from tieline_service.plants.replays import Replays
from tieline_service.plants.trends.keeper import Trends
from tieline_service.plants.upkeep import Upkeep
from tieline_service.plants.workers import Workers
from tieline_service.settings import Settings
from tieline_service.store.base import Store
from tieline_service.wire.frames import Message
from tieline_service.wire.records import View

log = logging.getLogger(__name__)

_OPENING_AT_ONCE = 8
_STOP_SECONDS = 2.0


class Observer(Protocol):
    """Follows the plants that run here, as the record of alarms does."""

    def opened(self, plant: LivePlant) -> None: ...

    async def closing(self, plant: LivePlant) -> None:
        """Its log is complete, and may be deleted next."""


class LocalPlants:
    """Implements `Plants`. Without `adopt_all`, the caller chooses plants with `adopt` and `release`."""

    def __init__(self, store: Store, settings: Settings, metrics: Metrics, adopt_all: bool = True) -> None:
        self.live: dict[str, LivePlant] = {}
        self.failed: dict[str, str] = {}
        self.observers: list[Observer] = []
        self._opening: dict[str, asyncio.Task[None]] = {}
        self._store = store
        self._settings = settings
        self._metrics = metrics
        self._adopt_all = adopt_all
        self._workers = Workers()
        self._designer = Designer(self._workers, settings, metrics)
        replays = Replays(store, self._designer, self._workers)
        self._history = History(store, replays)
        self._trends = Trends(self.live, store, replays, settings)
        self.observers.append(self._trends)
        self._commits = GroupCommit(store, metrics, self._on_fenced)
        self._shared = Shared(store, self._commits, IdleScheduler(), settings, metrics)
        self._upkeep = Upkeep(self.live, self._shared, self._workers, self._designer, self._trends)
        self._changing = asyncio.Lock()
        self._opening_places = asyncio.Semaphore(_OPENING_AT_ONCE)
        self._has_kernel = asyncio.Event()
        self._stopping = False
        metrics.registry.register(PlantCollector(self.live))

    async def start(self) -> None:
        self._upkeep.spawn(self._load_kernel())
        self._upkeep.start()
        for plant_id in await self._store.plant_ids() if self._adopt_all else ():
            self.adopt(plant_id)

    async def stop(self) -> None:
        self._stopping = True
        # A plant that is busy on a thread must not use up the time in which the others are stored.
        if pausing := [self._upkeep.spawn(plant.pause_for_good()) for plant in self.live.values()]:
            await asyncio.wait(pausing, timeout=_STOP_SECONDS / 2)
        with suppress(TimeoutError):
            async with asyncio.timeout(_STOP_SECONDS):
                await self._commits.flush()
                await asyncio.gather(*map(self._trends.closing, self.live.values()))
        self._upkeep.stop()
        for plant in self.live.values():
            self._commits.abandon(plant.log)
            plant.end(shutting_down())
        await self._workers.close()

    def problem(self) -> str | None:
        if self._stopping:
            return str(shutting_down())
        if not self._has_kernel.is_set():
            return "The estimator is being loaded, or compiled if this is its first start. Wait some seconds."
        opening = f"{len(self._opening)} stored plants are still opening." if self._opening else None
        return self.storage_problem() or opening

    def storage_problem(self) -> str | None:
        return self._upkeep.problem()

    def adopt(self, plant_id: str) -> asyncio.Task[None]:
        """Starts to open a stored plant. Requests for it wait until it is open."""
        self.failed.pop(plant_id, None)
        self._opening[plant_id] = self._upkeep.spawn(self._open(plant_id))
        return self._opening[plant_id]

    async def release(self, plant_id: str, reason: ServiceError, *, flush: bool) -> None:
        """Stops running a plant, and ends its connections with the reason. Its log stays."""
        await self._opened(plant_id)
        self.failed.pop(plant_id, None)
        if plant := self.live.get(plant_id):
            await self._close_log(plant, flush=flush)
            self._drop(plant_id, reason)

    async def _close_log(self, plant: LivePlant, *, flush: bool) -> None:
        await plant.pause_for_good()
        if flush:
            with suppress(StoreError):
                await plant.log.sync()
            for observer in self.observers:
                await observer.closing(plant)
        self._commits.abandon(plant.log)
        await self._commits.idle()

    async def design(self, document: bytes) -> Json:
        report: Json = orjson.loads((await self._designer.from_request(document)).report)
        return report

    async def register(
        self, plant_id: str, document: bytes, if_revision: int | None = None
    ) -> tuple[bool, Json]:
        self._check_room(plant_id)
        designed = await self._designer.from_request(document)
        await self._designer.remember(designed)
        await self._opened(plant_id)
        async with self._changing:
            self._check_room(plant_id)
            if if_revision is not None and plant_id not in self.live:
                raise revision_changed(plant_id)
            created = plant_id not in self.live and plant_id not in self.failed
            self._check_writable(plant_id, designed)
            before = self.live[plant_id].pipeline.revision if plant_id in self.live else None
            plant = self.live.get(plant_id) or await self._create(plant_id, designed)
        restarted = await plant.revise(designed, if_revision)
        registration = descriptions.registration(plant) | {"restarted": restarted}
        if registration["revision"] != before:
            log.info("plant registered", extra={"plant": plant_id, "revision": registration["revision"]})
        await plant.log.sync()
        return created, registration

    async def summaries(self) -> list[Json]:
        others = {plant_id: Status(health="starting") for plant_id in self._opening}
        others |= {plant_id: Status(health="failed", problem=why) for plant_id, why in self.failed.items()}
        found = [descriptions.summary(plant_id, None, "", status) for plant_id, status in others.items()]
        for plant in self.live.values():
            found.append(
                descriptions.summary(
                    plant.id, plant.pipeline.revision, plant.plant.description, plant.status()
                )
            )
        return sorted(found, key=lambda summary: summary["id"])

    async def describe(self, plant_id: str) -> Json:
        plant = await self._get(plant_id)
        return descriptions.registration(plant) | {
            "names": descriptions.names(plant.plant),
            "floors": [each._asdict() for each in plant.pipeline.run.floors],
            "status": plant.status().model_dump(),
        }

    async def remove(self, plant_id: str) -> None:
        await self._opened(plant_id)
        async with self._changing:
            if plant_id not in self.live and plant_id not in self.failed:
                raise unknown_plant(plant_id)
            if plant := self.live.get(plant_id):
                await self._close_log(plant, flush=True)
            try:
                await self._store.delete(plant_id)
            except StoreError as error:  # Its connections are told to come back, not that it is gone.
                await self.release(plant_id, error, flush=False)
                self.adopt(plant_id)
                raise
            await self.release(plant_id, NotFound("The plant was deleted.", "plant_deleted"), flush=False)
        log.info("plant deleted", extra={"plant": plant_id})

    async def post(self, plant_id: str, message: Message) -> Json:
        plant = await self._get(plant_id)
        if plant.log.failure:
            raise StoreError(str(plant.log.failure))
        return await post_message(plant, message)

    async def feed(self, plant_id: str, counts: bool) -> Feed:
        return LocalFeed(await self._get(plant_id), counts)

    async def subscribe(self, plant_id: str, view: View, after: int | None) -> Subscription:
        return await self._history.subscribe(await self._get(plant_id), view, after)

    async def history(self, plant_id: str, query: HistoryQuery) -> AsyncGenerator[bytes]:
        async for piece in self._history.read(await self._get(plant_id), query):
            yield piece

    async def trend(self, plant_id: str, query: TrendQuery) -> AsyncGenerator[bytes]:
        yield await self._trends.read(await self._get(plant_id), query)

    async def sensors(self, plant_id: str) -> Json:
        return descriptions.sensors(await self._get(plant_id))

    async def spectrum(self, plant_id: str, full: bool) -> Json:
        plant = await self._get(plant_id)
        await plant.caught_up()
        if (spectrum := plant.pipeline.run.spectrum) is None:
            frames = plant.plant.spectrum.segment
            raise NotFound(
                f"There is no spectrum yet: the first needs {frames} frames. Ask later.", "no_spectrum"
            )
        if full and spectrum_values(plant.plant, full) > self._settings.max_spectrum_values:
            raise Invalid(
                "full: this plant has too many inputs for their cross-spectra. "
                "Leave it out, or raise TIELINE_MAX_SPECTRUM_VALUES."
            )
        return {"type": "spectrum", **await asyncio.to_thread(spectrum.to_dict, full)}

    async def _get(self, plant_id: str) -> LivePlant:
        await self._opened(plant_id)
        if self._stopping:
            raise shutting_down()
        if plant_id in self.failed:
            raise Conflict(self.failed[plant_id], "plant_failed")
        if plant_id not in self.live:
            raise unknown_plant(plant_id)
        return self.live[plant_id]

    async def _opened(self, plant_id: str) -> None:
        if opening := self._opening.get(plant_id):
            await asyncio.wait([opening])

    async def _load_kernel(self) -> None:
        """Before any plant runs, so that no frame waits for the compiler or an import."""
        try:
            await in_thread(kernel.load)
            await in_thread(import_module, "tieline.analyses.ambient")
        finally:
            self._has_kernel.set()
        gc.freeze()  # A full collection would otherwise walk all of the compiler while frames wait.

    async def _open(self, plant_id: str) -> None:
        try:
            async with self._opening_places:
                tail = await read_tail(self._store, plant_id)
                document = await self._store.revision(plant_id, tail.checkpoint.revision)
                await self._recover(plant_id, await self._designer.from_store(document or b""), tail)
        except Exception as error:  # One damaged plant must not keep the others from running.
            may_pass = isinstance(error, Unavailable) and not isinstance(error, Damaged)
            if may_pass and not self._adopt_all:
                log.warning("plant cannot open yet", extra={"plant": plant_id, "cause": error})
                return
            log.error("plant cannot open", extra={"plant": plant_id}, exc_info=True)
            cause = str(error) if isinstance(error, TielineError) else "The service's log has the cause."
            self.failed[plant_id] = f"The stored plant cannot be opened. {cause} Replace it or delete it."
        finally:
            del self._opening[plant_id]

    async def _recover(self, plant_id: str, designed: Designed, tail: Tail) -> None:
        """Runs a stored plant from where its log ends, with a new estimator if the old cannot be had."""
        await self._has_kernel.wait()
        try:
            self._run(
                plant_id, designed, await in_thread(Run.recovered, plant_id, designed.design, tail), tail
            )
        except Exception as error:
            is_damage = isinstance(error, CheckpointError)
            log.warning("the estimator cannot recover", extra={"plant": plant_id}, exc_info=not is_damage)
            cause = error if is_damage else "The service's log has the cause."
            run = await in_thread(Run, plant_id, designed.design, tail.seq)
            pipeline = self._run(plant_id, designed, run, tail).pipeline
            pipeline.begin(run)
            pipeline.announce(
                "restart", f"The estimator restarted, as its saved state cannot be used. {cause}"
            )

    async def _create(self, plant_id: str, designed: Designed) -> LivePlant:
        """A new plant, or one that takes over the log of one that has failed."""
        await self._has_kernel.wait()
        tail = await read_tail(self._store, plant_id) if plant_id in self.failed else None
        run = await in_thread(Run, plant_id, designed.design, tail.seq if tail else 0)
        self._check_writable(plant_id, designed)
        self.failed.pop(plant_id, None)
        plant = self._run(plant_id, designed, run, tail)
        plant.pipeline.begin_revision(run, designed.document)
        return plant

    def _run(self, plant_id: str, designed: Designed, run: Run, tail: Tail | None) -> LivePlant:
        plant = LivePlant(plant_id, designed, run, tail, self._shared)
        plant.task.add_done_callback(partial(self._on_plant_done, plant_id))
        self.live[plant_id] = plant
        for observer in self.observers:
            observer.opened(plant)
        return plant

    def _on_plant_done(self, plant_id: str, task: asyncio.Task[None]) -> None:
        """A plant's task ends by itself only if it cannot even restart. What it acknowledged is stored."""
        if not task.cancelled():
            log.error("plant failed", extra={"plant": plant_id}, exc_info=task.exception())
            problem = "The plant has stopped. The service's log has the cause. Replace it or delete it."
            self._drop(plant_id, Conflict(problem, "plant_failed"))
            self.failed[plant_id] = problem

    def _check_writable(self, plant_id: str, designed: Designed) -> None:
        if (plant := self.live.get(plant_id)) and plant.designed.has_same_document(designed):
            return
        if self._stopping:
            raise shutting_down()
        if self._commits.failure:
            raise StoreError(str(self._commits.failure))

    def _check_room(self, plant_id: str) -> None:
        known = self.live.keys() | self._opening.keys() | self.failed.keys()
        if plant_id not in known and len(known) >= self._settings.max_plants:
            raise Conflict(
                f"id: the service already holds its limit of {self._settings.max_plants} plants. "
                "Delete one, or raise TIELINE_MAX_PLANTS.",
                "too_many_plants",
            )

    def _on_fenced(self, plant_id: str, reason: Fenced) -> None:
        log.warning("plant taken over", extra={"plant": plant_id})
        self._drop(plant_id, reason)

    def _drop(self, plant_id: str, reason: ServiceError) -> None:
        if plant := self.live.pop(plant_id, None):
            self._commits.abandon(plant.log)
            plant.end(reason)
