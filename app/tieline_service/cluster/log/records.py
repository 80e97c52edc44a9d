"""The stored form of a log.

A record is one message, or several `part` messages and a last one whose subject says what the record is:

    commit.L.F.E.R   an entry; each letter is 1 if it has a lasting checkpoint, a fresh one, events, revisions
    passing          a checkpoint that is not lasting, kept apart so that it can be erased
    claim            nothing but a new writer

A record exists once its last message does. Parts that have none after them are never read.
A message that fails its checksum counts as lost, and the labels of later ones show that it is missing.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import msgspec

from tieline_service.cluster.jetstream.stream import LABEL, Stored
from tieline_service.store.base import Block, Checkpoint, Entry, Event, Revision

PART, PASSING, CLAIM = "part", "passing", "claim"
COMMITS = "commit.*.*.*.*"
WITH_LASTING = "commit.1.*.*.*"
WITH_FRESH = "commit.*.1.*.*"
WITH_EVENTS = "commit.*.*.1.*"
WITH_REVISIONS = "commit.*.*.*.1"

# What JetStream stores with each message beside its data: subject, headers and framing.
_MESSAGE_OVERHEAD = 270


class Record(msgspec.Struct, array_like=True):
    """The data of a record, as MessagePack."""

    blocks: list[Block] = []
    checkpoints: list[Checkpoint] = []
    events: list[Event] = []
    revisions: list[Revision] = []


class Tip(NamedTuple):
    """The positions of a log's last commit, last lasting checkpoint and any passing one after that; and
    the bytes ever committed. Every message carries it, so that the last message alone tells a new owner."""

    commit: int = 0
    lasting: int = 0
    passing: int = 0
    size: int = 0


class Mark(NamedTuple):
    """A record's first checkpoint, and how many bytes of the record are frames from before it."""

    seq: int
    revision: int
    written: float
    bytes_before: int


class Label(msgspec.Struct, array_like=True, frozen=True):
    """The header of a message, as JSON. `before` is the tip before it; `parts` counts those it completes.

    `events_at` is the position of the last commit with events before it, or 0 if that is not known.
    """

    writer: str
    before: Tip
    parts: int
    size: int
    mark: Mark | None
    events_at: int = 0

    def events_after(self, subject: str, position: int) -> int:
        return position if subject.split(".")[3:4] == ["1"] else self.events_at

    def after(self, subject: str, position: int) -> Tip:
        tip = self.before
        if subject == PASSING:
            return tip._replace(passing=position)
        if subject in (PART, CLAIM):
            return tip
        if self.mark:
            return Tip(position, position, 0, tip.size + self.size)
        return Tip(position, tip.lasting, tip.passing, tip.size + self.size)


class Outgoing(NamedTuple):
    subject: str
    data: bytes = b""
    parts: int = 0
    size: int = 0
    mark: Mark | None = None


_labels = msgspec.json.Decoder(Label)
_records = msgspec.msgpack.Decoder(Record)


def label_of(message: Stored | None) -> Label | None:
    """None if the message is lost or damaged."""
    with suppress(msgspec.DecodeError):
        if message and message.is_intact:
            return _labels.decode(message.headers.get(LABEL, ""))
    return None


def decode(data: bytes) -> Record | None:
    with suppress(msgspec.DecodeError):
        return _records.decode(data)
    return None


def messages_of(entry: Entry, limit: int) -> Iterator[Outgoing]:
    """The commit, and then the entry's last checkpoint if it is a passing one."""
    lasting = [each for each in entry.checkpoints if each.lasting]
    contents = lasting, any(each.fresh for each in lasting), entry.events, entry.revisions
    subject = ".".join(["commit", *("1" if each else "0" for each in contents)])
    yield from _split(subject, Record(entry.blocks, lasting, entry.events, entry.revisions), limit)
    if entry.checkpoints and not entry.checkpoints[-1].lasting:
        yield from _split(PASSING, Record(checkpoints=entry.checkpoints[-1:]), limit)


def _split(subject: str, record: Record, limit: int) -> Iterator[Outgoing]:
    data = msgspec.msgpack.encode(record)
    *parts, last = (data[start : start + limit] for start in range(0, len(data), limit))
    for part in parts:
        yield Outgoing(PART, part)
    yield Outgoing(subject, last, len(parts), len(data) + _MESSAGE_OVERHEAD, _mark(record))


def _mark(record: Record) -> Mark | None:
    if not record.checkpoints:
        return None
    first = record.checkpoints[0]
    before = sum(len(block.data) for block in record.blocks if block.seq < first.seq)
    return Mark(first.seq, first.revision, first.written, before)
