"""Takes closed slots through the tracker to the log and the subscribers.

    rows -> filter and smooth -> analyse (at once, or at an idle moment) -> log, publish -> checkpoint

Only the plant's task calls the coroutines here, one at a time. While one waits for a thread, anything else
may read the pipeline, so each does its waiting first, and then changes the log and publishes in one go.
"""

import logging
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple

from tieline import Design
from tieline.records import Event as RaisedEvent
from tieline.records import Live, Settled, Update
from tieline_service.align.grid import Coverage
from tieline_service.align.slots import Jump
from tieline_service.live.checkpoints import SavedState, Tail, with_gaps
from tieline_service.live.log import PlantLog
from tieline_service.live.publish import Hub
from tieline_service.live.run import Run
from tieline_service.live.scheduling import IdleScheduler, Job, in_thread
from tieline_service.names import SPARSE_TRAIL
from tieline_service.store.base import Checkpoint, Event, Revision
from tieline_service.wire.binary import Rows
from tieline_service.wire.records import Sparse, event_record

log = logging.getLogger(__name__)

# More frames than this in one call are a flood, in which nobody is waiting for a single estimate.
_LIVE_FRAMES = 32
# A restart of the estimator stays in the status for this long, so that a scrape or a glance catches it.
_RESTART_SECONDS = 60.0
_RESTART_FRAMES = 10
_ENDINGS = {
    "plant_replaced": "the plant was replaced",
    "time_jump": "time has jumped",
    "estimator_failed": "the estimator failed",
}


class Head(NamedTuple):
    """How far a plant has published. `events` are those that precede frame `seq`.

    No run begins after `boundary`, and none is edited.
    """

    seq: int
    settled_seq: int
    boundary: int
    events: tuple[Sparse, ...]


class Pipeline:
    """Goes on from `tail` with `run`. `on_idle` is called when it is a good moment for `finish_deferred`."""

    def __init__(
        self,
        run: Run,
        tail: Tail | None,
        plant_log: PlantLog,
        hub: Hub,
        scheduler: IdleScheduler,
        on_idle: Job,
        read_tail: Callable[[], Awaitable[Tail]],
    ) -> None:
        self.run = run
        self.revision = tail.checkpoint.revision if tail else 0
        self.coverage = tail.coverage() if tail else Coverage()
        self.event_counts: Counter[str] = Counter()
        # Is given every settled record, in order, once the frames that it rests on are in the log.
        self.on_settled: Callable[[Settled, Design], None] = lambda settled, design: None
        self._head_events = tuple(Sparse("event", *event) for event in tail.events) if tail else ()
        self._log = plant_log
        self._hub = hub
        self._scheduler = scheduler
        self._on_idle = on_idle
        self._read_tail = read_tail
        self._deferred_from = 0
        self._restart: tuple[int, str] | None = None

    @property
    def recent_restart(self) -> str | None:
        """Why the estimator had to start afresh, while its estimates may still show it."""
        if self._restart is None:
            return None
        seq, message = self._restart
        frames = max(_RESTART_FRAMES, _RESTART_SECONDS / self.run.design.plant.dt)
        return message if self._log.seq - seq < frames else None

    @property
    def head(self) -> Head:
        seq = self._log.seq
        run = self.run
        return Head(
            seq, max(run.start, seq - run.design.lag), max(run.start, run.edited_at), self._head_events
        )

    async def advance(self, rows: Rows) -> None:
        """Estimates, logs and publishes consecutive slots, one row of [t, y, u] each."""
        plant_log = self._log
        if plant_log.held and plant_log.seq + len(rows) - self._deferred_from > SPARSE_TRAIL:
            await self.finish_deferred()
        run = self.run
        try:
            update = await run.estimating.run(run.tracker.advance, rows, len(rows))
        except Exception:
            await self._restart_after_failure(rows)
            return
        # An analysis is owed about once a second, which is often enough to think of a checkpoint too.
        is_urgent = update.events or (run.tracker.owes_analysis and not self._defer(len(rows)))
        others = await self._analyse(update.events) if is_urgent else ()
        self._log_frames(rows)
        self._publish(update, others)
        if is_urgent:
            await self._save_if_due()

    async def finish_deferred(self) -> None:
        """Does the analyses and the checkpoint that were left for an idle moment."""
        if self._log.held:
            self._hub.publish(None, await self._analyse())
            await self._save_if_due()

    async def jump(self, jump: Jump) -> None:
        run = await self._new_run(self.run.design)
        await self._end_run("time_jump")
        self.coverage.interrupt(jump.retracts_to)
        self.coverage.extend(jump.t, jump.t)
        self.begin(run)
        direction = "forward" if jump.step > 0 else "back"
        message = f"An outage or a clock step moved time {direction} by {abs(jump.step):.6g} s, "
        self.announce("restart", message + "so the estimator restarted.", step=jump.step)

    async def revise(self, design: Design, document: bytes) -> bool:
        """Returns whether the estimator had to restart, which it does only for another model."""
        await self.finish_deferred()
        saved = await self.run.save()
        if saved and (run := await in_thread(self.run.edited, design, saved)):
            changed = _changed_keys(self.run.design.plant.to_dict(), design.plant.to_dict())
            faults = run.health.faults.items() - self.run.health.faults.items()
            self._add_revision(document)
            self.run = run
            self._add_checkpoint(saved, fresh=True, lasting=True)
            message = f"Revision {self.revision} changed {', '.join(changed)}. The estimator goes on."
            # The last frames were judged again by the new limits, which raised no event.
            message += "".join(f" {name} is now {state}." for name, state in sorted(faults))
            self.announce("plant_edited", message, revision=self.revision, changed=changed)
            return False
        run = await self._new_run(design)
        await self._end_run("plant_replaced")
        self.begin_revision(run, document)
        return True

    def begin_revision(self, run: Run, document: bytes) -> None:
        self._restart = None
        self._add_revision(document)
        self.begin(run)
        if self.revision > 1:
            message = f"The plant was replaced by revision {self.revision}, and the estimator restarted."
            self.announce("plant_replaced", message, revision=self.revision)

    def begin(self, run: Run, failed: int = 0) -> None:
        """Starts a run, which a fresh checkpoint marks in the log."""
        self.run = run
        self._add_checkpoint(b"", fresh=True, lasting=True, failed=failed)

    def announce(self, code: str, message: str, **details: object) -> None:
        """An event between frames, while nothing is deferred.

        It takes the next frame's seq, so that `after=` cannot skip it.
        """
        event = self._log_event(self._log.seq, self.coverage.last, code, message, details)
        self._head_events += (event,)
        self._hub.publish(None, [event])

    def _publish(self, update: Update, others: Sequence[Sparse] = ()) -> None:
        self._hub.publish(update, others)
        self.on_settled(update.settled, self.run.design)

    def _add_revision(self, document: bytes) -> None:
        self.revision += 1
        self._log.add_revision(Revision(self.revision, document))

    def _log_frames(self, rows: Rows) -> None:
        self._log.add_frames(rows)
        self.coverage.extend(rows.item(0, 0), rows.item(-1, 0))
        self._head_events = ()

    def _log_event(
        self, seq: int, t: float | None, code: str, message: str, details: Mapping[str, object]
    ) -> Sparse:
        data = event_record(seq, t, code, message, details)
        self._log.add_event(Event(seq, data))
        self.event_counts[code] += 1
        if code == "estimator_restarted" or (code == "restart" and "failed" in details):
            self._restart = seq, message
        log.info("event", extra={"plant": self._log.plant_id, "seq": seq, "code": code, "text": message})
        return Sparse("event", seq, data)

    def _defer(self, frames: int) -> bool:
        """Leaves the analyses and the checkpoint for an idle moment, if they can wait and the loop is busy.

        That holds the log back, since frames and their events are stored together.
        """
        if self._log.held:
            return True
        if frames > _LIVE_FRAMES or self._scheduler.may_run_now(self._on_idle):
            return False
        self._deferred_from = self._log.seq
        self._log.hold()
        self._scheduler.add(self._on_idle, SPARSE_TRAIL * self.run.design.plant.dt)
        return True

    async def _analyse(self, of_filter: Sequence[RaisedEvent] = ()) -> list[Sparse]:
        """Logs the filter's events and those of the analyses, and returns them with the analyses' records."""
        results, raised = await self.run.analyse()
        events = [*of_filter, *raised]
        records: list[Sparse] = []
        # Whoever subscribes while this is on a thread is owed the records too.
        while wanted := [result for result in results if self._hub.wants(result.topic)]:
            results = [result for result in results if not self._hub.wants(result.topic)]
            more, failures = await self.run.encode(wanted)
            records += more
            events += failures
        events.sort(key=attrgetter("seq"))
        self._scheduler.discard(self._on_idle)
        self._log.release()
        return [self._log_event(*event) for event in events] + records

    async def _save_if_due(self) -> None:
        schedule = self.run.schedule
        if not schedule.is_due(self._log.seq):
            return
        saved = await self.run.save()
        is_lasting = schedule.note_saved(self._log.seq, len(saved))
        if saved:
            self._add_checkpoint(saved, lasting=is_lasting)

    def _add_checkpoint(self, saved: bytes, *, lasting: bool, fresh: bool = False, failed: int = 0) -> None:
        run = self.run
        width = 1 + len(run.design.plant.outputs) + len(run.design.plant.known_inputs)
        state = SavedState(
            width,
            self.coverage.spans,
            run.start,
            run.schedule.lasting_seq,
            saved,
            failed=failed,
            edited_at=run.edited_at,
        )
        self._log.add_checkpoint(
            Checkpoint(self._log.seq, self.revision, fresh, lasting, time.time(), state.encode())
        )

    async def _new_run(self, design: Design) -> Run:
        return await in_thread(Run, self._log.plant_id, design, self._log.seq)

    async def _end_run(self, reason: str) -> None:
        """Settles the last frames of the present run, and ends its alarms, for a reason in `_ENDINGS`."""
        await self.finish_deferred()
        await self._settle(is_broken=reason == "estimator_failed")
        for alarm in self.run.alarms:
            message = unfollowed(alarm.describe(), _ENDINGS[reason])
            self.announce(f"{alarm.code}_cleared", message, **alarm.to_dict(), reason=reason)

    async def _settle(self, *, is_broken: bool) -> None:
        run = self.run
        if self._log.seq == run.start:
            return
        try:
            if is_broken:
                # History settles these frames from the log, so the same is done here.
                await self._log.sync()
                run = await in_thread(Run.recovered, self._log.plant_id, run.design, await self._read_tail())
            self._publish(await in_thread(run.tracker.flush))
        except Exception:
            log.exception("the last frames of a run cannot be settled", extra={"plant": self._log.plant_id})

    async def _restart_after_failure(self, rows: Rows) -> None:
        """A new run takes the rows as gaps. Its checkpoint says so, or they would break each replay too."""
        log.exception("the estimator failed", extra={"plant": self._log.plant_id})
        run = await self._new_run(self.run.design)
        update = await in_thread(run.tracker.advance, with_gaps(rows, len(rows)))
        await self._end_run("estimator_failed")
        self.begin(run, failed=len(rows))
        message = f"The estimator failed and restarted. {len(rows)} frames are stored, but taken as gaps."
        self.announce("restart", message, failed=len(rows))
        others = await self._analyse(update.events)
        self._log_frames(rows)
        # Whoever subscribes to the frames gets them as they were stored.
        update.live = Live(update.live.seq, update.live.table.copy(), update.live.columns)
        update.live.table[:, update.live.columns.y.start :] = rows[:, 1:]
        self._publish(update, others)


def unfollowed(alarm: str, cause: str) -> str:
    """The message that ends an alarm whose oscillation was not seen to end."""
    return f"{alarm} is no longer followed, as {cause}. It may still be going on."


def _changed_keys(old: Mapping[str, object], new: Mapping[str, object]) -> list[str]:
    return sorted(key for key in old.keys() | new.keys() if old.get(key) != new.get(key))
