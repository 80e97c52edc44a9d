"""How much each signal moves in each octave, now and as a rule.

This is all that runs on a quiet plant: it says when an octave is worth a search for oscillations.
"""

import math

import numpy as np

from tieline.analyses.butterworth import BAND_PASS, HIGH_PASS
from tieline.analyses.median import lower_median
from tieline.analyses.octaves import Octaves, filter_step
from tieline.arrays import Mask
from tieline.kernel import Compiled, Counts, Marks, Matrices, Matrix, Rows, Vector, entry
from tieline.kernel.matrices import zeros

_BANDS = np.array([HIGH_PASS, BAND_PASS])
# The ambient level is the median of this many blocks, each of at least so many samples and seconds.
_BLOCKS = 64
_BLOCK_SAMPLES = 8
_BLOCK_SECONDS = 2.0
_RECENT_WEIGHT = 1 / 12
# A signal is loud from this share of its floor, and has risen at this many times the power of its past.
_LOUD = 0.6
_RISEN = 6.0
# A rise is searched every few samples while it has a peak, and after a rest if not. What is merely loud is
# searched at growing intervals.
_SOONEST = 3
_REST_SAMPLES = 16
_REST_SECONDS = 2.5
_FIRST_SEARCH = 32
_LONGEST_WAIT_SAMPLES = 128
_LONGEST_WAIT_SECONDS = 20.0


class Activity(Compiled):
    """Powers are squared amplitudes: twice the mean square in the octave's band."""

    octaves: Octaves
    floors: Vector
    bands: Matrices
    memory: Matrices
    passing: Vector
    # (octaves, signals) of the last few cycles; and the sum and real samples of the block being filled.
    recent: Matrix
    sums: Matrix
    real: Matrix
    # (octaves, blocks, signals) rings of past powers, NaN for a block with gaps.
    blocks: Matrices
    block_counts: Counts
    block_length: Counts
    # An octave with an oscillation in it learns nothing of the ambient level.
    is_learning: Marks
    # By octave, in its samples: the earliest search for a rise, and the next search of anything loud.
    rise_from: Counts
    loud_from: Counts
    is_due: Marks
    # Frames so far, from one check to the next, and from which to stop at a check in any case.
    frames: int
    interval: int
    wake_at: int

    STATE = (
        *("floors", "memory", "recent", "sums", "real", "blocks", "block_counts"),
        *("is_learning", "rise_from", "loud_from", "frames", "wake_at"),
    )

    def __init__(self, octaves: Octaves, interval: int) -> None:
        count, signals = octaves.newest.shape
        rates = np.array(octaves.rates)
        self.octaves = octaves
        self.interval = interval
        self.floors = np.full(signals, np.inf)
        self.bands = _BANDS
        self.memory = np.zeros((count, 4, signals))
        self.passing = np.zeros(signals)
        self.recent = np.zeros((count, signals))
        self.sums = np.zeros((count, signals))
        self.real = np.zeros((count, signals))
        self.blocks = np.zeros((count, _BLOCKS, signals))
        self.block_counts = np.zeros(count, np.int64)
        self.block_length = np.maximum(_BLOCK_SAMPLES, _BLOCK_SECONDS * rates).astype(np.int64)
        self.is_learning = np.ones(count, bool)
        self.rise_from = np.full(count, _FIRST_SEARCH)
        self.loud_from = np.full(count, _FIRST_SEARCH)
        self.is_due = np.zeros(count, bool)

    @entry
    def advance(self, table: Rows, estimates: Rows, start: int) -> int:
        """Takes rows until a check finds work, and returns that row; or else the number of rows."""
        for row in range(start, len(table)):
            for octave in range(self.octaves.take(table, estimates, row)):
                self._measure(octave)
            self.frames += 1
            if self.frames % self.interval == 0 and (self._check() or self.frames >= self.wake_at):
                return row
        return len(table)

    def _measure(self, octave: int) -> None:
        octaves = self.octaves
        count = octaves.counts[octave]
        place = (count - 1) % octaves.rings.shape[1]
        for signal in range(len(self.passing)):
            self.passing[signal] = octaves.newest[octave, signal]
        filter_step(self.bands[min(octave, 1)], self.memory[octave], self.passing)
        for signal in range(len(self.passing)):
            power = 2 * self.passing[signal] ** 2
            self.recent[octave, signal] += _RECENT_WEIGHT * (power - self.recent[octave, signal])
            self.sums[octave, signal] += power
            self.real[octave, signal] += not np.isnan(octaves.rings[octave, place, signal])
        if count % self.block_length[octave] == 0:
            self._end_block(octave)

    def _end_block(self, octave: int) -> None:
        length = self.block_length[octave]
        place = self.block_counts[octave] % _BLOCKS
        for signal in range(len(self.passing)):
            if self.is_learning[octave]:
                is_real = 2 * self.real[octave, signal] > length
                self.blocks[octave, place, signal] = self.sums[octave, signal] / length if is_real else np.nan
            self.sums[octave, signal] = 0.0
            self.real[octave, signal] = 0.0
        self.block_counts[octave] += self.is_learning[octave]

    def _check(self) -> bool:
        has_work = False
        for octave in range(len(self.is_due)):
            count = self.octaves.counts[octave]
            is_routine = count >= self.loud_from[octave]
            is_due = (is_routine or count >= self.rise_from[octave]) and self._stands_out(octave, is_routine)
            self.is_due[octave] = is_due
            has_work |= is_due
        return has_work

    def _stands_out(self, octave: int, is_routine: bool) -> bool:
        count = min(self.block_counts[octave], _BLOCKS)
        for signal in range(len(self.floors)):
            power = self.recent[octave, signal]
            if power > (_LOUD * self.floors[signal]) ** 2:
                quieter = 0
                for block in range(count):
                    quieter += _RISEN * self.blocks[octave, block, signal] < power
                if is_routine or quieter >= max(2, count / 3):
                    return True
        return False

    def is_routine(self, octave: int) -> bool:
        """Whether a search is due even if nothing has risen."""
        return bool(self.octaves.counts[octave] >= self.loud_from[octave])

    def note_search(self, octave: int, is_promising: bool) -> None:
        """Sets when the octave is searched next."""
        count = self.octaves.counts.item(octave)
        rate = self.octaves.rates[octave]
        if self.is_routine(octave):
            wait = min(count // 4, max(_LONGEST_WAIT_SAMPLES, round(_LONGEST_WAIT_SECONDS * rate)))
            self.loud_from[octave] = count + (
                _SOONEST if is_promising and count < _LONGEST_WAIT_SAMPLES else wait
            )
        self.rise_from[octave] = count + (
            _SOONEST if is_promising else max(_REST_SAMPLES, _REST_SECONDS * rate)
        )

    def loud(self, octave: int) -> Mask:
        """Marks the signals that may have an oscillation above their floor."""
        marks: Mask = self.recent[octave] > (_LOUD * self.floors) ** 2
        return marks

    @entry
    def ambient(self, octave: int, before: int) -> tuple[Vector, int]:
        """Each signal's usual power up to `before` samples ago, and the samples that it rests on.

        A swing's power is exponentially distributed, so its mean is its median over ln 2. NaN if unknown.
        """
        length = self.block_length[octave]
        end = self.block_counts[octave]
        start = max(0, end - _BLOCKS)
        if self.is_learning[octave]:
            end += (self.octaves.counts[octave] % length - before) // length
        usual = zeros(1, len(self.floors))[0]
        powers = zeros(1, _BLOCKS)[0]
        for signal in range(len(usual)):
            real = 0
            for block in range(start, end):
                powers[real] = self.blocks[octave, block % _BLOCKS, signal]
                real += not math.isnan(powers[real])
            usual[signal] = lower_median(powers[:real]) / math.log(2) if real else math.nan
        return usual, max(0, end - start) * length
