"""`tieline token create|list|revoke`."""

import getpass
import os
import socket
import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, TypeVar

import typer

from tieline_service.commands._service import DataDir, Nats
from tieline_service.errors import Invalid, NotFound

if TYPE_CHECKING:
    from tieline_service.access.tokens import TokenStore

T = TypeVar("T")


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    group.command()(create)
    group.command("list")(list_tokens)
    group.command()(revoke)
    app.add_typer(group, name="token", help="Create, list and revoke access tokens.")


def create(
    role: Annotated[Literal["admin", "operator", "ingest", "read"], typer.Option(help="What it may do.")],
    name: Annotated[str, typer.Option(help="Who holds it. Acknowledgements and the audit show this.")] = "",
    plant: Annotated[
        list[str] | None,
        typer.Option("--plant", "--plants", help="Limit it to these plants; may be repeated."),
    ] = None,
    topic: Annotated[
        list[str] | None, typer.Option("--topic", "--topics", help="Limit a read token to these topics.")
    ] = None,
    data_dir: DataDir = None,
    nats: Nats = None,
) -> None:
    """Print a new token. From then on, the service needs a token for everything under /v1."""
    from tieline_service.access.tokens import Grant, issue
    from tieline_service.settings import Settings

    grant = Grant(role, _names(plant), _names(topic))
    grant.check()
    token, secret = issue(name, grant, _user())
    _with_tokens(data_dir, nats, lambda store: store.put_token(token))
    typer.echo(secret)
    settings = Settings.load(data_dir=data_dir, nats=nats)
    place = "the cluster" if settings.nats else settings.data_dir.absolute()
    typer.echo(f"Token {token.id} is kept in {place}, only as a hash: it cannot be shown again.", err=True)


def list_tokens(data_dir: DataDir = None, nats: Nats = None) -> None:
    """List the tokens that are in force."""
    rows = [("ID", "NAME", "ROLE", "PLANTS", "TOPICS", "CREATED")]
    for token in _with_tokens(data_dir, nats, lambda store: store.tokens()):
        if not token.revoked:
            limits = ",".join(token.grant.plants) or "all", ",".join(token.grant.topics) or "all"
            created = f"{datetime.fromtimestamp(token.created, UTC):%Y-%m-%dT%H:%MZ}"
            rows.append((token.id, repr(token.name)[1:-1] or "-", token.grant.role, *limits, created))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        typer.echo("  ".join(map(str.ljust, row, widths)).rstrip())


def revoke(
    token: Annotated[str, typer.Argument(help="Its id, its name, or the token itself.")],
    data_dir: DataDir = None,
    nats: Nats = None,
) -> None:
    """Revoke a token. A running service closes its sockets within a second or two."""
    from msgspec.structs import replace

    from tieline_service.access.tokens import digest_of

    async def revoke_in(store: "TokenStore") -> str:
        in_force = [each for each in await store.tokens() if not each.revoked]
        found = [
            each for each in in_force if token in (each.id, each.name) or digest_of(token) == each.digest
        ]
        if not found or not token:
            raise NotFound("No such token is in force. `tieline token list` shows those that are.")
        if len(found) > 1:
            raise Invalid(f"{len(found)} tokens are named {token!r}. Give an id from `tieline token list`.")
        await store.put_token(replace(found[0], revoked=True, revoked_by=_user(), revoked_at=time.time()))
        return found[0].id

    typer.echo(f"Token {_with_tokens(data_dir, nats, revoke_in)} is revoked.")


def _user() -> str:
    """Who runs this command, for the audit."""
    try:
        name = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        name = "unknown"
    return f"{name}@{socket.gethostname()}"


def _names(values: list[str] | None) -> tuple[str, ...]:
    return tuple(name.strip() for value in values or () for name in value.split(","))


def _with_tokens(data_dir: Path | None, nats: str | None, work: Callable[["TokenStore"], Awaitable[T]]) -> T:
    import asyncio

    from tieline_service.backend import open_tokens
    from tieline_service.settings import Settings

    async def main() -> T:
        async with open_tokens(Settings.load(data_dir=data_dir, nats=nats)) as store:
            return await work(store)

    return asyncio.run(main())
