"""History records as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence

from tieline import Plant
from tieline_service.names import listed_names
from tieline_service.topics import ESTIMATES, SERIES, TABLE, Analysis, Record, Series, Stored
from tieline_service.wire.records import View
from tieline_service.wire.spreadsheet import as_text
from tieline_service.wire.times import iso_time


def chosen(topic: str, plant: Plant, view: View, names: Sequence[str]) -> dict[str, list[int]]:
    """By key, the entries of a series' vectors that `names` asks for. With no names, all of them."""
    lists = {each.key: getattr(plant, each.names) for each in view.vectors(SERIES[topic])}
    wanted = set(listed_names(names, {name for each in lists.values() for name in each}))
    return {
        key: [index for index, name in enumerate(each) if name in wanted or not wanted]
        for key, each in lists.items()
    }


def columns(topic: str, plant: Plant, view: View, names: Sequence[str] = ()) -> list[str]:
    match TABLE[topic]:
        case Series() as series:
            entries = chosen(topic, plant, view, names)
            headings = [
                each.heading.format(getattr(plant, each.names)[index])
                for each in view.vectors(series)
                for index in entries[each.key]
            ]
            return ["seq", "t", *headings, *["flags"] * series.has_flags]
        case Analysis() as analysis:
            return ["seq", "t", *analysis.columns(plant)]
        case Stored() as stored:
            return ["seq", "t", *stored.columns]


def rows(record: Record, iso_times: bool = False) -> Iterator[Sequence[object]]:
    """One row a record, but an analysis may have several: a spectrum has one for each frequency."""
    t = record["t"]
    start = record["seq"], iso_time(t) if iso_times and t is not None else t
    match TABLE[record["type"]]:
        case Series() as series:
            vectors = (record[each.key] for each in series.vectors if each.key in record)
            numbers = [number for vector in vectors for number in vector]
            if record["type"] not in ESTIMATES:  # As in any recording, a missing value is an empty cell.
                numbers = [None if math.isnan(number) else number for number in numbers]
            flags = [" ".join(record["flags"])] if series.has_flags else []
            yield [*start, *numbers, *flags]
        case Analysis() as analysis:
            yield from ([*start, *values] for values in analysis.rows(record))
        case Stored() as stored:
            yield [*start, *(record[column] for column in stored.columns)]


def to_csv(table: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(
        [as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in table
    )
    return text.getvalue().encode()
