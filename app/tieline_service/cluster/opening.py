"""The store without a node around it, for commands."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from tieline_service.cluster.jetstream.access import Access
from tieline_service.cluster.jetstream.connection import Connection
from tieline_service.cluster.registry import NOBODY, Registry
from tieline_service.cluster.store import JetStreamStore
from tieline_service.settings import Settings


@asynccontextmanager
async def open_store(settings: Settings, node: str = NOBODY) -> AsyncIterator[JetStreamStore]:
    """Plants that it creates belong to `node`. Unlike a node, it does not wait for NATS that is away."""
    connection = Connection(Access(settings), node or "command")
    registry = Registry(connection, settings)
    store = JetStreamStore(connection, registry, settings.nats_prefix, node)
    try:
        await connection.open()
        await registry.refresh()
        yield store
    finally:
        await store.close()
        await connection.close()
