"""`tieline migrate`."""

import pytest

from tests.service.store.contract import append, creation, fill, synchronous
from tests.support.samples import LAGGED, THREE_SENSORS, as_frames, assert_close, simulate, unbroken_run
from tests.support.server import run_tieline
from tieline_service.cluster.moving import move
from tieline_service.errors import Conflict
from tieline_service.names import TOPICS
from tieline_service.store.sqlite import SqliteStore


def test_plants_history_and_tokens_go_on_in_the_cluster(start_server, nodes):
    single = start_server(silence_seconds=3600)
    single.register("north", THREE_SENSORS)
    t, Y = simulate(THREE_SENSORS, 100)
    single.post("north", as_frames(t - 2, Y))
    single.register("north", LAGGED)
    t, Y = simulate(LAGGED, 10_000)
    single.post("north", as_frames(t[:9000], Y[:9000]))
    before = {topic: single.history("north", topic, every=7) for topic in TOPICS}
    audit = single.http.get("/v1/audit").json()
    token = run_tieline("token", "create", "--role", "admin", data_dir=single.data_dir).stdout.strip()
    assert single.stop() == 0

    result = run_tieline("migrate", "--data-dir", single.data_dir, **nodes.settings)
    assert result.stdout == "north: copied\nPlants copied: 1. Tokens copied: 1.\n", result.stderr
    node = nodes.add(ready=False, silence_seconds=3600, lease_seconds=60)[0]
    assert node.http.get("/v1/plants").status_code == 401
    node.http.headers["Authorization"] = f"Bearer {token}"
    assert {topic: node.history("north", topic, every=7) for topic in TOPICS} == before
    assert node.http.get("/v1/audit").json()[1:] == audit != []  # The newest is that of the token.
    assert node.post("north", as_frames(t[8500:], Y[8500:]))["seq"] == 10_099
    assert_close(
        [each["x"] for each in node.history("north", after=9099)], unbroken_run(LAGGED, t, Y).live.x[9000:]
    )


@synchronous
async def test_a_second_run_copies_only_what_is_missing_and_a_clash_copies_nothing(open_store, tmp_path):
    folder, lines = SqliteStore(tmp_path), []
    await fill(folder, "a")
    await folder.expire(written_before=1025.0, max_bytes=2**40)
    await folder.records("a").put({"trend/1": b"cells"})
    await folder.service_records.put({"journal/1": b"entry"})
    async with open_store() as cluster:
        await move(folder, cluster, lines.append)
        assert await cluster.records("a").get(["trend/1"]) == {"trend/1": b"cells"}
        assert await cluster.service_records.get(["journal/1"]) == {"journal/1": b"entry"}
        await fill(folder, "b")
        await move(folder, cluster, lines.append)
        assert lines[2:4] == ["a: already in the cluster", "b: copied"]
        assert (await cluster.first_seq("a"), await cluster.frames("a", 20)) == (
            20,
            await folder.frames("a", 20),
        )

        await cluster.service_records.put({"journal/2": b"its own"})
        await folder.service_records.put({"journal/2": b"another", "journal/3": b"more"})
        await move(folder, cluster, lines.append)
        assert "are not copied" in lines[5] and await cluster.service_records.get(["journal/3"]) == {}

        await fill(folder, "c")
        await fill(folder, "d")
        await append(cluster, creation("d"))
        with pytest.raises(Conflict, match="already has d, with a history other than the folder's"):
            await move(folder, cluster, lines.append)
        assert await cluster.plant_ids() == ["a", "b", "d"]
    await folder.close()


def test_a_folder_that_is_none_is_refused_and_left_alone(tmp_path):
    result = run_tieline("migrate", "--data-dir", tmp_path / "typo", "--nats", "nats://127.0.0.1:1")
    assert "is not a Tieline data folder" in result.stderr and not (tmp_path / "typo").exists()
