import csv
import io

import numpy as np
import pytest

from tests.core.tanks import TANK
from tests.support.samples import LAGGED, T0, as_frames, filling_tank, simulate
from tests.support.server import wait_until
from tests.support.trends import assert_trend_is_whole, assert_trend_matches, read_trend
from tieline_service.client import Client

NAMES = "x1,x2,speed,d1,sum"


@pytest.fixture(scope="module")
def values(eventful):
    """The replacement renames x2 to speed, and drops the signal."""
    x1, second, d1 = np.array([record["x"] + record["d"] for record in eventful.settled]).T
    total = np.array([record["s"] or [np.nan] for record in eventful.settled])[:, 0]
    is_early = np.isfinite(total)
    x2 = np.where(is_early, second, np.nan)
    return {"x1": x1, "x2": x2, "speed": np.where(is_early, np.nan, second), "d1": d1, "sum": total}


def send(server, plant_id, t, Y):
    with Client(server.url) as client, client.feed(plant_id) as feed:
        feed.send_rows(t, Y)


@pytest.mark.parametrize(
    ("start", "stop", "points", "step"),
    [
        (0, 1400, 140, 10),
        (-0.5, 1360.5, 1000, 2),
        (-40_000, 46_400, 1440, 60),
        (-300_000, 304_800, 500, 1260),
        (-3e6, 3e6, 7, 857_400),
        (-1.7e9, 1e10, 3, 3_900_002_400),
        (230.25, 260.25, 100, 0.3),
        (990, 1130, 50, 2.8),
    ],
)
def test_a_trend_equals_brute_force_over_history(server, eventful, values, start, stop, points, step):
    trend = read_trend(server, "eventful", T0 + start, T0 + stop, points=points, names=NAMES)
    assert_trend_matches(trend, eventful.settled, values)
    assert trend["step"] == pytest.approx(step) and points / 2 <= len(trend["t"]) <= points
    assert T0 + start - step < trend["t"][0] <= T0 + start and T0 + stop <= trend["end"] < T0 + stop + step


def test_a_spike_survives_an_outage_is_null_and_a_bridged_gap_is_flagged(server, eventful, values):
    trend = read_trend(server, "eventful", points=20)
    assert list(trend["series"]) == ["x1", "speed", "d1"] and sum(trend["count"]) == len(eventful.settled)
    spike, gap, outage = np.searchsorted(trend["t"], [eventful.spike, T0 + 244, T0 + 700]) - 1
    d1 = trend["series"]["d1"]
    assert max(d1["max"][spike], -d1["min"][spike]) == pytest.approx(np.abs(values["d1"]).max())
    assert np.abs(values["d1"]).max() > 3 * max(d1["max"][0], 1)
    assert "gap" in trend["flags"][gap] and trend["flagged"][gap] >= 400
    assert [d1[each][outage] for each in d1] == [None] * 3 and trend["count"][outage] == 0


def test_a_short_span_has_a_bucket_for_each_frame(server, eventful, values):
    trend = read_trend(server, "eventful", T0 + 406, T0 + 410, names=NAMES)
    assert_trend_matches(trend, eventful.settled, values)
    assert trend["count"][:100] == [1] * 100 and set(trend["count"][100:]) == {0}
    assert trend["t"][:100] == [record["t"] for record in eventful.settled[20_300:20_400]]


def test_csv_has_a_row_for_each_bucket(server, eventful):
    query = {"from": T0 + 400, "to": T0 + 420, "points": 2, "names": "d1"}
    text = server.http.get("/v1/plants/eventful/trend", params=query | {"format": "csv", "times": "iso"}).text
    header, first, second = csv.reader(io.StringIO(text))
    assert header == ["t", "d1_min", "d1_mean", "d1_max", "count", "flagged", "flags"]
    series = read_trend(server, "eventful", **query)["series"]["d1"]
    assert first[:5] == ["2023-11-14T22:20:00.000000Z", *(repr(each[0]) for each in series.values()), "400"]
    assert second[1:] == ["", "", "", "0", "0", ""]


def test_an_unknown_name_is_refused_and_an_empty_plant_is_not(server, plant_id):
    server.register(plant_id, LAGGED | {"states": ["a,b", "c"]})
    response = server.http.get(f"/v1/plants/{plant_id}/trend?names=c,x1")
    assert response.status_code == 422 and "no state, input or signal 'x1'" in response.json()["detail"]
    trend = read_trend(server, plant_id, names=["a,b", "c"])
    assert trend["t"] == [] and list(trend["series"]) == ["a,b", "c"]


def test_the_newest_records_count_and_a_value_that_is_no_number_does_not(server, plant_id):
    server.register(plant_id, LAGGED | {"signals": {"root": "sqrt(x1 + 1)"}})
    t, Y = simulate(LAGGED, 700)
    for stop in (300, 700):
        server.post(plant_id, as_frames(t[:stop], Y[:stop]))
        assert_trend_is_whole(server, plant_id, start=T0 - 1000, stop=T0 + 1000)
    assert [None] in [record["s"] for record in server.history(plant_id, "settled", signals=True)]


def test_rollups_survive_a_kill_and_outlast_their_frames(start_server):
    server = start_server(silence_seconds=3600)
    server.register("north", LAGGED | {"dt": 0.1})
    _, Y = simulate(LAGGED, 23_000)
    t = T0 + 0.1 * np.arange(len(Y))
    send(server, "north", t[:21_000], Y[:21_000])
    server.register("tank", TANK)
    send(server, "tank", *filling_tank(1400))
    server.kill()
    server.start()
    # The tank's records cost too much to be computed while a request waits.
    waiting = read_trend(server, "tank", T0 - 3000, T0 + 3000, points=6)
    assert ["pending" in each for each in waiting["flags"]] == [False, False, False, True, False, False]
    assert waiting["pending"] == [[T0, pytest.approx(T0 + 700, abs=50)]]
    wait_until(lambda: not read_trend(server, "tank", T0 - 3000, T0 + 3000)["pending"])
    assert_trend_is_whole(server, "tank", start=T0 - 3000, stop=T0 + 3000)
    send(server, "north", t[21_000:], Y[21_000:])
    assert_trend_is_whole(server, "north")
    before = read_trend(server, "north", T0, T0 + 2300, points=230)
    assert server.stop() == 0

    server.settings["retention_hours"] = 1e-6
    server.start()
    old = {"from": T0, "to": T0 + 100}
    wait_until(lambda: server.http.get("/v1/plants/north/history", params=old).status_code == 410)
    oldest = server.history("north", "frame", **{"from": T0})[0]
    assert oldest["seq"] > 8000 and oldest["t"] == t[oldest["seq"]]
    after = read_trend(server, "north", T0, T0 + 2300, points=230)
    assert after["count"] == before["count"]
    assert after["series"]["x1"]["max"] == before["series"]["x1"]["max"]
    assert sum(read_trend(server, "north", T0 + 0.5, T0 + 10.5)["count"]) == 110
    assert sum(read_trend(server, "north")["count"]) == sum(before["count"])
    assert [line for line in server.logs() if line["level"] == "error"] == []


def test_an_input_with_the_name_of_a_state_has_a_series_of_its_own(server, plant_id):
    server.register(plant_id, LAGGED | {"inputs": ["x1"]})
    server.post(plant_id, as_frames(*simulate(LAGGED, 100)))
    settled = server.history(plant_id, "settled")
    values = {"x1": [each["x"][0] for each in settled], "d_x1": [each["d"][0] for each in settled]}
    assert_trend_matches(read_trend(server, plant_id, names="x1,d_x1"), settled, values)
