import asyncio
import os
import time
from functools import partial

from tests.service.store.contract import synchronous
from tests.support.reads import assert_abandoned_read_is_ended
from tests.support.server import wait_until
from tieline_service.plants.workers import Turns, Workers, stop_if_unwanted


def work_for_ever(sign):
    sign.touch()
    while True:
        time.sleep(0.01)
        stop_if_unwanted()


@synchronous
async def test_a_cancelled_job_frees_its_worker_for_the_next(tmp_path, monkeypatch, pytestconfig):
    monkeypatch.setenv("PYTHONPATH", str(pytestconfig.rootpath), prepend=os.pathsep)
    workers = Workers()
    try:
        pid = await workers.run(os.getpid)
        job = asyncio.create_task(workers.run(partial(work_for_ever, tmp_path / "begun")))
        await asyncio.to_thread(wait_until, (tmp_path / "begun").exists)
        job.cancel()
        await asyncio.wait([job])
        assert await workers.run(os.getpid) == pid
    finally:
        await workers.close()


@synchronous
async def test_no_owner_can_keep_another_from_its_turn():
    turns = Turns(4)
    holders = []

    async def hold(owner):
        async with turns.take(owner):
            holders.append(owner)
            await asyncio.Event().wait()

    async def settle():
        for _ in range(5):
            await asyncio.sleep(0)
        return "".join(holders)

    tasks = [asyncio.create_task(hold(owner)) for owner in "aaaaabbcde"]
    assert await settle() == "aabc"
    tasks[8].cancel()
    tasks[5].cancel()
    assert await settle() == "aabce"
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    tasks = [asyncio.create_task(hold("f")) for _ in range(3)]
    assert await settle() == "aabceff"


def test_a_read_whose_client_has_left_is_ended(server, eventful):
    assert_abandoned_read_is_ended(server, server, "eventful")
