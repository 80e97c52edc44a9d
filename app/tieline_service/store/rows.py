"""The rows of a plant's log in SQLite, and the links by which a lost one is noticed.

Every row ends with a checksum of its other columns. A block, an event and a checkpoint also name the seq of
the one before them, and the plant's tip names the last of each, so that every row is named by another.
"""

import sqlite3
from typing import Any, NamedTuple

import msgspec

from tieline_service.store.base import LAST_SEQ, Block, Checkpoint, Event, Revision
from tieline_service.store.damage import block_checksum, checksum

Row = tuple[Any, ...]

NONE = -1


class Head(NamedTuple):
    """A checkpoint's columns but its data. They have their own checksum, so they outlive damage to that."""

    plant: int
    seq: int
    revision: int
    fresh: int
    lasting: int
    written: float
    previous: int
    previous_fresh: int
    data_checksum: int | None
    checksum: int | None

    @property
    def is_intact(self) -> bool:
        return self.checksum == checksum(b"", *self[:-1])


HEAD = ", ".join(Head._fields)


class Tip(msgspec.Struct, array_like=True):
    """Where a plant's log begins and ends, as MessagePack. Making a row moves the tip past it.

    `checkpoint` is the last lasting one. `event_count` counts the last events that share their seq.
    Rows below `unsealed_before` may be of format 1, which had neither checksums nor links.
    """

    plant: int
    id: str
    first: int = NONE
    revision: int = 0
    block: int = NONE
    block_size: int = 0
    event: int = NONE
    event_count: int = 0
    checkpoint: int = NONE
    fresh: int = NONE
    unsealed_before: int = 0

    @property
    def is_sealed(self) -> bool:
        return self.unsealed_before <= max(self.first, 0)

    def row(self) -> Row:
        data = msgspec.msgpack.encode(self)
        return self.plant, data, checksum(data, self.plant)

    def revision_rows(self, revision: Revision) -> list[Row]:
        number, document = revision
        self.revision = number
        return [
            (self.plant, each, document, checksum(document, self.plant, each)) for each in (number, -number)
        ]

    def block_row(self, block: Block) -> Row:
        seq, data = block
        previous = self.block if self.block < seq else NONE
        self.block = seq
        self.block_size = len(data)
        return self.plant, seq, data, previous, block_checksum(data, self.plant, seq, previous)

    def event_row(self, event: Event) -> Row:
        seq, data = event
        link = self.event, self.event_count
        self.event_count = self.event_count + 1 if seq == self.event else 1
        self.event = seq
        return self.plant, seq, data, *link, checksum(data, self.plant, seq, *link)

    def checkpoint_row(self, checkpoint: Checkpoint) -> Row:
        seq, revision, fresh, lasting, written, data = checkpoint
        place = self.plant, seq, revision, int(fresh), int(lasting), float(written)
        seal = self.checkpoint, self.fresh, checksum(data)
        if self.first == NONE:
            self.first = seq
        if lasting:
            self.checkpoint = seq
        if fresh:
            self.fresh = seq
        return *place, data, *seal, checksum(b"", *place, *seal)


def read_tips(db: sqlite3.Connection, plant: int | None = None) -> dict[int, Tip | None]:
    """Those of one plant or of all, by its key. One that is damaged is None."""
    query = "SELECT plant, CAST(data AS BLOB), checksum FROM tips"
    rows = db.execute(query) if plant is None else db.execute(f"{query} WHERE plant = ?", (plant,))
    return {
        key: msgspec.msgpack.decode(data, type=Tip) if stored == checksum(data or b"", key) else None
        for key, data, stored in rows
    }


def found_tip(db: sqlite3.Connection, plant: int, plant_id: str, before: int = LAST_SEQ) -> Tip:
    """The tip as the rows below a seq show it, for a plant of format 1 or one whose own tip is damaged."""

    def one(query: str) -> int:
        row = db.execute(query, {"plant": plant, "before": before}).fetchone()
        return row[0] if row and isinstance(row[0], int) else NONE

    last = "WHERE plant = :plant AND seq < :before {} ORDER BY seq DESC LIMIT 1".format
    oldest = "FROM checkpoints WHERE plant = :plant ORDER BY seq LIMIT 1"
    tip = Tip(
        plant,
        plant_id,
        first=one(f"SELECT seq {oldest}"),
        revision=one("SELECT max(number) FROM revisions WHERE plant = :plant"),
        block=one(f"SELECT seq FROM frames {last('')}"),
        block_size=one(f"SELECT length(data) FROM frames {last('')}"),
        event=one(f"SELECT seq FROM events {last('')}"),
        event_count=1,
        checkpoint=one(f"SELECT seq FROM checkpoints {last('AND lasting')}"),
        fresh=one(f"SELECT seq FROM checkpoints {last('AND fresh')}"),
    )
    # Rows are sealed from the newest back, so the oldest checkpoint is the last to get its checksum.
    if one(f"SELECT checksum IS NULL {oldest}") == 1:
        tip.unsealed_before = 1 + max(tip.block, tip.event, one(f"SELECT seq FROM checkpoints {last('')}"))
    return tip


def is_intact(table: str, row: dict[str, Any]) -> bool:
    """Whether a row of any table, by column, matches its checksum. One that has none is believed."""
    if row.get("checksum") is None:
        return True
    if table == "checkpoints":
        return Head(*map(row.get, Head._fields)).is_intact  # type: ignore[arg-type]
    values = [value for column, value in row.items() if column != "checksum"]
    data = b"".join(value for value in values if isinstance(value, bytes))
    return bool(row["checksum"] == checksum(data, *(each for each in values if not isinstance(each, bytes))))
