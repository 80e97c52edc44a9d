"""Narrow peaks in a Hann-windowed density, and RMS in the operators' bands."""

import math
from typing import NamedTuple

import numpy as np

from tieline.analyses.median import lower_median
from tieline.arrays import Array
from tieline.kernel import Matrix, Rows, Vector, compiled, entry
from tieline.kernel.matrices import zeros

# Hz: governors and plant controls, electromechanical modes, excitation controls, torsional and converters.
BANDS = ((0.01, 0.15), (0.15, 1.0), (1.0, 5.0), (5.0, np.inf))

# A sinusoid fills this many bins on each side of its peak.
LOBE = 2
_FLANK = 9
# Bins from a peak to the middle of each flank.
FLANK_DISTANCE = LOBE + 1 + _FLANK // 2
_LOWEST_BIN = 2


class Peak(NamedTuple):
    """A sinusoid in one `row` of densities. `share` is the part of its peak that is background."""

    row: int
    bin: int
    freq: float
    amplitude: float
    share: float


def find_peaks(
    density: Array, spacing: float, least: Array, prominence: Array, noise: Array, slope: int
) -> list[Peak]:
    """The local maxima of `density` (rows, bins), whose bins are `spacing` Hz apart.

    One must be as high as a sinusoid of its row's `least` amplitude would make it, and its bin's `prominence`
    times the background. That is at least `noise` (rows, bins), and falls at most like 1 / f^slope. Where
    the prominence is 0 there is no background, and where it is infinite no peak.
    """
    table = _peak_table(density, spacing, least, prominence, noise, slope)
    return [Peak(int(row), int(bin), *rest) for row, bin, *rest in table.tolist()]


@entry
def _peak_table(
    density: Rows, spacing: float, least: Vector, prominence: Vector, noise: Rows, slope: int
) -> Matrix:
    rows, bins = density.shape
    table = zeros(rows * (1 + bins // (LOBE + 1)), 5)
    flank = zeros(1, _FLANK)[0]
    found = 0
    for row in range(rows):
        # Under a Hann window, a sinusoid's power A^2 / 2 fills 1.5 bins.
        lowest = least[row] ** 2 / (3 * spacing)
        for bin in range(_LOWEST_BIN, bins - 1):
            height = density[row, bin]
            if not (height > lowest and prominence[bin] < math.inf and _is_summit(density, row, bin)):
                continue
            level = 0.0
            if prominence[bin]:
                level = max(_flank_level(density, row, bin, slope, flank), noise[row, bin])
            if height > prominence[bin] * level:
                _describe(table[found], density, row, bin, level, spacing)
                found += 1
    return table[:found]


@compiled
def _is_summit(density: Rows, row: int, bin: int) -> bool:
    """Whether it is the first highest of its lobe."""
    height = density[row, bin]
    for other in range(bin - LOBE, min(bin + LOBE + 1, density.shape[1])):
        if density[row, other] > height or (other < bin and density[row, other] == height):
            return False
    return True


@compiled
def _flank_level(density: Rows, row: int, bin: int, slope: int, flank: Vector) -> float:
    """The median of the higher flank. Taking the higher keeps slopes and edges from passing for peaks."""
    below = _median_about(density, row, bin - FLANK_DISTANCE, flank)
    above = _median_about(density, row, bin + FLANK_DISTANCE, flank)
    if bin <= 2 * LOBE:
        # The lowest bins have no flank below. The flank above, rising like 1 / f^slope, stands in for it.
        below = min(below, above * math.pow(1 + FLANK_DISTANCE / bin, slope))
    return max(below, above)


@compiled
def _median_about(density: Rows, row: int, middle: int, flank: Vector) -> float:
    for i in range(_FLANK):
        # Bin 0 has lost the mean, so the flanks start at bin 1.
        flank[i] = density[row, min(max(middle - _FLANK // 2 + i, 1), density.shape[1] - 1)]
    return lower_median(flank)


@compiled
def _describe(peak: Vector, density: Rows, row: int, bin: int, level: float, spacing: float) -> None:
    """Writes the fields of a `Peak`."""
    power = 0.0
    for other in range(bin - LOBE, min(bin + LOBE + 1, density.shape[1])):
        power += max(density[row, other] - level, 0.0) * spacing
    left = math.sqrt(max(density[row, bin - 1] - level, 0.0))
    middle = math.sqrt(max(density[row, bin] - level, 0.0))
    right = math.sqrt(max(density[row, bin + 1] - level, 0.0))
    # From the middle bin to a sinusoid's frequency: exact for a Hann window.
    offset = 2 * (right - left) / (left + 2 * middle + right)
    peak[0] = row
    peak[1] = bin
    peak[2] = (bin + max(-0.5, min(0.5, offset))) * spacing
    peak[3] = math.sqrt(2 * power)
    peak[4] = level / density[row, bin]


def band_weights(freq: Array) -> Array:
    """One column per band; a density times this is the power in each."""
    inside = np.column_stack([(low <= freq) & (freq < high) for low, high in BANDS])
    return np.where(inside, freq[1], 0.0)
