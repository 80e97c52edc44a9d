"""Unwrapping of measured angles."""

import numpy as np

from tieline.arrays import Array

TURN = 2 * np.pi


def turns_toward(angles: Array, reference: Array | float) -> Array:
    """The whole turns, in radians, that bring each angle nearest to its reference."""
    turns: Array = TURN * np.round((reference - angles) / TURN)
    return turns


def turns_after_silence(angles: Array, expected: Array, *, rotates: bool, first: bool) -> Array:
    """Turns for angles that have no recent value to follow.

    In a plant that rotates, all of them may have moved by any common angle; they must then cross the cut
    together. A first angle beyond one turn was never wrapped, and is taken at its word.
    """
    if first and np.abs(angles).max() > TURN:
        if not rotates:
            return np.zeros_like(angles)
        lead = int(np.argmax(np.abs(angles)))
        return turns_toward(angles, expected + (angles - expected)[lead])
    offsets = angles - expected
    common = np.angle(np.exp(1j * offsets).sum()) if rotates else 0.0
    return turns_toward(angles, expected + common)
