"""Options shared by the commands that run the service, keep its tokens, or talk to it."""

from pathlib import Path
from typing import Annotated

import typer

DEFAULT_URL = "http://127.0.0.1:8000"

DataDir = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Where plants, frames and tokens are kept. [default: tieline-data]"),
]
Nats = Annotated[
    str | None, typer.Option(metavar="URL", help="Keep them in this NATS JetStream cluster instead.")
]
Token = Annotated[
    str | None,
    typer.Option(envvar="TIELINE_TOKEN", help="The token, if the service needs one.", show_envvar=True),
]
CaFile = Annotated[
    Path | None, typer.Option(envvar="TIELINE_CA_FILE", help="Trust the certificates in this PEM file.")
]
