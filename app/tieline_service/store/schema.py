"""The SQLite schemas. A release adds migrations to these lists and never edits an old one."""

import sqlite3
from collections.abc import Sequence
from pathlib import Path

from tieline_service.errors import StartupError

_RECORDS = """
    CREATE TABLE records (
        plant INTEGER NOT NULL, key TEXT NOT NULL, checksum INTEGER NOT NULL, data BLOB NOT NULL,
        UNIQUE (plant, key)
    );
"""

LOG_MIGRATIONS = (
    """
    -- A deleted plant loses its id at once, and its rows a few at a time.
    CREATE TABLE plants (key INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT UNIQUE);
    CREATE TABLE revisions (
        plant INTEGER NOT NULL, number INTEGER NOT NULL, document BLOB NOT NULL,
        UNIQUE (plant, number)
    );
    CREATE TABLE frames (
        plant INTEGER NOT NULL, seq INTEGER NOT NULL, data BLOB NOT NULL,
        UNIQUE (plant, seq)
    );
    CREATE TABLE checkpoints (
        plant INTEGER NOT NULL, seq INTEGER NOT NULL, revision INTEGER NOT NULL, fresh INTEGER NOT NULL,
        lasting INTEGER NOT NULL, written REAL NOT NULL, data BLOB NOT NULL,
        UNIQUE (plant, seq)
    );
    CREATE INDEX passing_checkpoints ON checkpoints (plant) WHERE NOT lasting;
    CREATE TABLE events (plant INTEGER NOT NULL, seq INTEGER NOT NULL, data BLOB NOT NULL);
    CREATE INDEX events_by_seq ON events (plant, seq);
    """,
    _RECORDS,
)

SERVICE_MIGRATIONS = (_RECORDS,)

TOKEN_MIGRATIONS = ("CREATE TABLE tokens (id TEXT PRIMARY KEY, token BLOB NOT NULL);",)


def connect(path: Path, migrations: Sequence[str]) -> sqlite3.Connection:
    """Opens the database and brings it to the latest schema."""
    try:
        connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version < len(migrations):
            _migrate(connection, migrations)
    except sqlite3.Error as error:
        raise StartupError(
            f"{path} cannot be opened: {error}. Check its permissions and disk, or restore it from a backup."
        ) from None
    if version > len(migrations):
        connection.close()
        raise StartupError(
            f"{path} has schema version {version}, and this release reads up to {len(migrations)}. "
            "Upgrade Tieline, or use another --data-dir."
        )
    return connection


def _migrate(db: sqlite3.Connection, migrations: Sequence[str]) -> None:
    """The version is read under the write lock, as another process may be doing the same."""
    with db:
        db.execute("BEGIN IMMEDIATE")
        (version,) = db.execute("PRAGMA user_version").fetchone()
        for number, script in enumerate(migrations[version:], start=version + 1):
            for statement in script.split(";"):  # `executescript` would commit, and give up the lock.
                db.execute(statement)
            db.execute(f"PRAGMA user_version = {number}")
