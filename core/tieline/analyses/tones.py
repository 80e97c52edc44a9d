"""A sinusoid in a window of samples, followed through the window part by part.

Frequencies here are in cycles a sample. A phasor z stands for Re(z exp(2 pi j freq n)).
"""

import cmath
import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from tieline.arrays import Array, Complex, Mask, frozen
from tieline.kernel import Matrix, Rows, Vector, compiled, entry
from tieline.kernel.matrices import (
    above,
    add_product,
    beside,
    copied,
    lower_root,
    product,
    solve_lower,
    zeros,
)

PARTS = 8
_TREND_TERMS = 5
# Keeps a fit finite where two of its terms cannot be told apart.
_RIDGE = 1e-9
# A sustained oscillation fills each part, keeps its phase, and loses less than 2% of damping would take.
_LEAST_FILL = 0.22
_STEADY_PHASE = 0.94
_LEAST_KEPT = 0.6
# The correlation from which two signals show the same oscillation.
_FOLLOWS = 0.9
# Its factor from one quarter of the window to the next, if it grows. The larger is a damping of -7%.
_GROWTH = (1.2, 2.4)


def shortest_window(freq: float, least: float) -> int:
    """Samples for a cycle in each part, and at least `least`. Near half the rate it takes more."""
    return math.ceil(max(PARTS / freq, PARTS / 2 / max(1 - 2 * freq, 1e-3), least))


@lru_cache(maxsize=256)
def _trends(count: int) -> Array:
    """(count, terms) orthonormal polynomials, the lowest degree first."""
    return frozen(np.linalg.qr(np.vander(np.linspace(-1, 1, count), _TREND_TERMS, increasing=True)).Q)


def detrended(samples: Array) -> Array:
    """Less the straight line that fits each column best."""
    line = _trends(len(samples))[:, :2]
    rest: Array = samples - line @ (line.T @ samples)
    return rest


def phasors(samples: Matrix, freq: float, others: Sequence[float] = ()) -> Complex:
    """(PARTS, signals) by least squares, once a slow trend and sinusoids at `others` are taken out.

    There must be a sample for each part.
    """
    clean = _without_others(samples, _trends(len(samples)), np.array([freq, *others]))
    return _by_part(samples, clean, freq).view(complex)


@entry
def _without_others(samples: Matrix, trends: Rows, freqs: Vector) -> Matrix:
    """Less the trends and the sinusoids at all but the first of `freqs`."""
    count = len(samples)
    # The sinusoid itself, with a changing amplitude, is fitted too, so that none of it passes for trend.
    own = 4
    basis = zeros(own + _TREND_TERMS + 2 * (len(freqs) - 1), count)
    for n in range(count):
        for term in range(_TREND_TERMS):
            basis[own + term, n] = trends[n, term]
        for term in range(own // 2):
            basis[2 * term, n] = trends[n, term] * math.cos(math.tau * freqs[0] * n)
            basis[2 * term + 1, n] = trends[n, term] * math.sin(math.tau * freqs[0] * n)
        for other in range(1, len(freqs)):
            basis[-2 * other, n] = math.cos(math.tau * freqs[other] * n)
            basis[1 - 2 * other, n] = math.sin(math.tau * freqs[other] * n)
    ridge = zeros(len(basis), len(basis))
    for row in range(len(basis)):
        ridge[row, row] = math.sqrt(_RIDGE)
    # weights = (L L')^-1 basis samples, where L L' = basis basis' + ridge^2
    L = lower_root(beside(basis, ridge))
    whitened = solve_lower(L, product(basis, samples))
    # clean = samples - others' weights, where `others` is the basis without its own rows
    others = above(zeros(own, count), basis[own:])
    clean = copied(samples)
    add_product(clean, -1.0, solve_lower(L, others).T, whitened)
    return clean


@entry
def _by_part(samples: Matrix, clean: Matrix, freq: float) -> Matrix:
    """The phasors of `clean`, as their real and imaginary parts side by side."""
    count, signals = samples.shape
    turns = zeros(count, 2)
    for n in range(count):
        turns[n, 0] = math.cos(math.tau * freq * n)
        turns[n, 1] = -math.sin(math.tau * freq * n)
    phasors = zeros(PARTS, 2 * signals)
    for part in range(PARTS):
        first = part * count // PARTS
        stop = (part + 1) * count // PARTS
        m = stop - first
        for signal in range(signals):
            # In a part of m samples, s = sum(x turn) = (m z + e conj(z)) / 2, where e = sum(turn^2).
            s = 0j
            e = 0j
            for n in range(first, stop):
                turn = complex(turns[n, 0], turns[n, 1])
                s += clean[n, signal] * turn
                e += turn * turn
            z = (m * s - e * s.conjugate()) * (2 / (m * m - abs(e) ** 2 + _RIDGE))
            # A trend that fits badly, as around a step, must not lend a swing to a part that has none.
            z *= min(1.0, 2 * _deviation(samples, first, stop, signal) / (abs(z) + 1e-300))
            phasors[part, 2 * signal] = z.real
            phasors[part, 2 * signal + 1] = z.imag
    return phasors


@compiled
def _deviation(samples: Matrix, first: int, stop: int, signal: int) -> float:
    """The standard deviation of some samples of one signal."""
    mean = 0.0
    for n in range(first, stop):
        mean += samples[n, signal] / (stop - first)
    squares = 0.0
    for n in range(first, stop):
        squares += (samples[n, signal] - mean) ** 2
    return math.sqrt(squares / (stop - first))


def turn_per_part(z: Complex) -> float:
    """Radians by which one signal's phasors (PARTS,) advance, as their frequency is off."""
    return cmath.phase(np.vdot(z[:-1], z[1:]))


def untwisted(z: Complex, turn: float) -> Complex:
    """Phasors (PARTS, signals) without that advance."""
    steady: Complex = z * np.exp(-1j * turn * np.arange(PARTS))[:, None]
    return steady


def amplitudes(z: Complex, groups: int) -> Array:
    """(groups, signals): the amplitude in each of so many equal stretches of untwisted phasors."""
    sums: Complex = z.reshape(groups, PARTS // groups, -1).sum(axis=1)
    return np.abs(sums) * (groups / PARTS)


def coherence(z: Complex) -> float:
    """Of one signal's untwisted phasors: 1 if they keep their phase."""
    return float(abs(z.sum()) / max(np.abs(z).sum(), 1e-300))


def is_sustained(z: Complex) -> bool:
    """Whether one signal's untwisted phasors are an oscillation, not a burst, a ringdown or noise."""
    sizes = np.abs(z)
    quarters = amplitudes(z, 4)[:, 0]
    # One that grows fast is small at first, but unlike a burst it has grown all along.
    growth = quarters[1:] / np.maximum(quarters[:-1], 1e-300)
    is_growing = growth.min() > _GROWTH[0] and growth.max() < _GROWTH[1]
    is_filled = sizes.min() >= _LEAST_FILL * (quarters[1] if is_growing else quarters.max())
    return bool(is_filled and coherence(z) >= _STEADY_PHASE and quarters[-1] >= _LEAST_KEPT * quarters.max())


def follows(z: Complex, lead: Complex) -> Mask:
    """Marks the signals whose phasors (PARTS, signals) rise, fall and turn with those of `lead`."""
    alike = np.abs(lead.conj() @ z) ** 2
    marks: Mask = alike >= _FOLLOWS**2 * np.vdot(lead, lead).real * (z.real**2 + z.imag**2).sum(axis=0)
    return marks


def explained(samples: Array, freq: float) -> tuple[Array, Array]:
    """By signal: the amplitude of a steady sinusoid, and its share of the variance about a straight line."""
    rest = detrended(samples)
    waves = detrended(np.exp(2j * np.pi * freq * np.arange(len(samples)))[:, None].view(float))
    weights = np.linalg.solve(waves.T @ waves, waves.T @ rest)
    share = ((waves @ weights) ** 2).sum(axis=0) / np.maximum((rest**2).sum(axis=0), 1e-300)
    return np.hypot(*weights), share
