"""Bounds the sockets and requests that are open at once, logs each request, and ends abandoned reads."""

import asyncio
import logging
import time

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tieline_service.api.guard import PROBES
from tieline_service.api.problems import problem_response
from tieline_service.errors import Overloaded
from tieline_service.metrics import Metrics

log = logging.getLogger(__name__)


class Admission:
    def __init__(self, app: ASGIApp, limit: int, metrics: Metrics) -> None:
        self._app = app
        self._limit = limit
        self._metrics = metrics
        self._open = 0
        metrics.connections.set_function(lambda: self._open)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan" or scope["path"] in PROBES:
            await self._app(scope, receive, send)
        elif self._open >= self._limit:
            await problem_response(self._refusal())(scope, receive, send)
        else:
            self._open += 1
            try:
                await self._serve(scope, receive, send)
            finally:
                self._open -= 1

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
        elif scope["method"] != "GET":
            await self._app(scope, receive, _reporting(scope, send))
        else:
            await _while_awaited(self._app, scope, receive, _reporting(scope, send))

    def _refusal(self) -> Overloaded:
        self._metrics.count_error("too_many_connections")
        message = f"{self._limit} connections are open already. Close some, or raise TIELINE_MAX_CONNECTIONS."
        return Overloaded(message, "too_many_connections")


async def _while_awaited(app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
    """Cancels a request that changes nothing once its client has gone. Its body is of no use to any route."""

    is_answered = False

    async def until_gone() -> Message:
        while (message := await receive())["type"] != "http.disconnect":
            pass
        return message

    def cancel(_: object) -> None:
        if not is_answered:
            limit.reschedule(0)

    async def send_noting_end(message: Message) -> None:
        nonlocal is_answered
        is_answered = message["type"] == "http.response.body" and not message.get("more_body")
        await send(message)

    gone = asyncio.create_task(until_gone())
    try:
        async with asyncio.timeout(None) as limit:
            gone.add_done_callback(cancel)
            await app(scope, lambda: asyncio.shield(gone), send_noting_end)
    except TimeoutError:
        if not limit.expired():
            raise
        log.debug("request abandoned", extra={"path": scope["path"]})
    finally:
        is_answered = True
        gone.cancel()


def _reporting(scope: Scope, send: Send) -> Send:
    began = time.perf_counter()

    async def report(message: Message) -> None:
        if message["type"] == "http.response.start":
            message["headers"] = [*message.get("headers", ()), (b"x-content-type-options", b"nosniff")]
            # The query is left out: a careless client may have put its token there.
            fields = {
                "method": scope["method"],
                "path": scope["path"],
                "status": message["status"],
                "client": (scope["client"] or [None])[0],
                "seconds": round(time.perf_counter() - began, 4),
            }
            log.log(logging.INFO if message["status"] >= 400 else logging.DEBUG, "request", extra=fields)
        await send(message)

    return report
