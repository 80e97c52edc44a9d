"""A median for the kernel. numba takes seconds to compile NumPy's."""

from tieline.kernel import Vector, compiled


@compiled
def lower_median(values: Vector) -> float:
    """The middle value, or the lower of the two. It reorders `values`, of which there must be one.

    Hoare's selection: partition about a value, and go on in the part that holds the middle.
    """
    middle = (len(values) - 1) // 2
    first = 0
    last = len(values) - 1
    while first < last:
        pivot = values[middle]
        low = first
        high = last
        while low <= high:
            while values[low] < pivot:
                low += 1
            while pivot < values[high]:
                high -= 1
            if low <= high:
                moved = values[low]
                values[low] = values[high]
                values[high] = moved
                low += 1
                high -= 1
        if high < middle:
            first = low
        if middle < low:
            last = high
    return float(values[middle])
