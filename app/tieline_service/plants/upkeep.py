"""The background tasks that serve all plants of a process, and whether they are in good order."""

import asyncio
import logging
import time
from collections.abc import Coroutine, Mapping
from contextlib import suppress
from typing import Any

from tieline_service.errors import StoreError
from tieline_service.live.plant import LivePlant, Shared
from tieline_service.plants.designer import Designer
from tieline_service.plants.trends.keeper import Trends
from tieline_service.plants.workers import Workers
from tieline_service.settings import MIB

log = logging.getLogger(__name__)

_WATCH_SECONDS = 0.5
_EXPIRE_SECONDS = 2.0
_TIDY_SECONDS = 600.0
_HUNG_SECONDS = 3.0


class Upkeep:
    def __init__(
        self,
        live: Mapping[str, LivePlant],
        shared: Shared,
        workers: Workers,
        designer: Designer,
        trends: Trends,
    ) -> None:
        self._live = live
        self._shared = shared
        self._workers = workers
        self._designer = designer
        self._trends = trends
        self._tasks: set[asyncio.Task[None]] = set()
        self._fault: str | None = None
        self._awaiting_commit_since: float | None = None

    def start(self) -> None:
        for duty in (
            self._shared.commits.commit_forever,
            self._watch_forever,
            self._time_commits_forever,
            self._expire_forever,
            self._tidy_forever,
            self._trends.save_forever,
            self._trends.fill_forever,
            self._trends.expire_forever,
        ):
            self.spawn(duty())

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """A task that `stop` cancels, and whose failure is a `problem`."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._on_task_done)
        return task

    def stop(self) -> None:
        for task in self._tasks:
            task.cancel()

    def problem(self) -> str | None:
        """Why frames may not be stored, if so."""
        since = self._awaiting_commit_since
        if since is not None and (waited := time.monotonic() - since) > _HUNG_SECONDS:
            return f"A commit has not returned for {waited:.0f} s. Check the disk that holds the log."
        failure = self._shared.commits.failure
        return self._fault or (str(failure) if failure else None)

    async def _watch_forever(self) -> None:
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            now = time.monotonic()
            for plant in self._live.values():
                plant.watch(now)
            self._workers.retire_idle()

    async def _time_commits_forever(self) -> None:
        """A disk that hangs reports no error."""
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            self._awaiting_commit_since = time.monotonic()
            await self._shared.commits.idle()
            self._awaiting_commit_since = None

    async def _expire_forever(self) -> None:
        settings = self._shared.settings
        while True:
            await asyncio.sleep(_EXPIRE_SECONDS)
            with suppress(StoreError):  # The group commit reports a failing store.
                oldest = time.time() - 3600 * settings.retention_hours
                await self._shared.store.expire(oldest, int(settings.retention_mib * MIB))

    async def _tidy_forever(self) -> None:
        while True:
            await asyncio.sleep(_TIDY_SECONDS)
            await self._designer.forget_unused()

    def _on_task_done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a background task failed", exc_info=error)
            self._fault = "A background task failed. Restart the service, and please report its log."
