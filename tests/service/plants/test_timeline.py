"""Spans of time in made-up logs, against a scan of every frame."""

import numpy as np
import pytest

from tests.service.store.contract import synchronous
from tieline_service.align.grid import Coverage
from tieline_service.errors import Conflict
from tieline_service.live.checkpoints import SavedState
from tieline_service.live.pipeline import Head
from tieline_service.plants.timeline import Timeline
from tieline_service.store.base import Checkpoint


class Log:
    """The reading half of a `Store`: runs of frames a second apart, parted by jumps or by replacements."""

    def __init__(self, random):
        self.checkpoints = []
        self.t = np.empty(0)
        self.reads = 0
        coverage = Coverage()
        for _ in range(8):
            start = self.t[-1] + 1 if len(self.t) else 0.0
            if len(self.t) and random.random() < 0.7:
                start += random.choice([-1, 1]) * random.integers(5, 30_000)
                coverage.interrupt()
                coverage.extend(float(start), float(start))
            times = start + np.arange(random.choice([1, 300, 9000, 30_000]))
            for first in range(0, len(times), 2048):
                state = SavedState(1, coverage.spans, 0, 0, b"").encode()
                self.checkpoints.append(Checkpoint(len(self.t) + first, 1, first == 0, True, 0.0, state))
                coverage.extend(times.item(first), times[first : first + 2048].item(-1))
            self.t = np.r_[self.t, times]

    async def first_seq(self, plant_id):
        return self.checkpoints[0].seq

    async def restarts(self, plant_id, start, stop):
        return [each for each in self.checkpoints if each.fresh and start <= each.seq < stop]

    async def checkpoint(self, plant_id, seq):
        self.reads += 1
        return next((each for each in reversed(self.checkpoints) if each.seq <= seq), None)

    async def frames(self, plant_id, start, stop):
        return self.t[start:stop].tobytes()

    async def seqs(self, start, stop):
        timeline = Timeline(self, "north", Head(len(self.t), len(self.t), len(self.t), ()))
        return [
            seq async for after, last in timeline.windows(start, stop) for seq in range(after + 1, last + 1)
        ]

    def scanned(self, start, stop):
        seqs = np.flatnonzero((start <= self.t) & (self.t < stop))
        return seqs[seqs >= self.checkpoints[0].seq].tolist()


@pytest.mark.parametrize("seed", range(10))
@synchronous
async def test_a_span_is_found_in_few_reads_whatever_the_clock_did(seed):
    random = np.random.default_rng(seed)
    log = Log(random)
    del log.checkpoints[: seed % 3]
    for start in [
        *random.choice(log.t, 10),
        *(log.t[each.seq] - 1 for each in log.checkpoints if each.fresh),
    ]:
        log.reads = 0
        assert await log.seqs(start, start + 60) == log.scanned(start, start + 60)
        assert log.reads < 80


@synchronous
async def test_a_damaged_checkpoint_gives_a_refusal_near_it_and_never_the_wrong_frames():
    refused = []
    for seed in range(30):
        random = np.random.default_rng(seed)
        log = Log(random)
        restarts = [index for index, each in enumerate(log.checkpoints) if each.fresh]
        for index in (random.choice(restarts), random.integers(len(log.checkpoints))):
            log.checkpoints[index] = log.checkpoints[index]._replace(data=b"")
        for start in random.choice(log.t, 10):
            try:
                assert await log.seqs(start, start + 60) == log.scanned(start, start + 60)
                refused.append(False)
            except Conflict:
                refused.append(True)
    assert 0 < np.mean(refused) < 0.2
