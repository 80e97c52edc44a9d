"""`tieline export`: a plant's stored frames as a recording."""

from pathlib import Path
from typing import Annotated

import typer

from tieline_service.commands._service import DEFAULT_URL, CaFile, Token


def register(app: typer.Typer) -> None:
    app.command()(export)


def export(
    plant_id: Annotated[str, typer.Argument(metavar="ID", help="The plant's id in the service.")],
    start: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="TIME", help="Seconds, or ISO 8601 with a zone. [default: the oldest]"
        ),
    ] = None,
    stop: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help="The first time left out. [default: now]")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The CSV file; otherwise stdout.")
    ] = None,
    plant: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the plant's present document, as JSON.")
    ] = None,
    url: Annotated[str, typer.Option(envvar="TIELINE_URL", help="The service.")] = DEFAULT_URL,
    token: Token = None,
    ca_file: CaFile = None,
) -> None:
    """Write a plant's frames for a span of time as a recording, for `estimate` and `analyse`."""
    from tieline_service.client import Client
    from tieline_service.commands._frames import frame_pages, write_document, write_recordings
    from tieline_service.commands._tables import refuse_overwriting

    refuse_overwriting([output, plant], [])
    with Client(url, token, ca_file) as client:
        description = client.plant(plant_id)
        if plant:
            write_document(description, plant)
        pages = frame_pages(client, plant_id, start, stop)
        for line in write_recordings(pages, description["names"], output):
            typer.echo(line, err=True)
