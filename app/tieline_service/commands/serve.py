"""`tieline serve`."""

from pathlib import Path
from typing import Annotated

import typer

from tieline_service.commands._service import DataDir, Nats


def register(app: typer.Typer) -> None:
    app.command()(serve)


def serve(
    host: Annotated[str | None, typer.Option(help="The address to listen on. [default: 127.0.0.1]")] = None,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="0 takes a free one. [default: 8000]")
    ] = None,
    data_dir: DataDir = None,
    nats: Nats = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="Serve the network without tokens.")] = False,
    fsync: Annotated[bool, typer.Option("--fsync", help="Make every ack survive a power loss.")] = False,
    tls_cert: Annotated[Path | None, typer.Option(help="Serve TLS with this PEM certificate.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="The certificate's key.")] = None,
    log_level: Annotated[
        str | None, typer.Option(help="debug, info, warning or error. [default: info]")
    ] = None,
) -> None:
    """Run the service.

    Each option is also a variable, such as TIELINE_DATA_DIR. Limits and retention are variables only.
    """
    from tieline_service import server
    from tieline_service.logs import configure_logs
    from tieline_service.settings import Settings

    settings = Settings.load(
        host=host,
        port=port,
        data_dir=data_dir,
        nats=nats,
        insecure=insecure or None,
        fsync=fsync or None,
        tls_cert=tls_cert,
        tls_key=tls_key,
        log_level=log_level,
    )
    configure_logs(settings.log_level, settings.log_format)
    server.serve(settings)
