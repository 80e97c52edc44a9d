"""A short cut for plain WebSocket messages, past ASGI's queues and tasks, which cost more than an estimate.

A plain message is a single frame (RFC 6455, section 5.2), and a short one if it is received. The handshake,
every other frame, and waiting for a slow peer or plant are left to uvicorn.
"""

from collections.abc import Callable
from typing import Any

from uvicorn.config import Config
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from uvicorn.server import ServerState
from websockets.frames import apply_mask  # type: ignore[attr-defined]

from tieline_service.wire.frames import Message

# The key of a connection's DirectSocket in its scope's state.
DIRECT = "tieline.direct"

_WHOLE_TEXT = 0x81
_WHOLE_BINARY = 0x82
_OPCODE = 0x0F
_STARTS_MESSAGE = (1, 2)
_MASKED = 0x80
_MASK_BYTES = 4
_TWO_BYTE_SIZE = 126
_EIGHT_BYTE_SIZE = 127
_LONGEST_PLAIN = 65_535
# One read can hold tens of thousands of messages. `take` must get the chance to decline a flood.
_LONGEST_RUN = 256


class DirectSocket(WebSocketsSansIOProtocol):
    """`take` is offered plain messages as they arrive. Those that it declines come through `receive`."""

    # The base class has so many attributes that these would be slow to find among them.
    __slots__ = (
        "_bytes_owed",
        "_has_request",
        "_longest",
        "_longest_run",
        "_peer_is_slow",
        "_queued",
        "_unread",
        "_unread_from",
        "take",
        "transport",
    )

    def __init__(self, config: Config, server_state: ServerState, app_state: dict[str, Any]) -> None:
        super().__init__(config, server_state, app_state | {DIRECT: self})
        self.take: Callable[[list[Message]], bool] | None = None
        self._longest = min(_LONGEST_PLAIN, config.ws_max_size)
        self._longest_run = _LONGEST_RUN
        self._has_request = False
        self._peer_is_slow = False
        self._handed_over = False
        # The start of a frame, or the frames that wait behind a message which `take` has declined.
        self._unread = b""
        self._unread_from = 0
        self._bytes_owed = 0
        # Messages on the long way round. Others must not overtake them.
        self._queued = 0

    async def write(self, message: Message) -> None:
        """Waits for a slow peer. Raises OSError once it has left."""
        if isinstance(message, str):
            await self.send({"type": "websocket.send", "text": message})
        else:
            await self.send({"type": "websocket.send", "bytes": message})

    def write_now(self, message: Message) -> bool:
        """Declines a message that would have to wait."""
        if self._peer_is_slow or self.transport.is_closing():
            return False
        if isinstance(message, str):
            first = _WHOLE_TEXT
            payload = message.encode()
        else:
            first = _WHOLE_BINARY
            payload = message
        if (size := len(payload)) < _TWO_BYTE_SIZE:
            self.transport.write(b"%c%c%b" % (first, size, payload))
        elif size <= _LONGEST_PLAIN:
            self.transport.write(b"%c%c%c%c%b" % (first, _TWO_BYTE_SIZE, size >> 8, size & 0xFF, payload))
        else:
            self.transport.write(b"%c%c%b%b" % (first, _EIGHT_BYTE_SIZE, size.to_bytes(8), payload))
        return True

    def pause_writing(self) -> None:
        self._peer_is_slow = True
        super().pause_writing()

    def resume_writing(self) -> None:
        self._peer_is_slow = False
        super().resume_writing()

    async def receive(self) -> Any:
        """A message counts as queued until the application comes back for the next."""
        self._queued -= self._handed_over
        self._handed_over = False
        if self._unread:
            self._read(self._unread, self._unread_from)
        if self.read_paused and self.queue.empty():
            self.read_paused = False
            self.transport.resume_reading()
        event = await super().receive()
        self._handed_over = event["type"] == "websocket.receive"
        if self._unread:  # uvicorn has resumed reading, which would pile more on what waits here.
            self._read(self._unread, self._unread_from)
        return event

    def data_received(self, data: bytes) -> None:
        if not self._has_request:
            self._has_request = True
            super().data_received(data)
            return
        self._read(self._unread[self._unread_from :] + data if self._unread else data, 0)

    def eof_received(self) -> None:
        """What the peer sent before it left still counts."""
        self.take = None
        self._read(self._unread, self._unread_from)

    def _read(self, data: bytes, at: int) -> None:
        """Deals with the frames from `at` on, and keeps the rest for later."""
        self._unread = b""
        while at < len(data) and not self.transport.is_closing():
            if self.take and not (self._queued or self._bytes_owed):
                messages, end = _plain_messages(data, at, self._longest, self._longest_run)
                if messages and self.take(messages):
                    self._longest_run = _LONGEST_RUN
                    at = end
                    continue
                self._longest_run = 1  # Until it takes one again, more would be unmasked in vain.
            if (end := self._pass_on(data, at)) == at:
                self._unread = data
                self._unread_from = at
                return
            at = end

    def _pass_on(self, data: bytes, start: int) -> int:
        """Gives uvicorn the next frame, unless that had better wait. Returns where it ends."""
        end = start + self._bytes_owed
        if end == start:
            is_message = data[start] & _OPCODE in _STARTS_MESSAGE
            if is_message and self.take and (self._handed_over or not self.queue.empty()):
                # Once the application is back for more, this one can take the short cut again.
                self.read_paused = True
                self.transport.pause_reading()
                return start
            _, end = _payload_bounds(data, start)
            if len(data) < end <= start + self._longest:
                return start  # It may be plain once it is whole.
            self._queued += is_message
        self._bytes_owed = max(0, end - len(data))
        super().data_received(data[start:end])
        return end


def _plain_messages(data: bytes, at: int, longest: int, most: int) -> tuple[list[Message], int]:
    """The run of plain messages from `at` on, and where it ends."""
    messages: list[Message] = []
    while at < len(data) and (first := data[at]) in (_WHOLE_TEXT, _WHOLE_BINARY):
        start, stop = _payload_bounds(data, at)
        if stop > len(data) or stop - start > longest or data[at + 1] < _MASKED:
            break
        payload = apply_mask(data[start:stop], data[start - _MASK_BYTES : start])
        try:
            messages.append(payload.decode() if first == _WHOLE_TEXT else payload)
        except UnicodeDecodeError:
            break
        at = stop
        if len(messages) == most:
            break
    return messages, at


def _payload_bounds(data: bytes, at: int) -> tuple[int, int]:
    """Of the frame that begins at `at`. While its header is incomplete, both lie just beyond `data`."""
    second = data[at + 1] if at + 1 < len(data) else 0
    size = second & ~_MASKED
    start = at + 2
    if size >= _TWO_BYTE_SIZE:
        start += 8 if size == _EIGHT_BYTE_SIZE else 2
        size = int.from_bytes(data[at + 2 : start]) if start <= len(data) else 0
    if second >= _MASKED:
        start += _MASK_BYTES
    return start, start + size
