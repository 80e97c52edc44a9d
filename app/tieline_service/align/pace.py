"""Compares a plant's time with the service's clock, which tells a real outage from a stray stamp."""

import math
from collections import deque

_EVIDENCE_SECONDS = 2.0
_EVIDENCE_MARKS = 3
_TOLERANCE = 1.25


def is_real_time(step: float, elapsed: float) -> bool:
    return elapsed / _TOLERANCE < step < elapsed * _TOLERANCE


def outruns(step: float, elapsed: float) -> bool:
    return step > elapsed * _TOLERANCE


class Pace:
    """Recent marks of the plant's newest time, each with the moment at which it arrived."""

    def __init__(self) -> None:
        self._marks: deque[tuple[float, float]] = deque()

    def mark(self, t: float, heard_at: float) -> None:
        marks = self._marks
        if math.isnan(heard_at) or (marks and marks[-1][0] == t):
            return
        marks.append((t, heard_at))
        while len(marks) > _EVIDENCE_MARKS and heard_at - marks[1][1] >= _EVIDENCE_SECONDS:
            marks.popleft()

    def is_live(self, t: float, heard_at: float) -> bool:
        """Whether the frames up to this one have come in real time, unlike a replay or a backlog."""
        if len(self._marks) < _EVIDENCE_MARKS:
            return False
        first_t, first_heard_at = self._marks[0]
        elapsed = heard_at - first_heard_at
        return elapsed >= _EVIDENCE_SECONDS and is_real_time(t - first_t, elapsed)
