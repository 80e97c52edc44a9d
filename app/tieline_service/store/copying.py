"""Copies of a data folder's databases: a backup of all, and a repair, which keeps the rows that are whole."""

import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from tieline_service.errors import Damaged, StartupError
from tieline_service.store.base import LAST_SEQ
from tieline_service.store.database import Snapshot
from tieline_service.store.folder import Folder, connect, is_damage
from tieline_service.store.rows import Row, is_intact
from tieline_service.store.schema import LOG, MIGRATIONS, migrate, version_of

_TABLES = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'"
# A log whose plant has lost its row gets another, or a new plant could be given its key.
_NAME_ORPHANS = "INSERT OR IGNORE INTO plants SELECT DISTINCT plant, 'recovered-' || plant FROM checkpoints"


def back_up(source: Folder, target: Folder) -> None:
    """A service may be running. The copy is a data folder, and shows as damaged until it is complete."""
    # The log goes last, so that no record of the service speaks of frames that the copy lacks.
    names = sorted(source.names(), key=lambda name: name == LOG)
    if target.path.exists() and (not target.path.is_dir() or any(target.path.iterdir())):
        raise StartupError(f"{target.path} is in use. Give a new or empty folder for each backup.")
    target.path.mkdir(mode=0o700, parents=True, exist_ok=True)
    for name in names:
        target.expect(name)
    for name in names:
        with closing(Snapshot(source, name)) as snapshot, target.draft(name) as draft:
            try:
                snapshot.db.execute("VACUUM INTO ?", (str(draft.absolute()),))
            except sqlite3.Error as error:
                with (source if is_damage(error) else target).failures(name):
                    raise


def repair(folder: Folder, say: Callable[[str], None]) -> None:
    """Builds each database anew from its intact rows. The old files are kept in a subfolder."""
    names = folder.names()
    aside = folder.path / time.strftime("damaged-%Y%m%dT%H%M%SZ", time.gmtime())
    with closing(folder.lock()):
        for name in names:
            folder.expect(name)
            with folder.failures(name), folder.draft(name) as draft:
                rows = _rebuild(folder, name, draft)
                aside.mkdir(exist_ok=True)
                for path in list(folder.path.glob(f"{name}*")):
                    path.rename(aside / path.name)
            say(f"{name} is built anew, with {rows} rows.")
    say(f"The files as they were are in {aside}. Delete that folder when you no longer need it.")


def _rebuild(folder: Folder, name: str, draft: Path) -> int:
    with closing(connect(draft, "rwc")) as new:
        try:
            folder.has(name)
        except Damaged:  # It is gone or empty.
            migrate(new, MIGRATIONS[name])
            return 0
        with _opened_like(new, folder.path / name) as old, new:
            new.execute("BEGIN")
            rows = sum(_copy_table(old, new, table) for (table,) in new.execute(_TABLES).fetchall())
            if name == LOG:
                new.execute(_NAME_ORPHANS)
            return rows


@contextmanager
def _opened_like(new: sqlite3.Connection, path: Path) -> Iterator[sqlite3.Connection]:
    """Opens the old database, and gives the new one its schema. Raises if that would lose a whole table."""
    is_alike = False
    with ExitStack() as opened:
        with _passing_over_damage():
            old = opened.enter_context(closing(connect(path, "ro", lenient=True)))
            migrate(new, MIGRATIONS[path.name][: _schema_of(old, path.name)])
            is_alike = all(
                _width(old, table) == _width(new, table) for (table,) in new.execute(_TABLES).fetchall()
            )
        if not is_alike:
            raise StartupError(
                f"{path} cannot be repaired, as its schema is damaged. Restore it from a backup. "
                "To go on without all that it held, move it away and repair again."
            )
        yield old


def _width(db: sqlite3.Connection, table: str) -> int:
    return len(db.execute(f"SELECT * FROM {table} LIMIT 0").description)


def _schema_of(old: sqlite3.Connection, name: str) -> int:
    latest = len(MIGRATIONS[name])
    if (version := version_of(old)) > latest:
        raise StartupError(
            f"{name} has schema version {version}, which this release cannot repair. Upgrade it."
        )
    return version if version > 0 else latest


def _copy_table(old: sqlite3.Connection, new: sqlite3.Connection, table: str) -> int:
    """Rows keep their rowid, and with it their order, however often and in whatever order they are found."""
    columns = [column[1] for column in new.execute(f"PRAGMA table_info({table})")]
    rows = (
        row
        for row in _readable_rows(old, table)
        if is_intact(table, dict(zip(columns, row[1:], strict=True)))
    )
    insert = f"INSERT OR IGNORE INTO {table} (rowid, {', '.join(columns)}) VALUES (?{', ?' * len(columns)})"
    return new.executemany(insert, rows).rowcount


def _readable_rows(db: sqlite3.Connection, table: str) -> Iterator[Row]:
    """Leaps over a broken page in steps that double, and then reads back over what it has leapt."""
    select = f"SELECT rowid, * FROM {table} WHERE rowid"
    start = 0
    step = 1
    while start < LAST_SEQ:
        if step > 1:
            with _passing_over_damage():
                yield from db.execute(f"{select} < ? ORDER BY rowid DESC", (start,))
        reached = start
        with _passing_over_damage():
            # A cursor reads ahead, so the row just before a broken one must be asked for alone.
            yield from db.execute(f"{select} >= ? ORDER BY rowid LIMIT 1", (start,))
            for row in db.execute(f"{select} >= ? ORDER BY rowid", (start,)):
                yield row
                reached = max(reached, row[0])
            return
        step = 1 if reached > start else 2 * step
        start = reached + step


@contextmanager
def _passing_over_damage() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        if not is_damage(error):
            raise
