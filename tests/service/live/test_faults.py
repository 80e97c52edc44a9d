"""A tracker that raises or takes long, and an analysis that fails, in a real service."""

import json
import os
import sqlite3
import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from tests.service.store.contract import synchronous
from tests.support.samples import (
    LAGGED,
    as_frames,
    assert_close,
    assert_records_match,
    simulate,
    unbroken_run,
)
from tests.support.server import Server, of_type, receive, receive_until, wait_until
from tieline import kernel
from tieline_service.live.scheduling import WorkBudget

# The values that set off the faults of faulty/sitecustomize.py.
RAISES, SLOW, STUCK = 0.777, 0.555, 0.333


@pytest.fixture(scope="module")
def gate(tmp_path_factory):
    """While this file exists, a frame with the value STUCK does not get through the tracker."""
    return tmp_path_factory.mktemp("gate") / "closed"


@pytest.fixture(scope="module")
def faulty(tmp_path_factory, gate):
    kernel.load()  # Fills the cache, if this is the first run.
    paths = [str(Path(__file__).with_name("faulty")), *filter(None, [os.environ.get("PYTHONPATH")])]
    variables = {"PYTHONPATH": os.pathsep.join(paths), "FAULTY_GATE": str(gate)}
    server = Server(tmp_path_factory.mktemp("faulty"), silence_seconds=3600)
    server.variables = variables
    with server:
        yield server


def stored_rows(server, plant_id):
    query = "SELECT data FROM frames JOIN plants ON plant = key WHERE id = ? ORDER BY seq"
    with closing(sqlite3.connect(server.data_dir / "tieline.db")) as db:
        return np.frombuffer(b"".join(data for (data,) in db.execute(query, (plant_id,)))).reshape(-1, 2)


def test_frames_that_break_the_tracker_are_stored_and_every_replay_agrees_with_the_live_run(faulty):
    faulty.register("broken", LAGGED)
    t, Y = simulate(LAGGED, 90)
    Y[41] = RAISES
    frames = as_frames(t, Y)
    with faulty.socket("broken/stream") as stream:
        for part in (frames[:40], frames[40:43], frames[43:60]):
            faulty.post("broken", part)
        records = receive_until(stream, "estimate", 59)
    faulty.kill()
    faulty.start()
    with faulty.socket("broken/stream") as stream:
        faulty.post("broken", frames[60:])
        records += receive_until(stream, "estimate", 89)

    np.testing.assert_array_equal(stored_rows(faulty, "broken"), np.column_stack([t, Y]))
    (restart,) = [event for event in faulty.history("broken", "event") if event["code"] == "restart"]
    assert (restart["seq"], restart["failed"]) == (40, 3) and restart in records
    Y[40:43] = np.nan
    assert_records_match(
        of_type(records, "estimate")[40:], renumbered(unbroken_run(LAGGED, t[40:], Y[40:]).live, 40)
    )
    for topic, count in (("estimate", 90), ("settled", 78)):
        live, past = of_type(records, topic), faulty.history("broken", topic)
        assert [each["seq"] for each in live] == [each["seq"] for each in past] == list(range(count))
        assert [each["flags"] for each in live] == [each["flags"] for each in past]
        assert_close([each["x"] for each in live], [each["x"] for each in past])


def renumbered(part, seq):
    part.seq = seq
    return part


def test_a_record_that_cannot_be_encoded_costs_nothing_else(faulty):
    faulty.register("unencodable", LAGGED)
    t, Y = simulate(LAGGED, 130)
    with faulty.socket("unencodable/stream") as stream:
        faulty.post("unencodable", as_frames(t, Y))
        records = receive_until(stream, "estimate", 129)
    assert_records_match(of_type(records, "estimate"), unbroken_run(LAGGED, t, Y).live)
    (event,) = [each for each in of_type(records, "event") if each["code"] == "analysis_failed"]
    assert (event["seq"], event["analysis"]) == (95, "spectrum")
    for spectra in (of_type(records, "spectrum"), faulty.history("unencodable", "spectrum")):
        assert [each["seq"] for each in spectra] == [63, 127]


def test_a_costly_plant_holds_up_no_other_while_it_runs_or_recovers(faulty, gate):
    def others_go_on():
        wait_until(gate.read_text)
        assert faulty.http.get("/healthz").status_code == 200
        assert faulty.post("cheap", {"y": [0]})["type"] == "ack"
        assert {"cheap", "costly"} <= {each["id"] for each in faulty.http.get("/v1/plants").json()}
        assert faulty.metric("tieline_plants") >= 1
        gate.unlink()

    for plant_id in ("cheap", "costly"):
        faulty.register(plant_id, LAGGED)
    faulty.post("costly", {"y": [0]})
    faulty.post("costly", {"y": [SLOW]})
    gate.touch()
    with faulty.socket("costly/ingest") as feed:
        feed.send(json.dumps({"y": [STUCK]}))
        others_go_on()
        assert receive(feed)["seq"] == 2

    faulty.kill()
    gate.touch()
    faulty.start(ready=False)
    others_go_on()
    assert faulty.post("costly", {"y": [0]})["seq"] == 3


def test_neither_a_start_nor_a_history_worker_compiles_a_kernel_that_is_cached(faulty, gate):
    faulty.register("cached", LAGGED)
    faulty.post("cached", [{"y": [0]}, {"y": [None]}])
    assert len(faulty.history("cached")) == 2
    assert not gate.with_name("compiled").exists()


@synchronous
async def test_work_leaves_the_loop_if_its_cost_is_unknown_or_may_be_high():
    async def is_on_loop(budget):
        return await budget.run(lambda _: threading.current_thread(), None) is threading.current_thread()

    cheap, costly = WorkBudget(60, worst=1e-5), WorkBudget(0.001, worst=2.0)
    assert [await is_on_loop(cheap) for _ in range(3)] == [False, True, True]
    assert not any([await is_on_loop(costly) for _ in range(100)]) and costly.units_per_turn == 1


@pytest.mark.parametrize(("worst", "most_calls"), [(1e-5, 17), (0.0, 1)])
@synchronous
async def test_only_work_with_a_known_worst_case_goes_untimed_and_all_of_it_is_counted(worst, most_calls):
    counted = []
    budget = WorkBudget(60, worst, lambda seconds, calls: counted.append(calls))
    for _ in range(500):
        await budget.run(abs, 0)
    assert max(counted) == most_calls and 500 <= sum(counted) < 500 + most_calls


def test_a_new_topic_is_one_row_of_the_table_and_not_in_the_default(faulty):
    faulty.register("rows", LAGGED)
    expected = [{"type": "measured", "seq": 0, "t": 5.0, "y": [0.25]}]
    with (
        faulty.socket("rows/stream") as usual,
        faulty.socket("rows/stream?topics=measured&format=binary") as new,
    ):
        faulty.post("rows", {"t": 5, "y": [0.25]})
        assert usual.response.headers["tieline-topics"] == "estimate,event,settled,spectrum"
        assert [record["type"] for record in receive(usual)] == ["estimate"]
        assert receive(new) == faulty.history("rows", "measured") == expected
    table = faulty.http.get("/v1/plants/rows/history?topic=measured&format=csv").text
    assert table.split() == ["seq,t,y1", "0,5.0,0.25"]
