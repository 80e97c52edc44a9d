"""Array types, and arrays as strict JSON."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]
Mask = NDArray[np.bool_]
Integers = NDArray[np.int64]


def every(mask: Mask) -> bool:
    """mask.all(), at a fifth of its cost on the short arrays of one frame."""
    return bool(np.count_nonzero(mask) == mask.size)


def some(mask: Mask | Integers) -> bool:
    """mask.any(), likewise."""
    return bool(np.count_nonzero(mask))


def frozen(values: Any) -> Array:
    """A read-only copy, for values that many estimators share."""
    array = np.array(values, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array


def to_json(array: Array) -> Any:
    """Nested lists in which an unknown number is None."""
    known = np.isfinite(array)
    return array.tolist() if known.all() else np.where(known, array.astype(object), np.array(None)).tolist()
