"""Modes from the free swings that follow a disturbance.

A matrix pencil finds the damped sinusoids. But loads go on disturbing a mode while it rings down, so its
phasor z follows z[k+1] = r z[k] + noise from one cycle to the next. Regressing on that gives the damping, and
an error bar that counts this noise, which a pencil's residual hides.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tieline.analyses.mode import BAND, MOST_DAMPING, Mode, lead_of
from tieline.arrays import Array, Complex

# A disturbance makes a signal's steps this many times their usual size.
DISTURBANCE = 5.0
_MOST_COMPONENTS = 4
_MOST_ORDER = 14
# Singular values under this share of the largest are the swings' nonlinear by-products.
_NEGLIGIBLE = 0.005
_LEAST_CYCLES = 5
# A mode counts while it is this many times the usual steps, and must fall to this share of where it began.
_VISIBLE = 1.5
_FALL = 0.6
# A slower fall cannot be told from a forcing that fades, and is a sustained oscillation either way.
_LEAST_DAMPING = 0.01
_FREE = 0.8
# The most correlation between neighbouring residuals, unless they are too small a share to matter.
_MOST_LASTING = 0.6
_EXACT = 0.005
# Poles whose frequencies differ by less than this share are one mode.
_APART = 0.1
_LEAST_SHARE = 0.1
# Large swings are not quite linear, and their damping not quite that of small ones.
_NONLINEAR = 0.07


def ringdown_modes(steps: Array, usual: Array, ranks: Sequence[int]) -> list[Mode]:
    """`steps` (samples, signals) begins after the disturbance, and `usual` is their RMS before it.

    Frequencies are in cycles a sample.
    """
    scaled = steps / usual
    left, values, _ = np.linalg.svd(scaled, full_matrices=False)
    components = (left * values)[:, :_MOST_COMPONENTS]
    poles = _pencil(components)
    if not len(poles):
        return []
    # Normalised, so that a pole outside the circle cannot overflow the others.
    waves = poles ** np.arange(len(steps))[:, None]
    waves /= np.linalg.norm(waves, axis=0)
    weights = np.linalg.lstsq(waves, scaled, rcond=1e-8)[0]
    energies = (np.abs(weights) ** 2).sum(axis=1)
    modes: list[Mode] = []
    for pole in np.argsort(-energies).tolist():
        freq = float(np.angle(poles[pole])) / math.tau
        is_large = 2 * energies[pole] > _LEAST_SHARE**2 * (scaled**2).sum()
        if (
            BAND[0] < freq < BAND[1]
            and is_large
            and all(abs(freq / mode.freq - 1) > _APART for mode in modes)
        ):
            # Poles that the window cannot tell from this one are part of it, so that a beat shows as error.
            others = np.abs(np.abs(np.angle(poles)) / math.tau - freq) > max(0.75 / len(steps), _APART * freq)
            own = (scaled - waves[:, others] @ weights[others]).real
            modes += _mode(own, freq, weights[pole], usual, ranks)
    return [mode for mode in modes if not any(_is_harmonic(mode, other) for other in modes)]


def _is_harmonic(mode: Mode, fundamental: Mode) -> bool:
    """A power of a damped sinusoid has a multiple of its frequency and the same damping ratio."""
    multiple = round(mode.freq / fundamental.freq)
    is_alike = abs(mode.damping - fundamental.damping) < 3 * (mode.damping_std + fundamental.damping_std)
    return multiple > 1 and abs(mode.freq / (multiple * fundamental.freq) - 1) < 0.02 and is_alike


def _pencil(components: Array) -> Complex:
    """The poles that all columns share."""
    width = min(len(components) // 3, 3 * _MOST_ORDER)
    hankel = sliding_window_view(components, width, axis=0).reshape(-1, width)
    _, values, right = np.linalg.svd(hankel, full_matrices=False)
    # Most singular values are noise, so their median is its level.
    order = np.count_nonzero(values > max(_NEGLIGIBLE * values[0], 3 * np.median(values)))
    basis = right[: min(order, _MOST_ORDER)].T
    poles: Complex = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0]).astype(complex)
    return poles[np.abs(poles) > 1e-3]


def _mode(own: Array, freq: float, weights: Complex, usual: Array, ranks: Sequence[int]) -> list[Mode]:
    """`own` is (samples, signals) without the other modes. Empty unless it rings down as one mode does."""
    length = max(4, round(1 / freq))
    count = len(own) // length
    if count < _LEAST_CYCLES:
        return []
    waves = np.exp(2j * np.pi * freq * np.arange(length))[:, None].view(float)
    parts = np.linalg.pinv(waves) @ own[: count * length].reshape(count, length, -1)
    phasors = parts[:, 0] - 1j * parts[:, 1]
    z = phasors @ weights.conj() / np.linalg.norm(weights)
    # Swings that hover near their largest are still being driven.
    first = int(np.flatnonzero(np.abs(z) >= _FREE * np.abs(z).max())[-1])
    is_visible = np.abs(z[first:]) > _VISIBLE * np.abs(weights).sum() / np.linalg.norm(weights)
    cycles = slice(first, first + int(np.argmin(np.append(is_visible, False))))
    z = z[cycles]
    if len(z) < _LEAST_CYCLES or abs(z[-1]) > _FALL * abs(z[0]):
        return []
    ratio, ratio_std = _regression(z)
    turn = math.tau * freq * length + float(np.angle(ratio * np.exp(-2j * np.pi * freq * length)))
    decay = -math.log(abs(ratio))
    damping = decay / math.hypot(decay, turn)
    std = math.hypot(ratio_std / abs(ratio) / turn, _NONLINEAR * damping)
    if not max(4 * std, _LEAST_DAMPING) < damping < MOST_DAMPING:
        return []
    shape = phasors[cycles].T @ z.conj() / np.vdot(z, z).real * abs(z[0])
    shape = shape * (np.abs(shape) > DISTURBANCE / 2) * usual / (2 * math.sin(math.pi * freq))
    if not shape.any():
        return []
    return [Mode(turn / math.tau / length, damping, std, shape, lead_of(shape, ranks), "ringdown")]


def _regression(z: Complex) -> tuple[complex, float]:
    """r in z[k+1] = r z[k] + noise, and the standard error of its magnitude."""
    # r = sum(z[k+1] conj(z[k])) / sum(|z[k]|^2)
    power = np.vdot(z[:-1], z[:-1]).real
    ratio = complex(np.vdot(z[:-1], z[1:]) / power)
    residuals = z[1:] - ratio * z[:-1]
    scatter = max(float(np.vdot(residuals, residuals).real), 1e-300)
    # Each of their two parts has this variance. The last 2 widens it for being known from so few.
    variance = scatter / (2 * len(residuals) - 2 - 2)
    # Along the phasor, residuals that keep their sign mean a damping that changes: the swing is not free.
    along = (residuals * z[1:].conj()).real / np.abs(z[1:])
    along *= 1 / max(float(np.linalg.norm(along)), 1e-300)
    is_free = along[:-1] @ along[1:] < _MOST_LASTING or math.sqrt(scatter / power) < _EXACT
    return ratio, math.sqrt(variance / power) if is_free else math.inf
