"""Sends frames, keeping each until the service has acknowledged it."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import orjson
from numpy.typing import ArrayLike
from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from tieline_service.client.endpoint import Backoff, ClientError, Endpoint, Json, explained, plant_path
from tieline_service.wire import binary

log = logging.getLogger(__name__)

Frame = Mapping[str, Any]
Overflow = Literal["wait", "drop_oldest"]

_MESSAGE_BYTES = 64 * 1024


class _Outgoing(NamedTuple):
    message: str | bytes
    frames: int


class AsyncFeed:
    """Frames are `pending`, then `acked` (some of those `ignored`), `refused`, or `dropped` on overflow."""

    def __init__(
        self,
        endpoint: Endpoint,
        plant_id: str,
        *,
        buffer: int = 100_000,
        overflow: Overflow = "wait",
        on_error: Callable[[Json], None] | None = None,
        on_state: Callable[[bool, str], None] | None = None,
    ) -> None:
        self.pending = self.acked = self.ignored = self.refused = self.dropped = 0
        self.seq = -1
        self.connected = False
        self._endpoint = endpoint
        self._path = plant_path(plant_id, "/ingest")
        self._buffer = buffer
        self._overflow = overflow
        self._on_error = on_error or (lambda reply: log.warning("%s: %s", plant_id, reply["message"]))
        self._on_state = on_state or (lambda connected, why: None)
        self._unsent: deque[_Outgoing] = deque()
        self._sent: deque[_Outgoing] = deque()
        self._in_flight = 0
        self._last_error: Json | None = None
        self._failure: Exception | None = None
        self._queued, self._progress = asyncio.Event(), asyncio.Event()
        self._backoff = Backoff()

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._run())
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            if error is None:
                await self.flush()
        finally:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def send(self, frames: Frame | Sequence[Frame]) -> None:
        """Queues one frame or several, as the JSON objects of the ingest socket."""
        several = [frames] if isinstance(frames, Mapping) else frames
        if any(frame.get("t") is None for frame in several):
            raise _untimed()
        batch: list[bytes] = []
        size = 0
        for index, frame in enumerate(several, start=1):
            batch.append(orjson.dumps(frame, _as_plain, orjson.OPT_SERIALIZE_NUMPY))
            size += len(batch[-1])
            if size >= _MESSAGE_BYTES or index == len(several):
                await self._queue(_Outgoing(f"[{b','.join(batch).decode()}]", len(batch)))
                batch, size = [], 0

    async def send_rows(self, t: ArrayLike, Y: ArrayLike, U: ArrayLike | None = None) -> None:
        """Queues one frame a row, in the binary format. NaN is a missing value."""
        times, outputs = np.asarray(t, np.float64), np.asarray(Y, np.float64)
        known = np.empty((times.size, 0)) if U is None else np.asarray(U, np.float64)
        if times.ndim != 1 or any(part.ndim != 2 or len(part) != len(times) for part in (outputs, known)):
            message = f"t has shape {times.shape} and Y {outputs.shape}. Give one time and one row a frame."
            raise ClientError(message, 422, "bad_frame")
        if np.isnan(times).any():
            raise _untimed()
        rows, sizes = np.column_stack([times, outputs, known]), (outputs.shape[1], known.shape[1])
        step = max(1, 2 * _MESSAGE_BYTES // (rows.shape[1] * rows.itemsize))
        for start in range(0, len(rows), step):
            part = rows[start : start + step]
            await self._queue(
                _Outgoing(binary.pack(binary.Table(binary.Kind.FRAMES, sizes, part)), len(part))
            )

    async def flush(self) -> None:
        """Waits until the service has stored or refused every frame."""
        await self._wait_for(lambda: not self.pending)

    async def _queue(self, outgoing: _Outgoing) -> None:
        def fits() -> bool:
            return not self.pending or self.pending + outgoing.frames <= self._buffer

        # Frames on the wire cannot be recalled, so the buffer may be overrun by one message.
        while self._overflow == "drop_oldest" and self._unsent and not fits():
            frames = self._unsent.popleft().frames
            self.pending -= frames
            self.dropped += frames
        await self._wait_for(lambda: self._overflow == "drop_oldest" or fits())
        self._unsent.append(outgoing)
        self.pending += outgoing.frames
        self._queued.set()

    async def _wait_for(self, condition: Callable[[], bool]) -> None:
        while self._failure is None and not condition():
            self._progress.clear()
            await self._progress.wait()
        if self._failure:
            raise self._failure

    async def _run(self) -> None:
        try:
            await self._stay_connected()
        except Exception as error:
            self._failure = error
            self._progress.set()

    async def _stay_connected(self) -> None:
        reported = False
        while True:
            try:
                async with self._endpoint.socket(self._path, {"counts": "true"}) as socket:
                    self.connected, reported = True, False
                    self._on_state(True, f"Connected to {self._endpoint.url}.")
                    await self._converse(socket)
            except ClientError as error:
                self.connected = False
                cause = explained(error, self._last_error)
                if not cause.may_pass:
                    raise cause from None
                if not reported:
                    self._on_state(False, str(cause))
                reported = True
            await self._backoff.sleep()

    async def _converse(self, socket: ClientConnection) -> None:
        writing = asyncio.create_task(self._write(socket))
        counts = {"messages": 0, "ignored": 0, "refused": 0}
        try:
            while True:
                reply = orjson.loads(await socket.recv())
                if reply["type"] == "ack":
                    self._take_ack(reply["seq"], **{key: reply[key] - counts[key] for key in counts})
                    counts = {key: reply[key] for key in counts}
                elif reply["type"] == "error":
                    self._last_error = reply
                    self._on_error(reply)
        finally:
            writing.cancel()
            self._unsent.extendleft(reversed(self._sent))
            self._sent.clear()
            self._in_flight = 0

    async def _write(self, socket: ClientConnection) -> None:
        with suppress(ConnectionClosed):  # The reader reports it.
            while True:
                while not self._unsent or self._in_flight >= self._buffer:
                    self._queued.clear()
                    await self._queued.wait()
                self._sent.append(self._unsent.popleft())
                self._in_flight += self._sent[-1].frames
                await socket.send(self._sent[-1].message)

    def _take_ack(self, seq: int, messages: int, ignored: int, refused: int) -> None:
        frames = sum(self._sent.popleft().frames for _ in range(messages))
        refused = min(refused, frames)
        self._in_flight -= frames
        self.pending -= frames
        self.acked += frames - refused
        self.ignored += ignored
        self.refused += refused
        self.seq = seq
        self._backoff.reset()
        self._progress.set()
        self._queued.set()


def _as_plain(value: object) -> object:
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"{type(value).__name__} cannot be sent in a frame")


def _untimed() -> ClientError:
    return ClientError(
        "t: missing. Give every frame its time, so that resending it is safe.", 422, "bad_frame"
    )
