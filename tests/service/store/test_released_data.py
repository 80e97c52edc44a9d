"""Data folders written by each release, which every later one must open.

At a release, add its folder with `python -m tests.service.store.test_released_data`; old ones stay.
"""

import sqlite3
import zipfile
from contextlib import closing
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

from tests.service.store.contract import append, checkpoint, synchronous
from tests.service.store.test_damage import change, opened, verified
from tests.support.samples import DT, LAGGED, T0, assert_close, unbroken_run
from tests.support.server import Server, run_tieline
from tieline_service.client import Client
from tieline_service.errors import StartupError
from tieline_service.store import sqlite
from tieline_service.store.base import Block, Entry, Event, spans
from tieline_service.store.copying import back_up
from tieline_service.store.folder import Folder

RELEASES = Path(__file__).with_name("releases")
# The plant is replaced at the first of these, and checkpointed shortly before the second.
REPLACED, STORED, MORE = 100, 8400, 100


def frames(start, stop):
    k = np.arange(start, stop)
    return T0 + DT * k, ((k * k * 7919 % 1009 - 504) / 512)[:, np.newaxis]


def fill(server):
    with Client(server.url) as client:
        for document, span in ((LAGGED | {"R": 1}, (0, REPLACED)), (LAGGED, (REPLACED, STORED))):
            client.register("north", document)
            with client.feed("north") as feed:
                feed.send_rows(*frames(*span))


def write_release():
    with TemporaryDirectory() as folder, Server(folder) as server:
        fill(server)
        server.stop()
        token = run_tieline("token", "create", "--role", "admin", "--data-dir", server.data_dir).stdout
        RELEASES.mkdir(exist_ok=True)
        with zipfile.ZipFile(RELEASES / f"{version('tieline')}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("token.txt", token.strip())
            for name in ("tieline.db", "tokens.db"):
                archive.write(server.data_dir / name, name)


@pytest.mark.parametrize("release", ["0.1.0"])
def test_a_released_data_folder_opens_and_carries_on(start_server, tmp_path, release):
    with zipfile.ZipFile(RELEASES / f"{release}.zip") as archive:
        archive.extractall(tmp_path / "old")
    server = start_server(data_dir=tmp_path / "old", retention_hours=1e9)
    assert_carries_on(server, (tmp_path / "old" / "token.txt").read_text())


@pytest.fixture
def first_release(tmp_path):
    """As its service left it: with a lock, and no manifest."""
    with zipfile.ZipFile(RELEASES / "0.1.0.zip") as archive:
        archive.extractall(tmp_path / "old")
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


if __name__ == "__main__":
    write_release()
