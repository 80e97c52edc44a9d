"""One table of the journal, as a node holds it in memory."""

from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator, Mapping
from operator import attrgetter
from typing import Generic, Protocol, Self, TypeVar

import msgspec

# A row's place in its list: a time, and then a number from `Journal.take_number`.
Order = tuple[float, int]


class Ordered(Protocol):
    @property
    def order(self) -> Order: ...


T = TypeVar("T")
Row = TypeVar("Row", bound=Ordered)

BY_ORDER = attrgetter("order")


class Table(Generic[T]):
    """Rows by group and key. `put` and `drop` are for use within `Journal.write`, whose reads see them."""

    def __init__(self, row_type: type[T]) -> None:
        self.row_type = row_type
        self.groups: dict[str, dict[str, T]] = {}
        self.staged: dict[str, dict[str, T | None]] = {}
        self._decoder = msgspec.json.Decoder(dict[str, dict[str, row_type | None]])  # type: ignore[valid-type]

    def __len__(self) -> int:
        return sum(map(len, self.groups.values()))

    def get(self, group: str, key: str = "") -> T | None:
        if key in self.staged.get(group, ()):
            return self.staged[group][key]
        return self.groups.get(group, {}).get(key)

    def of(self, group: str) -> dict[str, T]:
        """A copy of the group's rows."""
        rows = self.groups.get(group, {}) | self.staged.get(group, {})
        return {key: row for key, row in rows.items() if row is not None}

    def put(self, group: str, key: str, row: T) -> None:
        self.staged.setdefault(group, {})[key] = row

    def drop(self, group: str, key: str = "") -> None:
        if self.get(group, key) is not None:
            self.staged.setdefault(group, {})[key] = None

    def merge(self, stored: msgspec.Raw) -> int:
        """Takes in changes that are stored. Returns how many rows they put or dropped."""
        changes: Mapping[str, Mapping[str, T | None]] = self._decoder.decode(stored)
        for group, changed in changes.items():
            rows = self.groups.setdefault(group, {})
            for key, row in changed.items():
                self._on_replace(rows.pop(key, None), row)
                if row is not None:
                    rows[key] = row
            if not rows:
                del self.groups[group]
        return sum(map(len, changes.values()))

    def take_rows_of(self, other: Self) -> None:
        self.groups = other.groups

    def _on_replace(self, old: T | None, new: T | None) -> None:
        """For an index to keep in step."""


class OrderedTable(Table[Row]):
    """It also keeps all of its rows in order, so that a page costs the same however many there are."""

    def __init__(self, row_type: type[Row]) -> None:
        super().__init__(row_type)
        self.in_order: list[Row] = []

    def newest_first(self, groups: Iterable[str] | None, before: Order | None) -> Iterator[Row]:
        """The stored rows of these groups, or of all."""
        rows = self.in_order
        if groups is not None:
            of_groups = (row for group in groups for row in self.groups.get(group, {}).values())
            rows = sorted(of_groups, key=BY_ORDER)
        return reversed(rows if before is None else rows[: bisect_left(rows, before, key=BY_ORDER)])

    def take_rows_of(self, other: Self) -> None:
        super().take_rows_of(other)
        self.in_order = other.in_order

    def _on_replace(self, old: Row | None, new: Row | None) -> None:
        if old is not None:
            del self.in_order[self.in_order.index(old, bisect_left(self.in_order, old.order, key=BY_ORDER))]
        if new is not None:
            insort(self.in_order, new, key=BY_ORDER)
