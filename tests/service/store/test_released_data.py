"""Data folders written by each release, which every later one must open.

With a new format, add a folder with `python -m tests.service.store.test_released_data NAME`; old ones stay.
"""

import asyncio
import sqlite3
import sys
import zipfile
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

from tests.service.store.contract import append, checkpoint, synchronous
from tests.service.store.test_damage import change, opened, verified
from tests.support.samples import DT, LAGGED, T0, as_frames, assert_close, assert_records_match, unbroken_run
from tests.support.server import Server, wait_until
from tests.support.tokens import new_token
from tests.support.trends import assert_trend_is_whole, read_trend
from tieline_service.client import Client
from tieline_service.errors import StartupError
from tieline_service.store import sqlite
from tieline_service.store.base import Block, Entry, Event, spans
from tieline_service.store.copying import back_up
from tieline_service.store.folder import Folder

RELEASES = Path(__file__).with_name("releases")
# The plant is replaced at the first of these, and checkpointed shortly before the second.
REPLACED, STORED, MORE = 100, 8400, 100
SETTINGS = {"retention_hours": 1e9, "trend_days": 1e7, "silence_seconds": 3600}
# Samples after the first also have a plant that swings, and whose description is edited during its alarm.
SWINGING = LAGGED | {"alarms": {"floors": {"d1": 0.5}}}
EDITED, SWUNG = 1500, 1600


def frames(start, stop):
    k = np.arange(start, stop)
    return T0 + DT * k, ((k * k * 7919 % 1009 - 504) / 512)[:, np.newaxis]


def fill(server):
    with Client(server.url) as client:
        for document, span in ((LAGGED | {"R": 1}, (0, REPLACED)), (LAGGED, (REPLACED, STORED))):
            client.register("north", document)
            with client.feed("north") as feed:
                feed.send_rows(*frames(*span))


def swings(start, stop):
    t, Y = frames(start, stop)
    return t, Y + 30 * np.sin(2 * np.pi * 2.0 * (t - T0))[:, np.newaxis]


def raise_an_alarm(server):
    server.register("east", SWINGING)
    server.post("east", as_frames(*swings(0, EDITED)))
    (alarm,) = wait_until(lambda: server.http.get("/v1/alarms").json())
    path = f"/v1/plants/east/alarms/{alarm['id']}/acknowledge"
    server.http.post(path, json={"comment": "Seen"}).raise_for_status()
    server.register("east", SWINGING | {"description": "East"})
    server.post("east", as_frames(*swings(EDITED, SWUNG)))


def write_release(name):
    with TemporaryDirectory() as folder, Server(folder, **SETTINGS) as server:
        fill(server)
        for _ in range(2):  # So that roll-ups are in pages, in the ledger's list, and in its batch.
            server.stop()
            server.start()
            read_trend(server, "north", T0, T0 + 3600)
        raise_an_alarm(server)
        server.stop()
        token = new_token(server, "admin")  # The command would put the machine's name in the audit log.
        with zipfile.ZipFile(RELEASES / f"{name}.zip", "x", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("token.txt", token)
            for path in (*server.data_dir.glob("*.db"), server.data_dir / "manifest.txt"):
                archive.write(path, path.name)


def unpack(sample, folder):
    """Returns its token."""
    with zipfile.ZipFile(sample) as archive:
        archive.extractall(folder)
    return (folder / "token.txt").read_text()


def test_the_first_releases_folder_opens_and_carries_on(start_server, tmp_path):
    token = unpack(RELEASES / "0.1.0.zip", tmp_path / "old")
    assert_carries_on(start_server(data_dir=tmp_path / "old", **SETTINGS), token)


@pytest.mark.parametrize("sample", ["format-3", "format-3-with-pages"])
def test_a_folder_of_format_3_opens_and_carries_on(start_server, tmp_path, sample):
    async def look(folder):
        assert await verified(folder) == []
        async with opened(folder) as store:
            await assert_holds_roll_ups(store)

    token = unpack(RELEASES / f"{sample}.zip", tmp_path / "old")
    asyncio.run(look(tmp_path / "old"))
    server = start_server(data_dir=tmp_path / "old", **SETTINGS)
    assert_carries_on(server, token)
    assert_remembers_the_alarm(server)


@pytest.fixture
def first_release(tmp_path):
    """As its service left it: with a lock, and no manifest."""
    unpack(RELEASES / "0.1.0.zip", tmp_path / "old")
    (tmp_path / "old" / "lock").touch()
    return tmp_path / "old"


async def whole_log(store):
    return [
        (start, await store.frames("north", start.seq, stop), await store.events("north", start.seq, stop))
        async for start, stop in spans(store, "north")
    ]


@synchronous
async def test_old_history_gets_checksums_a_span_at_a_time_across_restarts(first_release, monkeypatch):
    def unsealed():
        with closing(sqlite3.connect(first_release / "tieline.db")) as db:
            count = "SELECT count(*) FROM {} WHERE checksum IS NULL".format
            return sum(db.execute(count(each)).fetchone()[0] for each in ("frames", "events", "checkpoints"))

    monkeypatch.setattr(sqlite, "_SEALING_SECONDS", 0)  # So each start seals one span.
    async with opened(first_release) as store:
        more = Entry(
            "north", [], [Block(STORED, bytes(16))], [checkpoint(STORED + 1, 2)], [Event(STORED, b"")]
        )
        await append(store, more)
        expected = await whole_log(store)
    assert sum(len(data) for _, data, _ in expected) == 16 * (STORED + 1)
    counts = [unsealed()]
    while counts[-1]:
        async with opened(first_release) as store:
            assert await whole_log(store) == expected
        assert await verified(first_release) == []
        counts.append(unsealed())
        assert counts[-1] < counts[-2]
    assert len(counts) > 2

    change(first_release, "UPDATE frames SET data = zeroblob(length(data)) WHERE seq = 0")
    assert "frames at seq 0 is damaged" in (await verified(first_release))[0]


@synchronous
async def test_an_old_folder_is_verified_and_backed_up_as_it_is(first_release, tmp_path):
    before = (first_release / "tieline.db").read_bytes()
    back_up(Folder(first_release), Folder(tmp_path / "copy"))
    assert await verified(first_release) == await verified(tmp_path / "copy") == []
    assert (first_release / "tieline.db").read_bytes() == before
    async with opened(first_release) as store, opened(tmp_path / "copy") as copy:
        assert (await whole_log(copy), await copy.tokens()) == (await whole_log(store), await store.tokens())


@pytest.mark.parametrize(
    ("name", "is_gone"), [("tieline.db", True), ("tieline.db", False), ("tokens.db", False)]
)
def test_an_old_folder_that_has_lost_a_database_is_not_taken_for_a_new_one(first_release, name, is_gone):
    (first_release / name).write_bytes(b"")
    if is_gone:
        (first_release / name).unlink()
    with pytest.raises(StartupError, match=f"{name} is damaged"):
        sqlite.SqliteStore(first_release)


def assert_carries_on(server, token):
    assert server.http.get("/v1/plants").status_code == 401
    with Client(server.url, token) as client:
        with client.feed("north") as feed:
            feed.send_rows(*frames(0, STORED + MORE))
        assert (feed.ignored, feed.seq, client.plant("north")["revision"]) == (STORED, STORED + MORE - 1, 2)
        codes = [event["code"] for event in client.history("north", "event")]
        states = [record["x"] for record in client.history("north", limit=10_000)]
        spectrum = client.spectrum("north")

    assert "plant_replaced" in codes and "restart" not in codes
    later = unbroken_run(LAGGED, *frames(REPLACED, STORED + MORE))
    assert_close(states[:REPLACED], unbroken_run(LAGGED | {"R": 1}, *frames(0, REPLACED)).live.x)
    assert_close(states[REPLACED:], later.live.x)
    assert_close(spectrum["d"], later.spectra[-1].d)
    server.http.headers["Authorization"] = f"Bearer {token}"
    wait_until(lambda: not read_trend(server, "north", T0, T0 + 3600)["pending"])
    assert_trend_is_whole(server, "north", start=T0, stop=T0 + 3600)


def assert_remembers_the_alarm(server):
    (alarm,) = server.http.get("/v1/alarms").json()
    assert (alarm["plant"], alarm["active"], alarm["acknowledged"]["comment"]) == ("east", True, "Seen")
    audit = {(each["action"], each["plant"]) for each in server.http.get("/v1/audit").json()}
    assert {("plant_registered", "east"), ("plant_changed", "east"), ("alarm_acknowledged", "east")} <= audit
    server.post("east", as_frames(*swings(0, SWUNG + MORE)))
    assert_records_match(server.history("east"), unbroken_run(SWINGING, *swings(0, SWUNG + MORE)).live)
    assert [each["id"] for each in server.status("east")["alarms"]] == [alarm["id"]]


async def assert_holds_roll_ups(log):
    """Before a service has run, which would make them again from the frames."""
    records = log.records("north")
    values = await records.get(await records.keys("trend/"))
    assert values and all(isinstance(value, bytes) for value in values.values())


if __name__ == "__main__":
    write_release(sys.argv[1])
