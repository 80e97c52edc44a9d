"""Finds sustained oscillations in the watched signals, and follows each until it ends."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tieline.analyses import tones
from tieline.analyses.activity import Activity
from tieline.analyses.alarms import Alarm, Alarms, Finding, is_near
from tieline.analyses.floors import Floor, alarm_floors, list_floors
from tieline.analyses.octaves import LOWEST, SHORTEST_SECONDS, Octaves, bridged
from tieline.analyses.reading import SignalReader, estimates_of, load_fields, save_fields
from tieline.analyses.search import Candidate, Search
from tieline.analyses.sources import SourceFinder
from tieline.analyses.tracks import Gauge, Track, Window
from tieline.analyses.watched import Watched
from tieline.design.design import Design
from tieline.records import TIME, Event, Live

_CHECK_SECONDS = 1.0
_FLOOR_SECONDS = 60.0
_LOWEST_HZ = 0.02
# Samples kept in each octave: 32 to 64 cycles.
_LENGTH = 256
_MOST_LENGTH = 1024
_MOST_OCTAVES = 18
_MOST_TRACKS = 8
_MOST_TRIED = 4
# Cycles between two measurements of a track.
_FOLLOW_CYCLES = 1.5
# An oscillation under this share of another in the same signal is a by-product of that one.
_MINOR = 0.2
# How far a harmonic may be from its multiple, as shares of its own frequency and of the fundamental's.
_HARMONIC_TOLERANCE = (0.03, 0.15)
# A fundamental that is still too young for an alarm explains this share of its signal's variance.
_DOMINANT = 0.7
# It is this many times the ambient amplitude, if that is known from so many samples.
_NEW = 3.0
_LEAST_PAST = 32


@dataclass(eq=False)
class Oscillations:
    """All that are going on at frame `seq`."""

    topic: ClassVar[str] = "oscillations"
    seq: int
    t: float
    findings: tuple[Finding, ...]

    def to_dict(self, full: bool = False) -> dict[str, Any]:
        found = [finding.alarm.to_dict() for finding in self.findings]
        return {"seq": self.seq, "t": self.t, "oscillations": found}


class OscillationAnalysis:
    """See `Analysis`. It gives results only while something oscillates, and one as that ends."""

    topic = Oscillations.topic

    def __init__(self, design: Design, alarms: Alarms) -> None:
        plant = design.plant
        rate = 1 / plant.dt
        self._design = design
        self._settings = plant.alarms
        self._alarms = alarms
        self.watched = Watched(plant)
        lowest = min(_LOWEST_HZ, 2 * rate / plant.spectrum.segment)
        count = min(1 + max(0, math.ceil(math.log2(LOWEST * rate / lowest))), _MOST_OCTAVES)
        length = min(max(_LENGTH, math.ceil(SHORTEST_SECONDS * rate)), _MOST_LENGTH)
        self._octaves = Octaves(SignalReader(design, self.watched.signals), rate, count, length)
        self.activity = Activity(self._octaves, min(max(1, round(_CHECK_SECONDS * rate)), length // 4))
        self._search = Search(plant, self.activity, self.watched.ranks)
        self._gauge = Gauge(design, self.watched, self.activity)
        self._sources = SourceFinder(plant, self.watched)
        self._levels = np.zeros(len(self.watched.signals))
        self._levels_due = 0
        self._tracks: list[Track] = []
        self._adopt_alarms()

    @property
    def frames_to_result(self) -> int:
        return self.activity.interval - self.activity.frames % self.activity.interval

    @property
    def floors(self) -> list[Floor]:
        """Any thread may ask, as the levels are replaced and never changed."""
        return list_floors(self._design.plant, self.watched.signals, self._levels)

    def push(self, live: Live) -> list[Oscillations]:
        if not (self._settings.enabled or self._tracks):
            return []
        self._octaves.reader.locate(live)
        estimates = estimates_of(self._design, live)
        results = []
        row = -1
        while (row := self.activity.advance(live.table, estimates, row + 1)) < len(live):
            t = live.table.item(row, TIME)
            if self._attend(t):
                findings = tuple(self._finding(track, t) for track in self._tracks)
                results.append(Oscillations(live.seq + row, t, findings))
        return results

    def judge(self, result: Oscillations) -> list[Event]:
        return self._alarms.update("peak", result.findings, result.seq, result.t)

    def _attend(self, t: float) -> bool:
        """Does what is due. Returns whether any track was measured, found or ended."""
        activity = self.activity
        if activity.frames >= self._levels_due:
            self._measure_levels()
        due = [track for track in self._tracks if track.due <= activity.frames]
        for track in due:
            if not (self._settings.enabled and self._follow(track)):
                self._tracks = [other for other in self._tracks if other is not track]
        # The slowest first, so that a fundamental is known before its harmonics.
        found = [self._seek(octave, t) for octave in np.flatnonzero(activity.is_due)[::-1].tolist()]
        activity.wake_at = min([self._levels_due, *(track.due for track in self._tracks)])
        if due or any(found):
            activity.is_learning[:] = True
            for track in self._tracks:
                octave = self._octaves.octave_of(track.freq)
                activity.is_learning[max(0, octave - 1) : octave + 2] = False
        return bool(due) or any(found)

    def _measure_levels(self) -> None:
        """The floors follow the signals' levels: often at first, and then once a minute."""
        frames = self.activity.frames
        samples, real = bridged(self._octaves.latest(0, min(self._octaves.available(0), 33)))
        levels = self._octaves.first + np.sort(samples, axis=0)[len(samples) // 2]
        self._levels = np.where(real > 0, levels, self._levels)
        self.activity.floors = alarm_floors(self._design.plant, self.watched.signals, self._levels)
        self._levels_due = frames + min(
            3 * frames, max(_LENGTH, round(_FLOOR_SECONDS * self._octaves.rates[0]))
        )

    def _window(self, freq: float, cycles: float, signal: int, beside: Sequence[float]) -> Window | None:
        others = [track.freq for track in self._tracks]
        others += [each for each in beside if not any(is_near(each, other) for other in others)]
        return self._gauge.window(freq, cycles, signal, others)

    def _follow(self, track: Track) -> bool:
        frames = self.activity.frames
        rate = self._octaves.rates[0]
        window = self._window(track.freq, track.cycles, track.signal, track.beside)
        goes_on = self._gauge.follow(track, window)
        track.due = frames + round(_FOLLOW_CYCLES * track.cycles / tones.PARTS * rate / track.freq)
        if window and goes_on and track.confirmed and frames >= track.source_due:
            track.source = self._sources.weigh(track.sums, window, self._levels)
            track.evidence = self._sources.evidence(track.sums)
            track.source_due = frames + round(window.seconds / 2 * rate)
        is_twin = any(other.key < track.key and is_near(other.freq, track.freq) for other in self._tracks)
        return goes_on and not is_twin

    def _seek(self, octave: int, t: float) -> bool:
        candidates = [each for each in self._search.candidates(octave) if not self._is_known(each)]
        self.activity.note_search(octave, is_promising=bool(candidates))
        if len(self._tracks) >= _MOST_TRACKS:
            return False
        return any(self._start(candidate, t) for candidate in candidates[:_MOST_TRIED])

    def _is_known(self, candidate: Candidate) -> bool:
        """Whether it is an oscillation that is being followed, or a by-product of one."""
        floors = self.activity.floors
        size = candidate.amplitude / floors[candidate.signal]
        for track in self._tracks:
            is_smaller = size < track.peak / floors[track.signal]
            if is_near(track.freq, candidate.freq) or (
                is_smaller and _is_harmonic(candidate.freq, track.freq)
            ):
                return True
            if size < _MINOR * track.amplitude / floors[track.signal] and candidate.signal == track.signal:
                return True
        return False

    def _start(self, candidate: Candidate, t: float) -> bool:
        signal = candidate.signal
        window = self._window(candidate.freq, candidate.tested, signal, candidate.beside)
        if window is None or not window.is_real[signal] or not tones.is_sustained(window.z[:, signal]):
            return False
        sizes = np.abs(window.z[:, signal])
        if sizes.min() < candidate.evenness * sizes.max():
            return False
        amplitude = tones.amplitudes(window.z, 2).item(1, signal)
        # A window that was cut for another frequency holds too few cycles of this one.
        if abs(window.freq - candidate.freq) * window.seconds > 0.5:
            return False
        if amplitude < candidate.least or any(is_near(window.freq, track.freq) for track in self._tracks):
            return False
        if self._has_young_fundamental(window, signal, amplitude):
            return False
        octave = self._octaves.octave_of(window.freq)
        ambient, _ = self.activity.ambient(octave, round(window.seconds * self._octaves.rates[octave]))
        key = self.activity.frames + octave / len(self._octaves.rates)
        track = Track(key, window.freq, signal, candidate.followed, t - window.seconds, np.sqrt(ambient))
        track.beside = list(candidate.beside)
        if not (self._follow(track) and track.confirmed):
            return False
        self._tracks = [*self._apart_from(track, window.seconds), track]
        return True

    def _apart_from(self, track: Track, seconds: float) -> list[Track]:
        """The tracks that are oscillations of their own. The rest hand their alarms over to the new one.

        Those are its harmonics, and a nearby mode that its onset set ringing.
        """
        floors = self.activity.floors
        apart = []
        for other in self._tracks:
            is_smaller = other.peak / floors[other.signal] < track.amplitude / floors[track.signal]
            is_transient = (
                abs(other.freq - track.freq) * seconds < 2.5 and track.onset - other.onset < seconds
            )
            if is_smaller and (is_transient or _is_harmonic(other.freq, track.freq)):
                track.key = min(track.key, other.key)
                track.onset = min(track.onset, other.onset)
            else:
                apart.append(other)
        return apart

    def _has_young_fundamental(self, window: Window, signal: int, amplitude: float) -> bool:
        """A harmonic completes its cycles first. It waits if a larger fundamental is on its way."""
        floors = self.activity.floors
        ranks = self.watched.ranks
        least = np.where(ranks <= ranks[signal], amplitude / floors[signal] * floors, np.inf)
        for multiple in (2, 3, 4, 5):
            freq = window.freq / multiple
            octave = self._octaves.octave_of(freq)
            rate = self._octaves.rates[octave]
            count = min(round(window.seconds * rate), self._octaves.available(octave))
            if count < 7:
                continue
            samples, _ = bridged(self._octaves.latest(octave, count))
            amplitudes, shares = tones.explained(samples, freq / rate)
            ambient, past = self.activity.ambient(octave, count)
            is_new = ~(amplitudes**2 < _NEW**2 * ambient) | (past < _LEAST_PAST)
            if np.any((shares > _DOMINANT) & (amplitudes > least) & is_new):
                return True
        return False

    def _finding(self, track: Track, t: float) -> Finding:
        plant = self._design.plant
        signal = self.watched.signals[track.signal]
        floor = self.activity.floors.item(track.signal)
        alarm = Alarm(
            kind="peak",
            freq=track.freq,
            amplitude=track.amplitude,
            input=signal.name,
            band=None,
            since=t,
            level="alarm" if track.peak >= self._settings.alarm_ratio * floor else "warning",
            peak=track.peak,
            unit=signal.unit,
            onset=track.onset,
            confirmed=track.confirmed,
            source=track.source,
            evidence=track.evidence,
        )
        wait = (
            self._settings.sustain * plant.spectrum.hop * plant.dt if self._settings.states("sustain") else 0
        )
        # The window outlasts the oscillation, and its last half tells whether that is still there.
        return Finding(
            alarm, track.confirmed and track.amplitude >= floor and t - track.onset >= wait, track.key
        )

    def _adopt_alarms(self) -> None:
        """Alarms from before this analysis began stay up, unconfirmed, until it has seen enough to tell."""
        names = [signal.name for signal in self.watched.signals]
        unknown = np.full(len(names), np.nan)
        for key, alarm in self._alarms.keyed("peak").items():
            signal = names.index(alarm.input) if alarm.input in names else 0
            onset = alarm.since if alarm.onset is None else alarm.onset
            peak = alarm.peak if alarm.input in names else 0.0
            track = Track(key, alarm.freq, signal, tones.PARTS, onset, unknown, alarm.amplitude, peak)
            track.source = alarm.source
            self._tracks.append(track)

    def save(self) -> dict[str, Any]:
        return {
            "signals": self._layout(),
            "octaves": self._octaves.save(),
            "activity": save_fields(self.activity),
            "levels": [self._levels, self._levels_due],
            "tracks": [vars(track) for track in self._tracks],
        }

    def load(self, saved: dict[str, Any]) -> None:
        """Edited settings give new floors. If they make it watch other signals, it starts afresh."""
        if saved["signals"] != self._layout():
            return
        self._octaves.load(saved["octaves"])
        load_fields(self.activity, saved["activity"])
        self._levels, self._levels_due = saved["levels"]
        self._tracks = [Track(**track) for track in saved["tracks"]]
        if self._levels_due:
            self.activity.floors = alarm_floors(self._design.plant, self.watched.signals, self._levels)

    def _layout(self) -> list[Any]:
        return [[int(signal.origin), *signal.columns, signal.scale] for signal in self.watched.signals]


def _is_harmonic(freq: float, fundamental: float) -> bool:
    multiple = round(freq / fundamental)
    tolerance = min(_HARMONIC_TOLERANCE[0] * freq, _HARMONIC_TOLERANCE[1] * fundamental)
    return multiple > 1 and abs(freq - multiple * fundamental) <= tolerance
