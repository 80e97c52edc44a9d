"""Chooses what to remove from the SQLite log, a small step at a time, so that commits run in between."""

import sqlite3
from collections.abc import Collection
from typing import NamedTuple

from tieline_service.store.base import LAST_SEQ
from tieline_service.store.reader import LogReader
from tieline_service.store.rows import read_tips

_DELETED = "SELECT key FROM plants WHERE id IS NULL AND key NOT IN (SELECT plant FROM tips)"
# The plants, by the age of the first place at which their history could be cut.
_OLDEST = """
    SELECT plant FROM (
        SELECT plant, (
            SELECT written FROM checkpoints
            WHERE plant = tips.plant AND lasting
                AND seq > (SELECT min(seq) FROM checkpoints WHERE plant = tips.plant)
            ORDER BY seq LIMIT 1
        ) AS written FROM tips
    ) WHERE written < ? ORDER BY written
"""


class Step(NamedTuple):
    """A piece of a deleted plant, which has no id; or else the history before a checkpoint."""

    key: int
    plant_id: str | None = None
    seq: int = 0
    revision: int = 0


def next_step(
    db: sqlite3.Connection, written_before: float, max_bytes: int, spared: Collection[int]
) -> Step | None:
    for (key,) in db.execute(_DELETED).fetchall():
        if key not in spared:
            return Step(key)
    if used_bytes(db) > max_bytes:
        written_before = float("inf")
    for (key,) in db.execute(_OLDEST, (written_before,)):
        if key not in spared and (tip := read_tips(db, key).get(key)):
            # Only an intact head may say where to cut: a wrong seq or time would cost good history.
            head = next(LogReader(db, tip).heads(tip.first + 1, LAST_SEQ, "lasting"), None)
            if head and head.written < written_before:
                return Step(key, tip.id, head.seq, head.revision)
    return None


def used_bytes(db: sqlite3.Connection) -> int:
    pages, free, size = (
        int(db.execute(f"PRAGMA {name}").fetchone()[0])
        for name in ("page_count", "freelist_count", "page_size")
    )
    return (pages - free) * size


def record_bytes(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT total(length(data)) FROM records").fetchone()[0])
