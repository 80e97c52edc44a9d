"""`tieline design`: the design report and sensor advice, without a service."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tieline.errors import PlantError

if TYPE_CHECKING:
    from tieline import Design, Plant

# Advice takes a dozen designs. Beyond this many states and inputs, that is too long to wait unasked.
_ADVICE_SIZE = 150


def register(app: typer.Typer) -> None:
    app.command()(design)


def design(
    plant: Annotated[Path, typer.Argument(help="Plant document: .json, .mat or .npz.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
    advice: Annotated[
        bool | None,
        typer.Option(
            "--advice/--no-advice",
            help=f"Which sensors to add, and not to lose. [default: up to {_ADVICE_SIZE} states and inputs]",
            show_default=False,
        ),
    ] = None,
) -> None:
    """Report a plant's zeros, method and accuracy, and advise on its sensors."""
    import json

    from tieline import Plant
    from tieline.advice import advise
    from tieline_service.design_report import print_advice, print_report

    loaded = Plant.load(plant)
    wanted = sum(loaded.G.shape) <= _ADVICE_SIZE if advice is None else advice
    result = _design_or_remedy(loaded, wanted)
    if as_json:
        report = {**result.to_dict(), "advice": advise(result).to_dict() if wanted else None}
        typer.echo(json.dumps(report, allow_nan=False))
        return
    print_report(result)
    if wanted:
        print_advice(advise(result), result)
    elif advice is None:
        typer.echo("\nSensor advice takes a while on a plant of this size: ask for it with --advice.")


def _design_or_remedy(plant: "Plant", advice_wanted: bool) -> "Design":
    """If the plant has no estimator, the error also names candidates that would give it one."""
    from tieline import Design
    from tieline.advice import advise

    try:
        return Design.of(plant)
    except PlantError as error:
        if not (advice_wanted and plant.candidates):
            raise
        advice = advise(plant)
        for changes in (advice.add_one, advice.add_two):
            if cures := [" with ".join(change.outputs) for change in changes if change.design is not None]:
                remedy = PlantError.at(
                    "candidates", f"adding {' or '.join(cures)} would give it an estimator."
                )
                raise PlantError([*error.problems, *remedy.problems]) from None
        raise
