"""`tieline bridge`: PMUs and SCADA servers into a plant."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from tieline.errors import TielineError

_ADDRESSES = (
    "c37118://HOST:4712/IDCODE, c37118+udp://HOST:4713/IDCODE, opc.tcp://HOST:4840, iec104://HOST:2404/CA"
)


def register(app: typer.Typer) -> None:
    app.command()(bridge)


def bridge(
    config: Annotated[
        str, typer.Argument(help=f"A TOML file. With --discover also an address: {_ADDRESSES}.")
    ],
    discover: Annotated[
        bool, typer.Option("--discover", help="List the source's tags and write a starter configuration.")
    ] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A new file for the starter; otherwise stdout.")
    ] = None,
    token: Annotated[str | None, typer.Option(envvar="TIELINE_TOKEN", help="The service's token.")] = None,
) -> None:
    """Carry values from C37.118, OPC UA and IEC 104 sources to a plant, until stopped."""
    from tieline_service.bridge.bridge import run_until_signal
    from tieline_service.bridge.config import load_config
    from tieline_service.logs import configure_logs
    from tieline_service.loop import run_with_datagrams

    if discover:
        configure_logs("warning", "text")
        _discover(config, output)
    elif output or "://" in config:
        raise TielineError("an address and --output go with --discover. To run, give a configuration file")
    else:
        configure_logs("info", "auto")
        run_with_datagrams(run_until_signal(load_config(Path(config)), token))


def _discover(target: str, output: Path | None) -> None:
    from tieline_service.bridge.config import load_config, source_at
    from tieline_service.bridge.discovery import discover, starter
    from tieline_service.commands._summary import aligned
    from tieline_service.commands._tables import whole_file
    from tieline_service.loop import run_with_datagrams

    if output and output.is_file():
        raise TielineError(f"{output} exists. Name a new file")
    sources = {"source": source_at(target)} if "://" in target else load_config(Path(target)).sources
    found = {name: run_with_datagrams(discover(source, sources)) for name, source in sources.items()}
    rows = [[tag.name, tag.unit, tag.label, f"{tag.value:.9g}"] for tags in found.values() for tag in tags]
    print(aligned([["Tag", "Unit", "Label", "Value"], *rows], text_columns=3), end="\n\n", file=sys.stderr)
    with whole_file(output) as stream:
        stream.write(starter(sources, found).encode(errors="replace"))
