"""The record and the notifications across a kill, a takeover, and the loss of what the log held."""

import sqlite3
from contextlib import closing

from tests.support.nats_cluster import NatsServer
from tests.support.nats_nodes import Nodes
from tests.support.receivers import SECRET, Tie, WebhookReceiver
from tests.support.server import wait_until

EPISODE = ["oscillation", "oscillation_cleared"]


def test_a_receiver_that_is_down_gets_every_alarm_in_order_across_a_kill(start_server):
    server = start_server(silence_seconds=3600, degraded_seconds=0.3)
    tie, unrecorded, broken, cut = (Tie(server, name) for name in ("north", "unrecorded", "broken", "cut"))
    server.register("broken", {"dt": 0.1, "H": [[1]], "R": 1, "description": "to be damaged"})
    tie.swing()
    tie.rest()
    (shelved,) = tie.swing(freq=2)
    tie.act(shelved, "shelve", seconds=3600)
    after_power_cut = cut_power(cut)

    with WebhookReceiver() as hook:
        server.settings |= {"webhook_urls": hook.url, "webhook_secret": SECRET}
        server.start()
        wait_until(lambda: endings(cut) == after_power_cut)
        for _ in range(2):
            tie.rest()
            (alarm,) = tie.swing()
        tie.act(alarm, "acknowledge", comment="Seen")
        before = tie.listed("alarms", state="all")
        wait_until(lambda: server.metric("tieline_notifications_failures_total", receiver="webhook-1"))
        kill_with_an_alarm_unrecorded(unrecorded)
        with closing(sqlite3.connect(server.data_dir / "tieline.db")) as log, log:
            log.execute("UPDATE revisions SET document = x'00' WHERE CAST(document AS TEXT) LIKE '%damaged%'")

        server.start()
        assert tie.listed("alarms", state="all") == before
        assert [each["state"] for each in before] == ["acknowledged", "cleared", "shelved", "cleared"]
        assert server.status("north")["alarms"][0]["acknowledged"]["comment"] == "Seen"
        hook.status = 503
        hook.open()
        wait_until(lambda: hook.refused)
        hook.status = 200
        wait_until(lambda: hook.codes("unrecorded") == EPISODE and hook.codes(broken.id) == ["plant_failed"])
        # Nothing from before notifications were turned on.
        assert hook.codes("north") == ["oscillation_cleared", *EPISODE, "oscillation", "alarm_acknowledged"]
        assert [each["code"] for each in server.history("north", "event")].count("alarm_acknowledged") == 1


def endings(tie):
    return [(each["id"], each["active"], each["reason"]) for each in tie.listed("alarms")]


def cut_power(tie):
    """The log loses the end of one alarm and the rise of another. Returns how they must then be listed."""
    folder = tie.server.data_dir
    (first,) = tie.swing()
    with closing(sqlite3.connect(folder / "tieline.db")) as log:
        log.execute("VACUUM INTO ?", (str(folder / "earlier"),))
    tie.rest()
    (second,) = tie.swing(freq=2)
    assert endings(tie) == [(second["id"], True, None), (first["id"], False, None)]
    tie.server.kill()
    for path in folder.glob("tieline.db*"):
        path.unlink()
    (folder / "earlier").rename(folder / "tieline.db")
    return [(second["id"], False, "restart"), (first["id"], True, None)]


def kill_with_an_alarm_unrecorded(tie):
    """The journal cannot be written, so the alarm's events are in the plant's log alone."""
    with closing(sqlite3.connect(tie.server.data_dir / "service.db", timeout=60)) as journal:
        journal.execute("BEGIN IMMEDIATE")
        tie.feed(1)
        tie.feed(0)
        tie.server.kill()


def test_another_node_carries_on_when_the_one_that_delivers_is_killed(tmp_path):
    with (
        WebhookReceiver() as hook,
        NatsServer(tmp_path) as nats,
        Nodes(
            tmp_path, nats.url, webhook_urls=hook.url, webhook_secret=SECRET, silence_seconds=3600
        ) as nodes,
    ):
        nodes.add(2)
        nodes.wait_for_members()
        first, survivor = sorted(nodes, key=lambda node: node.logs("node started")[0]["node"])
        ties = [Tie(survivor, name) for name in ("east", "west")]
        assert {nodes.owner_of(tie.id).port for tie in ties} == {first.port, survivor.port}
        for tie in ties:
            tie.swing()
            tie.rest()
            (alarm,) = tie.swing()
            tie.act(alarm, "acknowledge", comment="Seen")
            assert first.status(tie.id)["alarms"][0]["state"] == "acknowledged"
        assert first.http.get("/v1/audit").json() == survivor.http.get("/v1/audit").json() != []
        wait_until(lambda: first.metric("tieline_notifications_failures_total", receiver="webhook-1"))
        ties[0].rest()
        ties[1].rest()
        first.kill()

        for tie in ties:
            wait_until(lambda tie=tie: survivor.http.get(f"/v1/plants/{tie.id}").is_success)
            tie.swing()
        hook.open()
        expected = [*EPISODE, "oscillation", "alarm_acknowledged", "oscillation_cleared", "oscillation"]
        wait_until(lambda: all(hook.codes(tie.id) == expected for tie in ties))
        for tie in ties:
            assert [each["state"] for each in tie.listed("alarms", state="all")] == [
                "unacknowledged",
                "closed",
                "cleared",
            ]
            assert sorted(each["code"] for each in survivor.history(tie.id, "event")) == sorted(expected)
        assert nodes.errors() == []
