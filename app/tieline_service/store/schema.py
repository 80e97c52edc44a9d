"""The SQLite schemas. A release adds migrations to these lists and never edits an old one."""

import sqlite3
from collections.abc import Sequence
from pathlib import Path

from tieline_service.errors import StartupError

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
)

TOKEN_MIGRATIONS = ("CREATE TABLE tokens (id TEXT PRIMARY KEY, token BLOB NOT NULL);",)


def connect(path: Path, migrations: Sequence[str]) -> sqlite3.Connection:
    """Opens the database and brings it to the latest schema, one transaction a step."""
    try:
        connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        for number, script in enumerate(migrations[version:], start=version + 1):
            connection.executescript(f"BEGIN IMMEDIATE; {script} PRAGMA user_version = {number}; COMMIT;")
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
