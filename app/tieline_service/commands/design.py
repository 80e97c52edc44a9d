"""`tieline design`: the design report, without a service."""

from pathlib import Path
from typing import Annotated

import typer


def register(app: typer.Typer) -> None:
    @app.command()
    def design(
        plant: Annotated[Path, typer.Argument(help="Plant document: .json, .mat or .npz.")],
        as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
    ) -> None:
        """Report a plant's zeros, method and accuracy."""
        import json

        from tieline import Design, Plant
        from tieline_service.design_report import print_report

        result = Design.of(Plant.load(plant))
        if as_json:
            typer.echo(json.dumps(result.to_dict(), allow_nan=False))
        else:
            print_report(result)
