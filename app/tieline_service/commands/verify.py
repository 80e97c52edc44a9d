"""`tieline verify` and `tieline backup`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tieline_service.commands._service import DataDir, Nats
from tieline_service.errors import StartupError

if TYPE_CHECKING:
    from tieline_service.settings import Settings


def register(app: typer.Typer) -> None:
    app.command()(backup)
    app.command()(verify)


def backup(
    target: Annotated[Path, typer.Argument(metavar="TARGET", help="A new or empty folder for the copy.")],
    data_dir: DataDir = None,
) -> None:
    """Copy a data folder, and verify the copy.

    The service may be running. The copy is a data folder itself. The exit status is 1 if it is not whole.
    """
    from tieline_service.settings import Settings
    from tieline_service.store.copying import back_up
    from tieline_service.store.folder import Folder

    settings = Settings.load(data_dir=data_dir)
    if settings.nats and data_dir is None:
        raise StartupError(
            "TIELINE_NATS is set, and this command copies only a data folder. Back a cluster up with "
            "`nats account backup`, or name a folder with --data-dir."
        )
    _log_nothing()
    back_up(Folder(settings.data_dir), Folder(target))
    typer.echo(f"{settings.data_dir} is copied to {target}.")
    _verify_folder(target)
    _conclude()


def verify(
    folder: Annotated[
        Path | None, typer.Argument(metavar="[FOLDER]", help="A data folder or a backup, as with --data-dir.")
    ] = None,
    data_dir: DataDir = None,
    nats: Nats = None,
    repair: Annotated[
        bool,
        typer.Option(
            "--repair", help="Rebuild a stopped folder from what is whole; relist lost plants in NATS."
        ),
    ] = False,
) -> None:
    """Check all that a data folder or a cluster holds against its checksums.

    The service may be running. Each place of damage is listed, and the exit status is then 1.
    """
    import asyncio

    from tieline_service.settings import Settings
    from tieline_service.store import copying, damage
    from tieline_service.store.folder import Folder

    folder = folder or data_dir
    if folder and nats:
        raise StartupError("Give a folder or --nats, not both.")
    settings = Settings.load(data_dir=folder, nats=nats)
    _log_nothing()
    if settings.nats and not folder:
        asyncio.run(_verify_cluster(settings, repair))
    else:
        _verify_folder(settings.data_dir)
        if repair and damage.found:
            _list_damage()
            copying.repair(Folder(settings.data_dir), typer.echo)
            damage.found.clear()  # The repair has met the old damage again.
            _verify_folder(settings.data_dir)
    _conclude()


def _verify_folder(path: Path) -> None:
    import asyncio

    from tieline_service.store.folder import Folder
    from tieline_service.store.verify import verify_folder

    asyncio.run(verify_folder(Folder(path), typer.echo))


async def _verify_cluster(settings: "Settings", repair: bool) -> None:
    from tieline_service.backend import require_nats

    require_nats()

    from tieline_service.cluster.opening import open_store
    from tieline_service.store.verify import verify_log, verify_records

    async with open_store(settings) as store:
        await store.check_listings(repair)
        if repair and _list_damage():
            await store.check_listings(repair=False)
        await verify_records(store.service_records)
        await verify_log(store, typer.echo)


def _log_nothing() -> None:
    """What the service would log, these commands print at their end."""
    import logging

    logging.getLogger("tieline_service.store.damage").disabled = True


def _list_damage() -> int:
    """Prints what has been found, forgets it, and returns its count."""
    from tieline_service.store import damage

    count = len(damage.found)
    for message in damage.found:
        typer.echo(message)
    damage.found.clear()
    return count


def _conclude() -> None:
    count = _list_damage()
    typer.echo(f"Places of damage: {count}." if count else "No damage found.")
    raise typer.Exit(1 if count else 0)
