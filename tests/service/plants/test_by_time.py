import csv
import io
from datetime import datetime

import numpy as np
import pytest

from tests.support.samples import LAGGED, T0, THREE_SENSORS, as_frames, assert_close, simulate
from tests.support.server import of_type, receive, receive_until

PATH = "/v1/plants/eventful/history"
# In seconds from T0. The frames cover 0 to 408, 1000 to 1360, and then 900 to 1060.
SPANS = [
    (-50, 1),
    (163, 165),
    (239, 249),
    (407, 901),
    (500, 600),
    (999, 1001),
    (1119, 1121),
    (1239, 1241),
    (1359, 9999),
    (7, 7),
]


def read(server, **query):
    response = server.http.get(PATH, params=query)
    assert response.status_code == 200, response.text
    return response


def within(records, start, stop):
    return [each for each in records if each["t"] is not None and start <= each["t"] < stop]


def seqs(records):
    return [record["seq"] for record in records]


@pytest.mark.parametrize(("start", "stop"), SPANS)
def test_a_span_holds_just_the_records_whose_time_is_in_it(server, eventful, start, stop):
    span = {"from": T0 + start, "to": T0 + stop}
    expected = within(eventful.settled, *span.values())
    records = read(server, topic="settled", **span).json()
    assert seqs(records) == seqs(expected)
    assert_close([each["x"] for each in records], [each["x"] for each in expected])


def test_from_is_included_and_to_is_not(server, eventful):
    for seq in (1, 8191, 8192, 8193, 20_399, 30_000):
        span = {"from": eventful.settled[seq - 1]["t"], "to": eventful.settled[seq]["t"]}
        assert seqs(read(server, topic="frame", **span).json())[0] == seq - 1
        assert seq not in seqs(read(server, topic="frame", **span).json())


def test_pages_of_a_span_cross_a_step_back_of_the_clock(server, eventful):
    span = {"from": T0 + 1040, "to": T0 + 1050}
    records = server.history("eventful", "settled", limit=60, every=7, **span)
    expected = [each for each in within(eventful.settled, *span.values()) if each["seq"] % 7 == 0]
    assert seqs(records) == seqs(expected) and np.diff([each["t"] for each in records]).min() < 0


@pytest.mark.parametrize("topic", ["event", "spectrum"])
def test_sparse_records_go_by_their_own_time(server, eventful, topic):
    everything = server.history("eventful", topic)
    # An event between two frames has the time of the first, and the seq of the second.
    replaced = eventful.t[31_999]
    for start, stop in [(T0 + 1110, T0 + 1130), (T0 + 890, T0 + 1010), (replaced - 2, replaced + 0.001)]:
        expected = within(everything, start, stop)
        assert seqs(read(server, topic=topic, **{"from": start, "to": stop}).json()) == seqs(expected) != []
    first = read(server, topic=topic, limit=1, **{"from": T0 + 890}).json()
    assert set(seqs(first)) == {within(everything, T0 + 890, np.inf)[0]["seq"]}


def test_iso_times_go_in_with_any_zone_and_come_out_in_utc(server, eventful):
    span = {"from": "2023-11-14T23:13:30+01:00", "to": "2023-11-14T22:13:30.1Z"}
    text = read(server, topic="settled", format="csv", times="iso", names="d1,x2", **span).text
    header, *rows = csv.reader(io.StringIO(text))
    expected = within(eventful.settled, T0 + 10, T0 + 10.1)
    assert header == ["seq", "t", "x2", "d1", "flags"] and rows[0][1].startswith("2023-11-14T22:13:30.00")
    times = [datetime.fromisoformat(row[1]).timestamp() for row in rows]
    np.testing.assert_allclose(times, [each["t"] for each in expected], rtol=0, atol=1e-6)
    assert_close([row[2:4] for row in rows], [[each["x"][1], *each["d"]] for each in expected])


@pytest.mark.parametrize(
    ("query", "advice"),
    [
        ("from=2023-11-14T22:13:30", "no time zone"),
        ("to=2023-11-14T22:13:30+01:00", "%2B, or use Z"),
        ("from=yesterday", "ISO 8601 such as"),
        ("from=1700000000000", "not ms"),
        ("from=nan", "seconds"),
        ("from=20&to=10", "10 s after to"),
        ("times=iso", "format=csv"),
        ("topic=event&names=a", "names: only"),
        ("form=3", "'form' is not a known query parameter. This route takes names, topic, from, to, after"),
    ],
)
def test_a_query_that_cannot_be_meant_is_refused_with_advice(server, eventful, query, advice):
    response = server.http.get(f"{PATH}?{query}")
    assert response.status_code == 422 and advice in response.json()["detail"]


def test_every_route_refuses_an_unknown_parameter_unless_it_starts_with_an_underscore(server, eventful):
    for path, operations in server.http.get("/openapi.json").json()["paths"].items():
        for method in operations:
            response = server.http.request(method, path.replace("{id}", "nobody"), params={"bogus": 1})
            assert response.status_code == 422 and "'bogus'" in response.json()["detail"], (method, path)
    assert read(server, limit=1, _=1700000000, _cache="no").json()[0]["seq"] == 0
    with server.socket("eventful/stream?topic=event") as stream:
        assert "takes topics, after" in receive(stream)[0]["message"]
    with server.socket("eventful/ingest?count=true") as feed:
        assert "takes counts" in receive(feed)["message"]
    with server.socket("eventful/stream?after=-1&topics=frame&_=1") as stream:
        assert receive(stream)[0]["seq"] == 0


def test_frames_are_given_as_they_were_stored(server, plant_id):
    document = THREE_SENSORS | {"known_inputs": ["valve"], "B": [[1.0], [0.0]]}
    server.register(plant_id, document)
    t, Y = simulate(THREE_SENSORS, 100)
    Y[40, 1] = np.nan
    Y[60, 0] = 1e6
    frames = [each | {"u": [None if k == 50 else 0.0]} for k, each in enumerate(as_frames(t, Y))]
    with server.socket(f"{plant_id}/stream?topics=frame&format=binary") as live:
        server.post(plant_id, frames[:70] + frames[71:])
        received = receive_until(live, "frame", 99)
    with server.socket(f"{plant_id}/stream?topics=frame,estimate&after=-1") as resumed:
        again = of_type(receive_until(resumed, "frame", 99), "frame")
    frames[70] = {"t": pytest.approx(t[70], abs=1e-5), "y": [None] * 3, "u": [None]}
    expected = [{"type": "frame", "seq": seq, **frame} for seq, frame in enumerate(frames)]
    assert received == again == server.history(plant_id, "frame") == expected
    table = server.http.get(f"/v1/plants/{plant_id}/history?topic=frame&format=csv&after=39&limit=1").text
    assert table.splitlines() == ["seq,t,a,b,c,valve", f"40,{t[40]},{Y[40, 0]},,{Y[40, 2]},0.0"]


def test_a_plant_without_frames_has_an_empty_span(server, plant_id):
    server.register(plant_id, LAGGED)
    assert server.history(plant_id, **{"from": T0, "to": T0 + 1}) == []
