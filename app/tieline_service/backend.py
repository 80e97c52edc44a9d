"""Chooses where the plants and tokens live."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING, NamedTuple

from tieline_service.access.tokens import TokenStore
from tieline_service.errors import StartupError
from tieline_service.settings import Settings
from tieline_service.store import damage
from tieline_service.store.base import Store
from tieline_service.store.sqlite import SqliteStore
from tieline_service.store.token_file import TokenFile

if TYPE_CHECKING:
    from tieline_service.interface import Plants
    from tieline_service.metrics import Metrics
    from tieline_service.plants.local import LocalPlants


class Backend(NamedTuple):
    """`local` are the plants that run in this process. One process at a time `leads`."""

    store: Store
    plants: "Plants"
    local: "LocalPlants"
    leads: Callable[[], bool]


@asynccontextmanager
async def open_backend(settings: Settings, metrics: "Metrics") -> AsyncIterator[Backend]:
    """The store, and the plants on it, not yet started."""
    metrics.damaged_places.set_function(lambda: len(damage.found))
    if settings.nats:
        require_nats()
        from tieline_service.cluster.node import open_node
        from tieline_service.cluster.plants import ClusterPlants

        async with open_node(settings, metrics) as node:
            yield Backend(
                node.store,
                ClusterPlants(node),
                node.host,
                lambda: node.leases.is_held and node.leases.members[:1] == [node.name],
            )
        return

    from tieline_service.plants.local import LocalPlants  # `tieline token` should not wait for SciPy.

    store = SqliteStore(settings.data_dir, settings.fsync)
    try:
        plants = LocalPlants(store, settings, metrics)
        yield Backend(store, plants, plants, lambda: True)
    finally:
        await store.close()


@asynccontextmanager
async def open_tokens(settings: Settings) -> AsyncIterator[TokenStore]:
    """The tokens alone, which may be opened beside a running service."""
    if not settings.nats:
        yield TokenFile(settings.data_dir)
        return

    require_nats()
    from tieline_service.cluster.opening import open_store

    async with open_store(settings) as store:
        yield store


def require_nats() -> None:
    if find_spec("nats") is None:
        raise StartupError("--nats needs the NATS client, which you get with: pip install 'tieline[nats]'")
