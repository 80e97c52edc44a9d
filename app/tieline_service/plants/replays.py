"""Has a worker take an estimator through a window of a plant's log, from the checkpoint before it."""

import logging
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from tieline import CheckpointError, Design
from tieline_service.errors import Conflict, Damaged, PositionExpired, ServiceError
from tieline_service.live.checkpoints import SavedState
from tieline_service.live.pipeline import Head
from tieline_service.live.plant import LivePlant
from tieline_service.plants.designer import Designer
from tieline_service.plants.jobs import Replay
from tieline_service.plants.workers import Turns, Workers
from tieline_service.store.base import Checkpoint, Store
from tieline_service.wire.records import Window

log = logging.getLogger(__name__)

T = TypeVar("T")
# How many numbers a job gives back for each frame.
ResultSize = Callable[[Design], float]

# Bounds on one job, which are what bound the memory that a request of any length takes.
_FRAMES_PER_JOB = 32_768
_NUMBERS_PER_JOB = 600_000
_JOBS_AT_ONCE = 4
# How many checkpoints a job tries, going back from the nearest.
_CHECKPOINTS_TRIED = 4


async def stored_head(plant: LivePlant) -> Head:
    """How far the log can be read: all that was published, unless the store is failing."""
    head = await plant.caught_up()
    if plant.log.failure:
        seq = plant.log.stored.seq
        return head._replace(seq=seq, settled_seq=min(head.settled_seq, seq - plant.designed.design.lag))
    await plant.log.sync()
    return head


def is_damage(error: ServiceError) -> bool:
    return isinstance(error, Damaged) or error.code == "history_damaged"


class Replays:
    def __init__(self, store: Store, designer: Designer, workers: Workers) -> None:
        self._store = store
        self._designer = designer
        self._workers = workers
        self._turns = Turns(_JOBS_AT_ONCE)

    async def compute(
        self,
        plant: LivePlant,
        window: Window,
        head: Head,
        job: Callable[[Replay], T],
        size: ResultSize,
    ) -> tuple[Replay, T]:
        """Runs the job on the start of the window; the replay's own window says how far that reached.

        Where the nearest checkpoint cannot be read, an earlier one of the same run gives the same records.
        A fresh estimator would give others.
        """
        async with self._turns.take(plant.id):
            checkpoint = await self._store.checkpoint(plant.id, window.after + 1)
            if checkpoint is None:
                raise await self.expired(plant.id, window.after)
            nearest = checkpoint.seq
            for _ in range(_CHECKPOINTS_TRIED):
                try:
                    replay = await self._replay(plant, checkpoint, window, head, size)
                    return replay, await self._workers.run(partial(job, replay))
                except CheckpointError as error:
                    fields = {"plant": plant.id, "seq": checkpoint.seq, "cause": error}
                    log.warning("checkpoint unreadable", extra=fields)
                if checkpoint.fresh:
                    break
                if (checkpoint := await self._store.checkpoint(plant.id, checkpoint.seq - 1)) is None:
                    break
        raise Conflict(
            f"after: the records that follow {window.after} cannot be computed, as the checkpoint at seq "
            f"{nearest} is damaged and no earlier one stands in. Ask for later ones, or restore a backup.",
            "history_damaged",
        )

    async def expired(self, plant_id: str, after: int) -> PositionExpired:
        first = await self._store.first_seq(plant_id)
        return PositionExpired(
            f"after: position {after} has expired; the log now starts at seq {first}. "
            f"Use after={first - 1}, or leave it out."
        )

    async def _replay(
        self, plant: LivePlant, checkpoint: Checkpoint, window: Window, head: Head, size: ResultSize
    ) -> Replay:
        """The frames for the window, as far as one job, one revision and one run of the estimator reach."""
        store = self._store
        state = SavedState.of(checkpoint)
        design = await self._design_of(plant, checkpoint)
        window = await self._for_one_job(plant.id, window, size(design))
        needed = min(window.last + 1 + design.lag, head.seq)
        restarts = await store.restarts(plant.id, checkpoint.seq + 1, min(needed, head.boundary) + 1)
        stop = restarts[0].seq if restarts else needed
        length = (stop - checkpoint.seq) * state.width * 8
        frames = (await store.frames(plant.id, checkpoint.seq, stop))[:length]
        expired = len(frames) < length or await store.first_seq(plant.id) > checkpoint.seq
        plant.check_running()  # Or what was read may belong to a new plant with the same id.
        if expired:
            raise await self.expired(plant.id, window.after)
        window = Window(window.after, min(window.last, stop - 1))
        replay = Replay(design, checkpoint.seq, state, frames, window)
        # Nobody knows how the run ended at a damaged restart, so its last frames stay unsettled.
        if not (restarts and restarts[0].data) or window.last + design.lag < stop:
            return replay
        if SavedState.of(restarts[0]).run_start == stop:
            return replay._replace(finished=True)
        # An edit keeps the estimator, so the frames after it settle the last ones before it.
        return replay._replace(sequel=await self._replay(plant, restarts[0], window, head, lambda _: 0))

    async def _for_one_job(self, plant_id: str, window: Window, numbers_per_frame: float) -> Window:
        most = max(1, min(_FRAMES_PER_JOB, int(_NUMBERS_PER_JOB / max(1.0, numbers_per_frame))))
        last = window.after + most
        if last >= window.last:
            return window
        # If it can end at a checkpoint, the next job has no frames to go through twice.
        checkpoint = await self._store.checkpoint(plant_id, last + 1)
        if checkpoint and checkpoint.seq > window.after + 1:
            last = checkpoint.seq - 1
        return Window(window.after, last)

    async def _design_of(self, plant: LivePlant, checkpoint: Checkpoint) -> Design:
        if checkpoint.revision == plant.pipeline.revision:
            return plant.designed.design
        if (document := await self._store.revision(plant.id, checkpoint.revision)) is None:
            raise await self.expired(plant.id, checkpoint.seq)
        return (await self._designer.from_store(document)).design
