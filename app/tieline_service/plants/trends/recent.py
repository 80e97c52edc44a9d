"""The roll-ups of a running plant that are not stored yet."""

import random
import time
from typing import Any, NamedTuple

import numpy as np

from tieline import Design
from tieline.records import Settled
from tieline_service.plants.trends import ranges
from tieline_service.plants.trends.cells import Cells, value_names
from tieline_service.plants.trends.levels import finest_width
from tieline_service.plants.trends.ranges import Range

# Records are reduced once there are about this many, or this many numbers.
_RECORDS = 512
_NUMBERS = 40_000
# Cells are stored once they cover this many records, which a crash would leave to be computed again.
_UNSTORED_RECORDS = 8192
_UNSTORED_SECONDS = 3600


class Part(NamedTuple):
    seqs: Range
    cells: Cells


class RecentCells:
    """`add` is on the path of every frame, so it only keeps the table. Reducing is cheap in batches."""

    def __init__(self) -> None:
        self._parts: list[Part] = []
        self._in_parts = 0
        self._tables: list[Any] = []
        self._design: Design | None = None
        self._names: tuple[str, ...] = ()
        self._width = 0
        self._batch = 0
        # The tables hold the records first <= seq < next.
        self._first = 0
        self._next = 0
        self._stored_at = time.monotonic()

    def add(self, settled: Settled, design: Design) -> None:
        table = settled.table
        if count := len(table):
            if design is not self._design or settled.seq != self._next:
                self._begin(settled, design)
            self._tables.append(table)
            self._next += count
            if self._next - self._first >= self._batch:
                self._reduce()

    @property
    def seqs(self) -> list[Range]:
        return ranges.union([*(part.seqs for part in self._parts), (self._first, self._next)])

    @property
    def is_due(self) -> bool:
        is_old = time.monotonic() - self._stored_at > _UNSTORED_SECONDS
        return self._in_parts + self._next - self._first >= (1 if is_old else _UNSTORED_RECORDS)

    def parts(self) -> list[Part]:
        """Of every record so far."""
        self._reduce()
        return list(self._parts)

    def forget(self, count: int) -> None:
        """Drops the oldest parts."""
        del self._parts[:count]
        self._in_parts = ranges.size(part.seqs for part in self._parts)
        self._stored_at = time.monotonic()

    def _begin(self, settled: Settled, design: Design) -> None:
        self._reduce()
        self._design = design
        self._names = value_names(design.plant)
        self._width = finest_width(design.plant.dt)
        # Plants that start together must not all reduce in the same frame.
        self._batch = int(min(_RECORDS, _NUMBERS / settled.table.shape[1]) * random.uniform(0.75, 1.25))
        self._first = settled.seq
        self._next = settled.seq

    def _reduce(self) -> None:
        if self._tables:
            # For tables of one row, this takes a third of the time of np.concatenate.
            table = np.frombuffer(b"".join(self._tables)).reshape(self._next - self._first, -1)
            cells = Cells.of_records(table, self._names).widened(self._width)
            self._parts.append(Part((self._first, self._next), cells))
            self._in_parts += self._next - self._first
            self._tables = []
            self._first = self._next
