"""The live records that some analysis has yet to take."""

import numpy as np

from tieline.arrays import Array
from tieline.records import Columns, Live

# Room is made for so many records at once, which spreads the cost of it.
_SPARE_ROWS = 64


class Backlog:
    """Records up to frame `end`, in one table. No row is written twice, so callers may keep theirs."""

    def __init__(self, columns: Columns, seq: int) -> None:
        self.end = seq
        self._columns = columns
        # The seq of the table's first row.
        self._first = seq
        self._table = np.empty((0, columns.u.stop))

    def next_rows(self, count: int) -> Array:
        """Room for `count` records. The caller fills it, and then moves `end` on."""
        start = self.end - self._first
        if start + count > len(self._table):
            # The table at least doubles, so that a long wait does not copy the same rows over and over.
            table = np.empty((start + max(count, start, _SPARE_ROWS), self._table.shape[1]))
            table[:start] = self._table[:start]
            self._table = table
        return self._table[start : start + count]

    def since(self, seq: int) -> Live:
        return Live(seq, self._table[seq - self._first : self.end - self._first], self._columns)

    def forget_before(self, seq: int) -> None:
        table = self._table[seq - self._first :]
        # A view would keep all of a large table alive.
        self._table = table.copy() if seq - self._first > 4 * _SPARE_ROWS else table
        self._first = seq
