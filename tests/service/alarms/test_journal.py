"""Several copies of the journal on one store, against a plain count."""

import asyncio
from collections import Counter

import pytest

from tieline_service.alarms import journal as journal_module
from tieline_service.alarms.follower import read_around_damage
from tieline_service.alarms.journal import Journal
from tieline_service.alarms.pages import surplus
from tieline_service.alarms.rows import Line
from tieline_service.alarms.table import Table
from tieline_service.errors import Damaged
from tieline_service.store.token_file import TokenFile


class Node:
    def __init__(self, records, has_other_writers=True):
        self.counts = Table(int)
        self.journal = Journal(records, {"counts": self.counts}, has_other_writers)

    async def add(self, group):
        await self.journal.write(lambda: self.counts.put(group, "", (self.counts.get(group) or 0) + 1))

    async def totals(self):
        await self.journal.refresh()
        return {group: rows[""] for group, rows in self.counts.groups.items()}


@pytest.fixture
def records(tmp_path, monkeypatch):
    monkeypatch.setattr(journal_module, "_SPARE_ENTRIES", 5)
    return TokenFile(tmp_path).service_records


def test_writers_at_once_lose_no_change_and_compaction_loses_no_row(records):
    async def main():
        nodes = [Node(records) for _ in range(3)]
        paused = Node(records)
        await paused.add("dropped")
        await nodes[0].journal.write(lambda: nodes[0].counts.drop("dropped"))
        for turn in range(8):
            await asyncio.gather(*(node.add(group) for node in nodes for group in ("all", str(turn))))
            await nodes[0].journal.compact()
        await paused.add("all")
        expected = {"all": 25} | {str(turn): 3 for turn in range(8)}
        assert [await node.totals() for node in (*nodes, paused, Node(records))] == 5 * [expected]
        assert len(await records.keys("journal/")) < 10

    asyncio.run(main())


def test_a_lone_writer_compacts_too(records):
    async def main():
        node = Node(records, has_other_writers=False)
        for _ in range(12):
            await node.add("a")
            await node.journal.compact()
        assert await Node(records).totals() == {"a": 12}
        assert 1 < len(await records.keys("journal/")) < 8

    asyncio.run(main())


def test_a_change_that_fails_leaves_nothing_and_spares_those_beside_it(records):
    node = Node(records)

    def fail():
        node.counts.put("a", "", 100)
        raise LookupError

    async def main():
        outcomes = await asyncio.gather(
            node.add("a"), node.journal.write(fail), node.add("a"), return_exceptions=True
        )
        assert isinstance(outcomes[1], LookupError)
        assert await Node(records).totals() == {"a": 2}

    asyncio.run(main())


def test_a_node_forgets_what_the_store_has_lost(records):
    async def main():
        node = Node(records)
        for group in "aab":
            await node.add(group)
        await records.delete((await records.keys("journal/"))[1:])
        await node.add("c")
        assert await node.totals() == await Node(records).totals() == {"a": 1, "c": 1}

    asyncio.run(main())


def test_a_wide_span_of_damage_costs_few_reads_and_no_event_beside_it():
    reads = []

    async def read(start, stop):
        reads.append(start)
        if start < 900_000 and stop > 1000:
            raise Damaged("Pages are lost.")
        return [seq for seq in (5, 999, 1000, 899_999, 900_000, 999_999) if start <= seq < stop]

    assert asyncio.run(read_around_damage(read, 0, 10**6)) == [5, 999, 900_000, 999_999]
    assert len(reads) < 50


def test_a_plant_that_chatters_displaces_only_its_own_oldest_events():
    table = Table(Line)
    for plant, times in (("quiet", range(5)), ("busy", range(100, 130)), ("chatters", range(200, 300))):
        table.groups[plant] = {t: Line(plant, (t, 0), t, "", "") for t in reversed(times)}
    assert surplus(table, 135) == []
    assert surplus(table, 132) == [("chatters", t) for t in (200, 201, 202)]
    assert Counter(plant for plant, _ in surplus(table, 45)) == {"chatters": 80, "busy": 10}
