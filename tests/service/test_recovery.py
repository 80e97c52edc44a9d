"""Nothing acknowledged is lost: kills, stops, full disks, and data from an earlier release."""

import asyncio
import json
import os
import random
import shutil
import sqlite3
from contextlib import AsyncExitStack, closing

import msgspec
import numpy as np
import psutil
import pytest

from tests.support.load import eventually, mixed_loads
from tests.support.samples import (
    LAGGED,
    THREE_SENSORS,
    as_frames,
    assert_records_match,
    simulate,
    unbroken_run,
)
from tests.support.server import of_type, receive, receive_until, run_tieline, wait_until
from tieline_service.client import AsyncClient, Client
from tieline_service.topics import DEFAULT_TOPICS

KILLS = int(os.environ.get("TIELINE_TEST_KILLS", 6))


@pytest.mark.timeout(0)  # It takes as long as KILLS asks for, and each of its waits ends by itself.
def test_kills_under_load_lose_nothing_and_change_no_result(start_server):
    server, loads, chance = start_server(), mixed_loads(3000 * KILLS), random.Random(4)

    async def run():
        async with AsyncClient(server.url) as client, AsyncExitStack() as stack:
            for load in loads:
                await stack.enter_async_context(load.running(client))
            for _ in range(KILLS):
                if chance.random() < 0.8:  # The other kills come during recovery.
                    await eventually(lambda: all(load.feed.connected for load in loads))
                    await asyncio.sleep(chance.uniform(0.1, 0.5))
                await asyncio.to_thread(server.kill)
                await asyncio.to_thread(server.start, ready=False)

    asyncio.run(run())
    for load in loads:
        assert load.sent > 30 * KILLS
        # An acknowledged frame is never sent again, so one that was lost would be a gap in this history.
        load.check([record for topic in DEFAULT_TOPICS for record in server.history(load.id, topic)])
        load.check(load.records)
    assert [line for line in server.logs() if line["level"] == "error"] == []
    print({load.id: (int(load.sent), load.feed.ignored) for load in loads})


def test_a_full_disk_stops_acks_but_not_estimates_and_the_service_recovers(start_server):
    server = start_server()
    server.register("north", LAGGED)
    t, Y = simulate(LAGGED, 300)
    frames = as_frames(t, Y)
    server.post("north", frames[:100])
    process = psutil.Process(server.process.pid)
    allowed = process.rlimit(psutil.RLIMIT_FSIZE)

    with server.socket("north/ingest") as feed, server.socket("north/stream") as stream:
        process.rlimit(psutil.RLIMIT_FSIZE, (4096, allowed[1]))
        feed.send(json.dumps(frames[100:200]))
        assert len(of_type(receive_until(stream, "estimate", 199), "estimate")) == 100
        wait_until(lambda: server.http.get("/readyz").status_code == 503)
        assert "disk" in server.http.get("/readyz").json()["detail"]
        assert server.http.get("/healthz").status_code == 200
        assert server.http.post("/v1/plants/north/frames", json=frames[200]).status_code == 503
        assert server.http.put("/v1/plants/south", json=LAGGED).status_code == 503
        assert server.metric("tieline_unstored_frames", plant="north") == 100
        with pytest.raises(TimeoutError):
            feed.recv(0)

        process.rlimit(psutil.RLIMIT_FSIZE, allowed)
        assert receive(feed)["seq"] == 199
    assert server.http.get("/readyz").status_code == 200
    server.post("north", frames[200:])
    assert_records_match(server.history("north"), unbroken_run(LAGGED, t, Y).live)


def test_a_commit_that_hangs_fails_readiness_until_it_returns(start_server):
    server = start_server()
    server.register("north", LAGGED)
    with server.socket("north/ingest") as feed:
        with closing(sqlite3.connect(server.data_dir / "tieline.db", timeout=60)) as db:
            db.execute("BEGIN IMMEDIATE")
            feed.send(json.dumps({"y": [0]}))
            wait_until(lambda: "has not returned" in server.http.get("/readyz").json().get("detail", ""))
        assert receive(feed)["seq"] == 0
    wait_until(lambda: server.http.get("/readyz").status_code == 200)


def test_a_restart_keeps_plants_that_exceed_new_limits_and_isolates_a_damaged_one(start_server):
    server = start_server(silence_seconds=0.2)
    t, Y = simulate(THREE_SENSORS, 200)
    frames = as_frames(t, Y)
    for name in ("kept", "damaged"):
        server.register(name, THREE_SENSORS | {"description": name})
        server.post(name, frames[:100])
    wait_until(lambda: server.history("kept", "event"))
    second = run_tieline("serve", "--port", 0, "--data-dir", server.data_dir)
    assert second.returncode == 1 and "in use by another Tieline process" in second.stderr
    assert server.stop() == 0

    shutil.rmtree(server.data_dir / "designs")
    with closing(sqlite3.connect(server.data_dir / "tieline.db")) as db, db:
        db.execute("UPDATE revisions SET document = x'00' WHERE CAST(document AS TEXT) LIKE '%damaged%'")
    server.settings = {"max_states": 1, "max_plants": 1, "silence_seconds": 3600}
    server.start()

    health = {each["id"]: each["status"]["health"] for each in server.http.get("/v1/plants").json()}
    assert health == {"damaged": "failed", "kept": "silent"}
    assert server.post("kept", frames[50:])["seq"] == 199
    assert_records_match(server.history("kept"), unbroken_run(THREE_SENSORS, t, Y).live)
    assert [event["code"] for event in server.history("kept", "event")] == ["feed_silent", "feed_back"]

    assert server.http.get("/v1/plants/damaged").json()["code"] == "plant_failed"
    assert server.register("damaged", {"dt": 0.02, "H": [[1.0]], "R": 1})["revision"] == 2
    assert server.post("damaged", {"y": [1.0]})["seq"] == 100


def test_retention_expires_old_positions_and_keeps_the_rest_exact(start_server):
    server = start_server(retention_mib=0.5)
    server.register("north", LAGGED)
    t, Y = simulate(LAGGED, 60_000)
    with Client(server.url) as client, client.feed("north") as feed:
        feed.send_rows(t, Y)

    def oldest():
        return server.http.get("/v1/plants/north/history", params={"limit": 1}).json()[0]["seq"]

    wait_until(lambda: server.http.get("/v1/plants/north/history?after=25000&limit=1").status_code == 410)
    assert 25_000 < oldest() < 59_000
    with server.socket("north/stream?after=10") as stream:
        (error,) = receive(stream)
    assert error["code"] == "position_expired" and "the log now starts at seq" in error["message"]
    recent = server.history("north", after=58_999)
    np.testing.assert_allclose(
        [each["x"] for each in recent], unbroken_run(LAGGED, t, Y).live.x[59_000:], atol=1e-9
    )


def test_an_unusable_checkpoint_restarts_the_estimator_and_keeps_the_log(start_server):
    server = start_server()
    server.register("north", LAGGED)
    frames = as_frames(*simulate(LAGGED, 8301))
    server.post("north", frames[:8300])
    server.stop()
    with closing(sqlite3.connect(server.data_dir / "tieline.db")) as db, db:
        for row, data in db.execute("SELECT rowid, data FROM checkpoints WHERE NOT fresh").fetchall():
            damaged = msgspec.msgpack.encode(msgspec.msgpack.decode(data) | {"tracker": b"damaged"})
            db.execute("UPDATE checkpoints SET data = ? WHERE rowid = ?", (damaged, row))
    server.start()
    assert server.post("north", frames[8300])["seq"] == 8300
    assert (8300, "restart") in [(each["seq"], each["code"]) for each in server.history("north", "event")]
    assert [each["seq"] for each in server.history("north", after=8249)] == list(range(8250, 8301))


def test_a_delete_that_the_disk_refuses_is_not_announced_as_done(start_server):
    server = start_server()
    server.register("north", LAGGED)
    process = psutil.Process(server.process.pid)
    allowed = process.rlimit(psutil.RLIMIT_FSIZE)
    with server.socket("north/ingest") as feed:
        process.rlimit(psutil.RLIMIT_FSIZE, (4096, allowed[1]))
        assert server.http.delete("/v1/plants/north").status_code == 503
        assert receive(feed)["code"] == "storage_unavailable"
    process.rlimit(psutil.RLIMIT_FSIZE, allowed)
    assert server.http.delete("/v1/plants/north").status_code == 204
