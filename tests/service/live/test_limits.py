"""Stated limits, and clients that are slow, stalled or too fast."""

import json
import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import psutil
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.support.samples import DT, LAGGED, T0, THREE_SENSORS, as_frames, simulate
from tests.support.server import Server, receive, receive_until, wait_until
from tieline_service.client import Client

LIMITS = {
    "max_body_bytes": 900_000,
    "max_message_bytes": 200_000,
    "max_queue_bytes": 1_000_000,
    "max_plants": 2,
    "max_connections": 8,
    "max_states": 400,
    "max_channels": 5,
    "max_design_seconds": 2,
    "silence_seconds": 0.3,
}


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("limited"), **LIMITS) as server:
        yield server


@pytest.fixture
def strict(limited):
    limited.register("north", LAGGED)
    yield limited
    for plant in limited.http.get("/v1/plants").json():
        limited.http.delete(f"/v1/plants/{plant['id']}")


def chain(states):
    A = np.diag(np.linspace(0.5, 0.99, states)) + 0.01 * np.eye(states, k=1)
    return {"A": A.round(3).tolist(), "G": [[1]] * states, "C": [[1] * states], "Q": 1e-3, "R": 1}


def stalled_subscriber(server, path):
    """It reads its first message and no more, behind a small receive buffer."""
    raw = socket.socket()
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    raw.connect(("127.0.0.1", server.port))
    return server.socket(path, sock=raw, max_queue=1, ping_interval=None)


def flood(server, plant_id, frames, start=0):
    t = T0 + DT * np.arange(start, start + frames)
    with Client(server.url) as client, client.feed(plant_id, buffer=10**7) as feed:
        feed.send_rows(t, 0.01 * np.random.default_rng(start).normal(size=(frames, 1)))
    assert feed.seq == start + frames - 1


def test_each_size_limit_is_refused_with_its_setting(strict):
    def refusal(response):
        return response.status_code, response.json()["detail"].rpartition("TIELINE_")[2]

    put = strict.http.put
    assert refusal(put("/v1/plants/a", content=b" " * 900_001)) == (413, "MAX_BODY_BYTES.")
    assert refusal(put("/v1/plants/a", content=iter([b" " * 500_000] * 2))) == (413, "MAX_BODY_BYTES.")
    assert refusal(put("/v1/plants/a", json=chain(401))) == (422, "MAX_STATES.")
    assert refusal(put("/v1/plants/a", json={"H": [[1]] * 6, "R": 1})) == (422, "MAX_CHANNELS.")
    assert refusal(strict.http.post("/v1/plants/north/frames", content=b" " * 200_001)) == (
        413,
        "MAX_MESSAGE_BYTES.",
    )
    strict.register("a", LAGGED)
    assert refusal(put("/v1/plants/b", json=LAGGED)) == (409, "MAX_PLANTS.")
    assert strict.register("a", THREE_SENSORS)["revision"] == 2
    with strict.socket("north/ingest") as feed, pytest.raises(ConnectionClosed) as closed:
        feed.send(" " * 200_001)
        feed.recv(60)
    assert closed.value.rcvd.code == 1009


def test_connections_are_limited_but_probes_still_answer(strict):
    wait_until(lambda: strict.metric("tieline_connections") == 1)
    with ExitStack() as stack:
        for _ in range(LIMITS["max_connections"]):
            stack.enter_context(strict.socket("north/stream"))
        with pytest.raises(InvalidStatus) as refused:
            strict.socket("north/stream").__enter__()
        assert refused.value.response.status_code == 429
        assert "TIELINE_MAX_CONNECTIONS" in strict.http.get("/v1/plants").json()["detail"]
        assert strict.http.get("/readyz").status_code == 200
    wait_until(lambda: strict.http.get("/v1/plants").status_code == 200)


def test_a_heavy_design_is_stopped_in_time_while_live_plants_go_on(strict):
    heavy = chain(400) | {"estimator": {"lag": 5000}, "spectrum": {"segment": 65_536}}
    with ThreadPoolExecutor() as pool:
        designing = pool.submit(strict.http.post, "/v1/design", json=heavy)
        posted = 0
        while not designing.done():
            posted = strict.post("north", {"y": [0]})["seq"]
    assert designing.result().status_code == 422
    assert "TIELINE_MAX_DESIGN_SECONDS" in designing.result().json()["detail"]
    assert posted > 10
    assert strict.http.post("/v1/design", json=THREE_SENSORS).status_code == 200


def test_a_stalled_subscriber_is_cut_off_with_a_reason_and_delays_nobody(strict):
    with (
        stalled_subscriber(strict, "north/stream?std=true") as stalled,
        strict.socket("north/stream?topics=estimate&every=100") as healthy,
    ):
        flood(strict, "north", 30_001)
        assert len(receive_until(healthy, "estimate", 30_000)) == 301
        assert strict.metric("tieline_errors_total", code="slow_subscriber") == 1
        with pytest.raises(ConnectionClosed) as closed:
            while True:
                last = stalled.recv(60)
    assert (closed.value.rcvd.code, closed.value.rcvd.reason) == (4429, "slow_subscriber")
    assert "after=SEQ" in json.loads(last)[0]["message"]


def test_silence_and_its_end_are_events_and_metrics(strict):
    def silent():
        return strict.metric("tieline_feed_silent", plant="north")

    with strict.socket("north/stream?topics=event") as stream:
        strict.post("north", {"y": [0]})
        events = receive(stream)
        assert (silent(), strict.status("north")["health"]) == (1, "silent")
        strict.post("north", {"y": [0]})
        events += receive(stream)[:1]  # The next silence may share its message.
    assert [(event["seq"], event["code"]) for event in events] == [(1, "feed_silent"), (1, "feed_back")]
    assert strict.history("north", "event")[:2] == events
    assert strict.metric("tieline_events_total", plant="north", code="feed_back") == 1


def test_memory_is_flat_under_a_flood_and_sigterm_is_not_held_up(start_server):
    server = start_server(max_queue_bytes=1_000_000)
    server.register("north", LAGGED | {"spectrum": {}})
    process = psutil.Process(server.process.pid)
    with stalled_subscriber(server, "north/stream"):
        flood(server, "north", 100_000)
        short = process.memory_info().rss
        flood(server, "north", 900_000, start=100_000)
        assert process.memory_info().rss - short < 8_000_000  # The frames alone take 14 MB.

        workers = process.children()
        with server.socket("north/ingest") as feed:
            t, Y = simulate(LAGGED, 1)
            feed.send(json.dumps(as_frames(t + 1_000_000 * DT, Y)))
            wait_until(lambda: server.status("north")["seq"] == 1_000_000)
            began = time.monotonic()
            assert server.stop() == 0 and time.monotonic() - began < 5
            assert receive(feed)["seq"] == 1_000_000
            with pytest.raises(ConnectionClosed) as closed:
                feed.recv(60)
    assert closed.value.rcvd.code == 1012
    assert workers and not any(worker.is_running() for worker in workers)
    assert not [name for name in os.listdir(server.data_dir) if name.endswith(("-wal", "-shm"))]
