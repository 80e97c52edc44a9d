"""Gets ready for plants: designs those that this node would inherit, and asks for its share."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from tieline.errors import TielineError
from tieline_service.cluster import spreading
from tieline_service.cluster.host import Host
from tieline_service.cluster.leases import Leases
from tieline_service.cluster.ownership import Ownership
from tieline_service.cluster.registry import Registry
from tieline_service.cluster.relay.remote import Remote
from tieline_service.errors import Damaged, Unavailable
from tieline_service.live.plant import Designed

log = logging.getLogger(__name__)

_ROUND_SECONDS = 0.25
_PLANTS_PER_TURN = 16
# Registrations at several nodes at once make a difference that soon passes.
_UNEVEN_ROUNDS = 8

_Wish = tuple[str, str, int]


class Standby:
    """`has_share` turns true once this node has first been given what is due to it."""

    def __init__(
        self,
        host: Host,
        ownership: Ownership,
        registry: Registry,
        leases: Leases,
        remote: Callable[[str], Remote],
    ) -> None:
        self.has_share = False
        self.designs: dict[_Wish, Designed | None] = {}
        self._host = host
        self._ownership = ownership
        self._registry = registry
        self._leases = leases
        self._remote = remote
        self._node = host.node

    async def design_forever(self) -> None:
        """A design can take longer than a takeover may."""
        view: object = None
        wishes: set[_Wish] = set()
        while True:
            if view != (view := (self._registry.version, self._leases.members)):
                wishes = await self._wishes()
                self.designs = {wish: each for wish, each in self.designs.items() if wish in wishes}
            missing = wishes - self.designs.keys()
            if not (missing and await self._design(missing.pop())):
                await asyncio.sleep(_ROUND_SECONDS)

    async def balance_forever(self) -> None:
        uneven = 0
        while True:
            await asyncio.sleep(_ROUND_SECONDS if self.has_share else _ROUND_SECONDS / 5)
            if not self._leases.is_held or not self._ownership.is_settled():
                continue
            uneven = uneven + 1 if self._giver() else 0
            if uneven >= _UNEVEN_ROUNDS or not self.has_share:
                with suppress(TielineError):
                    while (giver := self._giver()) and await self._take_one(giver):
                        pass
                self.has_share = True

    def _giver(self) -> str | None:
        counts = self._ownership.counts()
        giver = max(counts, key=counts.__getitem__, default=self._node)
        return giver if spreading.should_move(counts, giver, self._node) else None

    async def _take_one(self, giver: str) -> bool:
        """The plant is designed here before it stops there."""
        remote = self._remote(giver)
        plant_id = await remote.offer()
        if plant_id is None or (listing := self._registry.plants.get(plant_id)) is None:
            return False
        designed = await self._host.designed(plant_id, listing.placement.revision)
        await remote.hand_over(plant_id)
        await self._registry.refresh()
        while not self._ownership.is_settled():  # noqa: ASYNC110 - a few passes, while the plant opens
            await asyncio.sleep(0.01)
        del designed
        return self._registry.plants.get(plant_id) != listing

    async def _wishes(self) -> set[_Wish]:
        """A plant that has just come keeps its design here until it runs."""
        members, wishes = self._leases.members, set()
        for count, (plant_id, (placement, _)) in enumerate(list(self._registry.plants.items())):
            wish = plant_id, placement.log, placement.revision
            if placement.node == self._node:
                is_wanted = wish in self.designs and not self._host.runs(plant_id)
            else:
                is_wanted = spreading.heir(plant_id, set(members) - {placement.node}) == self._node
            if is_wanted:
                wishes.add(wish)
            if count % _PLANTS_PER_TURN == 0:
                await asyncio.sleep(0)
        return wishes

    async def _design(self, wish: _Wish) -> bool:
        plant_id, _, revision = wish
        try:
            self.designs[wish] = await self._host.designed(plant_id, revision)
        except Exception as error:  # Its owner reports a plant that cannot be designed.
            if isinstance(error, Unavailable) and not isinstance(error, Damaged):
                return False
            log.debug("standby design failed", extra={"plant": plant_id}, exc_info=True)
            self.designs[wish] = None
        return True
