"""One node of the cluster: puts its parts together, renews its lease, and starts and stops in order."""

import asyncio
import logging
import re
import secrets
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial

from tieline_service.cluster.host import Host
from tieline_service.cluster.jetstream.access import Access
from tieline_service.cluster.jetstream.connection import Connection
from tieline_service.cluster.leases import RENEWAL_SECONDS, Lease, Leases
from tieline_service.cluster.log.writer import moved
from tieline_service.cluster.ownership import Ownership
from tieline_service.cluster.registry import Registry
from tieline_service.cluster.relay.answers import Answers
from tieline_service.cluster.relay.links import Links
from tieline_service.cluster.relay.remote import Remote
from tieline_service.cluster.standby import Standby
from tieline_service.cluster.store import JetStreamStore
from tieline_service.errors import StartupError, StoreError
from tieline_service.metrics import Metrics
from tieline_service.settings import Settings

log = logging.getLogger(__name__)

_FIRST_CONTACT_SECONDS = 3.0
# Longer than any election. A node cut off for this long sends its clients away, to look for another.
_CUT_OFF_SECONDS = 20.0
_NOTICE_SECONDS = 0.3
_ABDICATION_SECONDS = 1.2
_SWEEP_SECONDS = 3600.0
_LATE = "The node has not renewed its lease in time. It or NATS may be overloaded."


class Node:
    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self.name = f"{re.sub(r'[^A-Za-z0-9-]', '-', socket.gethostname())[:63]}-{secrets.token_hex(3)}"
        self.connection = connection = Connection(Access(settings), self.name)
        self.registry = registry = Registry(connection, settings)
        self.store = store = JetStreamStore(connection, registry, settings.nats_prefix, self.name)
        self.leases = leases = Leases(connection, settings, self.name)
        self.host = host = Host(store, registry, settings, metrics, self.name)
        self.ownership = Ownership(host, store, registry, leases)
        self._links = Links(connection, settings.nats_prefix, self.name, settings.lease_seconds)
        self.remote = partial(Remote, self._links)
        self._standby = Standby(host, self.ownership, registry, leases, self.remote)
        self._answers = Answers(host, self.ownership)
        self._links.on_open = self._answers.on_open
        self._failure: str | None = "The node has not joined the cluster yet."
        self.is_leaving = False
        self._changed = asyncio.Event()
        registry.on_change = self._changed.set
        self._duties: list[asyncio.Task[None]] = []
        self._services: list[asyncio.Task[None]] = []
        self._bind_gauges()

    async def connect(self) -> None:
        """Wrong settings end the process here. NATS that is merely away is waited for."""
        await self.connection.open()
        try:
            async with asyncio.timeout(_FIRST_CONTACT_SECONDS):
                await self.registry.refresh()
        except (StoreError, TimeoutError) as error:
            log.warning("waiting for NATS", extra={"cause": str(error) or "JetStream has no leader yet."})

    async def start(self) -> None:
        await self.host.start()
        standby, stalls = self._standby, self.host.stalls
        services = (
            self._links.send_forever,
            self.registry.follow_forever,
            self._review_forever,
            self._beat_forever,
        )
        duties = self._renew_forever, self._sweep_forever, standby.design_forever, standby.balance_forever
        self._services = [asyncio.create_task(_persist(work)) for work in (*services, stalls.watch_forever)]
        self._duties = [asyncio.create_task(_persist(work)) for work in duties]
        log.info("node started", extra={"node": self.name})

    async def stop(self) -> None:
        """Says that it is leaving, stores what it has, and only then names no owner for its plants."""
        self.is_leaving = True
        self.ownership.halt()
        for task in self._duties:
            task.cancel()
        await _briefly(self._renew, _NOTICE_SECONDS)
        await self.host.stop()
        await _briefly(self.ownership.abdicate, _ABDICATION_SECONDS)
        await _briefly(self.leases.resign, _NOTICE_SECONDS)
        self._links.close(moved())

    async def close(self) -> None:
        self.ownership.halt()
        for task in (*self._duties, *self._services, *self._answers.tasks):
            task.cancel()
        await self._links.flush()
        await self.store.close()
        await self.connection.close()

    def problem(self) -> str | None:
        """Taking plants over later does not count, or a failure would take the survivors out of service."""
        if self.is_leaving:
            return "The service is shutting down. Connect again shortly."
        if not self.connection.is_up:
            return str(self.connection.unreachable())
        if not self.leases.is_held:
            return self._failure or _LATE
        if not self._standby.has_share:
            return "The node is still taking on its share of the plants."
        return self.host.storage_problem()

    def _lease(self) -> Lease:
        return Lease(self.leases.seconds, self.is_leaving, self.store.size)

    async def _renew(self) -> None:
        if not self.registry.is_checked:
            await self.registry.refresh()
        await self.leases.renew(self.registry.replicas, self._lease())
        others = (lease for node, lease in self.leases.held.items() if node != self.name)
        self.store.bytes_elsewhere = sum(lease.size for lease in others if not lease.leaving)

    async def _renew_forever(self) -> None:
        reported = False
        while True:
            try:
                await self._renew()
                self._failure, reported = None, False
            except (StoreError, StartupError) as error:
                self._failure = str(error)
                if not (reported or self.leases.is_held):
                    log.warning("lease not renewed", extra={"cause": error})
                    reported = True
            self._changed.set()
            await asyncio.sleep(RENEWAL_SECONDS)

    async def _beat_forever(self) -> None:
        while True:
            self._links.beat(self.leases.held)
            if self.registry.is_checked and not self.is_leaving:
                with suppress(StoreError):
                    await self.leases.nudge(self._lease())
            if self.leases.age > max(_CUT_OFF_SECONDS, 2 * self.leases.seconds):
                self.host.drop_all("cut_off", StoreError(self.problem() or _LATE))
            self.host.shorten_takeovers()
            await asyncio.sleep(RENEWAL_SECONDS)

    async def _review_forever(self) -> None:
        while True:
            await self._changed.wait()
            self._changed.clear()
            self.ownership.review()

    async def _sweep_forever(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_SECONDS)
            if self.leases.members[:1] == [self.name]:
                with suppress(StoreError):
                    await self.store.sweep(_SWEEP_SECONDS)

    def _bind_gauges(self) -> None:
        """These are read on the scraping thread, so they copy what they walk."""
        figures, leases = self.host.figures, self.leases
        figures.connected.set_function(lambda: self.connection.is_up)
        figures.lease_age.set_function(lambda: self.leases.age)
        figures.nodes.set_function(lambda: len(leases.held))
        figures.plants.set_function(lambda: len(self.registry.plants))
        figures.unowned.set_function(
            lambda: sum(
                len(ids) for node, ids in list(self.registry.by_node.items()) if node not in leases.held
            )
        )
        figures.standby.set_function(lambda: sum(map(bool, list(self._standby.designs.values()))))
        figures.relayed.set_function(lambda: self._links.channels)


@asynccontextmanager
async def open_node(settings: Settings, metrics: Metrics) -> AsyncIterator[Node]:
    if settings.fsync:
        raise StartupError(
            "--fsync has no effect with --nats. Leave it out, and give NATS `sync_interval: always`."
        )
    node = Node(settings, metrics)
    try:
        await node.connect()
        yield node
    finally:
        await node.close()


async def _persist(work: Callable[[], Awaitable[None]]) -> None:
    """A node that silently lost one of its loops would hold its lease and do nothing."""
    while True:
        try:
            await work()
        except Exception:
            log.exception("a cluster task failed, and starts again")
            await asyncio.sleep(1)


async def _briefly(work: Callable[[], Awaitable[None]], seconds: float) -> None:
    """If a step of leaving fails, the lease lapses instead."""
    with suppress(StoreError, StartupError, TimeoutError):
        async with asyncio.timeout(seconds):
            await work()
