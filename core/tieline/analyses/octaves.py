"""The recent past of some signals at the frame rate, at half of it, at a quarter, and so on.

Every frequency then has an octave in which a cycle takes four to eight samples. So one rule, in cycles,
serves a torsional mode and a governor's hunting alike, and all octaves together cost twice the first.
"""

import math
from typing import Any

import numpy as np

from tieline.analyses.butterworth import LOW_PASS
from tieline.analyses.reading import SignalReader, load_fields, save_fields
from tieline.kernel import Compiled, Counts, Marks, Matrices, Matrix, Rows, Vector, compiled, entry
from tieline.kernel.matrices import copy_vector, zeros

# An octave's band, as shares of its rate. The first reaches up to half of its rate.
LOWEST = 1 / 8
HIGHEST = 1 / 4
SHORTEST_SECONDS = 4.0


@compiled
def filter_step(sections: Matrix, memory: Matrix, values: Vector) -> None:
    """One step of two second-order sections, on `values` in place. `memory` is (4, signals)."""
    for section in range(2):
        b0 = sections[section, 0]
        b1 = sections[section, 1]
        b2 = sections[section, 2]
        a1 = sections[section, 4]
        a2 = sections[section, 5]
        for signal in range(len(values)):
            # Direct form II, transposed.
            given = values[signal]
            result = b0 * given + memory[2 * section, signal]
            memory[2 * section, signal] = b1 * given - a1 * result + memory[2 * section + 1, signal]
            memory[2 * section + 1, signal] = b2 * given - a2 * result
            values[signal] = result


class Octaves(Compiled):
    """Samples are kept less each signal's first value, so that the filters start at rest."""

    reader: SignalReader
    sections: Matrix
    first: Vector
    has_first: Marks
    # (octaves, length, signals) rings, NaN where no real value went into a sample; and the samples so far.
    rings: Matrices
    counts: Counts
    # (octaves, signals) the newest samples with their gaps bridged, and whether the one before was real.
    newest: Matrix
    was_real: Matrix
    memory: Matrices
    passing: Vector
    is_real: Marks

    STATE = ("first", "has_first", "counts", "was_real", "memory")

    def __init__(self, reader: SignalReader, rate: float, octaves: int, length: int) -> None:
        signals = len(reader.values)
        self.reader = reader
        self.rates: list[float] = [rate / 2**octave for octave in range(octaves)]
        self.sections = LOW_PASS
        self.first = np.zeros(signals)
        self.has_first = np.zeros(signals, bool)
        self.rings = np.zeros((octaves, length, signals))
        self.counts = np.zeros(octaves, np.int64)
        self.newest = np.zeros((octaves, signals))
        self.was_real = np.zeros((octaves, signals))
        self.memory = np.zeros((octaves, 4, signals))
        self.passing = np.zeros(signals)
        self.is_real = np.zeros(signals, bool)

    @entry
    def take_rows(self, table: Rows, estimates: Rows, start: int, stop: int) -> None:
        for row in range(start, stop):
            self.take(table, estimates, row)

    def take(self, table: Rows, estimates: Rows, row: int) -> int:
        """One frame. Returns how many octaves got a sample from it."""
        reader = self.reader
        reader.read(table, estimates, row)
        for signal in range(len(self.first)):
            if reader.is_real[signal] and not self.has_first[signal]:
                self.has_first[signal] = True
                self.first[signal] = reader.values[signal]
            self.passing[signal] = reader.values[signal] - self.first[signal]
            self.is_real[signal] = reader.is_real[signal]
        for octave in range(len(self.counts)):
            self._store(octave)
            filter_step(self.sections, self.memory[octave], self.passing)
            if self.counts[octave] % 2:
                return octave + 1
        return len(self.counts)

    def _store(self, octave: int) -> None:
        """A sample of the next octave is real if either of its two in this one is."""
        place = self.counts[octave] % self.rings.shape[1]
        self.counts[octave] += 1
        for signal in range(len(self.first)):
            is_real = self.is_real[signal]
            self.newest[octave, signal] = self.passing[signal]
            self.rings[octave, place, signal] = self.passing[signal] if is_real else np.nan
            self.is_real[signal] = is_real or self.was_real[octave, signal] > 0
            self.was_real[octave, signal] = is_real

    def octave_of(self, freq: float) -> int:
        return next((k for k, rate in enumerate(self.rates) if freq >= LOWEST * rate), len(self.rates) - 1)

    def shortest(self, octave: int) -> int:
        """The samples for which an oscillation must last, however fast it is."""
        return min(round(SHORTEST_SECONDS * self.rates[octave]), int(self.rings.shape[1]))

    def available(self, octave: int) -> int:
        return min(self.counts.item(octave), int(self.rings.shape[1]))

    @entry
    def latest(self, octave: int, count: int) -> Matrix:
        """(count, signals), oldest first. `count` must be available."""
        ring = self.rings[octave]
        samples = zeros(count, ring.shape[1])
        for row in range(count):
            copy_vector(samples[row], ring[(self.counts[octave] - count + row) % len(ring)])
        return samples

    def save(self) -> dict[str, Any]:
        rings = [self.rings[octave, : self.available(octave)] for octave in range(len(self.rates))]
        return save_fields(self) | {"rings": np.concatenate(rings), "reader": save_fields(self.reader)}

    def load(self, saved: dict[str, Any]) -> None:
        load_fields(self, saved)
        load_fields(self.reader, saved["reader"])
        ends = np.cumsum([self.available(octave) for octave in range(len(self.rates))])
        for ring, samples in zip(self.rings, np.split(saved["rings"], ends[:-1]), strict=True):
            ring[: len(samples)] = samples


@entry
def bridged(samples: Rows) -> tuple[Matrix, Vector]:
    """The samples with straight lines across their gaps, and by signal the share that was real."""
    count, signals = samples.shape
    whole = zeros(count, signals)
    shares = zeros(1, signals)[0]
    for signal in range(signals):
        last_real = -1
        for row in range(count):
            value = samples[row, signal]
            if math.isnan(value):
                # This stands if no real value follows.
                whole[row, signal] = whole[last_real, signal] if last_real >= 0 else 0.0
                continue
            before = whole[last_real, signal] if last_real >= 0 else value
            for lost in range(last_real + 1, row):
                whole[lost, signal] = before + (value - before) * (lost - last_real) / (row - last_real)
            whole[row, signal] = value
            shares[signal] += 1
            last_real = row
        shares[signal] /= max(count, 1)
    return whole, shares
