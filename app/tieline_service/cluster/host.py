"""The plants that this node owns: opening, giving up and deleting them, in step with the registry."""

import asyncio
import logging
from contextlib import suppress
from weakref import WeakValueDictionary

from msgspec.structs import replace

from tieline_service.cluster.leases import StallWatch
from tieline_service.cluster.log.writer import moved
from tieline_service.cluster.metrics import ClusterMetrics
from tieline_service.cluster.registry import Listing, Registry
from tieline_service.cluster.store import JetStreamStore
from tieline_service.errors import Fenced, NotFound, ServiceError, StoreError, Unavailable
from tieline_service.interface import Json, Outlet, Subscription
from tieline_service.live.plant import Designed, LivePlant
from tieline_service.metrics import Metrics
from tieline_service.plants.local import LocalPlants
from tieline_service.settings import Settings
from tieline_service.wire.frames import Message
from tieline_service.wire.records import View

log = logging.getLogger(__name__)

# A takeover reads each commit since the last checkpoint.
_COMMITS_PER_CHECKPOINT = 400


class NotHere(Unavailable):
    """This node does not run the plant just now. The request may be made again, of its owner."""

    code = "plant_moving"

    def __init__(self, message: str = "The plant is moving to another node. Try again shortly.") -> None:
        super().__init__(message)


class Host(LocalPlants):
    """Whoever changes which plants are here holds that plant's `lock`."""

    def __init__(
        self, store: JetStreamStore, registry: Registry, settings: Settings, metrics: Metrics, node: str
    ) -> None:
        super().__init__(store, settings, metrics, adopt_all=False)
        self.node = node
        self.figures = ClusterMetrics(metrics.registry, node)
        self.stalls = StallWatch(settings.lease_seconds, lambda: self.drop_all("stalled", moved()))
        self._logs = store
        self._registry = registry
        self._leaving: set[str] = set()
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def lock(self, plant_id: str) -> asyncio.Lock:
        return self._locks.setdefault(plant_id, asyncio.Lock())

    def runs(self, plant_id: str) -> bool:
        return plant_id in self.live or plant_id in self.failed

    async def take(self, plant_id: str, seen: Listing) -> None:
        """Claims the plant and opens it. Raises Unavailable if that has to be tried again."""
        await self.let_go(plant_id, moved())
        await self._logs.claim(plant_id, seen)
        if not self._stopping:
            await asyncio.wait([self.adopt(plant_id)])
        if not self.runs(plant_id):
            raise Unavailable("The plant's log cannot be read just now. The service's log has the cause.")
        self.figures.owned.labels(plant_id).set(1)

    async def let_go(self, plant_id: str, reason: ServiceError, flush: bool = False) -> None:
        self._leaving.add(plant_id)
        try:
            await self.release(plant_id, reason, flush=flush)
            if plant_id in self._logs.logs:
                await self._commits.idle()  # No entry of the old plant may reach a later claim.
        finally:
            self._leaving.remove(plant_id)
        self._logs.release(plant_id)
        with suppress(KeyError):
            self.figures.owned.remove(plant_id)

    async def pass_to(self, plant_id: str, node: str) -> None:
        """Names the next owner. Raises StoreError if it is not known whether that was recorded."""
        listing = self._registry.plants.get(plant_id)
        if listing and listing.placement.node == self.node:
            await self._registry.place(plant_id, listing, replace(listing.placement, node=node))
            self.figures.releases["handed_over"].inc()

    def drop_all(self, why: str, reason: ServiceError) -> None:
        """At once, and storing nothing more. Those that are still this node's are claimed again."""
        if self.live:
            log.warning("plants dropped", extra={"reason": why, "plants": len(self.live)})
        for plant_id in list(self.live):
            self._drop(plant_id, reason)
            self.figures.releases[why].inc()

    def shorten_takeovers(self) -> None:
        """One plant a call, so that plants that began together do not save together."""
        for plant_id, plant_log in self._logs.logs.items():
            plant = self.live.get(plant_id)
            if (
                plant
                and not plant.paused
                and plant_log.writer.commits_since_checkpoint > _COMMITS_PER_CHECKPOINT
            ):
                plant_log.writer.commits_since_checkpoint = 0
                plant.pipeline.run.schedule.hasten()
                return

    async def designed(self, plant_id: str, revision: int) -> Designed | None:
        """While this is held, the plant opens without waiting for a design."""
        document = await self._logs.revision(plant_id, revision)
        return await self._designer.from_store(document) if document else None

    async def register(
        self, plant_id: str, document: bytes, if_revision: int | None = None
    ) -> tuple[bool, Json]:
        self._check_room(plant_id)
        designed = await self._designer.from_request(document)  # Held, so that it is not designed twice.
        async with self.lock(plant_id):
            if plant_id in self._registry.plants:
                if not self.runs(plant_id):
                    raise NotHere
            elif not self.runs(plant_id):
                await self._logs.prepare(plant_id)
            created, registration = await self._register(plant_id, document, if_revision)
            with suppress(StoreError):  # The ownership's next round does it.
                await self.note_revision(plant_id)
        del designed
        self.figures.owned.labels(plant_id).set(1)
        return created, registration

    async def note_revision(self, plant_id: str) -> None:
        listing, plant = self._registry.plants.get(plant_id), self.live.get(plant_id)
        if listing and plant and listing.placement.node == self.node:
            placement = replace(listing.placement, revision=plant.pipeline.revision)
            if placement != listing.placement:
                await plant.log.sync()
                await self._registry.place(plant_id, listing, placement)

    async def remove(self, plant_id: str) -> None:
        """A plant whose log cannot be opened can be deleted too."""
        async with self.lock(plant_id):
            listing = self._registry.plants.get(plant_id)
            if listing is None or listing.placement.node != self.node:
                raise NotHere
            await self.let_go(plant_id, NotFound("The plant was deleted.", "plant_deleted"), flush=True)
            try:
                await self._logs.delete(plant_id)
            except Fenced:
                raise NotHere from None
        log.info("plant deleted", extra={"plant": plant_id})

    async def require(self, plant_id: str) -> None:
        await self._get(plant_id)

    async def subscribe(self, plant_id: str, view: View, after: int | None) -> Subscription:
        stalls = self.stalls.count()
        return _Guarded(await super().subscribe(plant_id, view, after), self.stalls, stalls)

    async def _register(self, plant_id: str, document: bytes, if_revision: int | None) -> tuple[bool, Json]:
        try:
            return await super().register(plant_id, document, if_revision)
        except Unavailable:
            if self._stopping or not (self.runs(plant_id) or self._commits.failure):
                raise NotHere from None  # Another node has registered it first, or taken it over.
            raise

    async def _get(self, plant_id: str) -> LivePlant:
        await self._opened(plant_id)
        self.stalls.count()
        if self._stopping or plant_id in self._leaving or not self.runs(plant_id):
            raise NotHere
        return await super()._get(plant_id)

    def _on_fenced(self, plant_id: str, reason: Fenced) -> None:
        if plant_id in self.live:
            self.figures.releases["taken_over"].inc()
        super()._on_fenced(plant_id, reason)


class _Guarded:
    """A subscription that sends nothing more once the process has stalled."""

    def __init__(self, subscription: Subscription, watch: StallWatch, stalls: int) -> None:
        self.start = subscription.start
        self._subscription = subscription
        self._watch = watch
        self._stalls = stalls

    async def receive(self) -> Message:
        message = await self._subscription.receive()
        if self._watch.count() != self._stalls:
            raise moved()
        return message

    def deliver_to(self, outlet: Outlet) -> None:
        self._subscription.deliver_to(lambda message: self._watch.is_still(self._stalls) and outlet(message))

    def close(self) -> None:
        self._subscription.close()
