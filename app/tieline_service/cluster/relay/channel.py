"""One conversation between two nodes: ordered values both ways, back-pressure, and a reason at the end."""

import asyncio
import json
from collections import deque
from collections.abc import Callable
from enum import IntEnum
from typing import Any

from tieline.errors import CheckpointError, PlantError, Problem
from tieline_service import errors
from tieline_service.cluster.host import NotHere
from tieline_service.errors import Conflict, ServiceError, Unavailable
from tieline_service.live.scheduling import Wakeup

# How much may be unread. A feed can be slowed, but records come at the plant's pace, and a subscriber that
# keeps up must not be cut off because credit takes several turns of two busy event loops to return.
TO_OWNER_BYTES = 1024 * 1024
FROM_OWNER_BYTES = 12 * 1024 * 1024
_CREDIT_BYTES = 256 * 1024
_VALUE_BYTES = 64


class Kind(IntEnum):
    OPEN = 0
    VALUE = 1
    CREDIT = 2
    CLOSE = 3


class LinkLost(Unavailable):
    """It is not known how much of the conversation the other node has had."""

    code = "node_unreachable"

    def __init__(self, message: str = "The node that runs the plant was lost. Connect again.") -> None:
        super().__init__(message)


class Channel:
    """`ended` holds the reason once either side has closed. Values that came before it are still received."""

    def __init__(self, window: int, emit: Callable[[Kind, object], None], forget: Callable[[], None]) -> None:
        self.ended: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()
        self._emit = emit
        self._forget = forget
        self._inbox: deque[Any] = deque()
        self._window, self._unreported = window, 0
        self._news, self._room = Wakeup(), Wakeup()

    async def send(self, value: object) -> None:
        """Waits while the other side has a window of values unread. After the end, values are dropped."""
        while self._window <= 0 and not self.ended.done():
            await self._room.wait()
        if not self.ended.done():
            self._window -= _cost(value)
            self._emit(Kind.VALUE, value)

    async def receive(self) -> Any:
        while not self._inbox:
            if self.ended.done():
                raise self.ended.result()
            await self._news.wait()
        value = self._inbox.popleft()
        self._unreported += _cost(value)
        if self._unreported >= _CREDIT_BYTES and not self.ended.done():
            self._emit(Kind.CREDIT, self._unreported)
            self._unreported = 0
        return value

    def close(self, reason: Exception | None = None) -> None:
        if not self.ended.done():
            reason = reason or LinkLost()
            self._emit(Kind.CLOSE, pack_error(reason))
            self._end(reason)

    def deliver(self, kind: int, value: Any) -> None:
        if kind == Kind.VALUE:
            self._inbox.append(value)
            self._news.wake()
        elif kind == Kind.CREDIT:
            self._window += value
            self._room.wake()
        elif kind == Kind.CLOSE:
            self._end(unpack_error(value))

    def _end(self, reason: Exception) -> None:
        self.ended.set_result(reason)
        self._forget()
        self._news.wake()
        self._room.wake()


def _cost(value: object) -> int:
    return _VALUE_BYTES + (len(value) if isinstance(value, str | bytes) else 0)


_CLASSES: dict[str, type[ServiceError]] = {
    each.__name__: each
    for each in (*vars(errors).values(), NotHere, LinkLost)
    if isinstance(each, type) and issubclass(each, ServiceError)
}


def pack_error(error: Exception) -> str:
    """As JSON, which can escape the lone surrogates that a message may quote from a request."""
    if isinstance(error, PlantError):
        return json.dumps({"problems": error.problems})
    if isinstance(error, CheckpointError):
        error = Conflict(str(error), "plant_failed")
    if not isinstance(error, ServiceError):
        error = ServiceError(
            "The plant's node failed on this request. Its log has the cause; please report it."
        )
    if error.code == "shutting_down":  # The node that the client talks to is not.
        error = errors.Fenced("The plant's node is shutting down, and another takes over. Connect again.")
    fields = {
        "class": type(error).__name__,
        "status": error.status,
        "code": error.code,
        "message": str(error),
    }
    return json.dumps(fields)


def unpack_error(packed: str) -> Exception:
    fields = json.loads(packed)
    if "problems" in fields:
        return PlantError([Problem(*problem) for problem in fields["problems"]])
    kind = _CLASSES.get(fields["class"], ServiceError)
    error = kind.__new__(kind, fields["message"])  # Some make their message from other arguments.
    error.status = fields["status"]
    error.code = fields["code"]
    return error
