"""Puts cells into the buckets of an answer, and writes that as JSON or CSV."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tieline import Flag
from tieline_service.interface import Json, TrendQuery
from tieline_service.plants.trends.cells import Cells, Floats, joined
from tieline_service.plants.trends.stored import Span
from tieline_service.wire.records import dumps
from tieline_service.wire.table import to_csv
from tieline_service.wire.times import iso_time

_STATISTICS = ("min", "mean", "max")


class Buckets(NamedTuple):
    """Bucket i is [t[i], t[i + 1]), and the last ends at `end`. `step` is their usual length in seconds."""

    t: Floats
    step: float
    end: float

    @classmethod
    def of_cells(cls, span: Span, points: int, width: int) -> "Buckets":
        """Each is a whole number of cells, so they reach up to a cell beyond either end of the span."""
        first = span[0] // width
        stop = -(-span[1] // width)
        cells = math.ceil((stop - first) / points)
        return cls(width * np.arange(first, stop, cells), width * cells, width * stop)

    @classmethod
    def of_records(cls, span: Span, points: int, dt: float, records: Sequence[Cells]) -> "Buckets":
        """Equal parts of the span; or where those are under `dt`, one for each record or empty slot."""
        start, stop = span
        step = (stop - start) / points
        if step <= dt * (1 + 1e-6):
            stamps = np.unique(np.concatenate([[], *(each.t for each in records)]))
            # Equal buckets would by turns have two jittery stamps and none.
            before = np.r_[start - dt, stamps]
            empty = np.round(np.diff(np.r_[before, stop]) / dt) - 1
            slots = [before[at] + dt * np.arange(1, empty[at] + 1) for at in np.flatnonzero(empty > 0)]
            if len(t := np.sort(np.concatenate([stamps, *slots]))) <= points:
                return cls(t, dt, stop)
        return cls(start + step * np.arange(points, dtype=np.float64), step, stop)

    def touching(self, spans: Iterable[Span]) -> list[bool]:
        """Which buckets meet any of these spans, which include both their ends."""
        ends = np.r_[self.t[1:], self.end][: len(self.t)]
        touched = np.zeros(len(self.t), bool)
        for first, last in spans:
            touched |= (self.t <= last) & (first < ends)
        return list(touched)


class Trend(NamedTuple):
    """`pending` are the spans that are not rolled up yet, and `damaged` those that cannot be read."""

    buckets: Buckets
    cells: list[Cells]
    pending: Sequence[Span] = ()
    damaged: Sequence[Span] = ()

    def encode(self, names: Sequence[str], query: TrendQuery) -> bytes:
        answer = self._answer(names)
        return _as_csv(answer, query.iso_times) if query.csv else dumps(answer)

    def _answer(self, names: Sequence[str]) -> Json:
        t, step, end = self.buckets
        count, flagged, flags = np.zeros((3, len(t)), np.int64)
        known, total = np.zeros((2, len(names), len(t)))
        low, high = np.full((2, len(names), len(t)), np.nan)
        row_of = {name: row for row, name in enumerate(names)}
        for whole in joined(each.between(t[0], end) for each in self.cells) if len(t) else ():
            cells = whole.grouped((np.searchsorted(t, whole.t, side="right") - 1).astype(np.float64))
            at = cells.t.astype(np.intp)
            count[at] += cells.records.astype(np.int64)
            flagged[at] += cells.flagged.astype(np.int64)
            flags[at] |= cells.flags.astype(np.int64)
            block = np.ix_(np.array([row_of[name] for name in cells.names], np.intp), at)
            known[block] += cells.known.T
            total[block] += cells.total.T
            low[block] = np.fmin(low[block], cells.low.T)
            high[block] = np.fmax(high[block], cells.high.T)
        with np.errstate(invalid="ignore"):
            mean = np.clip(total / known, low, high)  # Rounding must not put it outside.
        series = {
            name: dict(zip(_STATISTICS, each, strict=True))
            for name, *each in zip(names, low, mean, high, strict=True)
        }
        answer = {"t": t, "step": step, "end": end, "series": series, "count": count, "flagged": flagged}
        return answer | {"flags": self._flag_names(flags.tolist()), "pending": self.pending}

    def _flag_names(self, flags: list[int]) -> list[tuple[str, ...]]:
        pending = self.buckets.touching(self.pending)
        damaged = self.buckets.touching(self.damaged)
        return [
            (*Flag.names(bits), *["pending"] * bool(waits), *["damaged"] * bool(is_lost))
            for bits, waits, is_lost in zip(flags, pending, damaged, strict=True)
        ]


def _as_csv(answer: Json, iso_times: bool) -> bytes:
    times = answer["t"].tolist()
    columns = {"t": list(map(iso_time, times)) if iso_times else times}
    for name, statistics in answer["series"].items():
        for statistic, values in statistics.items():
            columns[f"{name}_{statistic}"] = [None if math.isnan(each) else each for each in values.tolist()]
    columns |= {key: answer[key].tolist() for key in ("count", "flagged")}
    columns["flags"] = [" ".join(each) for each in answer["flags"]]
    return to_csv([list(columns), *zip(*columns.values(), strict=True)])
