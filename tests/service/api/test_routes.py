import json
import struct

import numpy as np
import pytest

from tests.support.samples import (
    LAGGED,
    T0,
    THREE_SENSORS,
    as_frames,
    assert_close,
    assert_records_match,
    simulate,
    unbroken_run,
)
from tests.support.server import wait_until
from tieline import Design, Estimator, Plant


def assert_problem(response, status, said):
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json")
    assert response.json()["status"] == status and said in response.json()["detail"]


def test_a_plant_is_registered_kept_replaced_and_deleted(server, plant_id):
    path = f"/v1/plants/{plant_id}"
    created = server.http.put(path, json=LAGGED)
    plant = Plant.from_dict(LAGGED)
    assert created.status_code == 201
    assert created.json().items() >= {"id": plant_id, "revision": 1, "plant": plant.to_dict()}.items()
    assert_close(created.json()["design"]["x_std"], Design.of(plant).x_std)
    assert server.http.post("/v1/design", json=LAGGED).json() == created.json()["design"]

    for same in (dict(reversed(LAGGED.items())), created.json()["plant"]):
        again = server.http.put(path, json=same)
        assert (again.status_code, again.json()) == (200, created.json())
    assert server.register(plant_id, LAGGED | {"R": 1})["revision"] == 2
    assert server.http.get(path).json()["plant"] == Plant.from_dict(LAGGED | {"R": 1}).to_dict()

    assert server.http.get(path).json()["names"].items() >= {"dt": 0.02, "states": ["x1", "x2"]}.items()

    server.post(plant_id, {"y": [1.0]})
    assert server.http.delete(path).status_code == 204
    assert plant_id not in [each["id"] for each in server.http.get("/v1/plants").json()]
    for response in (server.http.get(path), server.http.delete(path), server.http.get(f"{path}/history")):
        assert_problem(response, 404, "Register it with PUT")
    assert server.register(plant_id, LAGGED)["revision"] == 1 and server.history(plant_id) == []


@pytest.mark.parametrize(
    ("body", "field"),
    [
        (json.dumps(LAGGED | {"Q": [[1, 1]]}), "Q"),
        (json.dumps(LAGGED | {"R": float("nan")}), "R"),
        (json.dumps(LAGGED | {"inputscale": 1}), "inputscale"),
        (json.dumps(LAGGED | {"\ud800": 1}), None),
        (json.dumps(LAGGED | {"description": "\ud800"}), None),
        (json.dumps(LAGGED | {"description": "x" * 100_000, "A": [[1]]}), None),
        (json.dumps(LAGGED | {"A": [[2, 0], [0, 0.5]], "C": [[0, 1]]}), None),
        (json.dumps(LAGGED | {"estimator": {"lag": 9000}}), "estimator.lag"),
        (json.dumps(LAGGED | {"spectrum": {"segment": 65536, "segments": 4096}}), "spectrum"),
        ("[]", None),
        ("", None),
        ("[" * 100_000, None),
    ],
    ids=lambda value: ascii(value)[-30:],
)
def test_a_bad_plant_gets_422_and_leaves_the_registered_one(server, plant_id, body, field):
    server.register(plant_id, LAGGED)
    response = server.http.put(f"/v1/plants/{plant_id}", content=body)
    assert_problem(response, 422, f"{field}: " if field else "")
    assert field in (None, response.json()["errors"][0]["field"])
    assert server.http.get(f"/v1/plants/{plant_id}").json()["revision"] == 1


def test_other_mistakes_are_problem_documents_too(server, plant_id):
    server.register(plant_id, LAGGED)
    path = f"/v1/plants/{plant_id}"
    assert_problem(server.http.put("/v1/plants/<b>", json=LAGGED), 422, "id: '<b>' cannot name a plant")
    assert_problem(server.http.get(f"{path}/history?limit=10001"), 422, "limit: '10001'")
    assert_problem(server.http.get(f"{path}/history?topic=estimates"), 422, "'settled'")
    assert_problem(server.http.get(f"{path}/spectrum"), 404, "needs 64 frames")
    assert_problem(server.http.post(f"{path}/frames", json={"y": [1, 2]}), 422, "y: expected 1 values")
    assert_problem(server.http.post(f"{path}/frames", content=b"\xff\xfe\xfd"), 422, "body:")
    assert_problem(server.http.get("/v2"), 404, "/docs")
    assert_problem(server.http.patch(path), 405, "PATCH")


def test_posted_frames_are_acknowledged_with_their_faults(server, plant_id):
    server.register(plant_id, LAGGED)
    assert server.post(plant_id, []) == {"type": "ack", "seq": -1, "t": None}
    assert server.post(plant_id, {"t": T0, "y": [1]}) == {"type": "ack", "seq": 0, "t": T0}
    ack = server.post(plant_id, [{"t": T0, "y": [9]}, {"y": "x"}, {"y": [2]}])
    assert (ack["seq"], [error["code"] for error in ack["errors"]]) == (1, ["bad_frame"])
    packed = struct.pack("<2sBBIIIdd", b"TL", 1, 0, 1, 1, 0, T0 + 0.04, 3)
    assert server.http.post(f"/v1/plants/{plant_id}/frames", content=packed).json()["seq"] == 2
    stray = server.http.post(f"/v1/plants/{plant_id}/frames", json={"t": 0, "y": [1]})
    assert_problem(stray, 422, "Check the feed's clock")
    expected = unbroken_run(LAGGED, [T0, T0 + 0.02, T0 + 0.04], [[1.0], [2.0], [3.0]])
    assert_records_match(server.history(plant_id), expected.live)


def test_known_inputs_reach_the_estimator(server, plant_id):
    document = THREE_SENSORS | {"B": [[1.0], [-2.0]], "known_inputs": ["load"]}
    server.register(plant_id, document)
    server.post(plant_id, [{"y": [1, 2, 3], "u": [4]}, {"y": {"c": 7, "a": 5, "b": 6}, "u": {"load": 8}}])
    expected = Estimator(Plant.from_dict(document)).run([[1, 2, 3], [5, 6, 7]], [[4], [8]])
    assert_close([record["x"] for record in server.history(plant_id)], expected.x)


def test_the_latest_spectrum_is_the_last_of_the_history(server, plant_id):
    server.register(plant_id, LAGGED)
    server.post(plant_id, as_frames(*simulate(LAGGED, 200)))
    latest = server.http.get(f"/v1/plants/{plant_id}/spectrum").json()
    last = server.history(plant_id, "spectrum")[-1]
    assert latest["seq"] == last["seq"] == 191
    assert_close(latest["d"], last["d"])
    full = server.http.get(f"/v1/plants/{plant_id}/spectrum?full=true").json()
    assert full.keys() - latest.keys() >= {"cross_d", "autocov_d"}


def test_status_and_metrics_follow_the_feed(server, plant_id):
    server.register(plant_id, THREE_SENSORS)
    assert server.status(plant_id).items() >= {"health": "waiting", "seq": -1, "age": None}.items()
    frames = as_frames(*simulate(THREE_SENSORS, 22))
    server.post(plant_id, frames[:10] + frames[12:20])
    assert server.status(plant_id).items() >= {"health": "ok", "seq": 19, "t": frames[19]["t"]}.items()
    server.post(plant_id, [frames[5], frames[11], frames[20] | {"y": [0, None, 0]}])

    (summary,) = (each for each in server.http.get("/v1/plants").json() if each["id"] == plant_id)
    assert summary["status"].items() >= {"health": "degraded", "missing": ["b"], "nominal_rate": 50}.items()

    def metric(name, **labels):
        return server.metric(f"tieline_{name}", plant=plant_id, **labels)

    assert [metric(name) for name in ("frames_total", "gaps_total", "slots_total")] == [19, 2, 21]
    assert [metric("frames_ignored_total", reason=reason) for reason in ("duplicate", "late")] == [1, 1]
    assert [metric("channel_missing_total", channel=name) for name in "abc"] == [2, 3, 2]
    assert 0 <= metric("last_frame_age_seconds") < 120
    assert (
        server.metric("tieline_processing_seconds_count") > 0 < server.metric("tieline_design_seconds_count")
    )
    wait_until(lambda: server.post(plant_id, {"y": [0, 0, 0]}) and server.status(plant_id)["rate"] > 0)

    server.http.delete(f"/v1/plants/{plant_id}")
    assert plant_id not in server.http.get("/metrics").text


def test_an_oscillation_shows_in_the_status_and_the_metrics(server, plant_id):
    server.register(plant_id, {"dt": 0.02, "H": [[1]], "R": 1e-4, "spectrum": {"segment": 128}})
    t = 0.02 * np.arange(640)
    y = 0.5 * np.sin(2 * np.pi * 3 * t) + 0.01 * np.random.default_rng(0).normal(size=len(t))
    server.post(plant_id, as_frames(t, y[:, np.newaxis]))
    assert server.status(plant_id)["health"] == "alarm"
    assert (
        server.metric("tieline_alarms_active", plant=plant_id) == len(server.status(plant_id)["alarms"]) == 1
    )
    labels = {"plant": plant_id, "input": "d1"}
    assert server.metric("tieline_band_rms", band="1-5", **labels) == pytest.approx(0.5 / 2**0.5, rel=0.02)
    labels |= {"kind": "peak", "alarm": "0"}
    assert server.metric("tieline_oscillation_frequency_hertz", **labels) == pytest.approx(3, abs=0.05)
    assert server.metric("tieline_oscillation_amplitude", **labels) == pytest.approx(0.5, rel=0.05)


def test_the_api_docs_need_no_other_host(server):
    page = server.http.get("/docs").text
    assert "swagger-ui-bundle.js" in page and "http://" not in page and "https://" not in page
    assert server.http.get("/static-offline-docs/swagger-ui-bundle.js").status_code == 200
