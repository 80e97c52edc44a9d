"""What an operator sees of damage, from a real service and the commands."""

from tests.support.samples import LAGGED, as_frames, assert_records_match, simulate, unbroken_run
from tests.support.server import run_tieline


def test_a_flipped_bit_at_the_end_of_a_log_costs_its_span_and_the_plant_goes_on(start_server):
    server = start_server(silence_seconds=3600)
    t, Y = simulate(LAGGED, 400)
    frames = as_frames(t, Y)
    server.register("north", LAGGED)
    for start in (0, 100, 200):
        server.post("north", frames[start : start + 100])
    server.stop()
    data = bytearray((server.data_dir / "tieline.db").read_bytes())
    data[data.index(Y[150].tobytes())] ^= 1
    (server.data_dir / "tieline.db").write_bytes(data)

    server.start()
    assert server.post("north", frames)["seq"] == 399  # Those that are sent again are known.
    (restart,) = [each for each in server.history("north", "event") if each["code"] == "restart"]
    assert restart["seq"] == 300 and "is damaged" in restart["message"]

    refusal = server.http.get("/v1/plants/north/history")
    assert (refusal.status_code, refusal.json()["code"]) == (409, "history_damaged")
    assert "after=299" in refusal.json()["detail"]
    before = server.http.get("/v1/plants/north/history?limit=50").json()
    assert_records_match(before, unbroken_run(LAGGED, t[:50], Y[:50]).live)
    assert [each["seq"] for each in server.history("north", after=299)] == list(range(300, 400))
    assert server.http.get("/readyz").status_code == 200 and server.logs("stored data is damaged")

    verdict = run_tieline("verify", "--data-dir", server.data_dir)
    assert (
        verdict.returncode == 1
        and "north: damaged" in verdict.stdout
        and "block of frames at seq" in verdict.stdout
    )
