"""The whole run time of one plant: filter -> smoother -> analyses."""

from __future__ import annotations

from operator import attrgetter
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from tieline import checkpoint
from tieline.analyses.alarms import Alarm
from tieline.analyses.backlog import Backlog
from tieline.analyses.floors import Floor
from tieline.analyses.interface import Analyses
from tieline.analyses.mode import Modes
from tieline.analyses.modes import ModeAnalysis
from tieline.analyses.oscillations import OscillationAnalysis, Oscillations
from tieline.analyses.spectrum import Spectrum
from tieline.analyses.welch import SpectralAnalysis
from tieline.arrays import Array
from tieline.design.design import Design
from tieline.errors import CheckpointError, FrameError
from tieline.filtering.choice import filter_for
from tieline.filtering.health import Health
from tieline.filtering.smoother import Smoother
from tieline.frames import FLOAT, as_rows
from tieline.migration import from_format_1, restore_window
from tieline.plant import Plant
from tieline.records import TIME, Columns, Event, Live, Result, Settled, Update
from tieline.replay import Replay, Snapshot


class Tracker:
    """Frames in; live and settled estimates with error bars, spectra and events out.

    Results depend neither on how the frames are split over calls, nor on a `save` and `restore` between.
    """

    def __init__(self, plant: Plant | Design, seq: int = 0) -> None:
        self.design = design = plant if isinstance(plant, Design) else Design.of(plant)
        self._filter = filter_for(design, seq, is_smoothed=True)
        steps = self._filter.steps
        self._lag = steps.lag
        self._smoother = Smoother(steps, self._filter.baseline, len(design.plant.states))
        self._columns = Columns.of(design.plant, steps.live.shape[1])
        self._row_shape = (1 + len(design.plant.outputs) + len(design.plant.known_inputs),)
        self._settles_as_live = self._filter.baseline.settles_as_live and not self._lag
        self._refine = self._filter.baseline.refine
        self._no_records = np.empty((0, self._columns.y.start))
        self._is_flushed = False
        # The next frame, and the next to settle.
        self._seq = seq
        self._settled_seq = seq
        self._backlog = Backlog(self._columns, seq)
        self._analyses = Analyses(design, self._backlog)
        self._begin_replay(Snapshot(seq, self._filter.save()))

    @property
    def seq(self) -> int:
        """The number that the next frame gets."""
        return self._seq

    @property
    def spectrum(self) -> Spectrum | None:
        """The latest spectrum, once a segment is complete."""
        return cast(SpectralAnalysis, self._analyses.by_topic[Spectrum.topic]).latest

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """The oscillation alarms that are up."""
        return self._analyses.alarms.active

    @property
    def floors(self) -> list[Floor]:
        """The least amplitude of an alarm on each signal that can raise one."""
        return cast(OscillationAnalysis, self._analyses.by_topic[Oscillations.topic]).floors

    @property
    def modes(self) -> Modes | None:
        """The mode meter's latest record, once there is one."""
        return cast(ModeAnalysis, self._analyses.by_topic[Modes.topic]).latest

    @property
    def health(self) -> Health:
        """The state of each channel after the last frame, and whether the model fits."""
        return Health(self.design.plant, self._filter)

    def process(
        self, t: ArrayLike, Y: ArrayLike, U: ArrayLike | None = None, *, judge: bool = True
    ) -> Update:
        """Take consecutive slots, one per row, at times `t`. NaN is a missing value, a row of NaN a gap.

        Without `judge` the alarms are left to the caller, who passes each of the update's results to `judge`,
        in order, before the next `save`.
        """
        update = self.advance(as_rows(self.design.plant, Y, U, t))
        if self.owes_analysis:
            update.results, events = self.analyse()
            if judge:
                events += [event for result in update.results for event in self.judge(result)]
            update.events = sorted([*update.events, *events], key=attrgetter("seq"))
        return update

    def advance(self, rows: Array) -> Update:
        """The first stage of `process`, the estimates, for a float64 array whose rows are [t, y, u]."""
        if rows.shape[1:] != self._row_shape or rows.dtype != FLOAT or self._is_flushed:
            raise self._refusal(rows)
        update = self._estimate(rows, self._backlog.next_rows(len(rows)))
        self._backlog.end = self._seq
        return update

    @property
    def owes_analysis(self) -> bool:
        """Whether it is time to `analyse`. That may wait for more frames, but not beyond a `save`."""
        return self._seq >= self._analyses.due_at

    def analyse(self) -> tuple[list[Result], list[Event]]:
        """The second stage: the results of the frames since the last call, and any analysis that failed."""
        if not self.owes_analysis:
            return [], []
        t = self._backlog.since(self._seq - 1).table.item(0, TIME)
        self._keep_for_replay()
        return self._analyses.run(), self._analyses.announce(self._seq - 1, t)

    def skip_analysis(self) -> None:
        """In place of `analyse`, for a caller who wants only estimates. The analyses miss those frames."""
        self._keep_for_replay()
        self._analyses.skip()

    def judge(self, spectrum: Result) -> list[Event]:
        """The last stage: the events that this spectrum, or another analysis's result, raises or clears."""
        return self._analyses.judge(spectrum)

    def _refusal(self, rows: Array) -> FrameError:
        if self._is_flushed:
            return FrameError("This tracker has been flushed. Continue with Tracker(design, tracker.seq).")
        return FrameError(
            f"The rows are {rows.dtype} of shape {rows.shape}. "
            f"Give float64 of shape (frames, {self._row_shape[0]}): t, then y, then u."
        )

    def _estimate(self, rows: Array, live: Array) -> Update:
        """Filters and smooths the rows into the table `live`, in the pieces that steps and snapshots need."""
        seq = self._seq
        count = len(rows)
        end = seq + count
        settling = end - self._lag - self._settled_seq
        settled = self._no_records
        if settling > 0 and not self._settles_as_live:
            settled = np.empty((settling, self._columns.y.start))
        events: list[Event] = []
        start = written = 0
        while start < count:
            stop = count if end <= self._snapshot_at else self._snapshot_if_due(seq + start, end) - seq
            stop = self._filter.advance(rows, start, stop, events)
            written = self._smoother.advance(rows, start, live, settled, written)
            start = stop
        if events:
            events = [event._replace(t=rows.item(event.seq - seq, 0)) for event in events]
        if self._refine:
            self._refine(live)
            self._refine(settled)
        if self._settles_as_live:
            settled = live
        update = Update(
            Live(seq, live, self._columns), Settled(self._settled_seq, settled, self._columns), (), events
        )
        self._seq = end
        self._settled_seq += len(settled)
        return update

    def _begin_replay(self, snapshot: Snapshot) -> None:
        self._replay = Replay(self._lag, snapshot)
        # With no lag there is no window, and the filter's state at the time of a `save` is all it takes.
        self._snapshot_at: float = snapshot.seq if self._lag else np.inf

    def _snapshot_if_due(self, seq: int, end: int) -> int:
        """Before frame `seq`. Returns the frame before which to ask again, or `end`."""
        if seq == self._snapshot_at == self._replay.next_snapshot(end):
            self._replay.add_snapshot(Snapshot(seq, self._filter.save()))
        self._snapshot_at = self._replay.next_snapshot(end)
        return min(self._snapshot_at, end)

    def _keep_for_replay(self) -> None:
        if self._lag and self._replay.end < self._seq:
            table = self._backlog.since(self._replay.end).table
            self._replay.add_frames(np.hstack([table[:, [TIME]], table[:, self._columns.y.start :]]))

    def flush(self) -> Update:
        """Settle the last `lag` frames as if the feed had stopped there. This ends the tracker."""
        nothing = self.advance(np.empty((0, *self._row_shape)))
        self._keep_for_replay()
        # The gaps that stand for the silence must not count as an input that has stopped moving.
        self._smoother.blind.is_paused = True
        self._snapshot_at = np.inf
        gaps = np.full((self._lag, *self._row_shape), np.nan)
        settled = self._estimate(gaps, np.empty((self._lag, self._columns.u.stop))).settled
        self._seq -= self._lag
        self._is_flushed = True
        return Update(nothing.live, settled, (), ())

    def save(self) -> bytes:
        """The state, for `restore` in this or any later release."""
        if self.owes_analysis:
            raise CheckpointError("The last frames have not been analysed. Call analyse() before save().")
        self._keep_for_replay()
        if not self._lag:
            self._begin_replay(Snapshot(self._seq, self._filter.save()))
        return checkpoint.pack(
            {
                "plant": checkpoint.identify(self.design),
                "flushed": self._is_flushed,
                "replay": self._replay.save(),
                "blind": self._smoother.blind.save(),
                "analyses": self._analyses.save(),
            }
        )

    @classmethod
    def restore(cls, plant: Plant | Design, data: bytes) -> Self:
        """Continue from `save`, with the same plant. Raises `CheckpointError`."""
        design = plant if isinstance(plant, Design) else Design.of(plant)
        version, saved = checkpoint.unpack(bytes(data))
        try:
            checkpoint.require_same_plant(design, saved["plant"] if version > 1 else saved)
            return cls._from(design, saved if version > 1 else from_format_1(design, saved))
        except CheckpointError:
            raise
        except (LookupError, TypeError, ValueError) as error:
            raise CheckpointError(
                f"The checkpoint is incomplete ({error!r}). Use an earlier one, or start afresh."
            ) from error

    @classmethod
    def _from(cls, design: Design, saved: dict[str, Any]) -> Self:
        replay = saved["replay"]
        tracker = cls(design, replay["seq"])
        tracker._filter.load(replay["snapshot"])
        tracker._begin_replay(Snapshot(replay["seq"], replay["snapshot"]))
        tracker._settled_seq -= restore_window(design, replay["snapshot"], tracker._filter, tracker._smoother)
        if len(frames := replay["frames"]):
            tracker.advance(frames)
            tracker._keep_for_replay()
        tracker._smoother.blind.load(saved["blind"])
        tracker._analyses.load(saved["analyses"])
        tracker._is_flushed = saved["flushed"]
        return tracker
