"""A node that does not own a plant serves its clients as the owner does."""

import json
import random
import socket

import numpy as np
import pytest
from playwright.sync_api import expect
from websockets.exceptions import ConnectionClosed

from tests.core.tanks import TANK
from tests.service.dashboard.visit import Visit, chromium
from tests.support.nats_nodes import Nodes, name_of, owned_by
from tests.support.reads import assert_abandoned_read_is_ended
from tests.support.samples import (
    LAGGED,
    THREE_SENSORS,
    as_frames,
    assert_records_match,
    filling_tank,
    simulate,
    unbroken_run,
)
from tests.support.server import of_type, receive, receive_until, run_tieline, wait_until
from tests.support.trends import assert_trend_is_whole
from tieline_service.client import Client
from tieline_service.cluster.ownership import waiting_summary
from tieline_service.cluster.registry import Listing, Placement
from tieline_service.names import TOPICS

MIB = 1024 * 1024
# A stalled subscriber answers no ping. On a slow machine that would close it before its queue has filled.
NO_PINGS = """
import functools, uvicorn
uvicorn.Config.__init__ = functools.partialmethod(uvicorn.Config.__init__, ws_ping_interval=None)
"""


@pytest.fixture(scope="module")
def pair(nats, tmp_path_factory):
    settings = {"lease_seconds": 60, "silence_seconds": 3600, "max_queue_bytes": 4 * MIB, "max_states": 10}
    with Nodes(tmp_path_factory.mktemp("pair"), nats.url, **settings) as nodes:
        nodes.add(2, prelude=NO_PINGS)
        nodes.wait_for_members()
        yield nodes
        assert nodes.errors() == []


@pytest.fixture
def north(pair):
    """The owner of the plant `north`, and the other node."""
    pair[0].register("north", LAGGED)
    owner = pair.owner_of("north")
    yield owner, next(node for node in pair if node is not owner)
    pair[0].http.delete("/v1/plants/north")
    wait_until(lambda: all(node.metric("tieline_relayed_connections") == 0 for node in pair))


def same_answer(nodes, method, path, **options):
    first, second = (node.http.request(method, f"/v1/plants/{path}", **options) for node in nodes)
    assert (first.status_code, first.content) == (second.status_code, second.content)
    return first


def test_frames_and_records_pass_through_the_other_node(north):
    owner, other = north
    t, Y = simulate(LAGGED, 600)
    frames, expected = as_frames(t, Y), unbroken_run(LAGGED, t, Y)
    assert other.post("north", frames[:200]) == {"type": "ack", "seq": 199, "t": t[199]}
    with other.socket("north/stream?after=-1&std=true") as stream, other.socket("north/ingest") as feed:
        assert stream.response.headers["tieline-seq"] == "200"
        feed.send("not a frame")
        assert receive(feed)["code"] == "bad_frame"
        for frame in frames[150:]:
            feed.send(json.dumps(frame))
        while receive(feed)["seq"] < 599:
            pass
        records = receive_until(stream, "settled", 587)
        status = other.status("north")
    assert_records_match(of_type(records, "estimate"), expected.live)
    assert_records_match(of_type(records, "settled"), expected.settled)
    assert (status["node"], status["seq"], status["feeds"], status["subscribers"]) == (
        name_of(owner),
        599,
        1,
        1,
    )
    assert owner.metric("tieline_plant_owned", plant="north") == 1
    assert other.metric("tieline_plant_owned", plant="north") is None

    for topic in TOPICS:
        for form in ("json", "csv"):
            assert same_answer(north, "GET", f"north/history?topic={topic}&format={form}").status_code == 200
    assert same_answer(north, "GET", "north/spectrum?full=true").json()["seq"] == expected.spectra[-1].seq


def test_refusals_are_the_same_on_both_nodes(north):
    too_large = {"A": np.diag([0.5] * 11).tolist(), "G": [[1]] * 11, "C": [[1] * 11], "Q": 1, "R": 1}
    for status, method, path, body in [
        (404, "GET", "nowhere", None),
        (404, "DELETE", "nowhere", None),
        (404, "POST", "nowhere/frames", {"y": [1]}),
        (404, "GET", "north/spectrum", None),
        (422, "POST", "north/frames", {"y": [1, 2]}),
        (422, "PUT", "north", LAGGED | {"R": -1, "\ud800": 1}),
        (422, "PUT", "north", too_large),
        (200, "PUT", "north", LAGGED),
    ]:
        assert same_answer(north, method, path, content=json.dumps(body)).status_code == status
    with north[1].socket("north/stream?after=9999999") as stream:
        assert receive(stream)[0]["code"] == "position_unknown"


def test_replacing_and_deleting_reach_the_sockets_of_the_other_node(north):
    owner, other = north
    other.post("north", {"y": [1.0]})
    with other.socket("north/stream?topics=event") as stream:
        assert other.register("north", THREE_SENSORS)["revision"] == 2
        assert receive(stream)[0]["code"] == "plant_replaced"
        assert [len(record["x"]) for record in other.history("north")] == [2]
        assert other.http.delete("/v1/plants/north").status_code == 204
        assert receive(stream)[0]["code"] == "plant_deleted"
        with pytest.raises(ConnectionClosed) as closed:
            receive(stream)
    assert closed.value.rcvd.code == 4404
    assert owner.http.get("/v1/plants").json() == other.http.get("/v1/plants").json() == []
    assert other.http.put("/v1/plants/north", json=LAGGED).status_code == 201
    assert owner.status("north")["seq"] == -1


def test_a_plant_with_equations_and_its_signals_pass_through_the_other_node(north):
    _, other = north
    other.register("north", TANK)
    t, Y = filling_tank(100)
    expected = unbroken_run(TANK, t, Y).live
    with other.socket("north/stream?topics=estimate&signals=true&std=true") as stream:
        other.post("north", as_frames(t, Y))
        records = receive_until(stream, "estimate", 99)
    for found in (records, other.history("north", signals=True, std=True)):
        assert "s_std" in found[0]
        assert_records_match(found, expected)


def test_documents_messages_and_answers_may_exceed_what_nats_carries(north):
    _, other = north
    document = LAGGED | {"description": random.Random(0).randbytes(MIB).hex()}
    assert other.register("north", document)["plant"] == document
    t, Y = simulate(LAGGED, 30_000)
    assert len(json.dumps(frames := as_frames(t, Y))) > MIB
    assert other.post("north", frames)["seq"] == 29_999
    assert_records_match(other.history("north"), unbroken_run(LAGGED, t, Y).live)


def test_trends_spans_and_the_end_of_a_read_pass_through_the_other_node(north):
    owner, other = north
    t, Y = simulate(LAGGED, 20_000)
    with Client(other.url) as client, client.feed("north") as feed:
        feed.send_rows(t, Y)
    assert_trend_is_whole(other, "north")
    same_answer(north, "GET", "north/trend?names=x1,d1&points=7&format=csv&times=iso")
    records = same_answer(north, "GET", "north/history", params={"from": t[9000], "to": t[9010]}).json()
    assert [record["seq"] for record in records] == list(range(9000, 9010))
    assert_abandoned_read_is_ended(other, owner, "north")


def test_a_stalled_subscriber_of_the_other_node_is_cut_off_and_delays_nobody(north):
    owner, other = north
    t, Y = simulate(LAGGED, 10_000)
    narrow = socket.socket()
    narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65_536)
    narrow.connect(("127.0.0.1", other.port))
    with (
        other.socket("north/stream?std=true", sock=narrow, max_queue=1) as stalled,
        Client(other.url) as client,
    ):
        with client.feed("north") as feed:
            for turn in range(50):
                feed.send_rows(t + turn * 10_000 * LAGGED["dt"], Y)
                feed.flush()
                if not owner.status("north")["subscribers"]:
                    break
        seqs = []
        while (message := receive(stalled))[0]["type"] != "error":
            seqs += [record["seq"] for record in of_type(message, "estimate")]
    assert message[0]["code"] == "slow_subscriber"
    assert seqs == list(range(len(seqs))) and len(seqs) < feed.seq


def test_new_plants_are_spread_evenly_and_every_node_lists_them_all(pair):
    ids = [f"even{index}" for index in range(6)]
    for plant_id in ids:
        pair[0].register(plant_id, LAGGED)
    assert [owned_by(node) for node in pair] == [3, 3]
    for node in pair:
        listed = node.http.get("/v1/plants").json()
        assert [(each["id"], each["status"]["health"]) for each in listed] == [
            (each, "waiting") for each in ids
        ]
        assert node.http.get("/").status_code == 200
    for plant_id in ids:
        assert pair[1].http.delete(f"/v1/plants/{plant_id}").status_code == 204


def test_the_dashboard_follows_a_plant_through_the_other_node(north):
    _, other = north
    frames = as_frames(*simulate(LAGGED, 300))
    other.post("north", frames[:200])
    with chromium() as browser:
        user = Visit(browser, other.url, "#/plants/north")
        user.expect_latest(other, "north", "x1")
        other.post("north", frames[200:])
        user.expect_latest(other, "north", "x1")
        user.expect_ink(user.card("Spectrum"), "settled")

        # The real answer between two owners lasts too briefly to be sure of seeing it.
        moving = waiting_summary("north", Listing(Placement("log", "", 1), 1), "It is moving.")
        user.page.route("**/v1/plants", lambda route: route.fulfill(json=[moving]))
        user.page.evaluate("location.hash = '#/'")
        expect(user.page.locator(".fleet tbody td")).to_have_text(["Starting", *["\N{EN DASH}"] * 4])
        user.check()


def test_a_token_works_and_is_revoked_on_every_node(pair, north):
    """Tokens cannot be switched off again, so this is the last test of the pair."""

    def token(*arguments):
        result = run_tieline("token", *arguments, **pair.settings)
        assert result.returncode == 0, result.stderr
        return result.stdout.strip()

    _, other = north
    admin = token("create", "--role", "admin")
    for node in pair:
        wait_until(lambda node=node: node.http.get("/v1/plants").status_code == 401)
        node.http.headers["Authorization"] = f"Bearer {admin}"
    limited = token("create", "--role", "read", "--topic", "spectrum")
    headers = {"Authorization": f"Bearer {limited}"}
    wait_until(lambda: all(node.http.get("/v1/plants", headers=headers).is_success for node in pair))
    assert same_answer(north, "GET", "north/history", headers=headers).status_code == 403
    assert "design" not in same_answer(north, "GET", "north", headers=headers).json()
    with other.socket("north/stream", token=limited) as stream:
        token("revoke", limited)
        assert receive(stream)[0]["code"] == "unauthorized"
