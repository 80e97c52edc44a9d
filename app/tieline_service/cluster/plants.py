"""All the plants of the cluster, as the routes see them: each call goes to whichever node owns the plant."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, suppress
from typing import TypeVar

from tieline_service.cluster import spreading
from tieline_service.cluster.host import Host, NotHere
from tieline_service.cluster.jetstream.connection import ELECTION_SECONDS, REQUEST_SECONDS
from tieline_service.cluster.node import Node
from tieline_service.cluster.ownership import waiting_summary
from tieline_service.cluster.relay.remote import Remote
from tieline_service.errors import NotFound, StoreError, Unavailable, revision_changed, unknown_plant
from tieline_service.interface import Feed, HistoryQuery, Json, Subscription, TrendQuery
from tieline_service.wire.frames import Message
from tieline_service.wire.records import View

T = TypeVar("T")
Owner = Host | Remote

_RETRY_SECONDS = 0.05


class ClusterPlants:
    """Implements `Plants`. A request for a plant that is between owners waits for the next one."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._registry = node.registry
        self._placing: Counter[str] = Counter()

    async def start(self) -> None:
        await self._node.start()

    async def stop(self) -> None:
        await self._node.stop()

    def problem(self) -> str | None:
        return self._node.problem()

    async def design(self, document: bytes) -> Json:
        return await self._node.host.design(document)

    async def register(
        self, plant_id: str, document: bytes, if_revision: int | None = None
    ) -> tuple[bool, Json]:
        async def attempt() -> tuple[bool, Json]:
            await self._registry.refresh()
            if plant_id in self._registry.plants:
                return await (await self._owner(plant_id)).register(plant_id, document, if_revision)
            if if_revision is not None:
                raise revision_changed(plant_id)
            return await self._create(plant_id, document)

        return await self._persistently(attempt)

    async def summaries(self) -> list[Json]:
        with suppress(StoreError, TimeoutError):  # The copy in memory is better than no answer.
            async with asyncio.timeout(REQUEST_SECONDS / 2):
                await self._registry.refresh()
        why = self.problem() or "It is moving to another node."
        listings = self._registry.plants.items()
        found = {plant_id: waiting_summary(plant_id, listing, why) for plant_id, listing in listings}
        nodes = [node for node in self._registry.by_node if self._is_present(node)]
        for node, summaries in zip(nodes, await asyncio.gather(*map(self._summaries_of, nodes)), strict=True):
            found |= {each["id"]: _at(node, each) for each in summaries if each["id"] in found}
        return [found[plant_id] for plant_id in sorted(found)]

    async def describe(self, plant_id: str) -> Json:
        async def describe(owner: Owner) -> Json:
            return _at(owner.node, await owner.describe(plant_id))

        return await self._ask(plant_id, describe)

    async def remove(self, plant_id: str) -> None:
        await self._owner(plant_id, must_be_present=False)
        with suppress(NotFound):  # A first try, whose answer was lost, has deleted it.
            await self._ask(plant_id, lambda owner: owner.remove(plant_id))

    async def post(self, plant_id: str, message: Message) -> Json:
        return await self._ask(plant_id, lambda owner: owner.post(plant_id, message))

    async def feed(self, plant_id: str, counts: bool) -> Feed:
        return await self._ask(plant_id, lambda owner: owner.feed(plant_id, counts))

    async def subscribe(self, plant_id: str, view: View, after: int | None) -> Subscription:
        return await self._ask(plant_id, lambda owner: owner.subscribe(plant_id, view, after))

    def history(self, plant_id: str, query: HistoryQuery) -> AsyncGenerator[bytes]:
        return self._download(plant_id, lambda owner: owner.history(plant_id, query))

    def trend(self, plant_id: str, query: TrendQuery) -> AsyncGenerator[bytes]:
        return self._download(plant_id, lambda owner: owner.trend(plant_id, query))

    async def spectrum(self, plant_id: str, full: bool) -> Json:
        return await self._ask(plant_id, lambda owner: owner.spectrum(plant_id, full))

    async def sensors(self, plant_id: str) -> Json:
        return await self._ask(plant_id, lambda owner: owner.sensors(plant_id))

    async def _download(
        self, plant_id: str, call: Callable[[Owner], AsyncGenerator[bytes]]
    ) -> AsyncGenerator[bytes]:
        async def begin(owner: Owner) -> tuple[bytes, AsyncGenerator[bytes]]:
            pieces = call(owner)
            return await anext(pieces), pieces

        first, rest = await self._ask(plant_id, begin)
        async with aclosing(rest):
            yield first
            async for piece in rest:
                yield piece

    async def _ask(self, plant_id: str, call: Callable[[Owner], Awaitable[T]]) -> T:
        async def attempt() -> T:
            return await call(await self._owner(plant_id))

        return await self._persistently(attempt)

    async def _persistently(self, attempt: Callable[[], Awaitable[T]]) -> T:
        deadline = None
        while True:
            if self._node.is_leaving:
                raise Unavailable("The service is shutting down. Connect again shortly.", "shutting_down")
            try:
                return await attempt()
            except NotHere:
                deadline = deadline or time.monotonic() + self._node.leases.seconds + ELECTION_SECONDS
                if self._node.connection.is_away:
                    raise self._node.connection.unreachable() from None
                if time.monotonic() > deadline:
                    raise
            await asyncio.sleep(_RETRY_SECONDS)

    async def _owner(self, plant_id: str, must_be_present: bool = True) -> Owner:
        if plant_id not in self._registry.plants:
            await self._registry.refresh()
        if (listing := self._registry.plants.get(plant_id)) is None:
            raise unknown_plant(plant_id)
        if must_be_present and not self._is_present(listing.placement.node):
            raise NotHere(
                "The plant has no owner just now, and another node is taking it on. Try again shortly."
            )
        return self._reach(listing.placement.node)

    async def _create(self, plant_id: str, document: bytes) -> tuple[bool, Json]:
        """At the node with the fewest plants, counting those that are on their way to it."""
        await self._node.leases.look()
        counts = {node: count + self._placing[node] for node, count in self._node.ownership.counts().items()}
        if not counts:
            raise NotHere("No node has joined the cluster yet. Try again shortly.")
        node = spreading.emptiest(counts, self._node.name)
        self._placing[node] += 1
        try:
            registered = await self._reach(node).register(plant_id, document)
            await self._registry.refresh()
        finally:
            self._placing -= Counter([node])
        return registered

    async def _summaries_of(self, node: str) -> list[Json]:
        if node == self._node.name:
            return await self._node.ownership.summaries()
        with suppress(Unavailable):
            return await self._node.remote(node).summaries()
        return []

    def _is_present(self, node: str) -> bool:
        return node == self._node.name or (node in self._node.leases.held and self._node.connection.is_up)

    def _reach(self, node: str) -> Owner:
        return self._node.host if node == self._node.name else self._node.remote(node)


def _at(node: str, plant: Json) -> Json:
    return plant | {"status": plant["status"] | {"node": node}}
