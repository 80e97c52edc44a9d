"""The widths at which roll-ups are stored, and how long each is kept."""

import math

_HOUR = 3600
_DAY = 86_400

# By width in seconds, how long a level is kept at the most. Each width is a multiple of the one before.
LEVELS = {1: 6 * _HOUR, 10: 2 * _DAY, 60: 14 * _DAY, 600: math.inf, 3600: math.inf}
# The finest level that every plant has for as long as any, by which a finer one is known to be complete.
REFERENCE = 600
CELLS_PER_PAGE = 240
# A cell is as large as three records, so it is worth storing only for more of them.
_LEAST_FRAMES = 5


def finest_width(dt: float, age: float = 0.0) -> int:
    """The finest level for a plant's records that were stored `age` seconds ago."""
    least = min(_LEAST_FRAMES * dt, 60)
    return next(width for width, kept in LEVELS.items() if width >= least and kept > age)
