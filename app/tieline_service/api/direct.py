"""A short cut for plain WebSocket messages, past ASGI's queues and tasks, which cost more than an estimate.

A plain message is a single short frame (RFC 6455, section 5.2). The handshake, every other frame, and
waiting for a slow peer or plant are left to uvicorn.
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

_WHOLE_TEXT, _WHOLE_BINARY = 0x81, 0x82
_OPCODE, _STARTS_MESSAGE = 0x0F, (1, 2)
_MASKED, _MASK_BYTES = 0x80, 4
_TWO_BYTE_SIZE, _EIGHT_BYTE_SIZE = 126, 127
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
        "_peer_is_slow",
        "_queued",
        "_unfinished",
        "take",
        "transport",
    )

    def __init__(self, config: Config, server_state: ServerState, app_state: dict[str, Any]) -> None:
        super().__init__(config, server_state, app_state | {DIRECT: self})
        self.take: Callable[[list[Message]], bool] | None = None
        self._longest = min(_LONGEST_PLAIN, config.ws_max_size)
        self._has_request = self._peer_is_slow = self._handed_over = False
        self._unfinished = b""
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
            first, payload = _WHOLE_TEXT, message.encode()
        else:
            first, payload = _WHOLE_BINARY, message
        if (size := len(payload)) < _TWO_BYTE_SIZE:
            self.transport.write(b"%c%c%b" % (first, size, payload))
        elif size <= _LONGEST_PLAIN:
            self.transport.write(b"%c%c%c%c%b" % (first, _TWO_BYTE_SIZE, size >> 8, size & 0xFF, payload))
        else:
            return False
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
        event = await super().receive()
        self._handed_over = event["type"] == "websocket.receive"
        return event

    def data_received(self, data: bytes) -> None:
        if not self._has_request:
            self._has_request = True
            super().data_received(data)
            return
        if self._unfinished:
            data, self._unfinished = self._unfinished + data, b""
        at = 0
        while at < len(data) and not self._unfinished:
            if self.take and not (self._queued or self._bytes_owed):
                messages, end = _plain_messages(data, at, self._longest)
                if messages and self.take(messages):
                    at = end
                    continue
            at = self._pass_on(data, at)
            if self.transport.is_closing():
                return

    def _pass_on(self, data: bytes, start: int) -> int:
        """Gives uvicorn the next frame, and all that must queue behind it. Returns where that ends."""
        end = start + self._bytes_owed
        while end < len(data) and (end == start or self._queued):
            _, stop = _payload_bounds(data, end)
            if len(data) < stop <= end + self._longest:
                self._unfinished = data[end:]  # It may be plain once it is whole.
                break
            self._queued += data[end] & _OPCODE in _STARTS_MESSAGE
            end = stop
        self._bytes_owed = max(0, end - len(data))
        super().data_received(data[start:end])
        return end


def _plain_messages(data: bytes, at: int, longest: int) -> tuple[list[Message], int]:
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
        if len(messages) == _LONGEST_RUN:
            break
    return messages, at


def _payload_bounds(data: bytes, at: int) -> tuple[int, int]:
    """Of the frame that begins at `at`. While its header is incomplete, both lie just beyond `data`."""
    second = data[at + 1] if at + 1 < len(data) else 0
    size, start = second & ~_MASKED, at + 2
    if size >= _TWO_BYTE_SIZE:
        start += 8 if size == _EIGHT_BYTE_SIZE else 2
        size = int.from_bytes(data[at + 2 : start]) if start <= len(data) else 0
    if second >= _MASKED:
        start += _MASK_BYTES
    return start, start + size
