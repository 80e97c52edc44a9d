"""Checkpoints: what one holds, when the next is due, and how the log after it is replayed."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import msgspec
import numpy as np

from tieline import CheckpointError, Design, Tracker
from tieline.records import Update
from tieline_service.align.grid import Coverage, Span
from tieline_service.errors import Damaged, unknown_plant
from tieline_service.store.base import Checkpoint, Event, Store, spans
from tieline_service.wire.binary import FLOAT, Rows

# History is recomputed from the lasting checkpoints.
_LASTING_EVERY_FRAMES = 8192
# A costly plant keeps one sooner, once reaching a moment of its history would take this long.
_LONGEST_REPLAY_SECONDS = 1.0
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
# A frame has its time and at least one channel.
_LEAST_WIDTH = 2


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
            detail = f": {error}" if checkpoint.data else ""
            raise CheckpointError(f"The checkpoint at seq {checkpoint.seq} is damaged{detail}.") from None

    def rows(self, data: bytes) -> Rows:
        return np.frombuffer(data, FLOAT).reshape(-1, self.width)

    def restore(self, design: Design, seq: int) -> Tracker:
        return Tracker.restore(design, self.tracker) if self.tracker else Tracker(design, seq)

    def replay(self, tracker: Tracker, rows: Rows, analyse: bool = True) -> Iterator[Update]:
        """Takes the restored tracker through the logged rows that follow, as the live run did."""
        rows = with_gaps(rows, self.failed)
        for start in range(0, len(rows), _FRAMES_PER_CALL):
            update = tracker.advance(rows[start : start + _FRAMES_PER_CALL])
            if analyse:
                update.results, _ = tracker.analyse()
            else:
                tracker.skip_analysis()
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


class _LostState(SavedState, frozen=True):
    """Stands in at the end of a damaged log, and makes the estimator restart there."""

    cause: str = ""

    def restore(self, design: Design, seq: int) -> Tracker:
        raise CheckpointError(self.cause)


async def read_tail(store: Store, plant_id: str) -> Tail:
    try:
        checkpoint = await store.checkpoint(plant_id)
        if checkpoint is None:
            raise unknown_plant(plant_id)
        state = SavedState.of(checkpoint)
        tail = Tail(checkpoint, state, state.rows(await store.frames(plant_id, checkpoint.seq)), [])
    except (Damaged, CheckpointError) as error:
        tail = await _tail_after_damage(store, plant_id, str(error))
    with suppress(Damaged):
        tail.events.extend(await store.events(plant_id, tail.seq, tail.seq + 1))
    return tail


async def _tail_after_damage(store: Store, plant_id: str, cause: str) -> Tail:
    """Goes on after the last frame, and knows as much of the plant's time as can still be read."""
    end = await store.end(plant_id)
    width = _LEAST_WIDTH  # If the true width is lost, seq skips ahead rather than be used twice.
    coverage = Coverage()
    if found := await _last_readable(store, plant_id, end.revision):
        start, state = found
        width = state.width
        coverage = Coverage(state.spans)
        for span in ((start, start + 1), (start, end.seq), (end.seq, end.seq + 1)):
            with suppress(Damaged):
                if len(rows := state.rows(await store.frames(plant_id, *span))):
                    coverage.extend(rows.item(0, 0), rows.item(-1, 0))
    seq = end.seq + end.size // (width * np.dtype(FLOAT).itemsize)
    state = _LostState(width, coverage.spans, seq, seq, b"", cause=cause)
    return Tail(Checkpoint(seq, end.revision, True, True, 0.0, b""), state, state.rows(b""), [])


async def _last_readable(store: Store, plant_id: str, revision: int) -> tuple[int, SavedState] | None:
    """The seq and state of the revision's last checkpoint that is whole."""
    with suppress(Damaged):
        async for checkpoint, _ in spans(store, plant_id):
            if not checkpoint.is_lost and checkpoint.revision != revision:
                break
            with suppress(CheckpointError):
                return checkpoint.seq, SavedState.of(checkpoint)
    return None


class CheckpointSchedule:
    """When the next checkpoint is due, for a tracker that is at `seq` and was last kept at `lasting_seq`."""

    def __init__(self, dt: float, seq: int, lasting_seq: int) -> None:
        self.lasting_seq = lasting_seq
        self._dt = dt
        self._recovery_seconds = 0.0
        self._replay_seconds = 0.0
        self._paid_at_seq = seq + _FIRST_DEBT_SECONDS / dt

    def add_work(self, seconds: float, calls: int = 1) -> None:
        """Counts calls of the tracker that took `seconds` each, which a recovery would have to repeat."""
        self._recovery_seconds += calls * max(0.0, seconds - _CALL_SECONDS)

    def hasten(self) -> None:
        """Makes the next one due as soon as the allowance lets it."""
        self._recovery_seconds = max(self._recovery_seconds, _RECOVERY_SECONDS)

    def is_due(self, seq: int) -> bool:
        limit = _RECOVERY_SECONDS if seq >= self._paid_at_seq else _LONGEST_RECOVERY_SECONDS
        return self._recovery_seconds >= limit or seq - self.lasting_seq >= _LASTING_EVERY_FRAMES

    def note_saved(self, seq: int, size: int) -> bool:
        """Counts a checkpoint of `size` bytes. Returns whether it is to be a lasting one."""
        self._replay_seconds += self._recovery_seconds
        self._recovery_seconds = 0.0
        self._paid_at_seq = seq + size / (_BYTES_PER_SECOND * self._dt)
        frames = seq - self.lasting_seq
        is_affordable = size <= _BYTES_PER_SECOND * self._dt * frames
        if frames >= _LASTING_EVERY_FRAMES or (
            self._replay_seconds >= _LONGEST_REPLAY_SECONDS and is_affordable
        ):
            self.lasting_seq = seq
            self._replay_seconds = 0.0
        return self.lasting_seq == seq
