"""The SQLite schemas. A release adds migrations to these lists and never edits an old one."""

import sqlite3
from collections.abc import Sequence

from tieline_service.store.damage import checksum

LOG = "tieline.db"
TOKENS = "tokens.db"
SERVICE = "service.db"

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
    """
    -- Old rows of these three tables get their checksums later, a span at a time (see `LogWriter.seal`).
    ALTER TABLE frames ADD COLUMN previous INTEGER;
    ALTER TABLE frames ADD COLUMN checksum INTEGER;
    ALTER TABLE events ADD COLUMN previous INTEGER;
    ALTER TABLE events ADD COLUMN previous_count INTEGER;
    ALTER TABLE events ADD COLUMN checksum INTEGER;
    ALTER TABLE checkpoints ADD COLUMN previous INTEGER;
    ALTER TABLE checkpoints ADD COLUMN previous_fresh INTEGER;
    ALTER TABLE checkpoints ADD COLUMN data_checksum INTEGER;
    ALTER TABLE checkpoints ADD COLUMN checksum INTEGER;
    CREATE INDEX checkpoint_heads ON checkpoints (
        plant, seq, revision, fresh, lasting, written, previous, previous_fresh, data_checksum, checksum
    );
    -- A plant cannot run without its document, so each has a spare copy, under the negative of its number.
    INSERT INTO revisions SELECT plant, -number, document FROM revisions;
    ALTER TABLE revisions ADD COLUMN checksum INTEGER;
    UPDATE revisions SET checksum = checksum(CAST(document AS BLOB), plant, number);
    CREATE TABLE tips (plant INTEGER PRIMARY KEY, data BLOB NOT NULL, checksum INTEGER NOT NULL);
    """,
)

TOKEN_MIGRATIONS = (
    "CREATE TABLE tokens (id TEXT PRIMARY KEY, token BLOB NOT NULL);",
    """
    ALTER TABLE tokens ADD COLUMN checksum INTEGER;
    UPDATE tokens SET checksum = checksum(CAST(token AS BLOB), id);
    """,
)

MIGRATIONS: dict[str, Sequence[str]] = {LOG: LOG_MIGRATIONS, TOKENS: TOKEN_MIGRATIONS, SERVICE: (_RECORDS,)}


def version_of(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def migrate(db: sqlite3.Connection, migrations: Sequence[str]) -> None:
    """One transaction. The version is read under its lock, as another process may be doing the same."""
    db.create_function("checksum", -1, checksum)
    with db:
        db.execute("BEGIN IMMEDIATE")
        version = version_of(db)
        for number, script in enumerate(migrations[version:], start=version + 1):
            for statement in script.split(";"):  # `executescript` would commit, and give up the lock.
                db.execute(statement)
            db.execute(f"PRAGMA user_version = {number}")
