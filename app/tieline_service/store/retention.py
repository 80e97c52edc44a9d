"""Trims the SQLite log in small steps, so that commits of live frames run in between."""

import sqlite3

_PURGE_ROWS = 500

# For each plant, the first place that its history could be cut.
_CUTS = """
    SELECT written, plant, seq FROM checkpoints WHERE rowid IN (
        SELECT (SELECT rowid FROM checkpoints
                WHERE plant = key AND lasting AND seq > (SELECT min(seq) FROM checkpoints WHERE plant = key)
                ORDER BY seq LIMIT 1)
        FROM plants
    ) ORDER BY written LIMIT 1
"""


def trim_once(db: sqlite3.Connection, written_before: float, max_bytes: int) -> bool:
    """Removes one piece of a deleted plant or of expired history; False if there is none."""
    for (key,) in db.execute("SELECT key FROM plants WHERE id IS NULL LIMIT 1").fetchall():
        _purge(db, key)
        return True
    for written, key, seq in db.execute(_CUTS).fetchall():
        if written < written_before or _used_bytes(db) > max_bytes:
            _cut(db, key, seq)
            return True
    return False


def _used_bytes(db: sqlite3.Connection) -> int:
    pages, free, size = (
        int(db.execute(f"PRAGMA {name}").fetchone()[0])
        for name in ("page_count", "freelist_count", "page_size")
    )
    return (pages - free) * size


def _cut(db: sqlite3.Connection, key: int, seq: int) -> None:
    for table in ("frames", "checkpoints", "events"):
        db.execute(f"DELETE FROM {table} WHERE plant = ? AND seq < ?", (key, seq))
    db.execute(
        "DELETE FROM revisions WHERE plant = ?1 "
        "AND number < (SELECT revision FROM checkpoints WHERE plant = ?1 AND seq = ?2)",
        (key, seq),
    )


def _purge(db: sqlite3.Connection, key: int) -> None:
    for table in ("frames", "checkpoints", "events", "revisions", "records"):
        some = f"SELECT rowid FROM {table} WHERE plant = ? LIMIT {_PURGE_ROWS}"
        if db.execute(f"DELETE FROM {table} WHERE rowid IN ({some})", (key,)).rowcount:
            return
    db.execute("DELETE FROM plants WHERE key = ?", (key,))
