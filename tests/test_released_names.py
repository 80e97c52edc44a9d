"""Whatever a release made public is still there: names and arguments, flags, settings and routes.

At a release, add its list with `python tests/test_released_names.py > tests/released/VERSION.txt`.
"""

import inspect
from pathlib import Path

import numpy as np
import pytest
from typer.main import get_command

import tieline
from tieline_service import client
from tieline_service.api import sockets
from tieline_service.api.app import create_app
from tieline_service.api.context import Service
from tieline_service.cli import build_app
from tieline_service.metrics import Metrics
from tieline_service.settings import Settings

PLANT = {"A": [[0.9]], "G": [[1]], "C": [[1]], "Q": 1e-4, "R": 0.01, "spectrum": {"segment": 64}}
INTERNAL = {"internals", "latest_powers"}


def arguments(name, function):
    """Each by position and name, with its default; and which are required, as no more may become so."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    named = [each for each in named if each.name != "self"]
    yield f"{name} requires ({', '.join(each.name for each in named if each.default is each.empty)})"
    for position, each in enumerate(named):
        place = "keyword" if each.kind is each.KEYWORD_ONLY else position
        is_plain = isinstance(each.default, int | float | str | tuple | None)
        yield f"{name} takes {place} {each.name}" + (f"={each.default!r}" if is_plain else "")


def members(name, thing):
    inherited = {*dir(Exception), *dir(int), *dir(tuple)}
    for member in sorted(set(dir(thing)) - inherited - INTERNAL):
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isroutine(value := getattr(thing, member, None)):
                yield from arguments(f"{name}.{member}", value)


def python_names():
    for module in (tieline, client):
        for name in module.__all__:
            thing = getattr(module, name)
            yield f"{module.__name__}.{name}"
            # Nobody calls these classes: a plant and a design are made by their class methods.
            if name not in ("Plant", "Design", "Flag") and not name.endswith("Error"):
                yield from arguments(name, thing)
            if isinstance(thing, type):
                yield from members(name, thing)


def returned_names():
    """Of the objects that the library gives back, which have no public class."""
    plant = tieline.Plant.from_dict(PLANT)
    tracker = tieline.Tracker(plant)
    update = tracker.process(np.arange(64.0), np.zeros((64, 1)))
    returned = {"plant": plant, "tracker": tracker, "design": tracker.design, "update": update}
    returned |= {"live": update.live, "settled": update.settled, "spectrum": update.spectra[0]}
    returned["estimate"] = tieline.Estimator(tracker.design).step(np.zeros(1))
    for name, thing in returned.items():
        yield from members(name, thing)
    yield from (f"report has {key}" for key in tracker.design.to_dict())


def flags(name, command):
    yield name
    for parameter in command.params:
        spellings = (*parameter.opts, *parameter.secondary_opts)
        yield from (f"{name} {flag}" for flag in spellings if flag.startswith("-"))
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {word}", subcommand)


def routes():
    app = create_app(Service(Settings(), None, None, Metrics(), None))
    for path, methods in app.openapi()["paths"].items():
        for method, operation in methods.items():
            yield f"{method.upper()} {path}"
            yield from (f"{method.upper()} {path} {each['name']}" for each in operation.get("parameters", ()))
    yield from (f"socket {route.path}" for route in sockets.router.routes)
    for name, options in (("ingest", sockets.IngestOptions), ("stream", sockets.StreamOptions)):
        yield from (f"socket {name} {option}" for option in options.model_fields)


def public_names():
    settings = (f"TIELINE_{name.upper()}" for name in Settings.model_fields)
    return {
        *python_names(),
        *returned_names(),
        *flags("tieline", get_command(build_app())),
        *settings,
        *routes(),
    }


@pytest.mark.parametrize("release", ["0.1.0"])
def test_every_released_name_flag_setting_and_route_is_kept(release):
    released = (Path(__file__).with_name("released") / f"{release}.txt").read_text().splitlines()
    assert len(released) > 100 and sorted(set(released) - public_names()) == []


if __name__ == "__main__":
    print("\n".join(sorted(public_names())))
