"""What every back end must do. Subclass `StoreContract`, and give it a fixture `open_store`.

That fixture is a function returning an async context manager, which opens the same storage each time.
"""

import asyncio
import functools
import random

import pytest
from msgspec.structs import replace

from tieline_service.access.tokens import Grant, issue
from tieline_service.errors import StoreError
from tieline_service.store.base import Block, Checkpoint, Entry, Event, Revision


def synchronous(test):
    @functools.wraps(test)
    def run(*arguments, **fixtures):
        asyncio.run(test(*arguments, **fixtures))

    return run


def checkpoint(seq, revision=1, fresh=False, lasting=True, written=1000.0, data=b"state"):
    return Checkpoint(seq, revision, fresh, lasting, written, data)


def creation(plant_id):
    return Entry(plant_id, revisions=[Revision(1, b"first")], checkpoints=[checkpoint(0, fresh=True)])


async def append(store, *entries):
    assert not await store.append(entries)


async def fill(store, plant_id, block_bytes=8):
    """Blocks and events at seq 0, 10 ... 40; lasting checkpoints at 10 ... 50, written at 1010 ... 1050."""
    await append(store, creation(plant_id))
    for seq in range(0, 50, 10):
        blocks, events = [Block(seq, bytes([seq]) * block_bytes)], [Event(seq, b"event %d" % seq)]
        await append(store, Entry(plant_id, [], blocks, [checkpoint(seq + 10, written=1010.0 + seq)], events))


class StoreContract:
    @synchronous
    async def test_an_empty_store_knows_nothing(self, open_store):
        async with open_store() as store:
            assert await store.plant_ids() == []
            assert await store.checkpoint("a") is None
            assert await store.revision("a", 1) is None
            assert await store.first_seq("a") == 0
            assert await store.frames("a", 0) == b""
            assert await store.events("a", 0, 10) == []
            assert list(await store.tokens()) == []

    @synchronous
    async def test_what_was_appended_is_there_after_reopening(self, open_store):
        async with open_store() as store:
            await append(store, creation("b.2"), creation("B-1"))
            entry = Entry(
                "b.2", blocks=[Block(0, b"\x00\xff\x00"), Block(3, b"\x00z")], events=[Event(2, b"e")]
            )
            await append(store, entry)
        async with open_store() as store:
            assert sorted(await store.plant_ids()) == ["B-1", "b.2"]
            assert await store.revision("b.2", 1) == b"first"
            assert await store.checkpoint("b.2") == checkpoint(0, fresh=True)
            assert await store.frames("b.2", 0) == b"\x00\xff\x00\x00z"
            assert await store.events("b.2", 0, 3) == [Event(2, b"e")]
            assert await store.frames("B-1", 0) == b""

    @synchronous
    async def test_frames_are_chosen_by_the_first_seq_of_their_block(self, open_store):
        async with open_store() as store:
            await fill(store, "a", block_bytes=1)
            assert await store.frames("a", 10, 21) == bytes([10, 20])
            assert await store.frames("a", 10, 20) == bytes([10])
            assert await store.frames("a", 30) == bytes([30, 40])
            assert await store.frames("a", 50) == b""

    @synchronous
    async def test_many_blocks_keep_their_order(self, open_store):
        blocks = [Block(seq, b"%d," % seq) for seq in range(700)]
        async with open_store() as store:
            await append(store, creation("a"))
            await append(store, Entry("a", blocks=blocks[:300]))
            await append(store, Entry("a", blocks=blocks[300:]))
            assert await store.frames("a", 0) == b"".join(block.data for block in blocks)

    @synchronous
    async def test_checkpoints_are_found_at_or_before_a_seq(self, open_store):
        async with open_store() as store:
            await fill(store, "a")
            assert [(await store.checkpoint("a", seq)).seq for seq in (0, 9, 10, 999, None)] == [
                0,
                0,
                10,
                50,
                50,
            ]

    @synchronous
    async def test_a_checkpoint_supersedes_one_at_its_seq(self, open_store):
        second, third = (checkpoint(50, revision, fresh=True) for revision in (2, 3))
        async with open_store() as store:
            await fill(store, "a")
            await append(store, Entry("a", [Revision(2, b"two"), Revision(3, b"three")], [], [second, third]))
            assert await store.checkpoint("a") == third
            assert await store.restarts("a", 1, 51) == [third]
            assert await store.restarts("a", 0, 50) == [checkpoint(0, fresh=True)]
            assert [await store.revision("a", number) for number in (1, 3)] == [b"first", b"three"]

    @synchronous
    async def test_the_last_checkpoint_is_kept_even_if_it_is_not_lasting(self, open_store):
        async with open_store() as store:
            await append(store, creation("a"))
            for seq in (5, 10):
                await append(store, Entry("a", [], [Block(seq - 5, b"x")], [checkpoint(seq, lasting=False)]))
            await store.expire(written_before=2000.0, max_bytes=0)
            assert await store.checkpoint("a") == checkpoint(10, lasting=False)
            assert await store.first_seq("a") == 0

    @synchronous
    async def test_events_keep_their_order_within_a_seq(self, open_store):
        events = [Event(0, b"z"), Event(0, b"a"), Event(0, b"a"), Event(4, b"m")]
        async with open_store() as store:
            await append(store, creation("a"))
            await append(store, Entry("a", events=events[:2]))
            await append(store, Entry("a", blocks=[Block(0, b"frames")], events=events[2:]))
            assert await store.events("a", 0, 5) == events
            assert await store.events("a", 0, 5, limit=2) == events[:2]
            assert await store.events("a", 1, 5) == events[3:]
            assert await store.events("a", 1, 4) == []

    @synchronous
    async def test_payloads_of_several_megabytes_come_back_whole(self, open_store):
        large = random.Random(0).randbytes(3_000_000)
        async with open_store() as store:
            await append(store, Entry("a", [Revision(1, large)], [], [checkpoint(0, fresh=True)]))
            await append(store, Entry("a", [], [Block(0, large)], [checkpoint(9, data=large)]))
            assert await store.revision("a", 1) == await store.frames("a", 0) == large
            assert (await store.checkpoint("a")).data == large

    @synchronous
    async def test_a_deleted_plant_leaves_nothing_to_one_with_its_id(self, open_store):
        async with open_store() as store:
            await fill(store, "a")
            await fill(store, "b")
            await store.delete("a")
            assert await store.plant_ids() == ["b"]
            await append(store, creation("a"))
            await store.expire(written_before=0.0, max_bytes=2**40)
            assert (await store.checkpoint("a")).seq == 0
            assert (await store.frames("a", 0), await store.events("a", 0, 99)) == (b"", [])
            assert len(await store.frames("b", 0)) == 40

    @synchronous
    async def test_expiry_by_age_cuts_at_the_last_checkpoint_that_is_old_enough(self, open_store):
        async with open_store() as store:
            await fill(store, "a", block_bytes=1)
            await store.expire(written_before=1025.0, max_bytes=2**40)
            assert await store.first_seq("a") == 20
            assert await store.checkpoint("a", 19) is None
            assert await store.frames("a", 20) == bytes([20, 30, 40])
            assert [event.seq for event in await store.events("a", 0, 99)] == [20, 30, 40]
            assert await store.revision("a", 1) == b"first"

    @synchronous
    async def test_expiry_by_size_drops_the_oldest_but_never_the_present(self, open_store):
        async with open_store() as store:
            await fill(store, "a", block_bytes=200_000)
            await store.expire(written_before=0.0, max_bytes=550_000)
            assert await store.first_seq("a") == 30
            await store.expire(written_before=0.0, max_bytes=0)
            assert await store.first_seq("a") == (await store.checkpoint("a")).seq == 50

    @synchronous
    async def test_tokens_are_kept_and_replaced_by_id(self, open_store):
        first, _ = issue("feed", Grant("ingest", plants=("a",)))
        second, _ = issue("neighbour", Grant("read", topics=("spectrum",)))
        async with open_store() as store:
            for token in (first, second, replace(first, revoked=True)):
                await store.put_token(token)
        async with open_store() as store:
            assert set(await store.tokens()) == {replace(first, revoked=True), second}

    @synchronous
    async def test_records_of_any_key_and_size_are_kept_replaced_and_deleted(self, open_store):
        large = random.Random(0).randbytes(2_500_000)
        values = {"a/1": b"", "a/2": large, "a. *>%2E/\u00e9//": b"odd", "a": b"short"}
        async with open_store() as store:
            await store.service_records.put({"a/1": large, "a/2": b"small", "gone": large})
            await store.service_records.put(values)
            await store.service_records.delete(["gone", "never"])
        async with open_store() as store:
            assert await store.service_records.get(["gone", *values]) == values
            assert await store.service_records.keys() == sorted(values)

    @synchronous
    async def test_keys_are_listed_by_prefix_and_range(self, open_store):
        async with open_store() as store:
            records = store.service_records
            await records.put(dict.fromkeys(["t/2", "t/1", "t/3/x", "t", "tt/1", "u/1"], b"v"))
            assert await records.keys("t/") == ["t/1", "t/2", "t/3/x"]
            assert await records.keys("t/", "t/2", "t/3") == ["t/2"]
            assert await records.keys("t/", limit=2, reverse=True) == ["t/3/x", "t/2"]
            assert await records.keys(start="tt") == ["tt/1", "u/1"]
            assert await records.keys("v/") == []

    @synchronous
    async def test_of_swaps_from_one_value_one_wins(self, open_store):
        async with open_store() as store:
            records, old = store.service_records, None
            for turn in range(2):
                offers = [b"%d %d" % (turn, rival) for rival in range(4)]
                won = await asyncio.gather(*(records.swap("k", old, new) for new in offers))
                assert sum(won) == 1
                old = offers[won.index(True)]
                assert await records.get(["k"]) == {"k": old}

    @synchronous
    async def test_records_outlast_the_log_and_go_with_their_plant(self, open_store):
        async with open_store() as store:
            with pytest.raises(StoreError, match="not stored"):
                await store.records("a").put({"k": b"early"})
            for plant_id in "ab":
                await fill(store, plant_id)
                await store.records(plant_id).put({"k": plant_id.encode()})
            await store.service_records.put({"k": b"service"})
            await store.delete("a")
            assert await store.records("a").get(["k"]) == {}
            await append(store, creation("a"))
            await store.expire(written_before=2000.0, max_bytes=0)
            assert await store.records("a").keys() == []
            assert await store.records("b").get(["k"]) == {"k": b"b"}
            assert await store.service_records.get(["k"]) == {"k": b"service"}
