"""Keeps the roll-ups of the plants that run in this process, and answers for them."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Mapping
from contextlib import suppress

from tieline_service.errors import ServiceError
from tieline_service.interface import TrendQuery
from tieline_service.live.plant import LivePlant
from tieline_service.plants.replays import Replays, stored_head
from tieline_service.plants.timeline import Timeline
from tieline_service.plants.trends.reading import TrendReading
from tieline_service.plants.trends.rollups import RollUps
from tieline_service.settings import Settings
from tieline_service.store.base import Store

log = logging.getLogger(__name__)

_ROUND_SECONDS = 1.0
_CLOSING_SECONDS = 1.0
# A service that has just started has its plants to recover, and their feeds' backlogs.
_FIRST_FILL_SECONDS = 5.0
_FIRST_EXPIRY_SECONDS = 60.0
_EXPIRY_SECONDS = 3600.0


class Trends:
    """An `Observer` of the `live` plants."""

    def __init__(
        self, live: Mapping[str, LivePlant], store: Store, replays: Replays, settings: Settings
    ) -> None:
        self._live = live
        self._store = store
        self._replays = replays
        self._kept_seconds = max(86_400 * settings.trend_days, 3600 * settings.retention_hours)
        self._rollups: dict[str, RollUps] = {}

    def opened(self, plant: LivePlant) -> None:
        self._rollups[plant.id] = RollUps(plant, self._store, self._replays)

    async def closing(self, plant: LivePlant) -> None:
        """What is not saved here is computed again by the plant's next owner."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLOSING_SECONDS):
                if rollups := self._rollups.get(plant.id):
                    await _attempt(rollups, rollups.save(merge=False))

    async def read(self, plant: LivePlant, query: TrendQuery) -> bytes:
        rollups = self._rollups[plant.id]
        head = await stored_head(plant)
        timeline = Timeline(self._store, plant.id, head)
        return await TrendReading(rollups, self._replays, timeline, head, query).answer()

    async def save_forever(self) -> None:
        while True:
            await asyncio.sleep(_ROUND_SECONDS)
            for rollups in self._running():
                if rollups.recent.is_due:
                    await _attempt(rollups, rollups.save())

    async def fill_forever(self) -> None:
        """One piece of one plant at a time, with as long a rest after it, so it takes half a core at most."""
        await asyncio.sleep(_FIRST_FILL_SECONDS)
        while True:
            is_busy = False
            for rollups in self._running():
                if not rollups.is_complete:
                    began = time.monotonic()
                    is_busy |= await _attempt(rollups, rollups.fill_some())
                    await asyncio.sleep(time.monotonic() - began)
            if not is_busy:
                await asyncio.sleep(_FIRST_FILL_SECONDS)

    async def expire_forever(self) -> None:
        pause = min(_EXPIRY_SECONDS, max(_ROUND_SECONDS, self._kept_seconds / 24))
        await asyncio.sleep(min(pause, _FIRST_EXPIRY_SECONDS))
        while True:
            for rollups in self._running():
                await _attempt(rollups, rollups.expire(self._kept_seconds))
            await asyncio.sleep(pause)

    def _running(self) -> list[RollUps]:
        """Those of plants that have gone are dropped here, as not every end of a plant is announced."""
        self._rollups = {
            key: each for key, each in self._rollups.items() if self._live.get(key) is each.plant
        }
        return list(self._rollups.values())


async def _attempt(rollups: RollUps, work: Awaitable[None]) -> bool:
    """Whether it succeeded. Roll-ups can be made again, so no fault of theirs may stop the service."""
    try:
        await work
    except ServiceError as error:  # The plant has gone, or the store is failing, which the log reports.
        log.debug("roll-ups put off", extra={"plant": rollups.plant.id, "cause": error})
        return False
    except Exception:
        log.exception("roll-ups failed", extra={"plant": rollups.plant.id})
        return False
    return True
