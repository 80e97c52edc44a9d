"""Help in choosing a cut and its sensors: what `tieline model --list` prints."""

import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from tieline.design.structure import analyse
from tieline.errors import PlantError
from tieline.grid.assembly import Part
from tieline.grid.builder import case_plant
from tieline.grid.case import Case
from tieline.grid.cut import Cut, cut_case
from tieline.grid.network import Network, Tie, Unit
from tieline.grid.reading import read_case, read_outline
from tieline.grid.request import Request, Warn, listing, positive
from tieline.grid.sensors import Catalogue
from tieline.plant import Plant

_WIDTH = 110
# Beyond this many states the check of a sensor set takes minutes. It is also the service's default limit.
_CHECKED_STATES = 500


def survey(request: Request, warn: Warn) -> Iterator[str]:
    """Lines of text on the whole case, or on its known part if the request has one. Raises GridModelError."""
    if request.known_buses is None and not (request.areas or request.zones or request.boundary):
        return _whole_case(request, *read_outline(request, warn))
    return _known_part(request, read_case(request, warn), warn)


def _table(title: str, rows: Iterable[Sequence[object]]) -> Iterator[str]:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    yield ""
    yield title
    for row in cells:
        yield "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def _names(title: str, names: Iterable[str]) -> Iterator[str]:
    yield ""
    yield title
    yield from textwrap.wrap(" ".join(names), _WIDTH, initial_indent="  ", subsequent_indent="  ")


def _whole_case(request: Request, network: Network, kinds: Mapping[str, list[str]]) -> Iterator[str]:
    yield (
        f"{request.case.name}: {len(network.buses)} buses and {len(network.units)} units in service, "
        f"on {network.mva:g} MVA at {network.frequency:g} Hz."
    )
    for group in ("area", "zone"):
        if rows := list(_groups(network, group)):
            header = (group, "name", "buses", "boundary buses", "units", "MW")
            yield from _table(f"{group.capitalize()}s (--{group})", [header, *rows])
    yield from _units("Power stations (--known-buses)", network, network.units, kinds)
    yield ""
    yield "Add --area, --zone or --known-buses to see that part's boundary and sensors."


def _groups(network: Network, group: str) -> Iterator[tuple[object, ...]]:
    labels = {name: getattr(bus, group) for name, bus in network.buses.items()}
    # A star point has no label, and lies between all of its windings' buses.
    reaches = defaultdict(set)
    closed = [branch.buses for branch in network.branches if branch.in_service]
    for near, far in (*closed, *(ends[::-1] for ends in closed)):
        reaches[near].add(labels[far])
    for near, far in closed:
        if labels[far] is None:
            reaches[near] |= reaches[far]
    members = defaultdict(set)
    for bus, label in labels.items():
        members[label].add(bus)
    for label in sorted(members.keys() - {None}, key=lambda label: (len(label), label)):
        buses = members[label]
        boundary = sum(bool(reaches[bus] - {label, None}) for bus in buses)
        outputs = [unit.power.real * network.mva for unit in network.units if unit.bus in buses]
        name = network.group_names.get((group, label), "")
        yield label, name, len(buses), boundary, len(outputs), f"{sum(outputs):z.0f}"


def _units(
    title: str, network: Network, units: Iterable[Unit], kinds: Mapping[str, list[str]]
) -> Iterator[str]:
    rows: list[Sequence[object]] = [("bus", "name", "area", "zone", "unit", "MW", "MVA", "models")]
    for unit in units:
        bus = network.buses[unit.site]
        sizes = (f"{unit.power.real * network.mva:z.0f}", f"{unit.mva:.0f}")
        models = " ".join(kinds.get(unit.name, ())) or "none"
        rows.append((unit.site, bus.name, bus.area or "", bus.zone or "", unit.name, *sizes, models))
    return _table(title, rows)


def _known_part(request: Request, case: Case, warn: Warn) -> Iterator[str]:
    cut = cut_case(case, request.reference)
    yield (
        f"{request.case.name}: the known part has {len(cut.buses)} buses, {len(cut.units)} units "
        f"and {2 * len(cut.ties)} unknown inputs."
    )
    header = ("bus", "name", "kV", "MW in", "Mvar in", "from")
    yield from _table("Boundary buses", [header, *(_boundary(cut, bus) for bus in cut.ties)])
    kinds = defaultdict(list)
    for model in cut.models:
        kinds[model.unit or ""].append(model.kind)
    yield from _units("Units", cut.network, cut.units, kinds)
    catalogue = Catalogue(Part(cut, 1 / positive("--rate", request.rate), warn))
    yield from _names("Sensors", catalogue.sensor_names())
    yield from _names("Known inputs, which --sensors takes too", catalogue.input_names())
    yield ""
    yield from _suggestion(request, case, cut)


def _boundary(cut: Cut, name: str) -> tuple[object, ...]:
    def origin(tie: Tie) -> str:
        return f"bus {tie.far}" if tie.far else tie.source or "a device or a given flow"

    bus = cut.network.buses[name]
    inflow = sum(tie.power for tie in cut.ties[name]) * cut.network.mva
    origins = listing(dict.fromkeys(map(origin, cut.ties[name])))
    return name, bus.name, f"{bus.kv:g}", f"{inflow.real:z.1f}", f"{inflow.imag:z.1f}", origins


def _suggestion(request: Request, case: Case, cut: Cut) -> Iterator[str]:
    """A PMU at each boundary bus gives the inputs outright, and each unit's output tells units apart."""
    modelled = {model.unit for model in cut.models}
    sensors = [f"B{bus}_{kind}" for bus in cut.ties for kind in ("Vm", "Va", "P", "Q")]
    sensors += [f"{unit.name}_{kind}" for unit in cut.units if unit.name in modelled for kind in ("Pe", "Qe")]
    trial = replace(request, sensors=sensors, candidates=[], noise={}, uncertainty={}, drift={})
    if sum(len(model.states) for model in cut.models) > 2 * _CHECKED_STATES:
        verdict = "The part is too large for a quick check of it."
    else:
        verdict = _verdict(case, trial)
    yield "This set has the voltage and the ties' flow at each boundary bus, and each unit's output."
    yield verdict
    yield f"  --sensors {','.join(sensors)}"
    yield "tieline design says which of them you can spare."


def _verdict(case: Case, request: Request) -> str:
    plant = Plant.from_dict(case_plant(case, request, warn=lambda _: None))
    size = f"the plant's {len(plant.states)} states"
    if len(plant.states) > _CHECKED_STATES:
        return f"It is not checked, as {size} are more than the service takes by default."
    try:
        analyse(plant.linearised())
    except PlantError:
        return f"Even so, not all of {size} can be estimated: tieline design says why."
    return f"An estimator exists for {size}."
