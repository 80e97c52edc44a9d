"""Turning every phase angle together changes nothing physical."""

import numpy as np

from tieline.arrays import Array, Mask

_ROUNDING = 1e-6


def make_rotation_exact(A: Array, C: Array, is_angle: Mask) -> tuple[Array, Array]:
    """Remove the rounding from A v = v and C v = is_angle, where v marks the angle states.

    Off nominal frequency the common angle grows without bound, and would multiply that rounding
    into a false input. A plant with no such v is returned as it is.
    """
    if not (is_angle.any() and len(A)):
        return A, C
    stacked = np.vstack([A, C])
    system = stacked - np.eye(*stacked.shape)
    target = np.concatenate([np.zeros(len(A)), is_angle])
    v = np.round(np.linalg.lstsq(system, target)[0])
    if not np.isin(v, (0, 1)).all():
        return A, C
    residual, weights = system @ v - target, np.abs(stacked) * v
    size = weights.sum(axis=1)
    if (np.abs(residual) > _ROUNDING * np.abs(stacked).max(axis=1)).any():
        return A, C
    stacked = stacked - weights * (residual / np.where(size > 0, size, 1.0))[:, None]
    return stacked[: len(A)], stacked[len(A) :]
