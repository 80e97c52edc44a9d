"""Publishes a plant's records: one encoding for each view, and a bounded queue for each subscriber."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Callable, Sequence

from tieline.records import Update
from tieline_service.errors import Overloaded, ServiceError
from tieline_service.interface import Outlet, Start
from tieline_service.live.scheduling import Wakeup
from tieline_service.wire.frames import Message
from tieline_service.wire.records import Encoder, Sparse, View, Window

# Short JSON arrays that are waiting anyway are sent as one, up to this size.
_JOINED_BYTES = 16_384


class Subscriber:
    """Implements `Subscription`. Its `backlog`, if it has one, comes before the live messages."""

    def __init__(self, hub: "Hub", view: View, start: Start) -> None:
        self.view = view
        self.encoder = Encoder(view)
        self.start = start
        self.backlog: AsyncGenerator[Message] | None = None
        self._hub = hub
        self._queue: deque[Message] = deque()
        self._queued_bytes = 0
        self._call_soon = asyncio.get_running_loop().call_soon
        self._news = Wakeup()
        self._outlet: Outlet | None = None
        self._end: ServiceError | None = None

    async def receive(self) -> Message:
        if self.backlog is not None and self._end is None:
            if (message := await anext(self.backlog, None)) is not None:
                return message
            self.backlog = None
        while not self._queue:
            if self._end:
                raise self._end
            await self._news.wait()
        return self._take()

    def deliver_to(self, outlet: Outlet) -> None:
        self._outlet = outlet

    def close(self) -> None:
        self._hub.detach(self)
        self._queue.clear()

    def offer(self, messages: Sequence[Message]) -> None:
        if self._queued_bytes > self._hub.max_queue_bytes:
            self._deliver()
            if self._queued_bytes > self._hub.max_queue_bytes:
                self._cut_off()
                return
        if not self._queue:
            # After the turns of the other plants. A write between every two would slow a fleet by a quarter.
            self._call_soon(self._deliver)
        for message in messages:
            self._queue.append(message)
            self._queued_bytes += len(message)

    def end(self, reason: ServiceError) -> None:
        if self.backlog is not None:
            self._queue.clear()  # These would follow a hole.
        self._hub.detach(self)
        self._end = reason
        self._news.wake()

    def _deliver(self) -> None:
        queue = self._queue
        # A reader that waits holds no half-sent message, which these could overtake.
        while queue and self._outlet and self._news.is_awaited and self._outlet(queue[0]):
            self._queued_bytes -= len(queue.popleft())
        if queue:
            self._news.wake()

    def _take(self) -> Message:
        queue = self._queue
        message = queue.popleft()
        self._queued_bytes -= len(message)
        while queue and isinstance(message, str) and isinstance(following := queue[0], str):
            if len(message) + len(following) > _JOINED_BYTES:
                break
            self._queued_bytes -= len(queue.popleft())
            message = f"{message[:-1]},{following[1:]}"
        return message

    def _cut_off(self) -> None:
        self._queue.clear()
        self._hub.on_cut_off()
        message = (
            f"This subscriber is too slow: it fell over {self._hub.max_queue_bytes} bytes behind. "
            "Reconnect with after=SEQ, and read faster or ask for less with topics= and every=."
        )
        self.end(Overloaded(message, "slow_subscriber"))


class Hub:
    """The subscribers of one plant. Those that are still reading history are not attached yet."""

    def __init__(self, max_queue_bytes: int, on_cut_off: Callable[[], None]) -> None:
        self.max_queue_bytes = max_queue_bytes
        self.on_cut_off = on_cut_off
        self.subscribers: set[Subscriber] = set()
        # Tuples, so that a subscriber can leave in the middle of `publish`.
        self._groups: dict[View, tuple[Subscriber, ...]] = {}
        self._early: dict[Subscriber, Window] = {}

    def attach(self, subscriber: Subscriber, after: int | None = None) -> None:
        """Starts live delivery, of the records beyond `after` if it is given."""
        if after is None:
            group = (*self._groups.get(subscriber.view, ()), subscriber)
            self._groups = self._groups | {subscriber.view: group}
        else:
            self._early[subscriber] = Window(after)

    def detach(self, subscriber: Subscriber) -> None:
        self.subscribers.discard(subscriber)
        self._early.pop(subscriber, None)
        rest = tuple(each for each in self._groups.get(subscriber.view, ()) if each is not subscriber)
        self._groups = {
            view: group for view, group in (self._groups | {subscriber.view: rest}).items() if group
        }

    def wants(self, topic: str) -> bool:
        return any(topic in subscriber.view.topics for subscriber in self.subscribers)

    def publish(self, update: Update | None, others: Sequence[Sparse] = ()) -> None:
        for group in self._groups.values():
            if messages := group[0].encoder.encode(update, others):
                for subscriber in group:
                    subscriber.offer(messages)
        if self._early:
            self._publish_early(update, others)

    def end(self, reason: ServiceError) -> None:
        for subscriber in list(self.subscribers):
            subscriber.end(reason)

    def _publish_early(self, update: Update | None, others: Sequence[Sparse]) -> None:
        """Filters for each subscriber whose position the plant may not have passed yet."""
        for subscriber, window in list(self._early.items()):
            subscriber.offer(subscriber.encoder.encode(update, others, window))
            passed = update is not None and len(update.settled.t) and update.settled.seq > window.after
            if passed and subscriber in self._early:
                del self._early[subscriber]
                self.attach(subscriber)
