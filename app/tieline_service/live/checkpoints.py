"""Checkpoints: what one holds, when the next is due, and how the log after it is replayed."""

from collections.abc import Iterator
from typing import NamedTuple

import msgspec
import numpy as np

from tieline import CheckpointError, Design, Tracker
from tieline.records import Update
from tieline_service.align.grid import Coverage, Span
from tieline_service.errors import unknown_plant
from tieline_service.store.base import Checkpoint, Event, Store
from tieline_service.wire.binary import FLOAT, Rows

# History is recomputed from the lasting checkpoints.
_LASTING_EVERY_FRAMES = 8192
# Others follow when a recovery would take this long, as far as an allowance of bytes a second of the
# plant's time goes. A run begins in debt for some seconds, so that the allowance holds over short spans too.
_RECOVERY_SECONDS = 0.025
_BYTES_PER_SECOND = 12_000
_FIRST_DEBT_SECONDS = 10.0
# A costly plant may exceed the allowance rather than take longer than this to recover.
_LONGEST_RECOVERY_SECONDS = 5.0
# Recovery takes frames many at a time, so the fixed cost of each live call does not count towards it.
_CALL_SECONDS = 30e-6
_FRAMES_PER_CALL = 256


class SavedState(msgspec.Struct, frozen=True):
    """A checkpoint's data, as MessagePack. `tracker` is empty at a fresh start.

    The `failed` frames that follow broke the estimator. They are logged as they came, and taken as gaps.
    `edited_at` is the seq from which the run has had its present settings, if they were edited.
    """

    width: int
    spans: list[Span]
    run_start: int
    lasting_seq: int
    tracker: bytes
    version: int = 1
    failed: int = 0
    edited_at: int = 0

    def encode(self) -> bytes:
        return msgspec.msgpack.encode(self)

    @classmethod
    def of(cls, checkpoint: Checkpoint) -> "SavedState":
        try:
            return msgspec.msgpack.decode(checkpoint.data, type=cls)
        except msgspec.DecodeError as error:
            raise CheckpointError(f"The checkpoint at seq {checkpoint.seq} is damaged: {error}.") from None

    def rows(self, data: bytes) -> Rows:
        return np.frombuffer(data, FLOAT).reshape(-1, self.width)

    def restore(self, design: Design, seq: int) -> Tracker:
        return Tracker.restore(design, self.tracker) if self.tracker else Tracker(design, seq)

    def replay(self, tracker: Tracker, rows: Rows) -> Iterator[Update]:
        """Takes the restored tracker through the logged rows that follow, as the live run did."""
        rows = with_gaps(rows, self.failed)
        for start in range(0, len(rows), _FRAMES_PER_CALL):
            update = tracker.advance(rows[start : start + _FRAMES_PER_CALL])
            update.results, _ = tracker.analyse()
            yield update


def with_gaps(rows: Rows, count: int) -> Rows:
    """A copy in which the first `count` rows have only their time."""
    rows = rows.astype(np.float64)
    rows[:count, 1:] = np.nan
    return rows


class Tail(NamedTuple):
    """A plant's last checkpoint, the frames after it, and the events since the last of those."""

    checkpoint: Checkpoint
    state: SavedState
    rows: Rows
    events: list[Event]

    @property
    def seq(self) -> int:
        return self.checkpoint.seq + len(self.rows)

    def coverage(self) -> Coverage:
        coverage = Coverage(self.state.spans)
        if len(self.rows):
            coverage.extend(self.rows.item(0, 0), self.rows.item(-1, 0))
        return coverage


async def read_tail(store: Store, plant_id: str) -> Tail:
    checkpoint = await store.checkpoint(plant_id)
    if checkpoint is None:
        raise unknown_plant(plant_id)
    state = SavedState.of(checkpoint)
    rows = state.rows(await store.frames(plant_id, checkpoint.seq))
    seq = checkpoint.seq + len(rows)
    return Tail(checkpoint, state, rows, await store.events(plant_id, seq, seq + 1))


class CheckpointSchedule:
    """When the next checkpoint is due, for a tracker that is at `seq` and was last kept at `lasting_seq`."""

    def __init__(self, dt: float, seq: int, lasting_seq: int) -> None:
        self.lasting_seq = lasting_seq
        self._dt = dt
        self._recovery_seconds = 0.0
        self._paid_at_seq = seq + _FIRST_DEBT_SECONDS / dt

    def add_work(self, seconds: float) -> None:
        """Counts a call of the tracker, which a recovery would have to repeat."""
        if seconds > _CALL_SECONDS:
            self._recovery_seconds += seconds - _CALL_SECONDS

    def hasten(self) -> None:
        """Makes the next one due as soon as the allowance lets it."""
        self._recovery_seconds = max(self._recovery_seconds, _RECOVERY_SECONDS)

    def is_due(self, seq: int) -> bool:
        limit = _RECOVERY_SECONDS if seq >= self._paid_at_seq else _LONGEST_RECOVERY_SECONDS
        return self._recovery_seconds >= limit or seq - self.lasting_seq >= _LASTING_EVERY_FRAMES

    def note_saved(self, seq: int, size: int) -> bool:
        """Counts a checkpoint of `size` bytes. Returns whether it is to be a lasting one."""
        self._recovery_seconds = 0.0
        self._paid_at_seq = seq + size / (_BYTES_PER_SECOND * self._dt)
        if seq - self.lasting_seq >= _LASTING_EVERY_FRAMES:
            self.lasting_seq = seq
        return self.lasting_seq == seq
