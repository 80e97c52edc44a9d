"""Modes from the ambient motion that random loads keep up.

Near a mode of frequency f0 and half-width h = damping f0, the spectrum of any mix of signals is

    S(f) = a (1 + b u)^2 / (u^2 + h^2) + c        u = f - f0

where b allows for the other modes' share, and c is noise. Periodogram values are independent and exponential
about S, so Whittle's likelihood gives the best fit, and its curvature the error bar.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.ndimage import convolve1d, maximum_filter1d, median_filter, uniform_filter1d
from scipy.optimize import leastsq

from tieline.analyses.alarms import is_near
from tieline.analyses.mode import BAND, MOST_DAMPING, Found, Mode, lead_of
from tieline.arrays import Array, Complex, Integers, Mask

_BLOCK = 32
# A block this many times louder than usual is an event, and not ambient motion.
_EVENT = 8.0
_CELL = 0.015
# In cells: a peak's half-width, and the nearer and farther end of its flanks.
_PEAK = 2
_FLANK = (9, 20)
_PEAK_SIGMAS = 4.5
_PROMINENCE = 2.0
# The fit reaches this far on each side, as a share of the frequency.
_REACH = 0.3
# A bin this many times above the median of its neighbours is a spectral line.
_LINE = 40.0
# The most that a line leaks into the bins beside it, until the taper takes hold.
_SKIRT = 1 / (1 + (2 * np.arange(-20, 21)) ** 2)
# The deviance that a mode must gain over a smooth spectrum, and the most that may be left for each group.
_GAIN = 30.0
_MISFIT = 2.0
# The mean fourth power of an envelope over its squared mean square: 1 if forced, 2 if random, more in bursts.
_KURTOSIS = (1.35, 3.5)
# A peak whose width is known no better than this was picked for being narrow by chance.
_MOST_ERROR = 0.3
_MOST_MODES = 6


class _Resonance(NamedTuple):
    freq: float
    width: float
    width_std: float


def ambient_modes(steps: Array, ranks: Sequence[int], least: Array) -> Found:
    """`steps` is (samples, signals), each the change from the sample before, with NaN for a gap.

    A mode must have an amplitude above `least` in some signal.
    """
    taper = _taper(steps)
    if taper.sum() < len(steps) / 4:
        return Found([], [])
    steps = np.nan_to_num(steps)
    size = next_fast_len(len(steps), real=True)
    transform = rfft((steps - steps.mean(axis=0)).T * taper, size)
    # A taper ties neighbouring bins together: this share of them is independent.
    independent = float((taper**2).sum() ** 2 / (taper**4).sum() / size)
    modes: list[Mode] = []
    forced: list[float] = []
    for centre, weights in _peaks(transform.real**2 + transform.imag**2, size, independent):
        bins = np.arange(math.ceil((1 - _REACH) * centre), min(int((1 + _REACH) * centre), int(0.42 * size)))
        scaled = transform[:, bins] * weights[:, None]
        mix = _strongest_mix(scaled, np.abs(bins / centre - 1) < 0.05)
        is_line = _lines(np.abs(mix) ** 2, centre)
        if is_line.any():
            line = float(bins[np.argmax(np.abs(mix) * is_line)] / size)
            forced = [line, *(other for other in forced if not is_near(line, other))]
            # A mode beside the line has a shape of its own.
            mix = _strongest_mix(scaled, (np.abs(bins / centre - 1) < 0.1) & ~is_line)
        found = _fit(bins[~is_line], np.abs(mix[~is_line]) ** 2, centre, independent)
        if found is None or any(is_near(found.freq / size, mode.freq) for mode in modes):
            continue
        widths = np.abs(bins - found.freq) / found.width
        near = (widths < 2) & ~is_line
        shape = _shape(transform[:, bins[near]], mix[near], found.freq / size, size * (taper**2).sum())
        if np.any(np.abs(shape) > least) and _is_random(mix * ~is_line, widths < 4, taper, size):
            damping = found.width / math.hypot(found.freq, found.width)
            std = found.width_std / found.freq
            modes.append(Mode(found.freq / size, damping, std, shape, lead_of(shape, ranks), "ambient"))
    return Found(modes[:_MOST_MODES], forced)


def _taper(steps: Array) -> Array:
    """Falls to zero at the ends, and around events and gaps."""
    count = len(steps)
    edges = np.arange(0, count, _BLOCK)
    is_lost = np.isnan(steps)
    power = np.add.reduceat(np.where(is_lost, 0.0, steps) ** 2, edges)
    usual = np.median(power, axis=0)
    is_alive = usual > 0
    if not is_alive.any():
        return np.zeros(count)
    is_event = np.median(power[:, is_alive] / usual[is_alive], axis=1) > _EVENT
    is_gap = np.add.reduceat(is_lost[:, is_alive].mean(axis=1), edges) > _BLOCK / 4
    taper: Array = _tukey(count)
    if (is_event | is_gap).any():
        is_out = maximum_filter1d(np.repeat(is_event | is_gap, _BLOCK)[:count], 3 * _BLOCK)
        taper = taper * uniform_filter1d(uniform_filter1d(1.0 - is_out, _BLOCK), _BLOCK)
    return taper


@lru_cache(maxsize=4)
def _tukey(count: int) -> Array:
    """Half a cosine over the first and the last 7.5%, and 1 between them."""
    position = np.linspace(0.0, 1.0, count)
    rise = np.minimum(np.minimum(position, 1 - position) / 0.075, 1.0)
    taper: Array = (1 - np.cos(np.pi * rise)) / 2
    return taper


def _peaks(power: Array, size: int, independent: float) -> Iterator[tuple[float, Array]]:
    """The bins around which some signal stands above both flanks, clearest first.

    Each comes with the signals' weights: one over the flanks' amplitude, or zero for one that shows no peak.
    """
    low = BAND[0] * size * (1 + _CELL) ** -_FLANK[1]
    count = int(math.log(power.shape[1] / low) / math.log1p(_CELL))
    edges = (low * (1 + _CELL) ** np.arange(count)).astype(np.int64)
    totals = np.cumsum(power, axis=1)[:, edges]
    cells = np.flatnonzero((edges >= BAND[0] * size) & (edges <= BAND[1] * size))

    def mean(start: int, stop: int) -> tuple[Array, Integers]:
        first = np.clip(cells + start, 0, count - 2)
        last = np.clip(cells + stop, 1, count - 1)
        bins = np.maximum(edges[last] - edges[first], 1)
        return np.maximum(totals[:, last] - totals[:, first], 1e-300) / bins, bins

    peak, peak_bins = mean(-_PEAK, _PEAK + 1)
    below, flank_bins = mean(-_FLANK[1], -_FLANK[0])
    above, _ = mean(*_FLANK)
    flanks = np.sqrt(below) * np.sqrt(above)
    # The logarithm of a mean of n exponential values has the variance 1 / n.
    sigmas = np.log(peak / flanks) / np.sqrt((1 / peak_bins + 0.5 / flank_bins) / independent)
    sigmas *= (peak > _PROMINENCE * flanks) & (peak > np.maximum(below, above))
    clearest = sigmas.max(axis=0)
    summits = np.flatnonzero((clearest > _PEAK_SIGMAS) & (clearest == maximum_filter1d(clearest, _FLANK[0])))
    for cell in summits[np.argsort(-clearest[summits])][: 2 * _MOST_MODES].tolist():
        takes_part = sigmas[:, cell] > clearest[cell] / 2
        yield float(edges[cells[cell]] * (1 + _CELL / 2)), takes_part / np.sqrt(flanks[:, cell])


def _strongest_mix(transform: Complex, near: Mask) -> Complex:
    """The first principal component, in the bins `near` the peak, of signals (rows) on a common scale."""
    _, vectors = np.linalg.eigh(transform[:, near] @ transform[:, near].conj().T)
    mix: Complex = vectors[:, -1].conj() @ transform
    return mix


def _lines(power: Array, centre: float) -> Mask:
    """Marks the bins of steady sinusoids, with the skirts that the taper gives them."""
    usual = median_filter(power, 2 * max(7, round(0.02 * centre)) + 1, mode="reflect")
    marks: Mask = convolve1d(power * (power > _LINE * usual), _SKIRT, mode="constant") > usual / 3
    return marks


def _fit(bins: Integers, power: Array, centre: float, independent: float) -> _Resonance | None:
    """In bins. None unless a resonance is there, fits, and is wide enough to measure."""
    edges = np.arange(0, len(bins), max(1, round(0.004 * centre)))
    counts = np.diff(edges, append=len(bins))
    if len(edges) < 16 or not np.any(np.abs(bins / centre - 1) < 0.04):
        return None
    x = np.add.reduceat(bins, edges) / counts / centre - 1
    mean = np.add.reduceat(power, edges) / counts
    mean = np.maximum(mean / max(mean.mean(), 1e-300), 1e-30)
    weights = np.sqrt(2 * counts * independent)

    def deviance(model: Array) -> Array:
        # Signed roots of the deviance, whose sum of squares is twice the negative log likelihood.
        ratio = mean / model
        roots: Array = weights * np.sign(ratio - 1) * np.sqrt(np.maximum(ratio - 1 - np.log(ratio), 0.0))
        return roots

    def resonance(p: Array) -> Array:
        u = x - p[0]
        width = math.exp(min(p[1], 2.0))
        return deviance((p[2] + p[3] * u) ** 2 / (u**2 + width**2) + p[4] ** 2 + 1e-12)

    def smooth(p: Array) -> Array:
        return deviance(np.exp(np.clip(p[0] + p[1] * x, -50, 50)))

    start = [
        0.0,
        math.log(0.04),
        0.04 * math.sqrt(mean[np.abs(x).argsort()[:9]].mean()),
        0.0,
        math.sqrt(mean.min()),
    ]
    p, covariance, details, *_ = leastsq(resonance, start, full_output=True, ftol=1e-6, maxfev=300)
    rest = float(details["fvec"] @ details["fvec"])
    plain = leastsq(smooth, [0.0, 0.0], full_output=True, ftol=1e-4)[2]["fvec"]
    if (
        covariance is None
        or plain @ plain - rest < _GAIN
        or rest > _MISFIT * len(x)
        or abs(p[0]) > _REACH / 2
    ):
        return None
    width = centre * math.exp(min(p[1], 2.0))
    spread = math.sqrt(max(covariance[1, 1], 0.0))
    if not (1.5 / independent < width < MOST_DAMPING * centre and spread < _MOST_ERROR):
        return None
    # The error is a share of the width. Two bars reach the upper end of that interval, which is the farther.
    return _Resonance(float(centre * (1 + p[0])), width, width * math.expm1(2 * spread) / 2)


def _is_random(mix: Complex, near: Mask, taper: Array, size: int) -> bool:
    """Whether the envelope of these bins comes and goes as a mode's does."""
    squares = np.abs(np.fft.ifft(mix[near], 4 * int(near.sum()))) ** 2
    weights = np.interp(np.arange(len(squares)) * size / len(squares), np.arange(len(taper)), taper, right=0)
    squares = squares[weights > 0.9]
    return len(squares) > 0 and _KURTOSIS[0] < (squares**2).mean() / squares.mean() ** 2 < _KURTOSIS[1]


def _shape(transform: Complex, mix: Complex, freq: float, scale: float) -> Complex:
    """Each signal's RMS amplitude and phase, from the part of it that is coherent with the mode."""
    cross = transform @ mix.conj()
    own = max(float(np.vdot(mix, mix).real), 1e-300)
    is_coherent = np.abs(cross) ** 2 > 0.5 * own * (np.abs(transform) ** 2).sum(axis=1)
    # The bins hold 70% of the mode's power, and are of steps: a sinusoid's are 2 sin(pi f) times itself.
    shape: Complex = is_coherent * cross * math.sqrt(4 / (0.7 * own * scale)) / (2 * math.sin(math.pi * freq))
    return shape
