"""`tieline migrate`."""

import typer

from tieline_service.commands._service import DataDir, Nats
from tieline_service.errors import StartupError


def register(app: typer.Typer) -> None:
    app.command()(migrate)


def migrate(data_dir: DataDir = None, nats: Nats = None) -> None:
    """Copy a data folder into a NATS cluster.

    Plants keep their history and seq, and tokens keep working. Stop the service that uses the folder first;
    the cluster's nodes may be running. The folder's contents stay as they are.
    """
    import asyncio

    from tieline_service.backend import require_nats
    from tieline_service.settings import Settings
    from tieline_service.store.sqlite import SqliteStore

    settings = Settings.load(data_dir=data_dir, nats=nats)
    if not settings.nats:
        raise StartupError("--nats: missing. Give the URL of the cluster's NATS, such as nats://HOST:4222.")
    if not any((settings.data_dir / name).is_file() for name in ("tieline.db", "tokens.db")):
        raise StartupError(f"{settings.data_dir} is not a Tieline data folder. Give one with --data-dir.")
    require_nats()

    from tieline_service.cluster.moving import move
    from tieline_service.cluster.opening import open_store

    async def main() -> None:
        source = SqliteStore(settings.data_dir)
        try:
            async with open_store(settings) as target:
                await move(source, target, typer.echo)
        finally:
            await source.close()

    asyncio.run(main())
