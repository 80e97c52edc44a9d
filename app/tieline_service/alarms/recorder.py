"""Gives each plant that runs on this node a follower, and records when one is degraded or has failed."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Any

from tieline_service.alarms.follower import Follower, Shared
from tieline_service.alarms.journal import Journal
from tieline_service.alarms.lifecycle import Condition, Lifecycle
from tieline_service.alarms.rows import Tables
from tieline_service.live.plant import LivePlant
from tieline_service.plants.local import LocalPlants
from tieline_service.store.base import Store

_READS_AT_ONCE = 8
_PATIENCE_SECONDS = 5.0
_STATUSES_PER_TURN = 10


class Recorder:
    """Implements the `Observer` of `plants`."""

    def __init__(
        self,
        plants: LocalPlants,
        store: Store,
        journal: Journal,
        tables: Tables,
        lifecycle_of: Callable[[str], Lifecycle],
    ) -> None:
        self._plants = plants
        self._tables = tables
        reads = asyncio.Semaphore(_READS_AT_ONCE)
        self._shared = Shared(plants.live, store, journal, tables, lifecycle_of, reads, self._spawn)
        self._followers: dict[str, Follower] = {}
        self._rounds: dict[asyncio.Task[None], str] = {}
        self._differs_since: dict[str, float] = {}

    def opened(self, plant: LivePlant) -> None:
        follower = self._followers[plant.id] = Follower(plant, self._shared)
        plant.log.on_events = follower.wake
        plant.task.add_done_callback(lambda _: self._forget(follower))
        follower.wake()

    async def closing(self, plant: LivePlant) -> None:
        await self.settle(plant.id)

    async def settle(self, *plant_ids: str) -> None:
        """Waits, for some seconds at most, until what these plants or all here have stored is recorded."""
        wanted = set(plant_ids)
        if tasks := [task for task, plant_id in self._rounds.items() if plant_id in wanted or not wanted]:
            await asyncio.wait(tasks, timeout=_PATIENCE_SECONDS)

    def pass_on_announcements(self) -> None:
        for plant_id in self._tables.announcements.groups:
            if (follower := self._followers.get(plant_id)) and follower.unannounced():
                follower.wake()

    async def review_conditions(self, delay: float) -> None:
        """Records a failure at once, and any other change once it has lasted `delay` seconds."""
        changes = await self._changed_conditions()
        now = time.monotonic()
        self._differs_since = {plant_id: self._differs_since.get(plant_id, now) for plant_id in changes}
        due = {
            plant_id: condition
            for plant_id, condition in changes.items()
            if condition.name == "failed" or now - self._differs_since[plant_id] >= delay
        }
        await asyncio.gather(*(self._record(plant_id, condition) for plant_id, condition in due.items()))

    def close(self) -> None:
        for task in self._rounds:
            task.cancel()

    async def _changed_conditions(self) -> dict[str, Condition]:
        """Those that are not as the journal has them."""
        conditions = {}
        for plant_id, cause in self._plants.failed.items():
            progress = self._tables.progress.get(plant_id)
            conditions[plant_id] = Condition("failed", cause, progress.seq if progress else 0, None)
        for index, plant in enumerate(list(self._plants.live.values())):
            if index % _STATUSES_PER_TURN == 0:
                await asyncio.sleep(0)
            problem = plant.status().problem
            message = f"The plant is degraded. {problem}" if problem else "The plant works normally again."
            name = "degraded" if problem else None
            conditions[plant.id] = Condition(name, message, plant.log.seq, plant.pipeline.coverage.last)
        recorded = self._tables.conditions
        return {
            plant_id: each for plant_id, each in conditions.items() if each.name != recorded.get(plant_id)
        }

    async def _record(self, plant_id: str, condition: Condition) -> None:
        def if_still_here() -> None:
            if plant_id in self._plants.live or plant_id in self._plants.failed:
                self._shared.lifecycle_of(plant_id).set_condition(condition)

        await self._shared.journal.write(if_still_here)
        self._differs_since.pop(plant_id, None)

    def _spawn(self, plant_id: str, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._rounds[task] = plant_id
        task.add_done_callback(self._rounds.pop)

    def _forget(self, follower: Follower) -> None:
        if self._followers.get(follower.plant.id) is follower:
            del self._followers[follower.plant.id]
