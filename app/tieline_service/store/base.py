"""What the service asks of a back end. Payloads are opaque bytes; failures are StoreError."""

from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from tieline_service.access.tokens import TokenStore
from tieline_service.errors import Damaged, StoreError

LAST_SEQ = 2**63 - 1
_RECORDS_AT_ONCE = 64


class Revision(NamedTuple):
    number: int
    document: bytes


class Block(NamedTuple):
    """Consecutive frames from `seq` on. No block spans a checkpoint."""

    seq: int
    data: bytes


class Checkpoint(NamedTuple):
    """The state of a plant just before frame `seq`. It supersedes an earlier one at the same seq.

    `fresh` marks the start of a new estimator, or an edit of its settings. A checkpoint that is not
    `lasting` only shortens recovery, and a back end may drop it once there is a later one. One that is
    damaged is read with no `data`.
    """

    seq: int
    revision: int
    fresh: bool
    lasting: bool
    written: float
    data: bytes

    @classmethod
    def lost(cls, seq: int, fresh: bool) -> "Checkpoint":
        """Stands in for one of which nothing more is known."""
        return cls(seq, 0, fresh, True, 0.0, b"")

    @property
    def is_lost(self) -> bool:
        return not self.revision


class LogEnd(NamedTuple):
    """The last revision. The last frames begin at `seq`, and take at most `size` bytes."""

    revision: int
    seq: int
    size: int


class Event(NamedTuple):
    seq: int
    data: bytes


@dataclass
class Entry:
    """What one plant adds to its log in one step: stored whole or not at all.

    A plant's first entry, which creates it, holds its first revision and a fresh checkpoint.
    """

    plant_id: str
    revisions: list[Revision] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    checkpoints: list[Checkpoint] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)


class Records(Protocol):
    """Values of any size by key, kept beside the log until their user deletes them.

    A key is any text of up to 200 characters, in levels parted by "/", such as "trend/60/0001234". Keys sort
    as text, so numbers in them need leading zeros. A `prefix` is whole levels: empty, or ending in "/".
    """

    async def get(self, keys: Sequence[str]) -> dict[str, bytes | Damaged]:
        """The values of the keys that exist, in the order asked. One with a bad checksum is `Damaged`."""

    async def keys(
        self,
        prefix: str = "",
        start: str = "",
        stop: str | None = None,
        limit: int | None = None,
        reverse: bool = False,
    ) -> list[str]:
        """The keys under the prefix with start <= key < stop, in order; with `reverse`, from the last."""

    async def put(self, values: Mapping[str, bytes]) -> None:
        """Each value is stored whole or not at all, in order. A failure may leave the first few."""

    async def swap(self, key: str, old: bytes | None, new: bytes) -> bool:
        """Puts `new` only if the value is still `old`, which is None for a key that must not exist."""

    async def delete(self, keys: Sequence[str]) -> None:
        """Deletes in order. Keys that do not exist are passed over."""


class ServiceStore(TokenStore, Protocol):
    """What belongs to no plant. Commands may open it beside a running service."""

    @property
    def service_records(self) -> Records: ...


class Log(Protocol):
    """Reads the plants. A span that holds a damaged or lost block is refused with `HistoryDamaged`."""

    def records(self, plant_id: str) -> Records:
        """They go when the plant is deleted. Before its first entry they are empty, and cannot be written."""

    async def plant_ids(self) -> list[str]: ...

    async def revision(self, plant_id: str, number: int) -> bytes | None: ...

    async def checkpoint(self, plant_id: str, seq: int | None = None) -> Checkpoint | None:
        """The last checkpoint at or before `seq`, or the last of all."""

    async def restarts(self, plant_id: str, start: int, stop: int) -> list[Checkpoint]:
        """The fresh checkpoints with start <= seq < stop, in order."""

    async def first_seq(self, plant_id: str) -> int:
        """The seq of the oldest checkpoint, where history begins; 0 for an unknown plant."""

    async def frames(self, plant_id: str, start: int, stop: int | None = None) -> bytes:
        """The data of the blocks with start <= seq < stop, joined in order."""

    async def events(self, plant_id: str, start: int, stop: int, limit: int | None = None) -> list[Event]:
        """The events with start <= seq < stop, in the order they were appended."""

    async def end(self, plant_id: str) -> LogEnd:
        """How far the log reaches, which is known even if its last blocks are damaged."""


class Store(Log, ServiceStore, Protocol):
    async def append(self, entries: Sequence[Entry]) -> Mapping[str, StoreError]:
        """Commits at most one entry a plant, and returns the failures by plant id.

        A failed entry is offered again unchanged, before any later one of its plant, unless the
        failure was `Fenced`.
        """

    async def delete(self, plant_id: str) -> None:
        """Forgets the plant and its log; the id is then free."""

    async def expire(self, written_before: float, max_bytes: int) -> None:
        """Drops the oldest history, always up to a lasting checkpoint, until both limits hold."""


async def spans(log: Log, plant_id: str) -> AsyncIterator[tuple[Checkpoint, int]]:
    """Each checkpoint with the seq of the next, from the newest back."""
    stop = LAST_SEQ
    while checkpoint := await log.checkpoint(plant_id, stop - 1):
        yield checkpoint, stop
        stop = checkpoint.seq


async def read_all(records: Records) -> AsyncIterator[dict[str, bytes | Damaged]]:
    """A few at a time, in the order of their keys."""
    keys = await records.keys()
    for start in range(0, len(keys), _RECORDS_AT_ONCE):
        yield await records.get(keys[start : start + _RECORDS_AT_ONCE])
