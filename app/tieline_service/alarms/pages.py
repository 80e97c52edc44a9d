"""Reading the journal's lists a page at a time, and keeping them within their limit."""

import heapq
import math
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple, TypeVar

import orjson

from tieline_service.alarms.journal import ROWS_PER_CHANGE
from tieline_service.alarms.rows import AlarmRecord, Line
from tieline_service.alarms.table import Order, Table
from tieline_service.errors import Invalid
from tieline_service.interface import Json

Row = TypeVar("Row", Line, AlarmRecord)


class Query(NamedTuple):
    """`plants` is None for all of them. `start <= t < stop`, and `before` is from `order_of`."""

    plants: frozenset[str] | None
    start: float | None
    stop: float | None
    before: Order | None
    limit: int

    def page(self, rows: Iterable[Row]) -> list[Json]:
        """The first of these rows that lie in the span of time."""
        start = -math.inf if self.start is None else self.start
        stop = math.inf if self.stop is None else self.stop
        return [_shown(row) for row in islice((row for row in rows if start <= row.t < stop), self.limit)]


def surplus(table: Table[Row], limit: int) -> list[tuple[str, str]]:
    """The groups and keys of some rows beyond the limit: the oldest of the groups that have the most.

    So a plant that chatters, or a token that is very busy, displaces only its own.
    """
    sizes = [(-len(rows), group) for group, rows in table.groups.items()]
    heapq.heapify(sizes)
    counts: Counter[str] = Counter()
    for _ in range(min(len(table) - limit, ROWS_PER_CHANGE)):
        size, group = sizes[0]
        counts[group] += 1
        heapq.heapreplace(sizes, (size + 1, group))
    places = []
    for group, count in counts.items():
        orders = ((row.order, key) for key, row in table.groups[group].items())
        places += [(group, key) for _, key in heapq.nsmallest(count, orders)]
    return places


def trim(table: Table[Row], limit: int) -> int:
    """Within a change of the journal: drops the `surplus`, and returns how many rows that was."""
    places = surplus(table, limit)
    for group, key in places:
        table.drop(group, key)
    return len(places)


def _shown(row: Line | AlarmRecord) -> Json:
    fields: Json = orjson.loads(row.text) if isinstance(row, Line) else row.to_dict()
    return fields | {"cursor": f"{row.order[0]!r}_{row.order[1]}".replace("+", "")}


def order_of(cursor: str) -> Order:
    time, _, number = cursor.partition("_")
    try:
        return float(time), int(number)
    except ValueError:
        raise Invalid(
            f"before: {cursor[:60]!r} is not a cursor. Give the `cursor` of a page's last item."
        ) from None
