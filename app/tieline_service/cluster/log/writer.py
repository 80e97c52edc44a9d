"""The fence. Every message names the position that it must follow, and JetStream stores it only there.

A new owner appends a claim. The former owner's next message then names a position that has passed, however
long that owner was paused and whatever it believes about its lease, and it never tries a later one.
"""

import asyncio
import secrets
from collections import deque

import msgspec

from tieline_service.cluster.jetstream.stream import LABEL, WRONG_POSITION, Refused, Stream
from tieline_service.cluster.log.records import CLAIM, Label, Outgoing, Tip, label_of, messages_of
from tieline_service.errors import Fenced, StoreError
from tieline_service.store.base import Entry

_PATIENCE_SECONDS = 1.0


class Writer:
    """Continues a log from its end. `superseded` lists the passing checkpoints that may now be erased."""

    def __init__(self, stream: Stream, position: int = 0, tip: Tip | None = None, events_at: int = 0) -> None:
        self.tip = tip or Tip()
        self.events_at = events_at
        self.superseded: list[int] = []
        self.commits_since_checkpoint = 0
        self._stream = stream
        self._position = position
        self._id = secrets.token_hex(8)
        self._queue: deque[Outgoing] = deque()
        self._sending = asyncio.Lock()

    @classmethod
    async def at_end_of(cls, stream: Stream) -> "Writer":
        """What was read may be out of date; if it is, the first write is fenced."""
        stored = await stream.positions()
        message = await stream.last()
        end = max(message.position if message else 0, stored.stop - 1)
        position = message.position if message else end
        while (label := label_of(message)) is None and position > max(stored.start, 1):
            position -= 1
            message = await stream.at(position)
        if message is None or label is None:
            return cls(stream, end, Tip(commit=end))
        tip = label.after(message.subject, position)
        if position < end:  # What is lost may have been a commit, so readers must miss it.
            tip = tip._replace(commit=end)
        return cls(stream, end, tip, label.events_after(message.subject, position))

    def add_claim(self) -> None:
        self._queue.append(Outgoing(CLAIM))

    def add(self, entry: Entry) -> None:
        self._queue.extend(messages_of(entry, self._stream.connection.payload_bytes))

    async def flush(self) -> None:
        """Stores what was added. After a failure, the next call goes on with the same message.

        One message is in flight at a time. Were two sent together, the second could follow a rival's claim
        that had taken the place of the first.
        """
        async with self._sending:
            while self._queue:
                await self._stream.connection.patiently(self._send_first, _PATIENCE_SECONDS)

    async def _send_first(self) -> None:
        message = self._queue[0]
        label = Label(self._id, self.tip, message.parts, message.size, message.mark, self.events_at)
        headers = {
            "Nats-Expected-Last-Sequence": str(self._position),
            LABEL: msgspec.json.encode(label).decode(),
        }
        try:
            await self._stream.publish(message.subject, message.data, headers)
        except Refused as error:
            if error.number not in WRONG_POSITION:
                raise
            await self._require_own_message(self._position + 1)
        self._queue.popleft()
        self._advance(message, label)

    async def _require_own_message(self, position: int) -> None:
        """An earlier try whose answer was lost is refused just as a rival is, so see who wrote there."""
        last = await self._stream.last()
        reached = last.position if last else 0
        if reached == position - 1:
            raise StoreError("JetStream has not yet decided on an earlier append. This passes by itself.")
        found = last if reached == position else await self._stream.at(position)
        if (label := label_of(found)) is None or label.writer != self._id:
            raise moved()

    def _advance(self, message: Outgoing, label: Label) -> None:
        self._position += 1
        self.tip = label.after(message.subject, self._position)
        self.events_at = label.events_after(message.subject, self._position)
        if label.before.passing not in (0, self.tip.passing):
            self.superseded.append(label.before.passing)
        self.commits_since_checkpoint = 0 if message.mark else self.commits_since_checkpoint + 1


def moved() -> Fenced:
    return Fenced("The plant has moved to another node. Connect again, and resend what was not acknowledged.")
