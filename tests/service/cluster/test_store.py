"""The JetStream back end: the contract, the fence, appends whose answer is lost, and what is stored."""

import asyncio
import random

import nats as nats_py
import pytest

from tests.service.store.contract import StoreContract, append, checkpoint, creation, fill, synchronous
from tests.support.load import eventually
from tests.support.nats_nodes import Proxy
from tieline_service.errors import Fenced, StartupError, StoreError
from tieline_service.store.base import Block, Entry, Event, Revision


class TestJetStream(StoreContract):
    pass


async def listing(store, plant_id="a"):
    await store.plant_ids()
    return store._registry.plants[plant_id]


async def take_over(store, plant_id="a"):
    await store.claim(plant_id, await listing(store, plant_id))


def frames(seq, data):
    return Entry("a", blocks=[Block(seq, data)])


async def failure_of(store, entry):
    return (await store.append([entry])).get("a")


async def outcome_of(store, entry):
    """Offers the entry as the journal does, until it is stored or fenced."""
    async with asyncio.timeout(60):
        while (failure := await failure_of(store, entry)) and not isinstance(failure, Fenced):  # noqa: ASYNC110
            await asyncio.sleep(0.02)
    return failure


@synchronous
async def test_a_former_owner_cannot_append_however_often_it_tries(open_store):
    async with open_store("old") as old, open_store("new") as new:
        await append(old, creation("a"))
        await append(old, frames(0, b"old,"))
        stale = await listing(old)
        await take_over(new)
        assert isinstance(await failure_of(old, frames(1, b"late,")), Fenced)
        await append(new, frames(1, b"new,"))
        assert isinstance(await failure_of(old, frames(2, b"later,")), Fenced)
        with pytest.raises(Fenced):
            await old.claim("a", stale)
        with pytest.raises(Fenced):
            await old.delete("a")
        await append(new, frames(2, b"newer"))
        assert await new.frames("a", 0) == await old.frames("a", 0) == b"old,new,newer"


@synchronous
async def test_a_former_owner_cannot_append_to_a_new_plant_with_the_same_id(open_store):
    async with open_store("old") as old, open_store("new") as new:
        await append(old, creation("a"))
        await take_over(new)
        await new.delete("a")
        await append(new, creation("a"))
        assert await failure_of(old, frames(0, b"late"))
        assert await new.frames("a", 0) == b""


@synchronous
async def test_of_two_nodes_that_create_or_claim_at_once_one_wins(open_store, nats):
    async with open_store("one") as one, open_store("two") as two:
        failures = await asyncio.gather(outcome_of(one, creation("a")), outcome_of(two, creation("a")))
        assert {type(each) for each in failures} == {type(None), Fenced}
        seen = await listing(one)
        claims = await asyncio.gather(one.claim("a", seen), two.claim("a", seen), return_exceptions=True)
        assert {type(each) for each in claims} == {type(None), Fenced}
    await eventually(
        lambda: sum(f"{open_store.prefix}_log" in name for name in nats.servers[0].streams()) == 1
    )


@synchronous
async def test_owners_that_keep_taking_a_plant_from_each_other_leave_one_whole_history(open_store):
    """Some entries have several parts, so claims also land between those."""
    acknowledged, claims = {}, []

    async def compete(name):
        chance = random.Random(name)
        async with open_store(name) as store:
            while len(claims) < 12:
                await asyncio.sleep(chance.uniform(0, 0.05))
                try:
                    await take_over(store)
                except StoreError:
                    continue
                claims.append(name)
                seq = len(await store.events("a", 0, 10**6))
                for seq in range(seq, seq + 8):  # noqa: B020
                    data = f"{name}{seq},".encode() * chance.choice([1, 1, 1, 1, 1, 300_000])
                    if await outcome_of(store, Entry("a", [], [Block(seq, data)], [], [Event(seq, b"")])):
                        break
                    assert acknowledged.setdefault(seq, data) is data

    async with open_store() as store:
        await append(store, creation("a"))
    await asyncio.gather(*map(compete, "xyz"))
    async with open_store() as store:
        assert [event.seq for event in await store.events("a", 0, 10**6)] == sorted(acknowledged)
        assert await store.frames("a", 0) == b"".join(acknowledged[seq] for seq in range(len(acknowledged)))


@pytest.mark.parametrize("rival", [False, True])
@synchronous
async def test_an_append_whose_answer_is_lost_is_stored_once_and_reported_as_stored(open_store, nats, rival):
    async with (
        Proxy([nats.servers[0].port]).running() as proxy,
        open_store("old", f"127.0.0.1:{proxy.port}") as store,
        open_store("new") as other,
    ):
        await append(store, creation("a"))
        await listing(other)
        proxy.drops_replies, entry = True, frames(0, b"once,")
        appending = asyncio.create_task(outcome_of(store, entry))
        while await other.frames("a", 0) != b"once,":
            assert not appending.done()
        if rival:
            await take_over(other)
            await append(other, frames(1, b"next"))
        proxy.cut()
        proxy.mend()
        assert await appending is None
        assert isinstance(await outcome_of(store, frames(1, b"next")), Fenced) == rival
        assert await other.frames("a", 0) == b"once,next"


@synchronous
async def test_any_seq_is_found_in_a_long_log_with_entries_of_every_shape(open_store):
    chance, seq, lasting, events = random.Random(9), 0, [0], []
    async with open_store() as store:
        await append(store, creation("a"))
        for _ in range(120):
            entry = Entry("a")
            for seq in range(seq + 1, seq + 1 + chance.randint(1, 3)):  # noqa: B020
                entry.blocks.append(Block(seq - 1, b"%d," % (seq - 1)))
                if chance.random() < 0.3:
                    entry.checkpoints.append(checkpoint(seq, lasting=chance.random() < 0.6))
                    lasting += [seq] * entry.checkpoints[-1].lasting
                if chance.random() < 0.2:
                    entry.events.append(Event(seq, b"e"))
            events += entry.events
            await append(store, entry)
        await append(store, Entry("a", [], [Block(seq, b"")], [checkpoint(seq + 1)]))
        for start in range(0, seq, 5):
            stop = min(start + 20, seq)
            assert (await store.checkpoint("a", start)).seq == max(each for each in lasting if each <= start)
            assert await store.frames("a", start, stop) == b"".join(b"%d," % k for k in range(start, stop))
            assert await store.events("a", start, stop) == [
                each for each in events if start <= each.seq < stop
            ]


@synchronous
async def test_retention_frees_the_space_and_keeps_the_document_for_the_next_owner(open_store):
    document, state = random.Random(1).randbytes(1_500_000), bytes(1_200_000)
    async with open_store() as store:
        await fill(store, "a", block_bytes=200_000)
        await append(store, Entry("a", [Revision(2, document)], [], [checkpoint(50, 2, fresh=True)]))
        for seq in (60, 70, 80):
            saved = checkpoint(seq, 2, lasting=seq == 60, data=state * (seq > 60))
            await append(store, Entry("a", [], [Block(seq - 10, b"x")], [saved]))
        await store.expire(written_before=2000.0, max_bytes=2**40)
        stored = (await store.logs["a"].stream.info())["state"]["bytes"]
        assert 0 < stored - len(document) - len(state) < 5000
    async with open_store("new") as store:
        await take_over(store)
        assert (await store.first_seq("a"), await store.frames("a", 60)) == (60, b"xx")
        assert (await store.revision("a", 1), await store.revision("a", 2)) == (None, document)
        assert await store.checkpoint("a") == saved


@synchronous
async def test_the_size_limit_is_the_whole_clusters_and_a_move_costs_no_history(open_store):
    async def first_seq_after_expiry(elsewhere, max_bytes):
        store.bytes_elsewhere = elsewhere
        await store.expire(written_before=0.0, max_bytes=max_bytes)
        return await store.first_seq("a")

    async with open_store("old") as old, open_store("new") as store:
        await fill(old, "a", block_bytes=200_000)
        await append(store, creation("small"))
        for _ in range(2):
            await first_seq_after_expiry(1_000_000, 2_100_000)
        await take_over(store)
        assert await first_seq_after_expiry(1_000_000, 2_100_000) == 0
        assert await first_seq_after_expiry(9_000_000, 2_100_000) == 0
        assert await first_seq_after_expiry(1_000_000, 1_100_000) == 30


@synchronous
async def test_a_lost_message_is_reported_instead_of_shifting_the_frames(open_store):
    async with open_store() as store:
        await append(store, creation("a"))
        for seq in range(3):
            await append(store, frames(seq, b"x"))
        stream = store.logs["a"].stream
        await stream.erase(3)
        with pytest.raises(StoreError, match="frames at seq 1 is damaged"):
            async with asyncio.timeout(60):
                while await store.frames("a", 0) == b"xxx":  # Until every replica has lost it.
                    pass


@synchronous
async def test_the_sweep_deletes_only_idle_streams_that_no_plant_uses(open_store):
    async with open_store() as store:
        await append(store, creation("a"))
        abandoned, foreign = (await store.prepare("b")).stream, store._stream("ofAnotherRegistry")
        await foreign.create(1)
        await store.sweep(idle_seconds=3600)
        assert await abandoned.info()
        await store.sweep(idle_seconds=0)
        assert await abandoned.info() is None
        assert await foreign.info() and await store.logs["a"].stream.info()


@pytest.mark.parametrize("plant_id", ["a..b.", "x" * 128])
@synchronous
async def test_ids_that_are_no_subjects_are_kept(open_store, plant_id):
    async with open_store() as store:
        await append(store, creation(plant_id))
    async with open_store() as store:
        assert await store.plant_ids() == [plant_id]


# Format 1, as every later release must read it: subject, header and data of each message of a log.
FORMAT_1 = [
    (
        "commit.1.1.0.1",
        '["w",[0,0,0,0],0,274,[0,1,1000.0,0]]',
        b"\x94\x90\x91\x96\x00\x01\xc3\xc3\xcb@\x8f@\x00\x00\x00\x00\x00\xc4\x05state\x90\x91\x92\x01\xc4\x05first",
    ),
    ("part", '["w",[1,1,0,274],0,0,null]', b"\x94\x91\x92\x00\xc4\x03ab"),
    ("commit.0.0.1.0", '["w",[1,1,0,274],1,257,null]', b"c\x90\x91\x92\x02\xc4\x01e\x90"),
    (
        "passing",
        '["w",[3,1,0,531],0,261,[3,1,1000.0,0]]',
        b"\x94\x90\x91\x96\x03\x01\xc2\xc2\xcb@\x8f@\x00\x00\x00\x00\x00\xc4\x05state\x90\x90",
    ),
    ("claim", '["v",[3,1,4,531],0,0,null]', b""),
]


@synchronous
async def test_format_1_is_read_and_a_later_format_is_refused(open_store, nats):
    prefix = open_store.prefix
    async with open_store(), await nats_py.connect(nats.servers[0].url) as client:
        jetstream = client.jetstream(timeout=60)
        await jetstream.add_stream(name=f"{prefix}_log_k", subjects=[f"{prefix}.log.k.>"], allow_direct=True)
        for subject, label, data in FORMAT_1:
            await jetstream.publish(f"{prefix}.log.k.{subject}", data, headers={"Tieline": label})
        registry = await jetstream.key_value(f"{prefix}_registry")
        await registry.put("plant.a=b", b'{"log":"k","node":"","revision":1}')
        async with open_store() as store:
            await take_over(store, "a.b")
            assert await store.checkpoint("a.b") == checkpoint(3, lasting=False)
            assert await store.checkpoint("a.b", 2) == checkpoint(0, fresh=True)
            assert (await store.revision("a.b", 1), await store.frames("a.b", 0)) == (b"first", b"abc")
            assert await store.events("a.b", 0, 9) == [Event(2, b"e")]
        await registry.put("format", b'{"format":2}')
    with pytest.raises(StartupError, match="format 2, and this release reads up to 1"):
        async with open_store():
            pass
