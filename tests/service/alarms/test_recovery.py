"""The record and the notifications across a kill, a takeover, and the loss of what the log held."""

import shutil
import sqlite3
from contextlib import closing

from tests.support.nats_cluster import NatsServer
from tests.support.nats_nodes import Nodes
from tests.support.receivers import SECRET, Tie, WebhookReceiver
from tests.support.server import wait_until

EPISODE = ["oscillation", "oscillation_cleared"]


def test_a_receiver_that_is_down_gets_every_alarm_in_order_across_a_kill(start_server, tmp_path):
    server = start_server(silence_seconds=3600, degraded_seconds=0.3)
    tie, unrecorded, broken = (Tie(server, name) for name in ("north", "unrecorded", "broken"))
    server.register("broken", {"dt": 0.1, "H": [[1]], "R": 1, "description": "to be damaged"})
    tie.swing()
    tie.rest()
    (shelved,) = tie.swing(freq=2)
    tie.act(shelved, "shelve", seconds=3600)
    server.kill()

    with WebhookReceiver() as hook:
        server.settings |= {"webhook_urls": hook.url, "webhook_secret": SECRET}
        server.start()
        for _ in range(2):
            tie.rest()
            (alarm,) = tie.swing()
        tie.act(alarm, "acknowledge", comment="Seen")
        before = tie.listed("alarms", state="all")
        wait_until(lambda: server.metric("tieline_notifications_failures_total", receiver="webhook-1"))
        # The journal cannot be written, so at the kill these events are in the plant's log alone.
        with closing(sqlite3.connect(server.data_dir / "service.db", timeout=60)) as journal:
            journal.execute("BEGIN IMMEDIATE")
            unrecorded.swing()
            unrecorded.rest()
            server.kill()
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


def test_the_record_agrees_with_a_log_that_has_lost_its_end(start_server, tmp_path):
    """As after a power cut, which the journal survives whole."""
    server = start_server(silence_seconds=3600)
    tie = Tie(server, "north")
    (first,) = tie.swing()
    with closing(sqlite3.connect(server.data_dir / "tieline.db")) as log:
        log.execute("VACUUM INTO ?", (str(tmp_path / "earlier.db"),))
    tie.rest()
    (second,) = tie.swing(freq=2)
    assert [each["active"] for each in tie.listed("alarms")] == [True, False]
    server.kill()
    for path in server.data_dir.glob("tieline.db*"):
        path.unlink()
    shutil.copy(tmp_path / "earlier.db", server.data_dir / "tieline.db")

    server.start()
    expected = [(second["id"], False, "restart"), (first["id"], True, None)]
    wait_until(
        lambda: [(each["id"], each["active"], each["reason"]) for each in tie.listed("alarms")] == expected
    )
    tie.t -= 60
    tie.rest()
    assert not any(each["active"] for each in tie.listed("alarms"))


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
