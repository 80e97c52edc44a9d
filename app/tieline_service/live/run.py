"""A run: the life of one tracker, from a fresh start to a replacement, a jump in time or a failure."""

import logging
import time
from collections.abc import Sequence

from tieline import CheckpointError, Design, Tracker
from tieline.analyses.alarms import Alarm
from tieline.analyses.floors import Floor
from tieline.analyses.mode import Modes
from tieline.analyses.spectrum import Spectrum
from tieline.records import Event, Result
from tieline_service.live.checkpoints import CheckpointSchedule, Tail
from tieline_service.live.scheduling import WorkBudget
from tieline_service.wire.records import Sparse, encode_result

log = logging.getLogger(__name__)

# Frames come all the time, so one may take less of the event loop than occasional work may.
_FRAME_SECONDS = 0.001
# A checkpoint does not hold these names, yet they say what its numbers mean.
_NAMES = ("states", "inputs", "outputs", "known_inputs")


class Run:
    """A tracker with a budget for each kind of its work. Making one is costly work itself.

    The tracker may be on a thread at any moment, so only the plant's task uses it. Others read `spectrum`,
    `modes` and `alarms`, which are those of the last analysis, and `health` and `floors`, which may be ahead
    of the log.
    """

    def __init__(self, plant_id: str, design: Design, seq: int, tracker: Tracker | None = None) -> None:
        self.design = design
        self.start = seq
        self.edited_at = 0
        self.tracker = tracker or Tracker(design, seq)
        self.spectrum: Spectrum | None = self.tracker.spectrum
        self.modes: Modes | None = self.tracker.modes
        self.alarms: tuple[Alarm, ...] = self.tracker.alarms
        self.health = self.tracker.health
        self.schedule = CheckpointSchedule(design.plant.dt, self.tracker.seq, seq)
        self.estimating = WorkBudget(_FRAME_SECONDS, design.frame_seconds.missing, self.schedule.add_work)
        self._analysing = WorkBudget(on_timed=self.schedule.add_work)
        self._analysed_to = self.tracker.seq
        self._judging = WorkBudget()
        self._encoding = WorkBudget()
        self._saving = WorkBudget()
        self._plant_id = plant_id
        self._failed_topics: set[str] = set()

    @property
    def floors(self) -> list[Floor]:
        return self.tracker.floors

    @classmethod
    def recovered(cls, plant_id: str, design: Design, tail: Tail) -> "Run":
        """The run at the end of its log. Its events are not raised again, as they were stored with it."""
        tracker = tail.state.restore(design, tail.checkpoint.seq)
        run = cls(plant_id, design, tail.state.run_start, tracker)
        began = time.thread_time()
        for update in tail.state.replay(tracker, tail.rows):
            run._judge(update.results)
        run.schedule.add_work(time.thread_time() - began)
        run.schedule.lasting_seq = tail.state.lasting_seq
        run.edited_at = tail.state.edited_at
        return run

    def edited(self, design: Design, saved: bytes) -> "Run | None":
        """This run, from its `save`, under other settings. None if the design is of another model."""
        if any(getattr(design.plant, each) != getattr(self.design.plant, each) for each in _NAMES):
            return None
        try:
            run = Run(self._plant_id, design, self.start, Tracker.restore(design, saved))
        except CheckpointError:
            return None
        run.edited_at = run.tracker.seq
        run.schedule.lasting_seq = run.tracker.seq
        return run

    async def analyse(self) -> tuple[list[Result], list[Event]]:
        """The results of the frames since the last call, if any are due, and the events that they raise."""
        if not self.tracker.owes_analysis:
            return [], []
        frames = self.tracker.seq - self._analysed_to
        self._analysed_to += frames
        results, events = await self._analysing.run(Tracker.analyse, self.tracker, frames)
        if results:
            events += await self._judging.run(self._judge, results, len(results))
        return results, events

    async def encode(self, results: Sequence[Result]) -> tuple[list[Sparse], list[Event]]:
        """The records of these results, and an event if one cannot be made."""
        return await self._encoding.run(self._encode, results, len(results))

    async def save(self) -> bytes:
        """Empty if it fails. The log still has every frame, so that only makes a recovery longer."""
        try:
            return await self._saving.run(Tracker.save, self.tracker)
        except Exception:
            log.exception("a checkpoint failed", extra={"plant": self._plant_id})
            return b""

    def _judge(self, results: Sequence[Result]) -> list[Event]:
        events = [event for result in results for event in self.tracker.judge(result)]
        self.spectrum = self.tracker.spectrum
        self.modes = self.tracker.modes
        self.alarms = self.tracker.alarms
        return events

    def _encode(self, results: Sequence[Result]) -> tuple[list[Sparse], list[Event]]:
        records = []
        events = []
        for result in results:
            try:
                records.append(encode_result(result))
            except Exception:
                # The tracker guards the rest of an analysis. This loses one record, and is told once a run.
                if result.topic not in self._failed_topics:
                    events.append(self._report_failure(result))
        return records, events

    def _report_failure(self, result: Result) -> Event:
        self._failed_topics.add(result.topic)
        log.exception("a record cannot be made", extra={"plant": self._plant_id, "topic": result.topic})
        message = (
            f"The {result.topic} analysis failed, so some of its records are missing. The estimates are not "
            "affected. Please report this, with the service's log."
        )
        return Event(result.seq, result.t, "analysis_failed", message, {"analysis": result.topic})
