"""Encodes the tracker's output as the messages of a stream, by the table of topics."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import orjson

from tieline import Flag
from tieline.records import FLAGS, TIME, Columns, Records, Result, Update
from tieline_service.topics import DEFAULT_TOPICS, SERIES, Record, Series, Vector
from tieline_service.wire import binary
from tieline_service.wire.binary import Rows
from tieline_service.wire.frames import Message

# Many WebSocket clients refuse a message over 1 MiB unless told otherwise.
_MESSAGE_BYTES = 900_000
# The most that a number takes as JSON, and the rest of a record.
_NUMBER_BYTES = 25
_RECORD_BYTES = 200
_flag_names = Flag.names


class View(NamedTuple):
    """What a subscriber asked for. Subscribers with equal views share one encoding."""

    topics: frozenset[str] = frozenset(DEFAULT_TOPICS)
    every: int = 1
    std: bool = False
    binary: bool = False
    signals: bool = False

    def vectors(self, series: Series) -> list[Vector]:
        return [each for each in series.vectors if all(getattr(self, option) for option in each.options)]


class Window(NamedTuple):
    """The records with after < seq <= last."""

    after: int = -1
    last: int = 2**62

    def holds(self, seq: int) -> bool:
        return self.after < seq <= self.last


EVERYTHING = Window()


class Sparse(NamedTuple):
    """An event or the result of an analysis, encoded once for every view."""

    topic: str
    seq: int
    data: bytes


def dumps(value: object) -> bytes:
    """Strict JSON: a number that is not finite becomes null."""
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)


def event_record(seq: int, t: float | None, code: str, message: str, details: Mapping[str, object]) -> bytes:
    return dumps({"type": "event", "seq": seq, "t": t, "code": code, "message": message, **details})


def encode_result(result: Result) -> Sparse:
    return Sparse(result.topic, result.seq, dumps({"type": result.topic, **result.to_dict()}))


class _Layout(NamedTuple):
    """Where a series lies in the tracker's update, as one view wants it.

    `vectors` has each key with its columns. `kind` is that of the binary format, or None for JSON.
    """

    topic: str
    source: str
    vectors: dict[str, slice]
    has_flags: bool
    kind: int | None

    @classmethod
    def of(cls, topic: str, view: View, columns: Columns) -> "_Layout":
        series = SERIES[topic]
        vectors = {each.key: getattr(columns, each.columns) for each in view.vectors(series)}
        kind = series.binary_kinds[view.std] if view.binary and series.binary_kinds else None
        return cls(topic, series.source, vectors, series.has_flags, kind)


class Encoder:
    """Makes the messages of one view, for any number of frames."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._columns: Columns | None = None
        self._layouts: list[_Layout] = []
        self._shown = np.s_[:, :0]
        self._record_bytes = _RECORD_BYTES

    def encode(
        self, update: Update | None, others: Sequence[Sparse] = (), window: Window = EVERYTHING
    ) -> list[Message]:
        """The messages for the series of an update, and for the `others` that go with them.

        Where they take several messages the others go first, so that they are never behind on a resume.
        """
        records: list[Any] = []
        tables: list[Message] = []
        if update is not None:
            records, tables = self.series(update, window)
        size = len(records) * self._record_bytes
        sparse = []
        for topic, seq, data in others:
            if topic in self._view.topics and window.holds(seq):
                sparse.append(data)
                size += len(data)
        if size > _MESSAGE_BYTES:
            most = max(1, _MESSAGE_BYTES // self._record_bytes)
            parts = (dumps(records[start : start + most]).decode() for start in range(0, len(records), most))
            return [*_in_parts(sparse), *parts, *tables]
        if sparse:
            records += map(orjson.Fragment, sparse)
        return [dumps(records).decode(), *tables] if records else tables

    def series(self, update: Update, window: Window) -> tuple[list[Record], list[Message]]:
        """The records that go as JSON, and the binary messages."""
        if update.live.columns is not self._columns:  # The first update, or the first of a new run.
            self._lay_out(update.live.columns)
        every = self._view.every
        records = []
        tables: list[Message] = []
        table = None
        for topic, source, vectors, has_flags, kind in self._layouts:
            part: Records = getattr(update, source)
            if every > 1 or window is not EVERYTHING:
                part = _thinned(part, every, window)
            if kind is not None:
                tables += _pack(part.table, part.seq, self._view, list(vectors.values()), kind)
                continue
            if part.table is not table:  # Series may share one.
                table = part.table
                rows = table[self._shown].tolist()
            seq = part.seq
            for row in rows:
                record = {"type": topic, "seq": seq, "t": row[TIME]}
                for key, columns in vectors.items():
                    record[key] = row[columns]
                if has_flags:
                    record["flags"] = _flag_names(int(row[FLAGS]))
                records.append(record)
                seq += every
        return records, tables

    def _lay_out(self, columns: Columns) -> None:
        self._columns = columns
        self._layouts = [
            _Layout.of(topic, self._view, columns) for topic in SERIES if topic in self._view.topics
        ]
        wanted = [layout.vectors.values() for layout in self._layouts]
        self._shown = np.s_[:, : max((each.stop for vectors in wanted for each in vectors), default=0)]
        numbers = (sum(each.stop - each.start for each in vectors) for vectors in wanted)
        self._record_bytes = _RECORD_BYTES + _NUMBER_BYTES * max(numbers, default=0)


def _thinned(part: Records, every: int, window: Window) -> Records:
    """The rows in the window whose seq is a multiple of `every`, so that history and subscribers agree."""
    seq = max(part.seq, window.after + 1)
    seq += -seq % every
    stop = max(0, window.last + 1 - part.seq)
    return Records(seq, part.table[seq - part.seq : stop : every], part.columns)


def _in_parts(records: Sequence[bytes]) -> Iterator[str]:
    """Encoded records as few JSON arrays as fit in a message each."""
    group: list[bytes] = []
    room = _MESSAGE_BYTES
    for data in records:
        if group and len(data) >= room:
            yield (b"[%b]" % b",".join(group)).decode()
            group = []
            room = _MESSAGE_BYTES
        group.append(data)
        room -= len(data) + 1
    if group:
        yield (b"[%b]" % b",".join(group)).decode()


def _pack(rows: Rows, seq: int, view: View, columns: Sequence[slice], kind: int) -> Iterator[bytes]:
    """Binary messages with rows of [seq, t, flags, vectors]."""
    if not len(rows):
        return
    vectors = [rows[:, each] for each in columns]
    seqs = np.arange(seq, seq + view.every * len(rows), view.every, dtype=np.float64)
    table = np.concatenate([seqs[:, None], rows[:, TIME : FLAGS + 1], *vectors], axis=1)
    # The header counts the states, and then the inputs together with any signals.
    values = (table.shape[1] - 3) // (2 if view.std else 1)
    sizes = vectors[0].shape[1], values - vectors[0].shape[1]
    most = max(1, _MESSAGE_BYTES // (table.itemsize * table.shape[1]))
    for start in range(0, len(table), most):
        yield binary.pack(binary.Table(kind, sizes, table[start : start + most]))
