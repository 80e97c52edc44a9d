"""How a checkpoint holds the smoother's window: as an earlier state of the filter, and the frames since.

The window itself has matrices for each frame after a loss, and can take megabytes. The frames take little,
and the filter makes the same window of them again.
"""

from typing import Any, NamedTuple

import numpy as np

from tieline.arrays import Array

# Saving the filter costs about as much as a few frames, so it is not done more often than this.
_LEAST_INTERVAL = 64


class Snapshot(NamedTuple):
    """The saved filter before frame `seq`."""

    seq: int
    state: dict[str, Any]


class Replay:
    def __init__(self, lag: int, first: Snapshot) -> None:
        self._lag = lag
        self._snapshots = [first]
        # Rows [t, y, u], in blocks, from the oldest snapshot on.
        self._blocks: list[Array] = []
        # The frame before which they stop.
        self.end = first.seq

    def next_snapshot(self, end: int) -> int:
        """The frame before which one is due, in a run of frames that stops before `end`."""
        return max(self._snapshots[-1].seq + max(self._lag, _LEAST_INTERVAL), end - self._lag)

    def add_snapshot(self, snapshot: Snapshot) -> None:
        self._snapshots.append(snapshot)

    def add_frames(self, rows: Array) -> None:
        """What no window from now on needs is forgotten."""
        self._blocks.append(rows)
        self.end += len(rows)
        oldest = self._snapshots[0].seq
        while len(self._snapshots) > 1 and self._snapshots[1].seq <= self.end - self._lag:
            del self._snapshots[0]
        if unneeded := self._snapshots[0].seq - oldest:
            self._blocks = [np.concatenate(self._blocks)[unneeded:].copy()]

    def save(self) -> dict[str, Any]:
        frames = np.concatenate(self._blocks) if self._blocks else np.zeros((0, 0))
        return {"seq": self._snapshots[0].seq, "snapshot": self._snapshots[0].state, "frames": frames}
