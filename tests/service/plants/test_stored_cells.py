"""The ledger and pages of roll-ups, on a store that fails at every write in turn."""

import itertools
import time

import numpy as np
import pytest

from tests.service.store.contract import synchronous
from tieline_service.errors import Damaged, StoreError
from tieline_service.plants.trends.cells import Cells
from tieline_service.plants.trends.levels import LEVELS
from tieline_service.plants.trends.stored import StoredCells

EVER = (-1e6, 1e6)


class Memory:
    """`Records` whose write number `fails_at` raises, before or after it takes effect."""

    def __init__(self, fails_at=None, takes_effect=False):
        self.values = {}
        self.writes = itertools.count()
        self.fails_at = fails_at
        self.takes_effect = takes_effect

    async def get(self, keys):
        return {key: self.values[key] for key in keys if key in self.values}

    async def keys(self, prefix):
        return [key for key in self.values if key.startswith(prefix)]

    async def put(self, values):
        fails = next(self.writes) == self.fails_at
        if self.takes_effect or not fails:
            self.values |= values
        if fails:
            raise StoreError("The answer was lost.")

    async def swap(self, key, old, new):
        if is_same := self.values.get(key) == old:
            await self.put({key: new})
        return is_same

    async def delete(self, keys):
        for key in keys:
            self.values.pop(key, None)


def batch(start, stop):
    """Two records a second from t = -100, whose value is their seq."""
    seqs = np.arange(start, stop, dtype=float)
    table = np.column_stack([seqs / 2 - 100, 0 * seqs, seqs])
    return [(start, stop)], [Cells.of_records(table, ("x",)).widened(1)]


async def opened(records):
    stored = StoredCells(records)
    await stored.load()
    return stored


async def totals(stored):
    """By level."""
    readings = {width: await stored.read(width, EVER, ["x"]) for width in LEVELS}
    return {width: sum(each.total.sum() for each in reading.cells) for width, reading in readings.items()}


@pytest.mark.parametrize("takes_effect", [False, True])
@synchronous
async def test_a_crash_at_any_write_loses_nothing_and_counts_nothing_twice(takes_effect):
    for fails_at in range(19):
        records = Memory(fails_at, takes_effect)
        stored = await opened(records)
        for start in (0, 0, 700, 700):
            try:
                await stored.add(*batch(start, start + 700))
                await stored.merge()
            except StoreError:
                stored = await opened(records)
            done = sum(seq for each in stored.done for seq in range(*each))
            assert await totals(stored) == dict.fromkeys(LEVELS, done)
        assert stored.done == [(0, 1400)] and next(records.writes) > fails_at


@synchronous
async def test_an_owner_that_writes_after_a_takeover_changes_nothing():
    records = Memory()
    old = await opened(records)
    assert await old.add(*batch(0, 100))
    new = await opened(records)
    assert await new.add(*batch(100, 300))
    await new.merge()
    assert not await old.add(*batch(100, 200))
    assert await totals(await opened(records)) == dict.fromkeys(LEVELS, sum(range(300)))


def flip_a_bit(records, key):
    records.values[key] = Damaged("A bit has flipped.")


def lose(records, key):
    records.values[f"{key}?"] = records.values.pop(key)


@pytest.mark.parametrize("harm", [flip_a_bit, lose])
@synchronous
async def test_a_damaged_page_is_reported_even_after_it_is_written_again(harm):
    records = Memory()
    stored = await opened(records)
    for start in (200, 300, 400):
        await stored.add(*batch(start, start + 100))
        await stored.merge()
        if start == 300:
            harm(records, "trend/1/0")
        assert (await stored.read(1, EVER, ["x"])).damaged == [(0, 240)] * (start >= 300)
    assert (await stored.read(10, EVER, ["x"])).damaged == []


@pytest.mark.parametrize("harm", [flip_a_bit, lose])
@synchronous
async def test_a_damaged_ledger_costs_only_its_batch_which_can_be_added_again(harm):
    records = Memory()
    stored = await opened(records)
    for start in (0, 100, 200):
        await stored.add(*batch(start, start + 100))
    harm(records, "trend/ledger")
    stored = await opened(records)
    assert stored.done == [(0, 200)] and not await stored.add(*batch(100, 200))
    assert await stored.add(*batch(200, 300))
    await stored.merge()
    assert await totals(stored) == dict.fromkeys(LEVELS, sum(range(300)))


@synchronous
async def test_each_level_expires_by_when_it_was_written(monkeypatch):
    stored = await opened(Memory())
    await stored.add(*batch(0, 1000))
    await stored.merge()
    now = time.time()
    for days, kept in [(0.2, [1, 10, 60, 600, 3600]), (1, [10, 60, 600, 3600]), (89, [600, 3600]), (91, [])]:
        monkeypatch.setattr(time, "time", lambda days=days: now + 86_400 * days)
        await stored.expire(90 * 86_400)
        assert [width for width, total in (await totals(stored)).items() if total] == kept
        assert (await stored.read(1, EVER, ["x"])).damaged == []
