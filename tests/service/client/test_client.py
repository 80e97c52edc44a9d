from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from tests.support.receivers import Tie
from tests.support.samples import DT, LAGGED, T0, as_frames, assert_records_match, simulate, unbroken_run
from tests.support.server import wait_until
from tieline_service.client import Client, ClientError
from tieline_service.client.subscription import Cursor


@pytest.fixture
def client(server):
    with Client(server.url) as connected:
        yield connected


def test_the_blocking_client_covers_the_api(client, plant_id):
    t, Y = simulate(LAGGED, 5000)
    assert client.register(plant_id, LAGGED | {"A": np.array(LAGGED["A"])})["design"] == client.design(LAGGED)
    errors = []
    with (
        client.subscribe(plant_id, ["estimate"]) as records,
        client.feed(plant_id, on_error=errors.append) as feed,
    ):
        feed.send({"t": t[0], "y": Y[0]})
        feed.send([*as_frames(t[:3000], Y[:3000]), {"t": t[3000], "y": [1, 2]}])
        feed.send_rows(t[3000:], Y[3000:])
        received = [next(records) for _ in t]
    assert (feed.acked, feed.ignored, feed.refused, feed.pending, feed.seq) == (5001, 1, 1, 0, 4999)
    assert [error["code"] for error in errors] == ["bad_frame"]
    assert_records_match(received, unbroken_run(LAGGED, t, Y).live)
    assert [each["seq"] for each in client.history(plant_id, "settled", after=9, limit=2, every=5)] == [
        10,
        15,
    ]
    start = datetime.fromtimestamp(T0 + 10, timezone(timedelta(hours=1)))
    minute = client.history(plant_id, "frame", start=start, stop=T0 + 70, limit=None)
    assert [each["t"] for each in minute] == t[500:3500].tolist()
    assert client.history_csv(plant_id, "frame", start=start, limit=1).split()[1].startswith("500,")
    trend = client.trend(plant_id, start=start, stop="2023-11-14T22:14:30Z", points=2, names=["x1"])
    assert (trend["count"], list(trend["series"])) == ([1500, 1500], ["x1"])
    with pytest.raises(ClientError, match="no time zone"):
        client.trend(plant_id, start=datetime(2023, 11, 14))
    assert "cross_d" in client.spectrum(plant_id, full=True)
    assert client.plant(plant_id)["status"]["seq"] == 4999
    client.delete(plant_id)
    assert plant_id not in [each["id"] for each in client.plants()]


def test_refusals_that_retrying_cannot_cure_are_raised(client, plant_id):
    with pytest.raises(ClientError, match="R: ") as refusal:
        client.register(plant_id, {"H": [[1]]})
    assert (refusal.value.status, refusal.value.code) == (422, "bad_plant")
    with pytest.raises(ClientError, match="no plant is registered"):
        next(client.subscribe(plant_id))
    with pytest.raises(ClientError, match="no plant is registered"), client.feed(plant_id) as feed:
        feed.send({"t": 0, "y": [1]})
    with pytest.raises(ClientError, match="t: missing"), client.feed(plant_id) as feed:
        feed.send({"y": [1]})
    with pytest.raises(ClientError, match="not the URL"):
        Client("ftp://127.0.0.1")


def test_a_feed_keeps_its_newest_frames_while_the_service_is_away(start_server):
    server, states = start_server(), []
    server.register("north", LAGGED)
    options = {"buffer": 10, "overflow": "drop_oldest", "on_state": lambda up, why: states.append(up)}
    with Client(server.url) as client, client.feed("north", **options) as feed:
        wait_until(lambda: feed.connected)
        server.stop()
        wait_until(lambda: not feed.connected)
        for k in range(25):
            feed.send({"t": T0 + k * DT, "y": [0]})
        server.start()
    assert (feed.dropped, feed.acked, states) == (15, 10, [True, False, True])
    assert server.history("north")[0]["t"] == T0 + 15 * DT


def test_a_cursor_resumes_from_the_slowest_topic_and_passes_each_record_once():
    def record(topic, seq, code=""):
        return {"type": topic, "seq": seq, "code": code, "message": ""}

    cursor = Cursor(after=9, settled_after=4)
    first = [record("estimate", 10), record("settled", 5), record("event", 11, "a"), record("event", 11, "a")]
    assert all(map(cursor.is_new, first))
    assert (cursor.resume(["event"]), cursor.resume(["estimate", "settled", "event"])) == (10, 5)
    repeats = [record("estimate", 6), record("event", 9, "old"), record("spectrum", 9), *first]
    assert not any(map(cursor.is_new, repeats))
    assert all(map(cursor.is_new, [record("event", 11, "a"), record("event", 11, "b"), record("settled", 6)]))


def test_the_client_handles_alarms_and_guards_an_edit(server, client, plant_id):
    (alarm,) = Tie(server, plant_id).swing()
    assert [each["id"] for each in client.alarms(plant=plant_id, start=T0)] == [alarm["id"]]
    assert client.shelve(plant_id, alarm["id"], 60, "known")["state"] == "shelved"
    assert client.unshelve(plant_id, alarm["id"])["state"] == "unacknowledged"
    assert client.acknowledge(plant_id, alarm["id"], "seen")["acknowledged"]["comment"] == "seen"
    assert wait_until(lambda: client.events(plant=plant_id, code=["oscillation"]))[0]["id"] == alarm["id"]
    assert client.audit(plant=plant_id, limit=1)[0]["action"] == "alarm_acknowledged"

    edited = client.plant(plant_id)["plant"] | {"description": "edited"}
    assert client.register(plant_id, edited, if_revision=1)["restarted"] is False
    with pytest.raises(ClientError, match="was changed"):
        client.register(plant_id, edited | {"description": "late"}, if_revision=1)
