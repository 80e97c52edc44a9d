"""History records as CSV."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence

from tieline import Plant
from tieline_service.wire.records import Record
from tieline_service.wire.spreadsheet import as_text

_EVENT_COLUMNS = ["seq", "t", "code", "message"]


def columns(topic: str, plant: Plant, std: bool) -> list[str]:
    if topic == "event":
        return _EVENT_COLUMNS
    if topic == "spectrum":
        densities = [f"{kind}_{name}" for kind in ("f", "d", "noise") for name in plant.inputs]
        return ["seq", "t", "freq", *densities]
    inputs = plant.inputs if topic == "settled" else [f"f_{name}" for name in plant.inputs]
    names = [*plant.states, *inputs]
    return ["seq", "t", *names, *(f"{name}_std" for name in names if std), "flags"]


def rows(record: Record) -> Iterator[Sequence[object]]:
    """One row a record, but for a spectrum one row a frequency."""
    if record["type"] == "event":
        yield [record[column] for column in _EVENT_COLUMNS]
    elif record["type"] == "spectrum":
        for values in zip(record["freq"], *record["f"], *record["d"], *record["noise"], strict=True):
            yield [record["seq"], record["t"], *values]
    else:
        vectors = (record[key] for key in ("x", "f", "d", "x_std", "f_std", "d_std") if key in record)
        numbers = [number for vector in vectors for number in vector.tolist()]
        yield [record["seq"], record["t"], *numbers, " ".join(record["flags"])]


def to_csv(table: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(
        [as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in table
    )
    return text.getvalue().encode()
