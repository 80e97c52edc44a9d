"""The stretches of time that a plant has slots for, which tell a resent frame from a new clock."""

from collections.abc import Iterable

Span = tuple[float, float]

_REMEMBERED = 64


class Coverage:
    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self._earlier = list(spans)
        self._first: float | None = None
        self.last: float | None = None
        if self._earlier:
            self._first, self.last = self._earlier.pop()

    @property
    def spans(self) -> list[Span]:
        if self._first is None or self.last is None:
            return list(self._earlier)
        return [*self._earlier, (self._first, self.last)]

    def extend(self, first: float, last: float) -> None:
        if self._first is None:
            self._first = first
        self.last = last

    def interrupt(self, retracts_to: float | None = None) -> None:
        """Ends the present stretch; the next `extend` begins another.

        Of the slots after `retracts_to` only the last is kept, since that frame may be resent.
        """
        spans = self.spans
        if retracts_to is not None:
            first, last = spans.pop()
            spans += [(first, retracts_to), (last, last)]
        self._earlier = spans[-_REMEMBERED:]
        self._first = self.last = None

    def holds(self, t: float, margin: float) -> bool:
        return any(first - margin <= t <= last + margin for first, last in self.spans)
