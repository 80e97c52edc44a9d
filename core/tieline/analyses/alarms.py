"""The alarms that are up. The analyses say what they find, and this turns that into events."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from tieline.analyses.peaks import BANDS
from tieline.plant import Plant
from tieline.records import Event

AlarmKind = Literal["peak", "band", "damping"]
# Frequencies that differ by less than this share are one oscillation: eight cycles cannot part them.
NEAR = 0.1
# An oscillation has grown when its peak is this many times what was last told.
_GROWTH = 2.0


@dataclass(frozen=True)
class Alarm:
    """An oscillation that is going on, activity in a band, or a mode with too little damping.

    `amplitude` and `peak` are of the signal that `input` names, in `unit`. `since` is the time at which the
    alarm was raised, and `onset` that from which the oscillation is known to have been there.
    """

    kind: AlarmKind
    freq: float
    amplitude: float
    input: str
    band: int | None
    since: float
    id: str = ""
    level: Literal["warning", "alarm"] = "warning"
    peak: float = 0.0
    unit: str = ""
    onset: float | None = None
    confirmed: bool = True
    source: dict[str, Any] | None = field(default=None, hash=False)
    evidence: dict[str, Any] | None = field(default=None, hash=False)
    damping: float | None = None

    @property
    def code(self) -> str:
        return event_code(self.kind)

    def to_dict(self) -> dict[str, Any]:
        edges = None if self.band is None else [edge if edge < np.inf else None for edge in BANDS[self.band]]
        return asdict(self) | {"band": edges, "signal": self.input}

    def describe(self) -> str:
        if self.kind == "damping":
            return (
                f"The mode at {self.freq:.3g} Hz, seen best on {self.input}, with {self.damping:.1%} damping,"
            )
        what = "An oscillation at" if self.kind == "peak" else "Strong activity around"
        return f"{what} {self.freq:.3g} Hz on {self.input}, of amplitude {self.amount(self.amplitude)},"

    def amount(self, value: float) -> str:
        digits = f"{value:.0f}" if 1e3 <= value < 1e6 else f"{value:.3g}"
        return f"{digits} {self.unit}".rstrip()


class Finding(NamedTuple):
    """It keeps its alarm up, and if it `raises`, starts one. `key` is the same for as long as it lasts."""

    alarm: Alarm
    raises: bool
    key: float


class _Entry(NamedTuple):
    alarm: Alarm
    key: float
    told: Alarm


def event_code(kind: AlarmKind) -> str:
    """That of the event which raises an alarm of this kind."""
    return "low_damping" if kind == "damping" else "oscillation"


def is_near(one: float, other: float) -> bool:
    return abs(one - other) <= NEAR * max(one, other)


class Alarms:
    """One physical oscillation is one alarm, under one id, whichever analyses see it."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._entries: list[_Entry] = []
        self._resting: list[tuple[Alarm, float]] = []

    @property
    def active(self) -> tuple[Alarm, ...]:
        return tuple(entry.alarm for entry in self._entries)

    def keyed(self, kind: AlarmKind) -> dict[float, Alarm]:
        return {entry.key: entry.alarm for entry in self._entries if entry.alarm.kind == kind}

    def update(self, kind: AlarmKind, findings: Sequence[Finding], seq: int, t: float) -> list[Event]:
        """`findings` are all that there are of their kind: an alarm that has none clears."""
        if not (findings or self._entries):
            return []
        settings = self._plant.alarms
        self._resting = [(alarm, at) for alarm, at in self._resting if 0 <= t - at < settings.hold_off]
        found = {finding.key: finding for finding in findings if settings.enabled}
        told: list[tuple[str, Alarm, str]] = []
        for entry in [entry for entry in self._entries if entry.alarm.kind == kind]:
            if finding := found.pop(entry.key, None):
                told += self._continue(entry, finding)
            else:
                told += self._clear(entry, t)
        for finding in found.values():
            if finding.raises:
                told += self._raise(finding, seq, t)
        return [Event(seq, t, code, message, alarm.to_dict()) for code, alarm, message in told]

    def _raise(self, finding: Finding, seq: int, t: float) -> list[tuple[str, Alarm, str]]:
        alarm = finding.alarm
        if any(_holds_down(resting, alarm) for resting, _ in self._resting):
            return []
        if any(_explains(other, alarm) for other in self.active):
            return []
        if vaguer := next((entry for entry in self._entries if _explains(alarm, entry.alarm)), None):
            return self._continue(vaguer, finding)
        twins = sum(other.id.startswith(f"{seq}-") for other in self.active)
        alarm = replace(alarm, id=f"{seq}-{twins + 1}", since=t, peak=max(alarm.peak, alarm.amplitude))
        self._entries.append(_Entry(alarm, finding.key, alarm))
        verb = "is poorly damped." if alarm.kind == "damping" else "is sustained."
        return [(alarm.code, alarm, f"{alarm.describe()} {verb}{_whence(alarm)}")]

    def _continue(self, entry: _Entry, finding: Finding) -> list[tuple[str, Alarm, str]]:
        old = entry.alarm
        now = finding.alarm
        # A tracked oscillation keeps its own peak, as it may move to another signal.
        peak = now.peak or max(now.amplitude, old.peak if old.input == now.input else 0.0)
        alarm = replace(now, id=old.id, since=old.since, peak=peak)
        news = _news(entry.told, alarm)
        self._entries[self._entries.index(entry)] = _Entry(alarm, finding.key, alarm if news else entry.told)
        if not news:
            return []
        code, words = news
        return [(code, alarm, f"{alarm.describe()} {words}{_whence(alarm)}")]

    def _clear(self, entry: _Entry, t: float) -> list[tuple[str, Alarm, str]]:
        alarm = entry.alarm
        self._entries.remove(entry)
        self._resting.append((alarm, t))
        if alarm.kind == "damping":
            message = f"The mode at {alarm.freq:.3g} Hz no longer shows poor damping."
        else:
            what = "oscillation at" if alarm.kind == "peak" else "strong activity around"
            peak = alarm.amount(alarm.peak)
            message = f"The {what} {alarm.freq:.3g} Hz on {alarm.input} has ended. Its peak was {peak}."
        return [(f"{alarm.code}_cleared", alarm, message)]

    def save(self) -> dict[str, Any]:
        return {
            "entries": [[asdict(alarm), key, asdict(told)] for alarm, key, told in self._entries],
            "resting": [[asdict(alarm), at] for alarm, at in self._resting],
        }

    def load(self, saved: dict[str, Any]) -> None:
        self._entries = [_Entry(Alarm(**alarm), key, Alarm(**told)) for alarm, key, told in saved["entries"]]
        self._resting = [(Alarm(**alarm), at) for alarm, at in saved["resting"]]


def _news(told: Alarm, alarm: Alarm) -> tuple[str, str] | None:
    """The code and the words of an event, if the alarm has changed enough since it was last told."""
    code = alarm.code
    if code != told.code:
        return code, "is sustained."
    has_doubled = alarm.unit == told.unit and alarm.peak >= _GROWTH * told.peak and alarm.kind != "damping"
    if has_doubled or (told.level, alarm.level) == ("warning", "alarm"):
        words = "has lost more of its damping." if alarm.kind == "damping" else "has grown."
        return f"{code}_grew", words
    return None


def _whence(alarm: Alarm) -> str:
    return f" {alarm.source['message']}" if alarm.source else ""


def _explains(known: Alarm, alarm: Alarm) -> bool:
    """Whether `alarm` is only a vaguer view of the oscillation `known`: its mode, or a band that it fills."""
    if known.kind != "peak" or alarm.kind == "peak":
        return False
    multiple = max(1, round(alarm.freq / known.freq)) if alarm.kind == "band" else 1
    return is_near(alarm.freq, multiple * known.freq)


def _holds_down(cleared: Alarm, alarm: Alarm) -> bool:
    if cleared.kind != alarm.kind:
        return _explains(cleared, alarm)
    return cleared.band == alarm.band and (alarm.kind == "band" or is_near(cleared.freq, alarm.freq))
