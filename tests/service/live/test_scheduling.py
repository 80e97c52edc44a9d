"""Deferred spectra, run in this process so that the test decides when the loop is idle."""

import asyncio
import json
from functools import partial

import numpy as np
import pytest

from tests.service.store.contract import synchronous
from tests.support.load import Load, eventually
from tests.support.samples import THREE_SENSORS, as_frames, simulate
from tieline_service.interface import Start
from tieline_service.live import checkpoints as cadence
from tieline_service.live import scheduling
from tieline_service.live.publish import Hub, Subscriber
from tieline_service.metrics import Metrics
from tieline_service.names import SPARSE_TRAIL
from tieline_service.plants.local import LocalPlants
from tieline_service.settings import Settings
from tieline_service.store.sqlite import SqliteStore
from tieline_service.wire.records import View

FRAMES = 300


@pytest.mark.parametrize("checkpoints", [False, True])
@synchronous
async def test_deferred_spectra_and_alarms_are_neither_lost_nor_acknowledged_early(
    tmp_path, monkeypatch, checkpoints
):
    # The loop never counts as idle, so deferred work waits until something forces it.
    monkeypatch.setattr(scheduling, "_IDLE_TURN_SECONDS", 0)
    monkeypatch.setattr(scheduling, "_LONGEST_PAUSE_SECONDS", 3600)
    monkeypatch.setattr(scheduling, "_BURST_PLANTS", 0)
    add = scheduling.IdleScheduler.add
    monkeypatch.setattr(scheduling.IdleScheduler, "add", lambda self, job, seconds: add(self, job))
    monkeypatch.setattr(cadence.CheckpointSchedule, "is_due", lambda *_: checkpoints)
    t, Y = simulate(THREE_SENSORS | {"input_scale": 0.01}, FRAMES)
    Y += np.outer(np.sin(2 * np.pi * 6.25 * (t - t[0])), [2, 1, 3])
    load = Load("north", THREE_SENSORS, Y, 1)
    store = SqliteStore(tmp_path)
    plants = LocalPlants(store, Settings(data_dir=tmp_path, silence_seconds=3600), Metrics())
    await plants.start()
    try:
        await plants.register("north", json.dumps(THREE_SENSORS).encode())
        feed, subscription = await plants.feed("north", False), await plants.subscribe("north", View(), None)
        log, records = plants.live["north"].log, []
        for load.sent, frame in enumerate(as_frames(t, Y), start=1):
            await feed.send(json.dumps(frame))
            records += json.loads(await subscription.receive())
            if load.sent == 64:
                await asyncio.sleep(0.05)  # Many commit periods.
                assert "spectrum" not in {record["type"] for record in records}
                assert log.stored.seq < 64

        monkeypatch.setattr(scheduling, "_LONGEST_PAUSE_SECONDS", 0)
        await eventually(lambda: log.stored.seq == FRAMES)
        subscription.offer([b""])
        while message := await subscription.receive():
            records += json.loads(message)
        load.check(records)
        stored = [json.loads(event.data) for event in await store.events("north", 0, FRAMES)]
        assert "oscillation" in [event["code"] for event in stored]
        assert stored == [record for record in records if record["type"] == "event"]
    finally:
        await plants.stop()
        await store.close()


@synchronous
async def test_jobs_start_in_their_time_on_a_loop_that_is_never_idle(monkeypatch):
    monkeypatch.setattr(scheduling, "_IDLE_TURN_SECONDS", 0)
    monkeypatch.setattr(scheduling, "_LONGEST_PAUSE_SECONDS", 3600)
    waiting, done = scheduling.IdleScheduler(), []
    for job in range(50):
        waiting.add(partial(done.append, job), 0.05)
    await eventually(lambda: len(done) == 50)
    assert done == list(range(50))


@synchronous
async def test_a_subscriber_that_keeps_up_is_not_cut_off_for_what_one_turn_brings():
    hub, written = Hub(1000, lambda: None), []
    subscriber = Subscriber(hub, View(), Start(0, 0))
    subscriber.deliver_to(lambda message: written.append(message) is None)
    reading = asyncio.create_task(subscriber.receive())
    await asyncio.sleep(0)
    messages = [bytes(2000), b"next"]
    for message in messages:
        subscriber.offer([message])
    await eventually(lambda: written == messages or reading.done())
    assert written == messages and reading.cancel()


@synchronous
async def test_a_job_that_was_forced_early_takes_no_turn_from_the_others(monkeypatch):
    monkeypatch.setattr(scheduling, "_IDLE_TURN_SECONDS", 0)
    monkeypatch.setattr(scheduling, "_LONGEST_PAUSE_SECONDS", 0)
    monkeypatch.setattr(scheduling, "_MOST_IN_A_TURN", 1)
    waiting, done = scheduling.IdleScheduler(), []
    hasty, patient = partial(done.append, "hasty"), partial(done.append, "patient")
    for _ in range(100):
        waiting.add(hasty)
        waiting.discard(hasty)
    waiting.add(patient)
    waiting.add(hasty)
    await eventually(lambda: "hasty" in done)
    assert done == ["patient", "hasty"]


@synchronous
async def test_a_loop_that_is_never_idle_still_stores_and_acknowledges(tmp_path, monkeypatch):
    monkeypatch.setattr(scheduling, "_IDLE_TURN_SECONDS", 0)
    monkeypatch.setattr(scheduling, "_LONGEST_PAUSE_SECONDS", 3600)
    monkeypatch.setattr(scheduling, "_BURST_PLANTS", 0)
    add = scheduling.IdleScheduler.add
    monkeypatch.setattr(scheduling.IdleScheduler, "add", lambda self, job, seconds: add(self, job))
    monkeypatch.setattr(cadence.CheckpointSchedule, "is_due", lambda *_: False)
    document = THREE_SENSORS | {"spectrum": {}}
    store = SqliteStore(tmp_path)
    plants = LocalPlants(store, Settings(data_dir=tmp_path, silence_seconds=3600), Metrics())
    await plants.start()
    try:
        await plants.register("north", json.dumps(document).encode())
        feed = await plants.feed("north", False)
        for seq, frame in enumerate(as_frames(*simulate(document, 800))):
            assert feed.send_now([json.dumps(frame)])
            await eventually(lambda: plants.live["north"].log.seq > seq, pause=0)  # noqa: B023
        await eventually(lambda: plants.live["north"].log.stored.seq >= 800 - SPARSE_TRAIL)
    finally:
        await plants.stop()
        await store.close()
