"""All that the routes know of the plants. Messages cross it in wire form, so a proxy can pass them on."""

import math
from collections.abc import AsyncGenerator, Callable, Sequence
from typing import Any, NamedTuple, Protocol

from tieline_service.topics import Topic
from tieline_service.wire.frames import Message
from tieline_service.wire.records import View

# Whatever `wire.records.dumps` can write: a large value may be an orjson.Fragment.
Json = dict[str, Any]

# Sends a message at once, or declines it by returning False.
Outlet = Callable[[Message], bool]

MAX_SEQ = 2**53
MAX_EVERY = 1_000_000


class HistoryQuery(NamedTuple):
    """The records with seq > after and start <= t < stop. `names` is the parameter as it was given."""

    topic: Topic = "estimate"
    after: int | None = None
    limit: int = 1000
    every: int = 1
    std: bool = False
    csv: bool = False
    signals: bool = False
    start: float = -math.inf
    stop: float = math.inf
    names: Sequence[str] = ()
    iso_times: bool = False

    @property
    def is_by_time(self) -> bool:
        return self.start > -math.inf or self.stop < math.inf

    @property
    def view(self) -> View:
        return View(frozenset([self.topic]), self.every, self.std, signals=self.signals)


class TrendQuery(NamedTuple):
    """Up to `points` buckets for start <= t < stop. `names` is the parameter as it was given."""

    start: float = -math.inf
    stop: float = math.inf
    points: int = 1000
    names: Sequence[str] = ()
    csv: bool = False
    iso_times: bool = False


class Start(NamedTuple):
    """The seq of the next estimate and of the next settled record when a subscription began."""

    seq: int
    settled_seq: int


class Feed(Protocol):
    async def send(self, message: Message) -> None:
        """Takes one ingest message, and waits while the plant cannot keep up."""

    def send_now(self, messages: list[Message]) -> bool:
        """Takes these short messages if that needs no waiting. Otherwise they must go to `send`."""

    async def reply(self) -> str:
        """The next ack or error. Raises ServiceError once the feed cannot go on."""

    def close(self) -> None: ...


class Subscription(Protocol):
    start: Start

    async def receive(self) -> Message:
        """The next message. Raises ServiceError once the subscription cannot go on."""

    def deliver_to(self, outlet: Outlet) -> None:
        """While `receive` waits, messages may go straight to `outlet` instead."""

    def close(self) -> None: ...


class Plants(Protocol):
    """Refusals are ServiceError, or PlantError for a bad document."""

    async def start(self) -> None:
        """Returns at once; `problem` says when the stored plants are open."""

    async def stop(self) -> None:
        """Takes no more frames, and stores and acknowledges those it has. Sockets are still open."""

    def problem(self) -> str | None:
        """Why the service is not ready, or None if it is."""

    async def design(self, document: bytes) -> Json:
        """The design report."""

    async def register(
        self, plant_id: str, document: bytes, if_revision: int | None = None
    ) -> tuple[bool, Json]:
        """Whether the plant is new, and {id, revision, plant, design, restarted}.

        With `if_revision`, only a plant that has this revision is changed.
        """

    async def summaries(self) -> list[Json]:
        """{id, revision, description, status} of every plant, by id."""

    async def describe(self, plant_id: str) -> Json:
        """{id, revision, plant, design, names, floors, status}."""

    async def remove(self, plant_id: str) -> None: ...

    async def post(self, plant_id: str, message: Message) -> Json:
        """The ack of one ingest message, once it is stored."""

    async def feed(self, plant_id: str, counts: bool) -> Feed:
        """With `counts`, acks say how many messages they cover and how many frames were ignored."""

    async def subscribe(self, plant_id: str, view: View, after: int | None) -> Subscription: ...

    def history(self, plant_id: str, query: HistoryQuery) -> AsyncGenerator[bytes]:
        """The response body in pieces. A refusal comes before the first."""

    def trend(self, plant_id: str, query: TrendQuery) -> AsyncGenerator[bytes]:
        """The response body, likewise."""

    async def spectrum(self, plant_id: str, full: bool) -> Json: ...

    async def sensors(self, plant_id: str) -> Json: ...
