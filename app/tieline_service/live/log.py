"""Group commit: gathers what the plants add to their logs, and stores it off the hot path."""

import asyncio
import logging
import time
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from tieline_service.errors import Fenced, StoreError
from tieline_service.live.scheduling import Wakeup
from tieline_service.metrics import Metrics
from tieline_service.store.base import Block, Checkpoint, Entry, Event, Revision, Store
from tieline_service.wire.binary import FLOAT, Rows

log = logging.getLogger(__name__)

MAX_UNSTORED_FRAMES = 65_536
_MAX_UNSTORED_BYTES = 64 * 1024 * 1024
# Few plants a commit keep each burst of acks short.
_PLANTS_PER_COMMIT = 32
# A commit and its ack cost a plant as much as a frame does, so a fleet has no more than 400 of them a second.
_PAUSE_PER_PLANT = 0.0025
_RETRY_SECONDS = 0.5


class Mark(NamedTuple):
    """The end of a log: the seq of its next frame, and the time of its last."""

    seq: int
    t: float | None


class _Commit(NamedTuple):
    entry: Entry
    mark: Mark
    size: int
    waiters: list[asyncio.Future[None]]


class PlantLog:
    """One plant's additions on their way to the store. `seq` is that of the next frame.

    `on_block` gets the frames that are about to be stored together, and `on_commit` follows each attempt.
    `on_events` follows a commit that has stored some.
    """

    def __init__(
        self,
        commits: "GroupCommit",
        plant_id: str,
        mark: Mark,
        on_block: Callable[[Rows], None],
        on_commit: Callable[[], None],
    ) -> None:
        self.plant_id = plant_id
        self.stored = mark
        self.held = False
        self.failure: StoreError | None = None
        self.seq = mark.seq
        self.on_events: Callable[[], None] = lambda: None
        self._t = mark.t
        self._on_block = on_block
        self._on_commit = on_commit
        self._commits = commits
        self._block_from = self.seq
        self._block: list[Rows] = []
        self._withheld: list[Rows] = []
        self._entry = Entry(plant_id)
        self._size = 0
        self._waiters: list[asyncio.Future[None]] = []
        self._changed = False
        self._abandoned = False
        self._commit: _Commit | None = None

    @property
    def unstored(self) -> int:
        return self.seq - self.stored.seq

    @property
    def is_full(self) -> bool:
        too_many = self.seq - self.stored.seq >= MAX_UNSTORED_FRAMES
        return too_many or (self._changed and self._commits.unstored_bytes >= _MAX_UNSTORED_BYTES)

    def add_frames(self, rows: Rows) -> None:
        self.seq += len(rows)
        if self.held:
            self._withheld.append(rows)
        else:
            self._block.append(rows)
            self._grow(rows.nbytes)

    def add_checkpoint(self, checkpoint: Checkpoint) -> None:
        self._seal_block()
        self._entry.checkpoints.append(checkpoint)
        self._grow(len(checkpoint.data))

    def add_event(self, event: Event) -> None:
        self._entry.events.append(event)
        self._grow(len(event.data))

    def add_revision(self, revision: Revision) -> None:
        self._entry.revisions.append(revision)
        self._grow(len(revision.document))

    def hold(self) -> None:
        """Keeps further frames back until `release`, so that they are stored with the events they raise."""
        self.held = True

    def release(self) -> None:
        self.held = False
        if self._withheld:
            self._block += self._withheld
            self._grow(sum(rows.nbytes for rows in self._withheld))
            self._withheld = []

    async def sync(self) -> None:
        """Waits until all is stored that is not held. Raises StoreError if the store is failing."""
        if self.failure:
            raise StoreError(str(self.failure), self.failure.code)
        waiter = asyncio.get_running_loop().create_future()
        if self._changed:
            self._waiters.append(waiter)
        elif self._commit:
            self._commit.waiters.append(waiter)
        else:
            return
        await waiter

    def take(self) -> Entry:
        """The entry to commit: the same one again if it failed."""
        if self._commit is None:
            self._seal_block()
            self._commit = _Commit(self._entry, Mark(self._block_from, self._t), self._size, self._waiters)
            self._entry = Entry(self.plant_id)
            self._size = 0
            self._waiters = []
            self._changed = False
        return self._commit.entry

    def finish(self, failure: StoreError | None) -> None:
        if self._commit is None:
            return
        self.failure = failure
        _wake(self._commit.waiters, failure)
        if failure:
            _wake(self._waiters, failure)
        else:
            self.stored = self._commit.mark
            self._commits.unstored_bytes -= self._commit.size
            if self._commit.entry.events:
                self.on_events()
            self._commit = None
        if failure or self._changed:
            self._commits.enqueue(self)
        self._on_commit()

    def abandon(self) -> None:
        """Drops what is not stored, none of which was acknowledged."""
        self.failure = StoreError("The plant was closed before this was stored. Try again.")
        _wake(self._waiters + (self._commit.waiters if self._commit else []), self.failure)
        self._commits.unstored_bytes -= self._size + (self._commit.size if self._commit else 0)
        self._size = 0
        self._commit = None
        self._abandoned = True

    def _grow(self, size: int) -> None:
        if self._abandoned:
            return
        self._size += size
        self._commits.unstored_bytes += size
        if not self._changed:
            self._changed = True
            self._commits.enqueue(self)

    def _seal_block(self) -> None:
        if self._block:
            rows = np.concatenate(self._block, dtype=FLOAT)
            self._on_block(rows)
            self._entry.blocks.append(Block(self._block_from, rows.tobytes()))
            self._block = []
            self._block_from += len(rows)
            self._t = rows.item(-1, 0)


def _wake(waiters: list[asyncio.Future[None]], failure: StoreError | None) -> None:
    for waiter in waiters:
        if waiter.done():
            continue
        if failure:
            waiter.set_exception(StoreError(str(failure), failure.code))
        else:
            waiter.set_result(None)
    waiters.clear()


class GroupCommit:
    """Stores the additions of several plants in one transaction, in turn."""

    def __init__(self, store: Store, metrics: Metrics, on_fenced: Callable[[str, Fenced], None]) -> None:
        self.unstored_bytes = 0
        self.failure: StoreError | None = None
        self._store = store
        self._metrics = metrics
        self._on_fenced = on_fenced
        self._queue: dict[PlantLog, None] = {}
        self._last_group = 1
        self._work = Wakeup()
        self._committing = asyncio.Lock()

    def enqueue(self, plant_log: PlantLog) -> None:
        self._queue[plant_log] = None
        self._work.wake()

    def abandon(self, plant_log: PlantLog) -> None:
        plant_log.abandon()
        self._queue.pop(plant_log, None)

    async def idle(self) -> None:
        """Waits for the commit in progress, if there is one."""
        async with self._committing:
            pass

    async def commit_forever(self) -> None:
        while True:
            while not self._queue:
                self.failure = None
                await self._work.wait()
            # The pause comes first, so that estimates leave before the store competes for the processor.
            pause = _PAUSE_PER_PLANT * self._last_group
            await asyncio.sleep(_RETRY_SECONDS if self.failure else pause)
            await self._commit(_PLANTS_PER_COMMIT)

    async def flush(self) -> None:
        """Commits everything at once, as a last act."""
        await self._commit(None)

    async def _commit(self, limit: int | None) -> None:
        async with self._committing:
            group = list(islice(self._queue, limit))
            for plant_log in group:
                del self._queue[plant_log]
            if not group:
                return
            self._last_group = len(group)
            began = time.perf_counter()
            failures = await self._store.append([plant_log.take() for plant_log in group])
            self._metrics.commit_seconds.observe(time.perf_counter() - began)
            self._note(next((each for each in failures.values() if not isinstance(each, Fenced)), None))
            for plant_log in group:
                failure = failures.get(plant_log.plant_id)
                if isinstance(failure, Fenced):
                    self.abandon(plant_log)
                    self._on_fenced(plant_log.plant_id, failure)
                else:
                    plant_log.finish(failure)

    def _note(self, failure: StoreError | None) -> None:
        if failure:
            self._metrics.count_error(failure.code)
            if not self.failure:
                log.error(
                    "storage failed; nothing is acknowledged until it recovers", extra={"cause": failure}
                )
        elif self.failure:
            log.info("storage recovered")
        self.failure = failure
