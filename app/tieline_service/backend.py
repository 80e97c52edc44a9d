"""Chooses where the plants and tokens live."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

from tieline_service.errors import StartupError
from tieline_service.settings import Settings
from tieline_service.store.base import Store, TokenStore
from tieline_service.store.sqlite import SqliteStore
from tieline_service.store.token_file import TokenFile

if TYPE_CHECKING:
    from tieline_service.metrics import Metrics
    from tieline_service.runtime.plants import Plants


@asynccontextmanager
async def open_backend(settings: Settings, metrics: "Metrics") -> AsyncIterator[tuple[Store, "Plants"]]:
    """The store, and the plants on it, not yet started."""
    from tieline_service.runtime.local import LocalPlants  # `tieline token` should not wait for SciPy.

    _refuse_nats(settings)
    store = SqliteStore(settings.data_dir, settings.fsync)
    try:
        yield store, LocalPlants(store, settings, metrics)
    finally:
        await store.close()


@asynccontextmanager
async def open_tokens(settings: Settings) -> AsyncIterator[TokenStore]:
    """The tokens alone, which may be opened beside a running service."""
    _refuse_nats(settings)
    yield TokenFile(settings.data_dir)


def _refuse_nats(settings: Settings) -> None:
    if settings.nats:
        raise StartupError("--nats: this release stores only in SQLite. Leave the option out.")
