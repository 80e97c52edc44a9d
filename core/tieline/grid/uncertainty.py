"""What a real grid does not take from its case file: set points, loads, model data, and sensors' errors."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from tieline.grid.assembly import Part
from tieline.grid.known_inputs import KnownInput
from tieline.grid.request import GridModelError, Request, listing, short
from tieline.grid.sensors import ANGLES, Sensor

# The standard deviation of each kind at the start, as a share of its base. Other machine data have none.
UNCERTAINTY = {
    "Pset": 0.05,
    "Qset": 0.05,
    "Vset": 0.01,
    "Efd": 0.05,
    "load": 0.1,
    "reactive": 0.01,
    "line": 0.012,
    # A conductor's resistance changes by 0.4% for each kelvin.
    "resistance": 0.05,
    "M": 0.03,
    "xd1": 0.03,
    "Td10": 0.03,
    # Instrument transformers of class 0.3 are up to 0.3% and 4 mrad off, any error being equally likely.
    "gain": 1.8e-3,
    "angle": 2.3e-3,
    "scada": 0.01,
}
# The usual RMS change in one second, as a share of the same base.
DRIFT = {"Pset": 7e-4, "Qset": 7e-4, "Vset": 7e-5, "Efd": 7e-4, "load": 3.5e-3, "reactive": 7e-5}
# Of its rating. The set point of an idle unit is as uncertain as that of one loaded so far.
_LIGHT_LOAD = 0.1
_IN_SECONDS = ("M", "T")


class Datum(NamedTuple):
    """A constant of the equations that may be uncertain, in shares of `base`."""

    name: str
    kind: str
    base: float = 1.0
    unit: str = "pu"


class _Levels:
    """One flag's settings: by name, else by kind, else for all, else the default."""

    def __init__(self, flag: str, given: Mapping[str, float], defaults: Mapping[str, float]) -> None:
        self._flag = flag
        self._given = given
        self._levels = {label.lower(): level for label, level in given.items()}
        self._defaults = defaults
        self._labels = {"all", *map(str.lower, defaults)}

    def of(self, name: str, kind: str) -> float:
        labels = [name.lower(), kind.lower(), "all"]
        self._labels.update(labels)
        return next(
            (self._levels[label] for label in labels if label in self._levels), self._defaults.get(kind, 0.0)
        )

    def check(self) -> None:
        """After all use, when every name that could be meant is known."""
        for label, level in self._given.items():
            if label.lower() not in self._labels:
                raise GridModelError(
                    f"{self._flag} names {label}, which this plant does not have: choose from "
                    f"{listing(self._defaults, 20)}, or give a parameter's full name."
                )
            if not 0 <= level < math.inf:
                raise GridModelError(f"{self._flag} {label} is {level:g}: give zero or a number above it.")


def add_uncertainty(
    part: Part,
    request: Request,
    sensors: Sequence[Sensor],
    inputs: Sequence[KnownInput],
    metered: Collection[str],
) -> dict[str, dict[str, Any]]:
    """Make parameters of what is uncertain and not measured, and return the document's `channels`.

    `metered` holds the boundary buses whose ties have a sensor.
    """
    stds = _Levels("--uncertainty", request.uncertainty, UNCERTAINTY)
    drifts = _Levels("--drift", request.drift, DRIFT)
    equations = part.equations
    measured = {entry.replaces for entry in inputs}
    for datum in (*_set_points(part), *_loads(part, metered), *_model_data(part)):
        spread = {"std": stds.of(datum.name, datum.kind), "drift": drifts.of(datum.name, datum.kind)}
        if datum.name not in measured and datum.base and any(spread.values()):
            equations.release(datum.name, part.values[datum.name])
            equations.parameters[datum.name] = {
                key: short(level * datum.base) for key, level in spread.items() if level
            }
            equations.units[datum.name] = datum.unit
    breakers = [end.name for end in part.circuits if end.name] + [unit.name for unit in part.cut.units]
    for status in (f"{breaker}_status" for breaker in breakers):
        if status not in measured:
            equations.release(status, part.values[status])
            equations.parameters[status] = {"switch": True}

    errors = {sensor.name: _sensor_errors(sensor, stds) for sensor in sensors}
    errors |= {
        entry.name: {"gain_std": stds.of(entry.name, "scada")} for entry in inputs if not entry.is_status
    }
    stds.check()
    drifts.check()
    channels = {name: {key: short(std) for key, std in own.items() if std} for name, own in errors.items()}
    statuses = {entry.name: {"range": [0, 1]} for entry in inputs if entry.is_status}
    return {**{name: channel for name, channel in channels.items() if channel}, **statuses}


def _set_points(part: Part) -> Iterator[Datum]:
    units = {unit.name: unit for unit in part.cut.units}
    for (owner, kind), name in part.set_points.items():
        least = _LIGHT_LOAD * units[owner].mva / part.cut.network.mva
        power = units[owner].power
        bases = {"Pset": max(abs(power.real), least), "Qset": max(abs(power), least), "Vset": 1.0}
        yield Datum(name, kind, bases.get(kind, abs(part.values[name])))


def _loads(part: Part, metered: Collection[str]) -> Iterator[Datum]:
    """At a boundary bus, only a sensor on the ties can tell a change of load from a change of their flow."""
    for bus in part.demands:
        if bus not in part.cut.ties or bus in metered:
            yield Datum(f"B{bus}_load_size", "load")
            yield Datum(f"B{bus}_load_reactive", "reactive")


def _model_data(part: Part) -> Iterator[Datum]:
    for model in part.cut.models:
        for own in model.data:
            unit = "s" if own.startswith(_IN_SECONDS) else "pu"
            yield Datum(f"{model.name}_{own}", own, abs(model.parameters[own]), unit)
    for name in dict.fromkeys(end.name for end in part.circuits if end.name):
        yield Datum(f"{name}_admittance", "line")
        if f"{name}_resistance" in part.values:
            yield Datum(f"{name}_resistance", "resistance")


def _sensor_errors(sensor: Sensor, stds: _Levels) -> dict[str, float]:
    if sensor.kind in ANGLES:
        return {"offset_std": stds.of(sensor.name, "angle")}
    if sensor.kind == "omega":
        return {}
    gain = stds.of(sensor.name, "gain")
    if sensor.quadrature is None:
        return {"gain_std": gain}
    # A power passes through a voltage and a current transformer: dP = P d(gain) - Q d(angle).
    angle = stds.of(sensor.name, "angle")
    return {"gain_std": math.sqrt(2) * gain, "offset_std": math.sqrt(2) * angle * sensor.quadrature}
