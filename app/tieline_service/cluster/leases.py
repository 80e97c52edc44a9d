"""Which nodes are alive. Each renews one lease, which covers all of its plants.

A lease has lapsed when JetStream has gone on storing this node's renewals for its length, and none of the
holder's. So the clocks of the nodes do not matter, and an election or an outage of NATS expires nobody.
"""

import asyncio
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import msgspec

from tieline_service.cluster.jetstream.bucket import Bucket
from tieline_service.cluster.jetstream.connection import Connection
from tieline_service.errors import StoreError
from tieline_service.settings import Settings

RENEWAL_SECONDS = 0.25
_FORGET_SECONDS = 300.0


class Lease(msgspec.Struct, frozen=True):
    """`size` is the bytes of history that the node's plants hold."""

    seconds: float
    leaving: bool = False
    size: int = 0


class _Renewal(NamedTuple):
    """`time` is on JetStream's clock, and `uptime` is this node's count of it when the renewal was seen."""

    lease: Lease
    time: float
    uptime: float


class Leases:
    def __init__(self, connection: Connection, settings: Settings, node: str) -> None:
        self.seconds = settings.lease_seconds
        self.held: dict[str, Lease] = {}
        self._connection = connection
        self._node = node
        self._bucket = Bucket(connection, f"{settings.nats_prefix}_nodes", self._index)
        self._renewals: dict[str, _Renewal] = {}
        self._generation = 0
        self._sent_at = self._renewed_at = self._now = -math.inf
        # The seconds for which JetStream has been seen to take renewals on this connection.
        self._uptime = 0.0

    @property
    def age(self) -> float:
        """Seconds since this node's last renewal that is known to be stored."""
        return time.monotonic() - self._renewed_at

    @property
    def is_held(self) -> bool:
        return self.age < self.seconds

    @property
    def members(self) -> list[str]:
        """The nodes that may be given plants."""
        return sorted(node for node, lease in self.held.items() if not lease.leaving)

    def has_lapsed(self, node: str) -> bool:
        last = self._renewals.get(node) or _Renewal(Lease(self.seconds), 0.0, 0.0)
        return node not in self.held and self.is_held and self._uptime - last.uptime >= last.lease.seconds

    async def renew(self, replicas: int, lease: Lease) -> None:
        if (generation := self._connection.generation) != self._generation:
            await self._bucket.ensure(replicas, _FORGET_SECONDS)
            self._generation, self._uptime = generation, 0.0
            self._renewals = {node: each._replace(uptime=0.0) for node, each in self._renewals.items()}
        began = self._sent_at = time.monotonic()
        position = await self._bucket.put(self._node, msgspec.json.encode(lease))
        await self._bucket.refresh(through=position)
        own = self._bucket.entries.get(self._node)
        if own is None or own.position < position:
            raise StoreError("JetStream does not show the lease that it has just stored. This will pass.")
        # Of a long time between two renewals, JetStream may have been away for nearly all.
        self._uptime += min(max(own.time - self._now, 0.0), max(self.seconds / 5, RENEWAL_SECONDS))
        self._now, self._renewed_at = own.time, began
        self._review()

    async def nudge(self, lease: Lease) -> None:
        """Renews without waiting for an answer, if `renew` is late: a busy node is not a dead one."""
        if self._generation and time.monotonic() - self._sent_at > 2 * RENEWAL_SECONDS:
            self._sent_at = time.monotonic()
            await self._bucket.send(self._node, msgspec.json.encode(lease))

    async def look(self) -> None:
        """Learns of nodes that have joined or left since the last renewal."""
        await self._bucket.refresh()
        self._review()

    async def resign(self) -> None:
        await self._bucket.put(self._node, b"")

    def _index(self, nodes: set[str]) -> None:
        for node in nodes:
            if (entry := self._bucket.entries.get(node)) and entry.data:
                lease = msgspec.json.decode(entry.data, type=Lease)
                self._renewals[node] = _Renewal(lease, entry.time, self._uptime)
            else:
                self._renewals.pop(node, None)

    def _review(self) -> None:
        for node, entry in list(self._bucket.entries.items()):
            if self._now - entry.time > _FORGET_SECONDS:
                del self._bucket.entries[node]
                self._renewals.pop(node, None)
        self.held = {
            node: last.lease
            for node, last in self._renewals.items()
            if self._now - last.time < last.lease.seconds
        }


class StallWatch:
    """Notices that this process stood still for so long that its lease may have lapsed.

    The fence keeps such a node out of the log. This also keeps it from sending its subscribers what it makes
    of the frames that waited in its sockets, which the new owner may have aligned differently.
    """

    def __init__(self, lease_seconds: float, on_stall: Callable[[], None]) -> None:
        self._limit = lease_seconds - RENEWAL_SECONDS
        self._on_stall = on_stall
        self._awake_at = math.inf
        self._stalls = 0

    def count(self) -> int:
        """The stalls so far, including one that has only just ended."""
        if (now := time.monotonic()) - self._awake_at > self._limit:
            self._awake_at = now
            self._stalls += 1
            self._on_stall()
        return self._stalls

    def is_still(self, stalls: int) -> bool:
        """Whether `count` would return this. It has no effects, so it may be asked in mid-frame."""
        return stalls == self._stalls and time.monotonic() - self._awake_at <= self._limit

    async def watch_forever(self) -> None:
        while True:
            self._awake_at = time.monotonic()
            await asyncio.sleep(RENEWAL_SECONDS)
            self.count()
