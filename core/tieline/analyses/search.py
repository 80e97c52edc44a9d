"""Finds the peaks in an octave that ambient motion cannot account for.

A grid's modes are always ringing a little, and over a few cycles that looks like a sinusoid. So a peak must
be far above what the signal has usually done in this octave. Or else, as for an oscillation that was there
from the start, it must be narrower or more even than a mode that random loads excite can be.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tieline.analyses.activity import Activity
from tieline.analyses.octaves import HIGHEST, LOWEST, bridged
from tieline.analyses.peaks import FLANK_DISTANCE, LOBE, Peak, find_peaks
from tieline.analyses.reading import Kind
from tieline.analyses.tones import PARTS, detrended
from tieline.arrays import Array, Integers
from tieline.design.response import hann
from tieline.plant import Plant

# A window is judged if this share of it is real.
LEAST_REAL = 0.75
_SHORT_SAMPLES = 48
# Two sinusoids this close look unsteady in a short window, and it takes a longer one to part them.
_CLOSE = 0.35
_BEAT_SAMPLES = 112
# The chance that ambient motion is as large as a peak must be, at any one moment.
_CHANCE = 1e-5
# Ambient motion has a new amplitude after about this many cycles.
_AMBIENT_CYCLES = 2.0
_LONG_PAST = 50
# Until there is a past, which may be the oscillation itself, a power or voltage of this many floors will do.
_NEVER_AMBIENT = 8.0
# The least damping that a healthy mode is taken to have.
_HEALTHY_DAMPING = 0.03
# How far above its usual prominence chance may lift such a mode, with flanks that are known from few bins.
_NARROW = 40.0
_LONG_WINDOW_BINS = 128
# A peak that is less narrow must keep its size this well for so many cycles. A mode would come and go.
_EVENNESS = 0.7
_EVEN_CYCLES = 14
# Ambient motion may fall this steeply with frequency and must not pass for a slow oscillation.
_AMBIENT_SLOPE = 4
# The prominence with which a window shows an amplitude well enough to follow it.
_CLEAR_PROMINENCE = 100.0
# A peak shows the middle of its window, where an oscillation that grows was still smaller.
_MARGIN = 0.5
# Neighbouring octaves overlap by this factor.
_OVERLAP = 1.08
_HIGHEST_FIRST = 0.47


class Candidate(NamedTuple):
    """It must be sustained over `tested` cycles and reach `least`. `followed` cycles show it well.

    `beside` has the frequencies of other peaks in its signal, with which it beats. Its smallest part must be
    `evenness` times its largest.
    """

    freq: float
    signal: int
    amplitude: float
    least: float
    tested: float = PARTS
    followed: float = PARTS
    beside: tuple[float, ...] = ()
    evenness: float = 0.0


class Search:
    def __init__(self, plant: Plant, activity: Activity, ranks: Integers) -> None:
        self._plant = plant
        self._activity = activity
        self._octaves = activity.octaves
        self._ranks = ranks

    def candidates(self, octave: int) -> list[Candidate]:
        """Those in the preferred kind of signal first, and then the largest."""
        available = self._octaves.available(octave)
        signals = self._activity.loud(octave).nonzero()[0]
        is_stated = self._plant.alarms.states("peak_prominence")
        found: list[Candidate] = []
        if is_stated or self._activity.is_routine(octave):
            found += self._narrow(octave, available, signals)
        if not is_stated:
            short = max(_SHORT_SAMPLES, self._octaves.shortest(octave))
            risen = self._risen(octave, min(short, available), signals)
            if risen and available >= _BEAT_SAMPLES > short:
                found += _beating(self._risen(octave, _BEAT_SAMPLES, signals))
            found += risen
        floors = self._activity.floors.tolist()
        return sorted(found, key=lambda c: (self._ranks.item(c.signal), -c.amplitude / floors[c.signal]))

    def _risen(self, octave: int, count: int, signals: Integers) -> list[Candidate]:
        least = self._beyond_ambient(octave, count)[signals]
        peaks = self._peaks(octave, count, signals, least, _out_of_band(count, is_first=not octave))
        return [
            Candidate(each.freq, signals.item(each.row), each.amplitude, least.item(each.row))
            for each in peaks
        ]

    def _beyond_ambient(self, octave: int, before: int) -> Array:
        """By signal, the least amplitude of an oscillation that began `before` samples ago."""
        floors = self._activity.floors
        ambient, count = self._activity.ambient(octave, before)
        # With the ambient power known from n values, a power x times it has the chance (1 + x / n)^-n.
        n = max(count, 1) * (LOWEST + HIGHEST) / 2 / _AMBIENT_CYCLES
        # A short past is soon over, so it may take a greater chance.
        chance = _CHANCE * max(1.0, _LONG_PAST / n)
        least = np.sqrt(n * (chance ** (-1 / n) - 1) * ambient)
        if n < _LONG_PAST / 4:
            least = np.fmin(
                least, np.where(self._ranks <= Kind.VOLTAGE.value, _NEVER_AMBIENT * floors, np.inf)
            )
        beyond: Array = np.maximum(least, floors)
        return beyond

    def _narrow(self, octave: int, count: int, signals: Integers) -> Iterator[Candidate]:
        spacing = self._octaves.rates[octave] / count
        cycles = np.arange(count // 2 + 1)
        floors = self._activity.floors[signals]
        needed = self._needed(cycles, spacing)
        prominence = needed + _out_of_band(count, is_first=not octave)
        prominence[:PARTS] = np.inf
        if not self._plant.alarms.states("peak_prominence"):
            may_be_even = (cycles >= _EVEN_CYCLES) & (prominence < np.inf)
            prominence[may_be_even] = np.minimum(needed[may_be_even], _NARROW)
        for peak in self._peaks(octave, count, signals, floors, prominence):
            followed = min(max(_CLEAR_PROMINENCE * peak.bin * peak.share, PARTS), peak.bin)
            found = Candidate(peak.freq, signals.item(peak.row), peak.amplitude, floors.item(peak.row))
            whole = found._replace(tested=peak.freq / spacing - 0.5, followed=followed)
            if needed[peak.bin] * peak.share < 1:
                yield from (whole._replace(tested=followed), whole)
            else:
                yield whole._replace(evenness=_EVENNESS)

    def _needed(self, cycles: Integers, spacing: float) -> Array:
        """By how much a peak of so many cycles in the window must stand above its flanks."""
        plant = self._plant
        prominence = plant.alarms.peak_prominence
        if plant.alarms.states("peak_prominence"):
            # A sinusoid's density grows with the length of the window, and the setting is for a segment.
            return np.full(len(cycles), max(prominence / (spacing * plant.spectrum.segment * plant.dt), LOBE))
        # A mode of half-width h bins has the density 1 / (h^2 + distance^2), and the window blunts its peak.
        h = _HEALTHY_DAMPING * np.maximum(cycles, 1)
        of_a_mode: Array = (FLANK_DISTANCE**2 + h**2) / (h * (h + 0.5))
        # The first, short windows are soon over, so they may take a greater chance.
        return _NARROW * min(max(len(cycles) / _LONG_WINDOW_BINS, 0.3), 1.0) * np.maximum(of_a_mode, 1.0)

    def _peaks(
        self, octave: int, count: int, signals: Integers, least: Array, prominence: Array
    ) -> list[Peak]:
        """In the periodogram of the latest `count` samples of these signals. See `find_peaks`."""
        rate = self._octaves.rates[octave]
        samples, real = bridged(self._octaves.latest(octave, count))
        transform = np.fft.rfft(_tapered(samples, real, signals, rate))
        density = (transform * transform.conj()).real
        noise = np.zeros(density.shape)
        return find_peaks(density, rate / count, _MARGIN * least, prominence, noise, _AMBIENT_SLOPE)


def _tapered(samples: Array, real: Array, signals: Integers, rate: float) -> Array:
    """A row for each of these signals, whose squared transform is a one-sided density. It is less its
    straight line and under a Hann window, or zero if too little of it is `real`."""
    count = len(samples)
    # The mean square of a Hann window is 3 / 8.
    scale = math.sqrt(2 / (0.375 * count * rate)) * (real[signals] >= LEAST_REAL)
    tapered: Array = detrended(samples[:, signals]).T * hann(count) * scale[:, None]
    return tapered


@lru_cache(maxsize=256)
def _out_of_band(count: int, is_first: bool) -> Array:
    """By bin of a window of `count` samples: 0 in an octave's band, and infinity beyond it."""
    highest = _HIGHEST_FIRST if is_first else HIGHEST * _OVERLAP
    marks = np.full(count // 2 + 1, np.inf)
    marks[math.floor(LOWEST / _OVERLAP * count) : math.ceil(highest * count) + 1] = 0.0
    return marks


def _beating(candidates: list[Candidate]) -> Iterator[Candidate]:
    for one in candidates:
        others = (other.freq for other in candidates if other.signal == one.signal and other is not one)
        if beside := tuple(freq for freq in others if abs(freq / one.freq - 1) < _CLOSE):
            yield one._replace(beside=beside)
