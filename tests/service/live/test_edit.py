"""An edit that leaves the model alone keeps the estimator, and a replacement says which alarms it ends."""

import numpy as np
import pytest

from tests.support.samples import LAGGED, as_frames, assert_records_match, simulate, unbroken_run
from tests.support.server import Server, of_type, receive_until

PLANT = LAGGED | {"alarms": {"floors": {"d1": 0.5}, "band_rms": [None] * 4}}
EDIT_AT = 1500


@pytest.fixture(scope="module")
def swinging():
    t, Y = simulate(PLANT, 2 * EDIT_AT)
    return t, Y + 30 * np.sin(2 * np.pi * 2.0 * (t - t[0]))[:, None]


def events(server, plant_id):
    return [each for each in server.history(plant_id, "event") if not each["code"].startswith("feed_")]


def with_alarm(server, plant_id, t, Y):
    server.register(plant_id, PLANT)
    server.post(plant_id, as_frames(t[:EDIT_AT], Y[:EDIT_AT]))
    (alarm,) = server.status(plant_id)["alarms"]
    return alarm


def test_an_edit_keeps_the_state_the_spectra_and_the_alarm_even_across_a_kill(tmp_path, swinging):
    t, Y = swinging
    expected = unbroken_run(PLANT, t, Y)
    edited = PLANT | {"description": "North", "alarms": PLANT["alarms"] | {"alarm_ratio": 1000}}
    with Server(tmp_path) as server:
        alarm = with_alarm(server, "north", t, Y)
        spectrum = server.http.get("/v1/plants/north/spectrum").json()
        with server.socket("north/stream?std=true") as stream:
            assert server.register("north", edited)["revision"] == 2
            assert server.http.get("/v1/plants/north/spectrum").json() == spectrum
            server.post("north", as_frames(t[EDIT_AT:2000], Y[EDIT_AT:2000]))
            live = receive_until(stream, "estimate", 1999)
        server.kill()
        server.start()
        server.post("north", as_frames(t[2000:], Y[2000:]))

        (still,) = server.status("north")["alarms"]
        assert (still["id"], still["since"]) == (alarm["id"], alarm["since"])
        assert (alarm["level"], still["level"]) == ("alarm", "warning")
        told = [each for each in events(server, "north") if each["seq"] >= EDIT_AT]
        assert [(each["code"], each["changed"]) for each in told] == [
            ("plant_edited", ["alarms", "description"])
        ]
        assert_records_match(server.history("north", std=True), expected.live)
        settled = server.history("north", "settled", std=True)
        assert_records_match(settled, expected.settled)
        first = of_type(live, "settled")[0]["seq"]
        assert first == EDIT_AT - (len(t) - len(settled))
        for record in of_type(live, "settled"):
            assert record["d"] == pytest.approx(settled[record["seq"]]["d"], abs=1e-9)


def test_history_follows_an_edited_range_as_the_live_records_did(server, plant_id):
    t, Y = simulate(LAGGED, 400)
    server.register(plant_id, LAGGED)
    with server.socket(f"{plant_id}/stream") as stream:
        server.post(plant_id, as_frames(t[:200], Y[:200]))
        server.register(plant_id, LAGGED | {"channels": {"y1": {"range": [None, np.median(Y[200:, 0])]}}})
        server.post(plant_id, as_frames(t[200:], Y[200:]))
        live = receive_until(stream, "estimate", 399)
    assert "y1 is now out_of_range" in of_type(live, "event")[0]["message"]
    assert not any("starting" in each["flags"] for each in of_type(live, "estimate")[200:])
    assert sum(bool(each["flags"]) for each in of_type(live, "estimate")[200:]) >= 100
    for topic in ("estimate", "settled"):
        for seen, stored in zip(of_type(live, topic), server.history(plant_id, topic), strict=True):
            assert seen["flags"] == stored["flags"]
            assert seen["x"] == pytest.approx(stored["x"], abs=1e-9)


def test_a_floor_above_the_oscillation_clears_its_alarm_with_an_event(server, plant_id, swinging):
    t, Y = swinging
    alarm = with_alarm(server, plant_id, t, Y)
    server.register(plant_id, PLANT | {"alarms": PLANT["alarms"] | {"floors": {"d1": 1e6}}})
    server.post(plant_id, as_frames(t[EDIT_AT:], Y[EDIT_AT:]))
    assert server.status(plant_id)["alarms"] == []
    last = events(server, plant_id)[-1]
    assert (last["code"], last["id"]) == ("oscillation_cleared", alarm["id"])


@pytest.mark.parametrize(
    ("change", "reason", "following"),
    [
        ({"R": 0.5}, "plant_replaced", "plant_replaced"),
        ({"inputs": ["tie"], "alarms": {}}, "plant_replaced", "plant_replaced"),
        (None, "time_jump", "restart"),
    ],
)
def test_a_restart_says_which_alarm_it_ends(server, plant_id, swinging, change, reason, following):
    t, Y = swinging
    alarm = with_alarm(server, plant_id, t, Y)
    if change:
        server.register(plant_id, PLANT | change)
    else:
        server.post(plant_id, as_frames(t[EDIT_AT : EDIT_AT + 50] + 86_400, Y[:50]))
    cleared, restart = (each for each in events(server, plant_id) if each["seq"] == EDIT_AT)
    assert (cleared["code"], cleared["id"], cleared["reason"]) == ("oscillation_cleared", alarm["id"], reason)
    assert "may still be going on" in cleared["message"]
    assert restart["code"] == following
    assert server.status(plant_id)["alarms"] == []
