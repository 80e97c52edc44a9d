"""Narrow peaks in a Hann-windowed density, and RMS in the operators' bands."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from tieline.arrays import Array, Mask

# Hz: governors and plant controls, electromechanical modes, excitation controls, torsional and converters.
BANDS = ((0.01, 0.15), (0.15, 1.0), (1.0, 5.0), (5.0, np.inf))

# A sinusoid fills this many bins on each side of its peak.
LOBE = 2
_FLANK = 9
_REACH = LOBE + 1 + _FLANK // 2
_LOWEST_BIN = 2


class Peak(NamedTuple):
    freq: float
    input: int
    amplitude: float
    bin: int


def background(total: Array, noise: Array, slope: int) -> Array:
    """The level that a peak at each bin has to stand out of: the higher of its two flanks, or the noise.

    `total` and `noise` have one row per input. Taking the higher flank keeps slopes and edges from passing
    for peaks.
    """
    bins = np.arange(total.shape[1])
    # Bin 0 has lost the mean, so the flanks start at bin 1. Padded rows can share one pass of the filter.
    margin = _REACH + _FLANK // 2
    padded = total[:, np.clip(np.arange(-margin, len(bins) + margin), 1, len(bins) - 1)]
    smooth = median_filter(padded.ravel(), _FLANK).reshape(padded.shape)[:, _FLANK // 2 :]
    below, above = smooth[:, : len(bins)].copy(), smooth[:, 2 * _REACH : 2 * _REACH + len(bins)]
    # The lowest bins have no flank below. The flank above, rising like 1 / f^slope, stands in for it.
    lowest = bins[1 : 2 * LOBE + 1]
    below[:, lowest] = np.minimum(below[:, lowest], above[:, lowest] * (1 + _REACH / lowest) ** slope)
    level: Array = np.maximum(np.maximum(below, above), noise)
    return level


def find_peaks(total: Array, floor: Array, stands_out: Mask, spacing: float) -> Iterator[Peak]:
    """The local maxima of `total` among the bins marked in `stands_out`."""
    middle = total[:, _LOWEST_BIN:-1]
    summit = (middle > total[:, _LOWEST_BIN - 1 : -2]) & (middle >= total[:, _LOWEST_BIN + 1 :])
    for input, index in np.argwhere(summit & stands_out[:, _LOWEST_BIN:-1]).tolist():
        bin = index + _LOWEST_BIN
        lobe = np.maximum(total[input, bin - LOBE : bin + LOBE + 1] - floor[input, bin], 0.0)
        if lobe.argmax() == LOBE:
            yield Peak((bin + _offset(lobe)) * spacing, input, float(np.sqrt(2 * lobe.sum() * spacing)), bin)


def _offset(lobe: Array) -> float:
    """From the middle bin to a sinusoid's frequency: exact for a Hann window."""
    left, middle, right = np.sqrt(lobe[LOBE - 1 : LOBE + 2]).tolist()
    return float(np.clip(2 * (right - left) / (left + 2 * middle + right), -0.5, 0.5))


def band_weights(freq: Array) -> Array:
    """One column per band; a density times this is the power in each."""
    inside = np.column_stack([(low <= freq) & (freq < high) for low, high in BANDS])
    return np.where(inside, freq[1], 0.0)
