"""Feeds and subscribers that run through failures, and the check that they lost and repeated nothing."""

import asyncio
import math
import random
from contextlib import asynccontextmanager

import numpy as np

from tests.support.patience import pauses
from tests.support.samples import (
    LAGGED,
    T0,
    THREE_SENSORS,
    as_frames,
    assert_records_match,
    assert_spectra_match,
    simulate,
    unbroken_run,
)
from tests.support.server import of_type
from tieline_service.demo.scenes import Scene


async def eventually(condition, progress=lambda: None, pause=math.inf):
    waits = pauses(progress=progress)
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(min(next(waits), pause))


class Load:
    """One plant. It sends batches of random size, as JSON or binary, and leaves out the gaps."""

    def __init__(self, plant_id, document, Y, frames_per_second):
        self.id, self.document, self.Y = plant_id, document, Y
        self.t = T0 + document["dt"] * np.arange(len(Y))
        self.pause = 20 / frames_per_second
        self.sent = 0
        self.records = []
        self.heard = {}
        self.feed = None
        self.sending = True

    @asynccontextmanager
    async def running(self, client):
        lag = (await client.register(self.id, self.document))["design"]["lag"]
        async with client.subscribe(self.id) as records, client.feed(self.id) as self.feed:
            listening, sending = asyncio.create_task(self._listen(records)), asyncio.create_task(self._send())
            try:
                yield self
                self.sending = False
                await sending
                await self.feed.flush()
                last = {"estimate": self.sent - 1, "settled": self.sent - 1 - lag}
                await eventually(
                    lambda: listening.done() or self.heard.items() >= last.items(), self.heard.copy
                )
                assert not listening.done(), listening.exception()
            finally:
                listening.cancel()
                sending.cancel()
                await asyncio.wait([listening, sending])

    def check(self, records):
        expected = unbroken_run(self.document, self.t[: self.sent], self.Y[: self.sent])
        assert_records_match(of_type(records, "estimate"), expected.live)
        assert_records_match(of_type(records, "settled"), expected.settled)
        assert_spectra_match(of_type(records, "spectrum"), expected.spectra)
        events = [(each["seq"], each["code"]) for each in of_type(records, "event")]
        from_frames = [event for event in events if event[1] not in ("feed_silent", "feed_back")]
        assert from_frames == [(event.seq, event.code) for event in expected.events]

    async def _listen(self, records):
        async for record in records:
            self.records.append(record)
            self.heard[record["type"]] = record["seq"]

    async def _send(self):
        chance = random.Random(self.id)
        while self.sending and self.sent < len(self.Y):
            await asyncio.sleep(self.pause)
            if not self.feed.connected:
                continue
            rows = np.arange(self.sent, min(self.sent + chance.randint(1, 40), len(self.Y)))
            rows = rows[~np.isnan(self.Y[rows]).all(axis=1)]
            if len(rows) and chance.random() < 0.5:
                await self.feed.send_rows(self.t[rows], self.Y[rows])
            elif len(rows):
                await self.feed.send(as_frames(self.t[rows], self.Y[rows]))
            self.sent = rows[-1] + 1 if len(rows) else self.sent


def mixed_loads(frames):
    """Four plants with up to this many frames each: lagged, lossy with bad data, and the two grids."""
    chance = np.random.default_rng(1)
    lossy = simulate(THREE_SENSORS, frames // 2)[1]
    lossy[chance.random(len(lossy)) < 0.002, 1] += 50
    lossy[chance.random(lossy.shape) < 0.01] = np.nan
    lossy[7::211] = np.nan
    loads = [
        Load("lagged", LAGGED, simulate(LAGGED, frames)[1], 3000),
        Load("lossy", THREE_SENSORS, lossy, 1000),
    ]
    for scene in map(Scene.load, ("wscc9", "kundur")):
        loads.append(Load(scene.plant_id, scene.document, scene.at("y", np.arange(frames // 3)), 700))
    return loads
