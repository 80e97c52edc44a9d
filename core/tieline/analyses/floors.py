"""The least amplitude that is worth an alarm, by the kind of signal or as the document says."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tieline.analyses.reading import Kind, Origin, Signal
from tieline.arrays import Array
from tieline.plant import Plant
from tieline.plant.sections import AlarmSettings
from tieline.units import find_unit

# Swings of power count against the plant's largest flow, but a few MW matter on any grid.
_POWER_SHARE = 0.005
_MOST_MW = 5.0
# About half of the swing in voltage at which lamps are seen to flicker.
_VOLTAGE_SHARE = 0.002
_CURRENT_SHARE = 0.005
# 5 mHz at 50 Hz: the error that IEC/IEEE 60255-118-1 allows a PMU.
_FREQUENCY_SHARE = 1e-4
_RADIANS = 0.01
_INPUT_SCALE_SHARE = 0.05


class Floor(NamedTuple):
    """In `unit`: the floor in force, and the one with no `alarms.floors`. None is off, or not known yet."""

    signal: str
    unit: str
    floor: float | None
    default: float | None


def floors_by_kind(signals: Sequence[Signal], levels: Array) -> Array:
    """For signals that lie around `levels`. Zero for one of no known kind."""
    units = np.array([known.size if (known := find_unit(signal.unit)) else 1.0 for signal in signals])
    kinds = np.array([signal.kind for signal in signals])
    sizes = np.abs(levels) * units
    is_power = (kinds == Kind.POWER) | (kinds == Kind.REACTIVE)
    is_current = kinds == Kind.CURRENT
    floors = np.zeros(len(signals))
    floors[is_power] = min(_POWER_SHARE * sizes[is_power].max(initial=0.0), _MOST_MW * 1e6)
    floors[is_current] = _CURRENT_SHARE * sizes[is_current].max(initial=0.0)
    floors += (kinds == Kind.VOLTAGE) * _VOLTAGE_SHARE * sizes
    floors += (kinds == Kind.FREQUENCY) * _FREQUENCY_SHARE * sizes
    floors += (kinds == Kind.ANGLE) * _RADIANS
    in_own_units: Array = floors / units
    return in_own_units


def alarm_floors(plant: Plant, signals: Sequence[Signal], levels: Array) -> Array:
    """Infinite for a signal that raises no alarm."""
    return np.array(_floors(plant, plant.alarms, signals, levels))


def list_floors(plant: Plant, signals: Sequence[Signal], levels: Array) -> list[Floor]:
    in_force = _floors(plant, plant.alarms, signals, levels)
    defaults = _floors(plant, plant.alarms.model_copy(update={"floors": {}}), signals, levels)
    return [
        Floor(signal.name, signal.unit, *(each if each < math.inf else None for each in floors))
        for signal, *floors in zip(signals, in_force, defaults, strict=True)
        if signal.raises_alarms
    ]


def _floors(plant: Plant, settings: AlarmSettings, signals: Sequence[Signal], levels: Array) -> list[float]:
    by_kind = floors_by_kind(signals, levels).tolist()
    return [_floor(plant, settings, *each) for each in zip(signals, by_kind, levels.tolist(), strict=True)]


def _floor(plant: Plant, settings: AlarmSettings, signal: Signal, by_kind: float, level: float) -> float:
    is_input = signal.origin is Origin.ESTIMATE and signal.columns[0] < len(plant.inputs)
    scale = plant.input_scale.item(signal.columns[0]) if is_input else 0.0
    if not signal.raises_alarms:
        return math.inf
    for key in (signal.name, signal.unit):
        if key in settings.floors:
            return settings.floors[key] or math.inf
    if settings.states("peak_amplitude"):
        return max(settings.peak_amplitude, 1e-12) * scale or math.inf
    # An input around zero may be a deviation, from a level that is not known.
    if by_kind and (abs(level) > scale or signal.kind is Kind.ANGLE):
        return by_kind
    return max(by_kind, _INPUT_SCALE_SHARE * scale) or math.inf
