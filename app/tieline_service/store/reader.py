"""Reads one plant's log from SQLite, and believes no row that fails its checksum or its link."""

import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import orjson

from tieline_service.errors import HistoryDamaged
from tieline_service.store import damage
from tieline_service.store.base import LAST_SEQ, Block, Checkpoint, Event, LogEnd
from tieline_service.store.damage import block_checksum, checksum
from tieline_service.store.folder import is_damage
from tieline_service.store.rows import HEAD, NONE, Head, Row, Tip

# Joined inside SQLite: fetching each row would wait for the interpreter lock thousands of times.
_BLOCKS = f"""
    SELECT group_concat(printf('%d,%d,%d,%d', seq, ifnull(previous, {NONE}), ifnull(checksum, {NONE}), size)),
           group_concat(hex(data), '')
    FROM (SELECT *, length(CAST(data AS BLOB)) AS size FROM frames
          WHERE plant = ? AND seq >= ? AND seq < ? ORDER BY seq)
"""
_BLOCK_ROWS = """
    SELECT seq, CAST(data AS BLOB), previous, checksum FROM frames
    WHERE plant = ? AND seq >= ? AND seq < ? ORDER BY seq LIMIT ?
"""
_EVENTS = """
    SELECT seq, CAST(data AS BLOB), previous, previous_count, checksum FROM events
    WHERE plant = ? AND seq >= ? AND seq < ? ORDER BY seq, rowid LIMIT ?
"""
_FOLLOWING_ROWS = 2


class LogReader:
    """For the length of one transaction. The methods are those of `Log`."""

    def __init__(self, db: sqlite3.Connection, tip: Tip) -> None:
        self._db = db
        self._tip = tip

    def first_seq(self) -> int:
        return max(self._tip.first, 0)

    def end(self) -> LogEnd:
        tip = self._tip
        if tip.block < tip.checkpoint:
            return LogEnd(tip.revision, tip.checkpoint, 0)
        return LogEnd(tip.revision, tip.block, tip.block_size)

    def revision(self, number: int) -> bytes | None:
        """Both copies are read, so that damage to the spare one is noticed too."""
        copies = [self._document(number, "document"), self._document(-number, "spare document")]
        for copy in copies:
            if isinstance(copy, bytes):
                return copy
        with self._reading("checkpoint", None):
            oldest = next((head.revision for head in self.heads(NONE, LAST_SEQ)), self._tip.revision)
        if any(copies) or 0 < oldest <= number <= self._tip.revision:
            raise self._damaged(f"document of revision {number}", None)
        return None

    def checkpoint(self, seq: int) -> Checkpoint | None:
        with self._reading("checkpoint", None):
            head = next(self.heads(self._tip.first, seq + 1, order="DESC"), None)
            links = self._links_after(seq)
            after = head.seq if head else self.first_seq() - 1
            if lost := [link for link in links if after < link <= seq]:
                return self._lost(max(lost), fresh=max(lost) == links[1])
        if head is None:
            return self._lost(self._tip.first, fresh=True) if 0 <= self._tip.first <= seq else None
        return self._with_data(head)

    def restarts(self, start: int, stop: int) -> list[Checkpoint]:
        start = max(start, self.first_seq())
        with self._reading("checkpoint", None):
            heads = list(self.heads(start, stop, "fresh"))
            links = {head.previous_fresh for head in heads} | {self._links_after(stop - 1)[1]}
        found = {head.seq: self._with_data(head) for head in heads}
        for seq in links - found.keys() - {None}:
            if start <= seq < stop:
                found[seq] = self._lost(seq, fresh=True)
        return sorted(found.values())

    def frames(self, start: int, stop: int) -> bytes:
        return self._blocks(start, stop)[0]

    def blocks(self, start: int, stop: int) -> list[Block]:
        data, numbers = self._blocks(start, stop)
        blocks = []
        offset = 0
        for seq, size in zip(numbers[::4], numbers[3::4], strict=True):
            blocks.append(Block(seq, data[offset : offset + size]))
            offset += size
        return blocks

    def events(self, start: int, stop: int, limit: int | None) -> list[Event]:
        with self._reading("event", start):
            rows = self._rows(_EVENTS, start, stop, -1 if limit is None else limit)
            last = self._last_link(_EVENTS, stop, (self._tip.event, self._tip.event_count))
        for seq, data, previous, count, stored in rows:
            is_intact = stored == checksum(data or b"", self._tip.plant, seq, previous, count)
            if not (is_intact or self._is_unsealed(seq, stored)) or not start <= seq < stop:
                raise self._damaged("event", seq if isinstance(seq, int) and start <= seq < stop else start)
        links = [(previous, count) for seq, _, previous, count, stored in rows if stored and previous <= seq]
        if last and len(rows) != limit and start < stop:
            links.append(last)
        counts = Counter(row[0] for row in rows)
        for seq, count in links:
            if seq >= max(start, self.first_seq()) and counts[seq] < count:
                raise self._damaged("event", seq)
        return [Event(*row[:2]) for row in rows]

    def heads(self, start: int, stop: int, having: str = "1", order: str = "ASC") -> Iterator[Head]:
        """The checkpoints with start <= seq < stop. A damaged head is left out, and so counts as lost."""
        query = f"SELECT {HEAD} FROM checkpoints WHERE plant = ? AND seq >= ? AND seq < ? AND {having}"
        rows = self._db.execute(
            f"{query} ORDER BY seq {order}", (self._tip.plant, start, min(stop, LAST_SEQ))
        )
        for head in map(Head._make, rows):
            if not (head.is_intact or self._is_unsealed(head.seq, head.checksum)):
                damage.report(HistoryDamaged(self._tip.id, "checkpoint", head.seq))
            elif head.plant == self._tip.plant and start <= head.seq < stop:
                yield head

    def _document(self, number: int, name: str) -> bytes | HistoryDamaged | None:
        query = "SELECT CAST(document AS BLOB), checksum FROM revisions WHERE plant = ? AND number = ?"
        what = f"{name} of revision {abs(number)}"
        try:
            with self._reading(what, None):
                rows = self._rows(query, number)
        except HistoryDamaged as error:
            return error
        for document, stored in rows:
            is_intact = stored == checksum(document or b"", self._tip.plant, number)
            return bytes(document) if is_intact else self._damaged(what, None)
        return None

    def _blocks(self, start: int, stop: int) -> tuple[bytes, list[int]]:
        """The blocks' data, and four numbers for each: its seq, link, checksum and size."""
        with self._reading("block of frames", start):
            ((listed, digits),) = self._rows(_BLOCKS, start, stop)
            (link,) = self._last_link(_BLOCK_ROWS, stop, (self._tip.block,)) or (NONE,)
        data = bytes.fromhex(digits or "")
        numbers: list[int] = orjson.loads(f"[{listed or ''}]")
        view = memoryview(data)
        plant = self._tip.plant
        floor = max(start, self.first_seq())
        last = NONE
        offset = 0
        for seq, previous, stored, size in zip(*[iter(numbers)] * 4, strict=True):
            is_in_order = start <= seq < stop and seq > last
            is_intact = stored == block_checksum(view[offset : offset + size], plant, seq, previous)
            if not (is_in_order and (is_intact or self._is_unsealed(seq, stored))):
                raise self._damaged("block of frames", seq if is_in_order else max(start, last))
            if previous >= floor and previous != last:
                raise self._damaged("block of frames", previous)
            last = seq
            offset += size
        if link >= floor and link != last and start < stop:
            raise self._damaged("block of frames", link)
        return data, numbers

    def _last_link(self, query: str, stop: int, of_tip: Row) -> Row | None:
        """The link to the last row below `stop`, as the next intact row or else the tip has it.

        A damaged row in between may be of either side, so then only a link to below `stop` says anything.
        """
        rows = self._rows(query, stop, LAST_SEQ, _FOLLOWING_ROWS)
        for skipped, (seq, data, *link, stored) in enumerate(rows):
            if stored == checksum(data or b"", self._tip.plant, seq, *link):
                return tuple(link) if link[0] < (stop if skipped else seq) else None
        return of_tip if not rows or of_tip[0] < stop else None

    def _links_after(self, seq: int) -> tuple[int, int]:
        """The last lasting and fresh checkpoints, as the one after the seq or else the tip has them."""
        for head in self.heads(min(seq + 1, LAST_SEQ), LAST_SEQ):
            return (NONE, NONE) if head.checksum is None else (head.previous, head.previous_fresh)
        return self._tip.checkpoint, self._tip.fresh

    def _with_data(self, head: Head) -> Checkpoint:
        data = b""
        with suppress(HistoryDamaged), self._reading("checkpoint", head.seq):
            rows = self._rows(
                "SELECT CAST(data AS BLOB) FROM checkpoints WHERE plant = ? AND seq = ?", head.seq
            )
            if not rows or head.data_checksum not in (None, checksum(rows[0][0] or b"")):
                raise self._damaged("checkpoint", head.seq)
            data = rows[0][0]
        return Checkpoint(head.seq, head.revision, bool(head.fresh), bool(head.lasting), head.written, data)

    def _lost(self, seq: int, fresh: bool) -> Checkpoint:
        self._damaged("checkpoint", seq)
        return Checkpoint.lost(seq, fresh)

    def _is_unsealed(self, seq: object, stored: int | None) -> bool:
        return stored in (None, NONE) and isinstance(seq, int) and seq < self._tip.unsealed_before

    def _rows(self, query: str, *values: object) -> list[Row]:
        return self._db.execute(query, (self._tip.plant, *values)).fetchall()

    @contextmanager
    def _reading(self, what: str, seq: int | None) -> Iterator[None]:
        """Gives a place to damage in SQLite's own pages."""
        try:
            yield
        except sqlite3.Error as error:
            if not is_damage(error):
                raise
            raise self._damaged(what, seq) from error

    def _damaged(self, what: str, seq: int | None) -> HistoryDamaged:
        resume = None
        if seq is not None:
            with suppress(sqlite3.Error):
                resume = next((head.seq for head in self.heads(seq + 1, LAST_SEQ, "lasting")), None)
        return damage.report(HistoryDamaged(self._tip.id, what, seq, resume))
