"""Butterworth filters of four poles, without `scipy.signal`, whose import would be a quarter of each start.

Each is two second-order sections (b0, b1, b2, 1, a1, a2), as `scipy.signal.butter(..., output="sos")` orders
and scales them: checkpoints hold the sections' memory. Frequencies are in cycles a sample.
"""

import numpy as np

from tieline.arrays import Array


def _sections(gain: float, numerators: list[list[int]], denominators: list[list[float]]) -> Array:
    sections = np.column_stack([numerators, np.ones(2), denominators])
    sections[0, :3] *= gain
    return sections


# Below 0.2: flat within 1% over the next octave's band, and down 120 times over what would fold into that.
LOW_PASS = _sections(
    0.046582906636443676,
    [[1, 2, 1], [1, 2, 1]],
    [[-0.32897567737095285, 0.06458765491644297], [-0.4531195206523847, 0.4663255707632367]],
)
# Above 0.1.
HIGH_PASS = _sections(
    0.43284664499029174,
    [[1, -2, 1], [1, -2, 1]],
    [[-1.0485995763626117, 0.2961403575616696], [-1.320913430819426, 0.6327387928852761]],
)
# From 0.11 to 0.28.
BAND_PASS = _sections(
    0.15998788597519956,
    [[1, 2, 1], [1, -2, 1]],
    [[0.09015276319447994, 0.4221077244565984], [-1.1113498876041439, 0.5563520172420118]],
)
