"""A recording's rows on a plant's slots: one row each `dt`, with NaN where nothing arrived."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tieline_service.recordings.cadence import (
    PHASE_WINDOW,
    coherence,
    describe_interval,
    measure_cadence,
    round_interval,
    smoothed_phasors,
)
from tieline_service.recordings.matching import Frames, PlantColumns
from tieline_service.recordings.options import RecordingError
from tieline_service.recordings.recording import Chunk, Floats, Integers, Journal, Recording
from tieline_service.recordings.stamps import format_time

if TYPE_CHECKING:
    from tieline import Plant

LONGEST_GAP = 10_000
"""Slots. After a longer outage the estimator has forgotten everything anyway, and starts afresh."""
_STRAY_ROWS = 3
_SLOTS_A_CHUNK = 4096
_RATE_TOLERANCE = 0.04
_STAMP_TOLERANCE = 0.2


class _Placed(NamedTuple):
    slots: Integers
    t: Floats
    values: Floats
    progress: float


_Placer = Callable[[Iterable[Chunk]], Iterator[_Placed]]


def plant_slots(recording: Recording, plant: "Plant") -> Iterator[Frames]:
    """Consecutive slots, ready for `Tracker.process`. Raises at once if channels or rate do not fit."""
    columns = PlantColumns(recording, plant)
    step = 1.0 if recording.timed else plant.dt
    place = _choose_placer(recording.head.t * step, columns.head, plant.dt, recording.journal)
    chunks = (Chunk(t * step, columns.pick(values), progress) for t, values, progress in recording.chunks())
    return _frames(chunks, place, plant, recording.journal)


def _frames(chunks: Iterable[Chunk], place: _Placer, plant: "Plant", journal: Journal) -> Iterator[Frames]:
    for number, run in enumerate(_Runs(chunks, plant.dt, journal)):
        restart = number > 0
        for t, values, progress in _filled(_merged(place(run), journal), journal):
            yield Frames.split(t, values, len(plant.outputs), progress, restart)
            restart = False
    journal.sum_up()


def _choose_placer(t: Floats, values: Floats, dt: float, journal: Journal) -> _Placer:
    cadence = measure_cadence(t, values)
    if cadence is None:
        return lambda run: _on_fixed_grid(run, dt)
    ratio = cadence.interval / dt
    measured = round_interval(cadence.interval)
    rates = f"the recording has {describe_interval(measured)} and the plant {describe_interval(dt)}"
    if cadence.resolution and (abs(ratio - 1) < 0.1 or (ratio > 1 and np.ptp(t) < 1.5 * cadence.resolution)):
        journal.warn(
            f"the stamps are rounded to {cadence.resolution:.3g} s; "
            "rows that share one fill consecutive slots"
        )
        return lambda run: _in_sequence(run, dt, cadence.resolution)
    if cadence.resolution:
        ratio = cadence.resolution / dt
    if not cadence.is_regular and (1e-3 < ratio < 100):
        if abs(ratio - 1) > 0.1:
            journal.warn(f"the stamps are irregular and go to their nearest slots: typically {rates}")
        return lambda run: _on_fixed_grid(run, dt)
    slower, faster = max(1, round(ratio)), max(1, round(1 / ratio))
    if abs(ratio * faster / slower - 1) > _RATE_TOLERANCE or slower > 10:
        raise RecordingError(
            f"{rates}. Set the plant's dt to {measured:.9g}, correct the stamps' unit with "
            "--time-unit, or give --time-column none to take each row for one frame"
        )
    if abs(ratio - 1) > 0.005 and (slower > 1 or faster > 1 or len(t) > 200):
        journal.warn(
            rates + (f": one row in {faster} is used" if faster > 1 else "") + ". Check the plant's dt"
        )
    beat = max(dt * slower / faster, ratio * dt, key=lambda beat: round(coherence(t, beat), 2))
    return lambda run: _on_the_beat(run, beat, slower, faster)


class _Runs:
    """Splits the rows at outages too long to bridge, and drops the odd row with an absurd stamp."""

    def __init__(self, chunks: Iterable[Chunk], dt: float, journal: Journal) -> None:
        self._pieces = self._cut(chunks, LONGEST_GAP * dt)
        self._journal = journal
        self._next = next(self._pieces, None)

    def __iter__(self) -> Iterator[Iterator[Chunk]]:
        has_yielded = False
        while self._next is not None:
            run, start = self._run(), []
            for chunk in run:
                start.append(chunk)
                if (rows := sum(len(part.t) for part in start)) > _STRAY_ROWS:
                    break
            when = format_time(start[0].t[0])
            if rows <= _STRAY_ROWS and (has_yielded or self._next is not None):
                self._journal.tally("rows with a stamp far from all others were dropped", when, rows)
                continue
            if has_yielded:
                self._journal.tally(
                    f"outages of over {LONGEST_GAP} slots, after which estimation restarts", f"until {when}"
                )
            has_yielded = True
            yield (chunk for part in (start, run) for chunk in part)

    def _run(self) -> Iterator[Chunk]:
        while self._next is not None:
            _, chunk = self._next
            self._next = next(self._pieces, None)
            is_last = self._next is None or self._next[0]
            yield chunk
            if is_last:
                return

    @staticmethod
    def _cut(chunks: Iterable[Chunk], longest: float) -> Iterator[tuple[bool, Chunk]]:
        """Pieces without an outage, each with whether one precedes it."""
        last = -math.inf
        for t, values, progress in chunks:
            outages = np.diff(t, prepend=last) > longest
            starts = np.union1d([0], np.flatnonzero(outages)).tolist()
            for start, end in zip(starts, [*starts[1:], len(t)], strict=True):
                yield bool(outages[start]), Chunk(t[start:end], values[start:end], progress)
            last = t[-1]


def _on_fixed_grid(run: Iterable[Chunk], dt: float) -> Iterator[_Placed]:
    origin = None
    for t, values, progress in run:
        if origin is None:
            mean = np.exp(1j * math.tau * (t - t[0]) / dt).mean()
            origin = t[0] + (dt * np.angle(mean) / math.tau if abs(mean) > 3 / math.sqrt(len(t)) else 0)
        slots = np.floor((t - origin) / dt + 0.5).astype(np.int64)
        yield _Placed(slots, origin + slots * dt, values, progress)


def _on_the_beat(run: Iterable[Chunk], beat: float, slower: int, faster: int) -> Iterator[_Placed]:
    """Round each stamp to a grid that follows the stamps' average phase.

    Rounding the step from the previous stamp would double the jitter, and a fixed grid would slip
    against a clock that drifts.
    """
    recent, count, grid_time = np.empty(0), 0, None
    for t, values, progress in run:
        known = np.concatenate([recent, t])
        phase = np.unwrap(np.angle(smoothed_phasors(known, beat)))[len(recent) :] / math.tau
        beats = np.round((t - known[0]) / beat - phase)
        grid = known[0] + (beats + phase) * beat
        first = 0 if grid_time is None else count + round((grid[0] - grid_time) / beat)
        counts = np.maximum.accumulate(np.maximum(first + (beats - beats[0]).astype(np.int64), count))
        recent, count, grid_time = known[-PHASE_WINDOW // 2 :], int(counts[-1]), grid[-1]
        times = np.where(np.abs(t - grid) <= _STAMP_TOLERANCE * beat, t, grid)
        used = counts % faster == 0
        if used.any():
            yield _Placed(counts[used] * slower // faster, times[used], values[used], progress)


def _in_sequence(run: Iterable[Chunk], dt: float, resolution: float) -> Iterator[_Placed]:
    """Each row takes the next slot, unless its coarse stamp proves that frames were lost."""
    origin, following = None, 0
    for t, values, progress in run:
        if origin is None:
            first_rows = int((t == t[0]).sum())
            origin = t[0] + (max(0.0, resolution - first_rows * dt) if first_rows < len(t) else 0.0)
        rows = np.arange(len(t))
        earliest = np.floor((t - origin) / dt + 1e-3).astype(np.int64)
        slots = rows + np.maximum.accumulate(np.maximum(earliest - rows, following))
        following = int(slots[-1]) + 1
        yield _Placed(slots, origin + slots * dt, values, progress)


def _merged(placed: Iterable[_Placed], journal: Journal) -> Iterator[_Placed]:
    """One row for each slot. Rows of one slot fill each other's gaps; of two values the first counts."""
    held: _Placed | None = None
    for part in placed:
        if held is not None:
            joined = (np.concatenate([old, new]) for old, new in zip(held[:3], part[:3], strict=True))
            part = _Placed(next(joined), next(joined), next(joined), part.progress)
        slots, t, values = _merge(part, journal)
        held = _Placed(slots[-1:], t[-1:], values[-1:], part.progress)
        if len(slots) > 1:
            yield _Placed(slots[:-1], t[:-1], values[:-1], part.progress)
    if held is not None:
        yield held


def _merge(part: _Placed, journal: Journal) -> tuple[Integers, Floats, Floats]:
    slots, t, values, _ = part
    is_first = np.diff(slots, prepend=slots[0] - 1) > 0
    if is_first.all():
        return slots, t, values
    starts, present = np.flatnonzero(is_first), ~np.isnan(values)
    rows = np.arange(len(t))[:, None]
    winners = np.minimum.reduceat(np.where(present, rows, len(t)), starts)
    beaten = (present & (winners[np.cumsum(is_first) - 1] != rows)).any(axis=1)
    if beaten.any():
        journal.tally(
            "duplicate rows, for a slot already taken, were dropped",
            format_time(t[beaten][0]),
            int(beaten.sum()),
        )
    padded = np.vstack([values, np.full(values.shape[1], np.nan)])
    return slots[starts], t[starts], np.take_along_axis(padded, winners, axis=0)


def _filled(placed: Iterable[_Placed], journal: Journal) -> Iterator[Chunk]:
    """Every slot from the first to the last, in chunks of bounded size."""
    before: tuple[int, float] | None = None
    for slots, t, values, progress in placed:
        first = int(slots[0]) if before is None else before[0] + 1
        anchors = (slots, t) if before is None else (np.append(before[0], slots), np.append(before[1], t))
        for gap in np.flatnonzero(np.diff(anchors[0]) > 1)[:1]:
            empty = int(slots[-1]) + 1 - first - len(slots)
            journal.tally("slots without a row are gaps", f"after {format_time(anchors[1][gap])}", empty)
        for start in range(first, int(slots[-1]) + 1, _SLOTS_A_CHUNK):
            wanted = np.arange(start, min(start + _SLOTS_A_CHUNK, slots[-1] + 1))
            rows = slice(*np.searchsorted(slots, [start, start + _SLOTS_A_CHUNK]))
            table = np.full((len(wanted), values.shape[1]), np.nan)
            table[slots[rows] - start] = values[rows]
            yield Chunk(np.interp(wanted, *anchors), table, progress)
        before = (int(slots[-1]), float(t[-1]))
