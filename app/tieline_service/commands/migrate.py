"""`tieline migrate`."""

import typer

from tieline_service.commands._service import DataDir, Nats
from tieline_service.errors import StartupError


def register(app: typer.Typer) -> None:
    app.command()(migrate)


def migrate(data_dir: DataDir = None, nats: Nats = None) -> None:
    """Copy a data folder into a NATS cluster.

    Plants keep their history, trends, alarms and seq, and tokens keep working. Stop the service that uses the
    folder first. The folder keeps its contents, and is brought to this release's format.
    """
    import asyncio

    from tieline_service.backend import require_nats
    from tieline_service.settings import Settings
    from tieline_service.store.folder import Folder
    from tieline_service.store.sqlite import SqliteStore

    settings = Settings.load(data_dir=data_dir, nats=nats)
    if not settings.nats:
        raise StartupError("--nats: missing. Give the URL of the cluster's NATS, such as nats://HOST:4222.")
    Folder(settings.data_dir).names()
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
