import fcntl
import sqlite3
from contextlib import aclosing, closing
from types import SimpleNamespace

import pytest

from tests.service.store.contract import StoreContract, append, checkpoint, creation, fill, synchronous
from tieline_service.errors import StartupError
from tieline_service.store import folder, schema
from tieline_service.store.base import Block, Entry
from tieline_service.store.sqlite import SqliteStore


@pytest.fixture
def open_store(tmp_path):
    def open_it():
        store = SqliteStore(tmp_path)
        store.aclose = store.close
        return aclosing(store)

    return open_it


def query(data_dir, sql):
    with closing(sqlite3.connect(data_dir / "tieline.db")) as db:
        return db.execute(sql).fetchall()


class TestSqlite(StoreContract):
    pass


@synchronous
async def test_a_failed_group_stores_nothing_and_can_be_tried_again(open_store, tmp_path):
    async with open_store() as store:
        refusing = "CREATE TRIGGER refusing BEFORE INSERT ON frames BEGIN SELECT RAISE(ABORT, 'no'); END"
        query(tmp_path, refusing)
        failures = await store.append([creation("a"), Entry("b", blocks=[Block(0, b"x")])])
        assert set(failures) == {"a", "b"}
        assert await store.plant_ids() == []
        await append(store, creation("a"))
        assert await store.revision("a", 1) == b"first"


@synchronous
async def test_space_is_given_back_by_deleted_plants_and_passing_checkpoints(open_store, tmp_path):
    async with open_store() as store:
        await fill(store, "gone")
        await store.delete("gone")
        await append(store, creation("a"))
        for seq in (1, 2, 3):
            await append(store, Entry("a", checkpoints=[checkpoint(seq, lasting=False)]))
        await store.expire(written_before=0.0, max_bytes=2**40)
    assert query(tmp_path, "SELECT seq FROM checkpoints ORDER BY seq") == [(0,), (3,)]
    assert query(tmp_path, "SELECT * FROM frames") == query(tmp_path, "SELECT * FROM events") == []
    assert query(tmp_path, "SELECT id FROM plants") == [("a",)]


@synchronous
async def test_migrations_run_once_and_a_later_schema_is_refused(open_store, tmp_path):
    async with open_store() as store:
        await fill(store, "a")
    later = (*schema.LOG_MIGRATIONS, "ALTER TABLE plants ADD COLUMN note TEXT DEFAULT 'new';")
    for _ in range(2):
        with closing(sqlite3.connect(tmp_path / "tieline.db", isolation_level=None)) as db:
            schema.migrate(db, later)
    assert query(tmp_path, "SELECT id, note FROM plants") == [("a", "new")]
    with pytest.raises(StartupError, match="Upgrade Tieline"):
        SqliteStore(tmp_path)


def test_a_migration_that_is_interrupted_leaves_the_old_schema(tmp_path):
    with closing(sqlite3.connect(tmp_path / "tieline.db", isolation_level=None)) as db:
        schema.migrate(db, schema.LOG_MIGRATIONS[:1])
        with pytest.raises(sqlite3.OperationalError):
            schema.migrate(db, (*schema.LOG_MIGRATIONS, "interrupted"))
        assert schema.version_of(db) == 1
        schema.migrate(db, schema.LOG_MIGRATIONS)
        assert schema.version_of(db) == 3


def test_on_macos_a_new_database_is_flushed_from_the_drives_cache(tmp_path, monkeypatch):
    requests = []
    monkeypatch.setattr(folder, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, request: requests.append(request))
    folder.Folder(tmp_path).ensure("tokens.db")
    assert requests == [51] * 3  # The file, its folder and the manifest.


def test_a_file_that_is_no_database_is_refused_and_left_alone(tmp_path):
    (tmp_path / "tieline.db").write_text("notes " * 100)
    with pytest.raises(StartupError, match="restore it from a backup"):
        SqliteStore(tmp_path)
    assert (tmp_path / "tieline.db").read_text() == "notes " * 100


@pytest.mark.parametrize(("fsync", "level"), [(False, 1), (True, 2)])
@synchronous
async def test_fsync_chooses_the_synchronous_level_and_macos_flushes_its_drive(tmp_path, fsync, level):
    store = SqliteStore(tmp_path, fsync)
    settings = "SELECT * FROM pragma_synchronous, pragma_fullfsync"
    assert await store._log.write(lambda db: db.execute(settings).fetchone()) == (level, 1)
    await store.close()
