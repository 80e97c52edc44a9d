"""Sets of seqs or indices, as ranges [start, stop)."""

from collections.abc import Iterable

Range = tuple[int, int]


def union(ranges: Iterable[Range]) -> list[Range]:
    """In order, with no two touching."""
    merged: list[Range] = []
    for start, stop in sorted(ranges):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], stop)
        elif start < stop:
            merged.append((start, stop))
    return merged


def without(whole: Range, ranges: Iterable[Range]) -> list[Range]:
    position, end = whole
    rest = []
    for start, stop in union(ranges):
        rest.append((position, min(start, end)))
        position = max(position, stop)
    return union([*rest, (position, end)])


def size(ranges: Iterable[Range]) -> int:
    return sum(stop - start for start, stop in ranges)
