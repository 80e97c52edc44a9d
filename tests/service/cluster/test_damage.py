"""Messages that NATS has lost or that were changed, and accounts with limits. Each test has one server."""

import random

import nats as nats_py
import pytest

from tests.service.store.contract import append, checkpoint, creation, fill, synchronous
from tests.support.nats_cluster import NatsServer
from tieline_service.cluster.opening import open_store
from tieline_service.errors import Damaged, HistoryDamaged
from tieline_service.settings import Settings
from tieline_service.store import damage
from tieline_service.store.base import Block, Entry
from tieline_service.store.verify import verify_log

MIB = 1024 * 1024
ACCOUNTS = """
accounts {
    small { users: [{user: small, password: p}], jetstream: enabled, limits: {max_payload: 8192} }
    bounded {
        users: [{user: bounded, password: p}]
        jetstream: {max_bytes_required: true, disk_max_stream_bytes: 8MB, max_file: 100M}
    }
    plain { users: [{user: plain, password: p}], jetstream: enabled }
}
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with NatsServer(tmp_path_factory.mktemp("accounts"), extra=ACCOUNTS) as running:
        yield running


@pytest.fixture
def opened(server, request):
    damage.found.clear()

    def open_it(account="plain"):
        return open_store(Settings(nats=open_it.url(account), nats_prefix=open_it.prefix), "node")

    open_it.url = lambda account="plain": f"nats://{account}:p@127.0.0.1:{server.port}"
    open_it.prefix = f"t{random.Random(request.node.name).randrange(10**9)}"
    return open_it


async def take_over(store):
    await store.claim("a", store._registry.plants["a"])


@synchronous
async def test_an_accounts_own_max_payload_is_kept_to(opened):
    large = random.Random(0).randbytes(30_000)
    async with opened("small") as store:
        await append(store, creation("a"))
        await append(store, Entry("a", blocks=[Block(0, large)]))
        await store.records("a").put({"k": large})
        assert (await store.frames("a", 0), await store.records("a").get(["k"])) == (large, {"k": large})
        assert store._connection.generation == 1


@synchronous
async def test_where_max_bytes_is_required_a_stream_grows_and_then_drops_its_oldest_history(opened):
    async with opened("bounded") as store:
        await fill(store, "a", block_bytes=MIB)
        await store.service_records.put({"k": bytes(5 * MIB)})
        assert len(await store.frames("a", 0)) == 5 * MIB
        for seq in range(50, 150, 10):
            await store.expire(written_before=0.0, max_bytes=2**40)
            await append(store, Entry("a", [], [Block(seq, bytes(MIB))], [checkpoint(seq + 10)]))
        assert await store.first_seq("a") == 110
        assert await store.revision("a", 1) == b"first"


@synchronous
async def test_a_lost_commit_costs_only_the_spans_beside_it(opened):
    async with opened() as store:
        await fill(store, "a", block_bytes=1)
        await store.logs["a"].stream.erase(4)  # The block and event at 20, and the checkpoint at 30.
    async with opened() as store:
        for read in (store.frames, store.events):
            with pytest.raises(HistoryDamaged, match=r"'a'.*after=39"):
                await read("a", 20, 40)
        assert await store.frames("a", 0, 20) == bytes([0, 10])
        assert await store.frames("a", 40) == bytes([40])
        assert (await store.checkpoint("a", 35)).seq == 20
        lines = []
        damage.found.clear()
        await verify_log(store, lines.append)
        assert lines == ["a: damaged"]


@pytest.mark.parametrize("harm", ["lost", "changed"])
@synchronous
async def test_a_log_whose_last_message_is_damaged_is_taken_over_and_goes_on(opened, harm):
    async with opened() as store, await nats_py.connect(opened.url()) as client:
        await fill(store, "a", block_bytes=1)
        await append(store, Entry("a", blocks=[Block(50, b"good")]))
        plant_log = store.logs["a"]
        last = await plant_log.stream.last()
        await plant_log.stream.erase(last.position)
        if harm == "changed":
            headers = {name: value for name, value in last.headers.items() if name.startswith("Tieline")}
            subject = f"{opened.prefix}.log.{plant_log.key}.{last.subject}"
            await client.jetstream().publish(subject, last.data.replace(b"good", b"gooe"), headers=headers)
    async with opened() as store:
        await take_over(store)
        with pytest.raises(HistoryDamaged, match="frames at seq 50"):
            await store.frames("a", 50)
        assert await store.end("a") == (1, 50, 0)
        await append(store, Entry("a", [], [Block(50, b"new")], [checkpoint(50, fresh=True)]))
        assert await store.frames("a", 50) == b"new"


@synchronous
async def test_a_record_that_has_lost_a_part_is_damaged_and_can_be_replaced(opened):
    async with opened() as store:
        records = store.service_records
        await records.put({"k": bytes(2 * MIB)})
        stream = await store._records.opened()
        await stream.erase(1)
        assert isinstance((await records.get(["k"]))["k"], Damaged)
        await records.put({"k": b"small"})
        assert await records.get(["k"]) == {"k": b"small"} and len(await stream.subjects(">")) == 1


@synchronous
async def test_a_log_that_the_registry_has_lost_is_not_swept_and_can_be_listed_again(opened):
    async with opened() as store, await nats_py.connect(opened.url()) as client:
        await fill(store, "a", block_bytes=1)
        registry = f"{opened.prefix}_registry"
        await client.jetstream().purge_stream(f"KV_{registry}", subject=f"$KV.{registry}.plant.a")
    async with opened() as store:
        await store.sweep(idle_seconds=0)
        assert await store.plant_ids() == [] and "but no listing" in next(iter(damage.found))
        await store.check_listings(repair=True)
        assert await store.frames("a", 30) == bytes([30, 40])
