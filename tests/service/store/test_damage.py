"""Damage to a data folder: noticed, placed, confined, and never read as data."""

import asyncio
import os
import random
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing, suppress
from threading import Barrier

import pytest

from tests.service.store.contract import append, checkpoint, creation, fill, synchronous
from tests.support.server import run_tieline
from tieline_service.access.tokens import Grant, issue
from tieline_service.errors import Damaged, HistoryDamaged, StartupError
from tieline_service.store import damage
from tieline_service.store.base import Block, Checkpoint, Entry, Event, Revision
from tieline_service.store.copying import back_up, repair
from tieline_service.store.folder import Folder
from tieline_service.store.sqlite import SqliteStore
from tieline_service.store.token_file import TokenFile
from tieline_service.store.verify import verify_folder

FLIPS = int(os.environ.get("TIELINE_TEST_FLIPS", "40"))
TOKEN, _ = issue("feed", Grant("ingest", plants=("a",)))


@pytest.fixture(autouse=True)
def no_damage_yet():
    damage.found.clear()


@asynccontextmanager
async def opened(folder):
    store = SqliteStore(folder)
    try:
        yield store
    finally:
        await store.close()


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Plant a has blocks at every fifth seq, checkpoints at every 20th, a restart at 40, and many events."""

    async def write(folder):
        chance = random.Random(0)
        async with opened(folder) as store:
            await append(store, creation("a"))
            for seq in range(0, 90, 5):
                entry = Entry("a", [], [Block(seq, chance.randbytes(600))])
                entry.events = [Event(seq, b"%d" % number) for number in range(seq % 3)]
                if (end := seq + 5) % 20 == 0 or end == 90:
                    state = chance.randbytes(5000)
                    entry.checkpoints = [checkpoint(end, 1 + (end >= 40), end == 40, end != 90, data=state)]
                    entry.revisions = [Revision(2, b"second")] * (end == 40)
                await append(store, entry)
            await fill(store, "b")
            await store.records("a").put({"trend/1": chance.randbytes(3000)})
            await store.service_records.put({"audit/1": b"registered"})
            await store.put_token(TOKEN)
        return folder

    return asyncio.run(write(tmp_path_factory.mktemp("original")))


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "data")


def change(folder, sql, name="tieline.db"):
    with closing(sqlite3.connect(folder / name)) as db, db:
        assert db.execute(sql).rowcount


async def verified(folder):
    damage.found.clear()
    await verify_folder(Folder(folder), lambda line: None)
    return list(damage.found)


async def everything(store):
    """What each of many reads gives, leaving out those that say that they are damaged."""
    reads = {"tokens": store.tokens, "audit": lambda: store.service_records.get(["audit/1"])}
    for name in "ab":
        reads[name, "trend"] = lambda name=name: store.records(name).get(["trend/1"])
        reads[name, "first"] = lambda name=name: store.first_seq(name)
        reads[name, "restarts"] = lambda name=name: store.restarts(name, 0, 99)
        for seq in (0, 20, 40, 60, 80):
            for method in (store.frames, store.events):
                reads[name, method.__name__, seq] = lambda m=method, n=name, s=seq: m(n, s, s + 20)
            reads[name, "checkpoint", seq] = lambda name=name, seq=seq: store.checkpoint(name, seq + 3)
            reads[name, "revision", seq] = lambda name=name, seq=seq: store.revision(name, seq // 20)
    answers = {}
    for what, read in reads.items():
        with suppress(Damaged):
            if not is_flagged(answer := await read()):
                answers[what] = answer
    return answers


def is_flagged(answer):
    if isinstance(answer, Checkpoint):
        return not answer.data
    if isinstance(answer, dict | list):
        return any(map(is_flagged, answer.values() if isinstance(answer, dict) else answer))
    return isinstance(answer, Damaged) or answer == damage.LOST_TOKEN


def is_right(answer, truth):
    """An earlier checkpoint of the same run gives the same records. A record that is lost reads as absent."""
    if isinstance(answer, Checkpoint):
        return answer == truth or (answer.seq < truth.seq and answer.revision == truth.revision)
    return answer in (truth, {})


@synchronous
async def test_no_flipped_bit_gives_a_wrong_answer_and_verify_finds_each_that_matters(original, tmp_path):
    async with opened(shutil.copytree(original, tmp_path / "whole")) as store:
        truth = await everything(store)
    assert await verified(original) == []
    files = {path.name: path.read_bytes() for path in original.glob("*.db")}
    # Free space and the payloads are most of a file, but the small numbers around them are the hard part.
    places = [
        (name, offset)
        for name, data in sorted(files.items())
        for offset in range(len(data))
        if any(data[offset : offset + 2]) and min(data[max(offset - 6, 0) : offset + 6]) < 2
    ]
    chance = random.Random(1)
    noticed = 0
    for name, offset in chance.choices(places, k=FLIPS):
        folder = shutil.copytree(original, tmp_path / "flipped")
        data = bytearray(files[name])
        data[offset] ^= 1 << chance.randrange(8)
        (folder / name).write_bytes(data)
        answers, is_noticed = {}, True
        with suppress(StartupError):
            is_noticed = bool(await verified(folder))
            async with opened(folder) as store:
                answers = await everything(store)
        wrong = [what for what, answer in answers.items() if not is_right(answer, truth[what])]
        assert not wrong, (name, offset)
        assert is_noticed or answers == truth, (name, offset)
        noticed += is_noticed
        shutil.rmtree(folder)
    assert noticed > FLIPS / 2


@pytest.mark.parametrize(
    "harm",
    [
        "UPDATE frames SET data = zeroblob(600) WHERE plant = 1 AND seq = 25",
        "UPDATE frames SET seq = 26 WHERE plant = 1 AND seq = 25",
        "UPDATE frames SET checksum = NULL WHERE plant = 1 AND seq = 25",
        "DELETE FROM frames WHERE plant = 1 AND seq IN (25, 30)",
        "DELETE FROM frames WHERE plant = 1 AND seq = 35",
    ],
)
@synchronous
async def test_a_bad_or_lost_block_costs_only_its_span(folder, harm):
    async with opened(folder) as store:
        truth = await everything(store)
        change(folder, harm)
        with pytest.raises(HistoryDamaged, match=r"'a'.* frames at seq \d\d is damaged.*after=39") as refusal:
            await store.frames("a", 0)
        assert refusal.value.resume == 40
        del truth["a", "frames", 20]
        assert await everything(store) == truth


@pytest.mark.parametrize(
    ("harm", "read"),
    [
        ("DELETE FROM frames WHERE plant = 1 AND seq = 85", "frames"),
        ("DELETE FROM events WHERE plant = 1 AND seq = 85", "events"),
        ("DELETE FROM events WHERE plant = 1 AND seq = 80 AND data = x'31'", "events"),
        ("DELETE FROM events WHERE plant = 1 AND seq = 80 AND data = x'30'", "events"),
    ],
)
@synchronous
async def test_a_row_that_is_lost_at_the_end_or_among_its_like_is_missed(folder, harm, read):
    change(folder, harm)
    async with opened(folder) as store:
        with pytest.raises(HistoryDamaged, match="at seq 8"):
            await getattr(store, read)("a", 80, 99)
        assert await store.end("a") == (2, 85, 600)


@synchronous
async def test_a_lost_restart_is_not_replayed_across_and_a_document_has_a_spare(folder):
    change(folder, "UPDATE checkpoints SET fresh = 0 WHERE plant = 1 AND seq = 40")
    change(folder, "UPDATE revisions SET document = x'00' WHERE number = 2")
    async with opened(folder) as store:
        assert (
            await store.restarts("a", 1, 99)
            == [await store.checkpoint("a", 45)]
            == [Checkpoint.lost(40, True)]
        )
        assert await store.revision("a", 2) == b"second"


@synchronous
async def test_retention_does_not_believe_a_damaged_time(folder):
    change(folder, "UPDATE checkpoints SET written = 1 WHERE plant = 1 AND seq = 20")
    async with opened(folder) as store:
        await store.expire(written_before=500.0, max_bytes=2**40)
        assert await store.first_seq("a") == 0
        await store.expire(written_before=2000.0, max_bytes=2**40)
    assert await verified(folder) == []


@pytest.mark.parametrize("name", ["tieline.db", "tokens.db", "service.db"])
@pytest.mark.parametrize("size", [None, 0, 1, 8192])
@synchronous
async def test_a_database_that_is_gone_or_cut_short_is_not_taken_for_a_new_one(folder, name, size):
    if size is None:
        (folder / name).unlink()
    else:
        os.truncate(folder / name, size)
    for _ in range(2):
        with pytest.raises(StartupError, match=f"{name} is damaged.*restore it from a backup"):
            SqliteStore(folder)
    assert name in (await verified(folder))[0]

    repair(Folder(folder), lambda line: None)
    async with opened(folder) as store:
        assert await store.tokens(), "the service would be open"


@synchronous
async def test_a_damaged_token_admits_nobody_and_does_not_open_the_service(folder):
    change(folder, "UPDATE tokens SET token = replace(token, '[\"a\"]', '[]')", "tokens.db")
    tokens = TokenFile(folder)
    assert [token.revoked for token in await tokens.tokens()] == [True]
    (folder / "tokens.db").unlink()
    with pytest.raises(Damaged, match="it is gone"):
        await tokens.tokens()


@synchronous
async def test_a_broken_page_is_no_full_disk_and_a_repair_keeps_the_other_rows(folder, tmp_path):
    with closing(sqlite3.connect(folder / "tieline.db")) as db:
        (block,) = db.execute("SELECT data FROM frames WHERE plant = 1 AND seq = 45").fetchone()
        (index,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = 'events_by_seq'").fetchone()
    async with opened(folder) as store:
        truth = await everything(store)
    data = bytearray((folder / "tieline.db").read_bytes())
    for page in (data.index(block) // 4096, index - 1):
        data[4096 * page : 4096 * (page + 1)] = bytes(4096)
    (folder / "tieline.db").write_bytes(data)

    entries = [Entry("a", events=[Event(90, b"new")]), Entry("b", blocks=[Block(50, b"")])]
    async with opened(folder) as store:
        failures = await store.append(entries)
        assert (
            list(failures) == ["a"]
            and "is damaged" in str(failures["a"])
            and "space" not in str(failures["a"])
        )
        with pytest.raises(StartupError, match="in use"):
            repair(Folder(folder), lambda line: None)
    with pytest.raises(Damaged, match=r"data.tieline\.db is damaged"):
        back_up(Folder(folder), Folder(tmp_path / "backup"))
    assert "it is gone" in (await verified(tmp_path / "backup"))[0]

    repair(Folder(folder), lambda line: None)
    async with opened(folder) as store:
        answers = await everything(store)
        on_that_page = {("a", "frames", seq) for seq in (20, 40, 60)}
        assert truth.keys() - answers.keys() == on_that_page
        assert all(truth[what] == answer for what, answer in answers.items())
        await append(store, entries[0])


def test_a_repair_that_would_lose_a_whole_table_is_refused(folder):
    data = (folder / "tieline.db").read_bytes().replace(b"CREATE TABLE frames", b"CREATE TABLD frames")
    (folder / "tieline.db").write_bytes(data)
    with pytest.raises(StartupError, match="its schema is damaged"):
        repair(Folder(folder), lambda line: None)
    assert (folder / "tieline.db").read_bytes() == data


def test_the_command_repairs_a_lost_token_file_and_then_finds_no_damage(folder):
    (folder / "tokens.db").unlink()
    result = run_tieline("verify", "--repair", "--data-dir", folder)
    assert result.returncode == 0 and result.stdout.count("it is gone") == 1, result.stdout


def test_first_starts_that_race_make_each_table_once(tmp_path):
    tokens = [issue(str(number), Grant("read"))[0] for number in range(6)]
    barrier = Barrier(len(tokens))

    def put(folder, token):
        barrier.wait()
        asyncio.run(TokenFile(folder).put_token(token))

    (tmp_path / "old").mkdir()
    with closing(sqlite3.connect(tmp_path / "old/tokens.db")) as db:
        db.executescript(
            "CREATE TABLE tokens (id TEXT PRIMARY KEY, token BLOB NOT NULL); PRAGMA user_version = 1"
        )
    for folder in (tmp_path / "new", tmp_path / "old"):
        with ThreadPoolExecutor(len(tokens)) as pool:
            list(pool.map(put, [folder] * len(tokens), tokens))
        assert set(asyncio.run(TokenFile(folder).tokens())) == set(tokens)
        assert sorted(os.listdir(folder)) == ["manifest.txt", "tokens.db"]
