"""One source of frames: gathers what arrives, holds back a flood, and acknowledges in order."""

import asyncio
import math
import time
from collections import deque

from tieline_service.align.receipts import Receipt, Sender
from tieline_service.errors import BadFrame, Invalid, ServiceError, StoreError
from tieline_service.interface import Json
from tieline_service.live.plant import LivePlant
from tieline_service.live.scheduling import Wakeup
from tieline_service.wire.frames import Decoded, FrameDecoder, Frames, Message
from tieline_service.wire.records import dumps

_INBOX_BYTES = 128 * 1024
_MESSAGE_OVERHEAD = 64
# A longer message is decoded on a thread, which lets other plants run meanwhile.
_LONG_MESSAGE = 256 * 1024
_FRAMES_PER_TURN = 1024
_MAX_UNREAD_ERRORS = 1000
_MAX_RECEIPTS = 65_536
_RATE_WARNING_SECONDS = 10.0

_Batch = tuple[Frames, Receipt, FrameDecoder]


class LocalFeed:
    """Implements `Feed`. Messages wait in an inbox, which the plant's next turn decodes as one batch.

    Each batch has a receipt. The aligner marks on it what became of its frames, and the ack follows once
    the log has stored the last of their slots.
    """

    def __init__(self, plant: LivePlant, counts: bool) -> None:
        self.sender = Sender()
        self.acknowledged = False
        self._plant = plant
        self._counts = counts
        self._inbox: list[Message] = []
        self._inbox_bytes = 0
        self._read_at = 0.0
        self._batch: _Batch | None = None
        self._receipts: deque[Receipt] = deque()
        self._messages = 0
        self._ignored = 0
        self._refused = 0
        self._ack_due = False
        self._is_closed = False
        self._rate_warned_at = -math.inf
        self._end: ServiceError | None = None
        self._room = Wakeup()
        self._news = Wakeup()
        plant.attach(self)

    async def send(self, message: Message) -> None:
        if len(message) > _LONG_MESSAGE:
            await self._take_long(message)
            return
        while not self.send_now([message]) and self._end is None:
            await self._room.wait()

    def send_now(self, messages: list[Message]) -> bool:
        if self._end or self._inbox_bytes > _INBOX_BYTES:
            return False
        if not self._inbox:
            self._read_at = time.monotonic()
        self._inbox += messages
        for message in messages:
            self._inbox_bytes += len(message) + _MESSAGE_OVERHEAD
        self._plant.wake()
        return True

    async def reply(self) -> str:
        reply = await self.next_reply()
        if reply["type"] == "error":
            self._plant.metrics.count_error(reply["code"])
        return dumps(reply).decode()

    async def next_reply(self) -> Json:
        errors = self.sender.errors
        while not errors and not self._ack_due:
            if self._end:
                raise self._end
            await self._news.wait()
        if errors:
            error = errors.pop(0)
            self._plant.wake()
            return error.to_dict()
        self._ack_due = False
        stored = self._plant.log.stored
        ack: Json = {"type": "ack", "seq": stored.seq - 1, "t": stored.t}
        if self._counts:
            ack |= {"messages": self._messages, "ignored": self._ignored, "refused": self._refused}
        return ack

    def close(self) -> None:
        """Frames that were received are still used, unless the log has no room for them."""
        self._is_closed = True
        self._plant.wake()

    def end(self, reason: ServiceError) -> None:
        self._end = reason
        self._plant.detach(self)
        self._news.wake()
        self._room.wake()

    def offer(self, now: float) -> None:
        plant = self._plant
        if self._is_closed:
            self.sender.errors.clear()
        if (self._inbox or self._batch) and not self._must_wait():
            self._align(self._batch or self._empty_inbox(), now)
            # Slots that have closed are answered after their commit. Anything else may be answered now.
            if self._batch or self._inbox or self.sender.errors or not plant.aligner.slots.closed:
                self.resume()
        if self._is_closed and (plant.log.is_full or not (self._inbox or self._batch)):
            plant.detach(self)

    def resume(self) -> None:
        self._acknowledge()
        if self._inbox or self._batch:
            self._plant.wake()
        if not self._inbox:
            self._room.wake()

    def _must_wait(self) -> bool:
        is_owed_replies = len(self.sender.errors) > _MAX_UNREAD_ERRORS or len(self._receipts) > _MAX_RECEIPTS
        return is_owed_replies or self._plant.log.is_full or self._plant.aligner.is_far_ahead(self.sender)

    async def _take_long(self, message: Message) -> None:
        while (self._inbox or self._batch or self._must_wait()) and self._end is None:
            await self._room.wait()
        if self._end is None:
            decoder = self._plant.decoder
            self._read_at = time.monotonic()
            self._batch = self._open_batch(1, decoder, await asyncio.to_thread(decoder.decode, [message]))
            self.resume()

    def _empty_inbox(self) -> _Batch:
        messages = self._inbox
        decoder = self._plant.decoder
        self._inbox = []
        self._inbox_bytes = 0
        self._room.wake()
        return self._open_batch(len(messages), decoder, decoder.decode(messages))

    def _open_batch(self, messages: int, decoder: FrameDecoder, decoded: Decoded) -> _Batch:
        frames, faults = decoded
        receipt = Receipt(self.sender, messages, len(frames.stamps))
        self._receipts.append(receipt)
        for errors in faults:
            self.sender.errors += errors
            receipt.refused += sum(error.frames for error in errors)
        if not receipt.pending:
            receipt.deserves_ack = len(faults) < messages  # An empty message is answered too.
        return frames, receipt, decoder

    def _align(self, batch: _Batch, now: float) -> None:
        """Gives the aligner the batch, or a turn's worth of it."""
        plant = self._plant
        frames, receipt, decoder = batch
        self._batch = None
        if not frames.stamps:
            return
        if decoder is not plant.decoder:
            message = "The plant was replaced by one with other channels. Send these frames in its layout."
            receipt.refuse(len(frames.stamps), BadFrame(message))
            return
        if len(frames.stamps) > _FRAMES_PER_TURN:
            self._batch = frames.part(_FRAMES_PER_TURN, None), receipt, decoder
            frames = frames.part(0, _FRAMES_PER_TURN)
        plant.read_at = self._read_at
        plant.aligner.offer(frames, receipt, now)
        if plant.aligner.rate.wrong_period is not None and now - self._rate_warned_at > _RATE_WARNING_SECONDS:
            self._rate_warned_at = now
            self.sender.errors.append(Invalid(plant.aligner.rate.explain(), "wrong_rate"))

    def _acknowledge(self) -> None:
        receipts = self._receipts
        stored = self._plant.log.stored.seq
        while receipts and not receipts[0].pending and receipts[0].seq < stored:
            receipt = receipts.popleft()
            self._messages += receipt.messages
            self._ignored += receipt.ignored
            self._refused += receipt.refused
            self.acknowledged |= receipt.deserves_ack
            self._ack_due |= receipt.deserves_ack or self._counts
        if self._ack_due or self.sender.errors:
            self._news.wake()


async def post_message(plant: LivePlant, message: Message) -> Json:
    """Feeds one message. Its ack lists the frames that were refused; if all were, the first is raised."""
    feed = _PostedFeed(plant, counts=True)
    errors: list[Json] = []
    try:
        await feed.send(message)
        while (reply := await feed.next_reply())["type"] == "error":
            errors.append(reply)
    finally:
        feed.close()
    if not feed.acknowledged:
        raise Invalid(errors[0]["message"], errors[0]["code"])
    for error in errors:
        plant.metrics.count_error(error["code"])
    ack = {key: reply[key] for key in ("type", "seq", "t")}
    return ack | {"errors": errors} if errors else ack


class _PostedFeed(LocalFeed):
    """A socket can wait for the store to recover; a request is better told to come back."""

    def resume(self) -> None:
        super().resume()
        if failure := self._plant.log.failure:
            self.end(StoreError(str(failure)))
