"""`tieline model`: a plant document from a grid case, or a static one from a recording."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from tieline.errors import TielineError
from tieline_service.commands._reading import ReadOptions, print_warning, with_reading_flags

# Frames per second, for a listing that is asked for with no rate.
_USUAL_RATE = 50.0


def register(app: typer.Typer) -> None:
    app.command()(model)


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


@with_reading_flags
def model(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="CASE|RECORDING...",
            help="PSS/E raw or rawx, ANDES xlsx or json, or andes:kundur/kundur_full.xlsx; or a recording.",
        ),
    ],
    known_buses: Annotated[str | None, _option("BUSES", "The known part, as in 1,2,5-7.")] = None,
    area: Annotated[list[str] | None, _option("AREAS", "The known part by area, as in 1 or 1,3.")] = None,
    zone: Annotated[list[str] | None, _option("ZONES", "The same by zone; with --area, within it.")] = None,
    show: Annotated[
        bool,
        typer.Option("--list", help="Show areas, zones and stations; for a cut, its boundary and sensors."),
    ] = False,
    sensors: Annotated[str | None, _option("NAMES", "What is measured, as in B6_Vm,B6_Va,G*_Pe.")] = None,
    rate: Annotated[float | None, _option("FPS", "Frames per second.")] = None,
    output: Annotated[
        Path | None, _option("PLANT", "The file to write. [default: standard output]", "--output", "-o")
    ] = None,
    dyr: Annotated[
        Path | None, _option("FILE", "PSS/E dynamics. [default: the .dyr named like the case]")
    ] = None,
    boundary: Annotated[
        list[str] | None,
        _option("BUS:MW:MVAR", "Power entering a bus from a far side that the case lacks; may be repeated."),
    ] = None,
    candidates: Annotated[
        str | None,
        _option("NAMES", "Sensors that design may advise, or 'none'. [default: buses and generators]"),
    ] = None,
    reference: Annotated[
        str | None, _option("MACHINE", "Whose rotor the inputs turn with. [default: the first]")
    ] = None,
    loads: Annotated[
        str | None,
        _option("MODEL", "impedance, current, power, or impedance=0.6,power=0.4. [default: impedance]"),
    ] = None,
    noise: Annotated[
        str | None, _option("LEVELS", "Standard deviations by kind or sensor, as in Vm=1e-3,G1_Pe=0.01.")
    ] = None,
    process_noise: Annotated[
        float | None, _option("STD", "Of each state, per frame. [default: 1e-5]")
    ] = None,
    input_scale: Annotated[
        float | None, _option("PU", "Typical change of a boundary current. [default: 2.5% of the largest]")
    ] = None,
    skip_unsupported: Annotated[
        bool, typer.Option("--skip-unsupported", help="Leave out dyr records whose model is unknown.")
    ] = False,
    inject_unsupported: Annotated[
        bool,
        typer.Option("--inject-unsupported", help="Estimate a unit with such a record as an unknown input."),
    ] = False,
    models: Annotated[
        list[Path] | None, _option("FILE", "Dynamic models of your own, as equations; may be repeated.")
    ] = None,
    linear: Annotated[
        bool, typer.Option("--linear", help="Write only the linear model around the case's power flow.")
    ] = False,
    uncertainty: Annotated[
        str | None,
        _option("LEVELS", "Of set points, loads, data and sensors, as in Pset=0.1,gain=0.006; or 'none'."),
    ] = None,
    drift: Annotated[
        str | None, _option("LEVELS", "Usual change in one second, as in Pset=0.002,load=0.01; or 'none'.")
    ] = None,
    *,
    reading: ReadOptions,
) -> None:
    """Make a plant from a grid case and a cut, or a static plant from a recording.

    An ANDES case needs ANDES (GPL): pip install 'tieline[grid]'. The flags from --map on are for recordings.
    """
    from tieline.grid import grid_plant, looks_like_case
    from tieline.grid.request import Request, parse_flags, split_names
    from tieline.grid.survey import survey
    from tieline.recordings import open_recording, static_plant
    from tieline_service.commands._tables import refuse_overwriting

    case = paths[0]
    refuse_overwriting([output], [*paths, dyr, *(models or ()), reading.map])
    settings = parse_flags(
        known_buses=known_buses,
        areas=area or None,
        zones=zone or None,
        dyr=dyr,
        boundary=boundary,
        candidates=candidates,
        reference=reference,
        loads=loads,
        noise=noise,
        process_noise=process_noise,
        input_scale=input_scale,
        skip_unsupported=skip_unsupported or None,
        inject_unsupported=inject_unsupported or None,
        models=models or None,
        uncertainty=uncertainty,
        drift=drift,
    )
    names = split_names(sensors or "")
    if known_buses is not None or area or zone or boundary or show:
        if len(paths) > 1:
            raise TielineError("A grid case is one file: give its dynamics with --dyr.")
        if show:
            for line in survey(
                Request(case, names, rate or _USUAL_RATE, linear=linear, **settings), print_warning
            ):
                print(line)
            return
        if rate is None:
            raise TielineError("The plant needs the sensors' frame rate: give it, as in --rate 50.")
        document = grid_plant(Request(case, names, rate, linear=linear, **settings), print_warning)
    elif settings or looks_like_case(case):
        raise TielineError(
            "A grid case needs a cut: name the buses that you know with --known-buses, --area or --zone "
            "(--list shows them), or, if the case holds only those, give the flows from outside "
            "with --boundary."
        )
    else:
        document = static_plant(open_recording(paths, reading, print_warning), names or None, rate)
    _write(document, output)


def _write(document: dict[str, Any], output: Path | None) -> None:
    from tieline import Plant
    from tieline.plant.equations import MOST_VARIABLES
    from tieline_service.commands._tables import whole_file
    from tieline_service.settings import Settings

    # Loading a plant checks it, but for the largest takes as long as building it, or refuses its size.
    states = len(document.get("states", ()))
    if states > (limit := Settings.model_fields["max_states"].default):
        print_warning(
            f"The plant has {states} states. The service takes {limit} unless TIELINE_MAX_STATES is raised, "
            f"and no plant may have over {MOST_VARIABLES} variables: choose a smaller part if it is refused."
        )
    else:
        Plant.from_dict(document)
    with whole_file(output) as stream:
        stream.write(_as_json(document).encode() + b"\n")
    if output and str(output) != "-":
        sizes = ", ".join(f"{len(document.get(key, ()))} {key}" for key in ("states", "inputs", "outputs"))
        print(f"{document.get('description', '')}\nWrote {output}: {sizes}.".lstrip(), file=sys.stderr)


def _as_json(value: Any, indent: str = "") -> str:
    """A key or a matrix row to a line, so that people can edit the settings."""
    import json

    from tieline_service.wire.records import dumps

    inner = indent + "  "
    if isinstance(value, dict) and any(isinstance(item, list | dict) for item in value.values()):
        lines = [f"{inner}{json.dumps(key)}: {_as_json(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list):
        # A large area has millions of numbers, on which the standard library spends seconds.
        rows = (dumps(row).decode().replace(",", ", ") for row in value)
        return "[\n" + ",\n".join(inner + row for row in rows) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)
