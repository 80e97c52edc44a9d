"""A cell sums up the settled records of an interval of time. Cells combine exactly, in any order."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tieline import Plant
from tieline.records import FIRST_VALUE, FLAGS, TIME
from tieline_service.plants.jobs import Replay
from tieline_service.wire.binary import FLOAT

Floats = NDArray[np.float64]


class Cells(NamedTuple):
    """A row for each interval [t, t + width) that has records. With a width of 0, a row is one record.

    `records`, `flagged` and `flags` have shape (cells,): how many records, how many with any flag, and
    the union of their flags. `low`, `total` and `high` have shape (cells, names), and leave out values that
    are not finite. `known` counts the others, in a single column while that is the same for all names.
    """

    width: int
    names: tuple[str, ...]
    t: Floats
    records: Floats
    flagged: Floats
    flags: Floats
    known: Floats
    low: Floats
    total: Floats
    high: Floats

    @classmethod
    def of_records(cls, table: Floats, names: tuple[str, ...]) -> "Cells":
        """From a table of settled records, in which the states, inputs and signals lie side by side."""
        # By column, which is how they are reduced.
        values = np.asfortranarray(table[:, FIRST_VALUE : FIRST_VALUE + len(names)])
        ones = np.ones(len(table))
        known = ones[:, None]
        terms = values
        if not (is_finite := np.isfinite(values)).all():
            known = is_finite.astype(float)
            terms = np.where(is_finite, values, 0.0)
            values = np.where(is_finite, values, np.nan)
        flags = table[:, FLAGS]
        return cls(0, names, table[:, TIME], ones, np.sign(flags), flags, known, values, terms, values)

    @property
    def arrays(self) -> tuple[Floats, ...]:
        return self[2:]

    def rows(self, which: slice | NDArray[np.intp] | NDArray[np.bool_]) -> "Cells":
        return Cells(self.width, self.names, *(each[which] for each in self.arrays))

    def between(self, start: float, stop: float) -> "Cells":
        return self.rows((start <= self.t) & (self.t < stop))

    def only(self, names: Collection[str]) -> "Cells":
        kept = [index for index, name in enumerate(self.names) if name in names]
        return self._replace(
            names=tuple(self.names[index] for index in kept),
            known=self.known if self.known.shape[1] == 1 else self.known[:, kept],
            low=self.low[:, kept],
            total=self.total[:, kept],
            high=self.high[:, kept],
        )

    def widened(self, width: int) -> "Cells":
        """In cells that begin at the multiples of `width`, which is a multiple of their own."""
        return self.grouped(self.t // width * width)._replace(width=width)

    def grouped(self, t: Floats) -> "Cells":
        """Combines the rows that are given the same time, and puts them in order of time."""
        if not len(t):
            return self
        steps = np.diff(t, prepend=-np.inf)
        if steps.min() < 0:
            order = np.argsort(t, kind="stable")
            return self.rows(order).grouped(t[order])
        starts = np.flatnonzero(steps)
        with np.errstate(over="ignore", invalid="ignore"):
            return self._replace(
                t=t[starts],
                records=np.add.reduceat(self.records, starts),
                flagged=np.add.reduceat(self.flagged, starts),
                flags=np.bitwise_or.reduceat(self.flags.astype(np.int64), starts).astype(float),
                known=np.add.reduceat(self.known, starts),
                low=np.fmin.reduceat(self.low, starts),
                total=np.add.reduceat(self.total, starts),
                high=np.fmax.reduceat(self.high, starts),
            )

    def pack(self) -> "Packed":
        return Packed(
            self.width, self.names, len(self.t), np.column_stack(self.arrays).astype(FLOAT).tobytes()
        )


class Packed(NamedTuple):
    """Cells as they are stored: their arrays side by side, in rows of little-endian float64."""

    width: int
    names: tuple[str, ...]
    rows: int
    data: bytes

    def unpack(self) -> Cells:
        table = np.frombuffer(self.data, FLOAT).reshape(self.rows, -1)
        first_low = table.shape[1] - 3 * len(self.names)
        arrays = *table[:, :4].T, table[:, 4:first_low], *np.hsplit(table[:, first_low:], 3)
        return Cells(self.width, self.names, *arrays)


def value_names(plant: Plant) -> tuple[str, ...]:
    """Of the states, inputs and signals. A plant may use one name in several of those lists."""
    names = dict.fromkeys(plant.states)
    for prefix, others in (("d_", plant.inputs), ("s_", plant.signals)):
        for name in others:
            while name in names:
                name = prefix + name
            names[name] = None
    return tuple(names)


def joined(parts: Iterable[Cells]) -> list[Cells]:
    """One `Cells` for each width and list of names, as revisions may differ in both. None is empty."""
    alike: defaultdict[tuple[int, tuple[str, ...]], list[Cells]] = defaultdict(list)
    for part in parts:
        if len(part.t):
            alike[part.width, part.names].append(part)
    return [_concatenated(each) for each in alike.values()]


def _concatenated(parts: list[Cells]) -> Cells:
    if any(part.known.shape[1] != 1 for part in parts):
        parts = [part._replace(known=np.broadcast_to(part.known, part.low.shape)) for part in parts]
    arrays = map(np.concatenate, zip(*(part.arrays for part in parts), strict=True))
    cells = Cells(parts[0].width, parts[0].names, *arrays)
    return cells.grouped(cells.t)


def recompute(replay: Replay, width: int, wanted: Collection[str] | None = None) -> list[Cells]:
    """A worker's job: the cells of the replay's window, for the wanted names or all."""
    names = value_names(replay.design.plant)
    after, last = replay.window
    parts = []
    for update in replay.updates():
        settled = update.settled
        rows = settled.table[max(0, after + 1 - settled.seq) : max(0, last + 1 - settled.seq)]
        cells = Cells.of_records(rows, names).only(names if wanted is None else wanted)
        parts.append(cells.widened(width) if width else cells)
    return joined(parts)
