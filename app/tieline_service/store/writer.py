"""Changes the log in SQLite. Each method is part of a transaction, on the writing thread."""

import sqlite3
from collections.abc import Sequence
from itertools import chain

from tieline_service.errors import Damaged
from tieline_service.store import damage
from tieline_service.store.base import Checkpoint, Entry
from tieline_service.store.reader import LogReader
from tieline_service.store.rows import NONE, Row, Tip, found_tip, read_tips

_ROWS_PER_INSERT = 128
_PURGE_ROWS = 500


class LogWriter:
    """Keeps the plants' tips in memory. After a rollback they must be forgotten, and are then read again."""

    def __init__(self) -> None:
        self._tips: dict[str, Tip] | None = None

    def forget(self) -> None:
        self._tips = None

    def tips(self, db: sqlite3.Connection) -> dict[str, Tip]:
        if self._tips is None:
            self._tips = all_tips(db)
        return self._tips

    def mend_tips(self, db: sqlite3.Connection) -> None:
        """Stores the tips that had to be found from the rows."""
        stored = read_tips(db)
        db.executemany("DELETE FROM tips WHERE plant = ?", [(key,) for key, tip in stored.items() if not tip])
        _insert(db, "tips", [tip.row() for tip in self.tips(db).values() if not stored.get(tip.plant)])

    def append(self, db: sqlite3.Connection, entries: Sequence[Entry]) -> dict[str, int]:
        """Returns the keys of the plants that this has created."""
        tips = self.tips(db)
        created = {
            each.plant_id: self._create(db, each.plant_id) for each in entries if each.plant_id not in tips
        }
        pairs = [(tips[entry.plant_id], entry) for entry in entries]
        _insert(db, "frames", [tip.block_row(block) for tip, entry in pairs for block in entry.blocks])
        _insert(db, "events", [tip.event_row(event) for tip, entry in pairs for event in entry.events])
        for tip, entry in pairs:
            for revision in entry.revisions:
                _insert(db, "revisions", tip.revision_rows(revision))
            for checkpoint in entry.checkpoints:
                _add_checkpoint(db, tip, checkpoint)
        _insert(db, "tips", [tip.row() for tip, _ in pairs])
        return created

    def delete(self, db: sqlite3.Connection, plant_id: str) -> None:
        if tip := self.tips(db).pop(plant_id, None):
            db.execute("UPDATE plants SET id = NULL WHERE key = ? OR id = ?", (tip.plant, plant_id))
            db.execute("DELETE FROM tips WHERE plant = ?", (tip.plant,))

    def purge(self, db: sqlite3.Connection, key: int) -> None:
        """Removes one piece of a deleted plant."""
        for table in ("frames", "checkpoints", "events", "revisions", "records"):
            some = f"SELECT rowid FROM {table} WHERE plant = ? LIMIT {_PURGE_ROWS}"
            if db.execute(f"DELETE FROM {table} WHERE rowid IN ({some})", (key,)).rowcount:
                return
        db.execute("DELETE FROM plants WHERE key = ?", (key,))

    def cut(self, db: sqlite3.Connection, key: int, plant_id: str, seq: int, revision: int) -> None:
        """Makes history begin at the checkpoint with this seq and revision."""
        tip = self.tips(db).get(plant_id)
        if tip is None or tip.plant != key:  # It was deleted since the cut was chosen.
            return
        for table in ("frames", "checkpoints", "events"):
            db.execute(f"DELETE FROM {table} WHERE plant = ? AND seq < ?", (tip.plant, seq))
        db.execute("DELETE FROM revisions WHERE plant = ? AND abs(number) < ?", (tip.plant, revision))
        tip.first = seq
        _insert(db, "tips", [tip.row()])

    def seal(self, db: sqlite3.Connection, plant_id: str) -> bool:
        """Writes the newest span of format 1 again, with checksums and links. False if none is left."""
        tip = self.tips(db).get(plant_id)
        if tip is None or tip.is_sealed:
            return False
        reader = LogReader(db, tip)
        stop = tip.unsealed_before
        checkpoint = reader.checkpoint(stop - 1)
        start = checkpoint.seq if checkpoint else 0
        blocks = reader.blocks(start, stop)
        events = reader.events(start, stop, None)
        earlier = found_tip(db, tip.plant, tip.id, before=start)
        db.execute("DELETE FROM events WHERE plant = ? AND seq >= ? AND seq < ?", (tip.plant, start, stop))
        _insert(db, "events", [earlier.event_row(event) for event in events])
        _insert(db, "frames", [earlier.block_row(block) for block in blocks])
        _insert(db, "checkpoints", [earlier.checkpoint_row(checkpoint)] if checkpoint else [])
        tip.unsealed_before = start
        _insert(db, "tips", [tip.row()])
        return True

    def _create(self, db: sqlite3.Connection, plant_id: str) -> int:
        key = db.execute("REPLACE INTO plants (id) VALUES (?)", (plant_id,)).lastrowid
        assert key is not None
        self.tips(db)[plant_id] = Tip(key, plant_id)
        return key


def all_tips(db: sqlite3.Connection) -> dict[str, Tip]:
    """A plant is named by its tip and by the table of plants, so it outlives damage to either."""
    stored = read_tips(db)
    tips = {tip.id: tip for tip in stored.values() if tip}
    for key, plant_id in db.execute("SELECT key, CAST(id AS TEXT) FROM plants WHERE id NOT NULL").fetchall():
        if not stored.get(key) and plant_id not in tips:
            tip = tips[plant_id] = found_tip(db, key, plant_id)
            if key in stored or not tip.unsealed_before:
                note = "the note of where its log ends was damaged, and is made anew from the log"
                damage.report(Damaged(f"The plant {plant_id!r}: {note}. Check the disk."))
    return tips


def _add_checkpoint(db: sqlite3.Connection, tip: Tip, checkpoint: Checkpoint) -> None:
    if checkpoint.seq == tip.checkpoint:  # It takes the place of that one, and so its links.
        old = next(LogReader(db, tip).heads(tip.checkpoint, tip.checkpoint + 1), None)
        tip.checkpoint = old.previous if old and old.checksum else NONE
        tip.fresh = old.previous_fresh if old and old.checksum else NONE
    db.execute("DELETE FROM checkpoints WHERE plant = ? AND NOT lasting", (tip.plant,))
    _insert(db, "checkpoints", [tip.checkpoint_row(checkpoint)])


def _insert(db: sqlite3.Connection, table: str, rows: Sequence[Row]) -> None:
    """Many rows a statement, because each statement competes with the event loop for the interpreter."""
    for start in range(0, len(rows), _ROWS_PER_INSERT):
        some = rows[start : start + _ROWS_PER_INSERT]
        marks = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
        db.execute(f"REPLACE INTO {table} VALUES {marks}", list(chain.from_iterable(some)))
