"""Every HTTP error as an RFC 9457 problem document."""

import json
import logging
import reprlib
from collections.abc import AsyncGenerator, Iterable, Mapping
from contextlib import aclosing
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import StreamingResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send

from tieline.errors import CheckpointError, PlantError
from tieline_service.errors import Conflict, Invalid, ServiceError
from tieline_service.metrics import Metrics

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}, 503: {"Retry-After": "1"}}
# Long enough to quote a time in full.
_SHORT = reprlib.Repr()
_SHORT.maxstring = 50


class Download(StreamingResponse):
    """Too late for a problem document, it is left unfinished, so that no client takes it for the whole."""

    def __init__(self, first: bytes, rest: AsyncGenerator[bytes], media_type: str) -> None:
        async def body() -> AsyncGenerator[bytes]:
            yield first
            async for piece in rest:
                yield piece

        super().__init__(body(), media_type=media_type)
        self._rest = rest

    @classmethod
    async def of(cls, pieces: AsyncGenerator[bytes], media_type: str) -> "Download":
        """Waits for the first piece, before which a refusal can still be answered as one."""
        return cls(await anext(pieces), pieces, media_type)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """`Admission` cancels this if the client leaves."""
        try:
            async with aclosing(self._rest):
                await self.stream_response(send)
        except (ServiceError, CheckpointError) as error:
            log.warning("download cut off", extra={"cause": error})


def _is_news(record: logging.LogRecord) -> bool:
    """uvicorn reports a `Download` that was cut off as a fault of the application."""
    return record.msg != "ASGI callable returned without completing response."


def problem_response(error: ServiceError, **members: object) -> Response:
    problem = {
        "type": "about:blank",
        "title": HTTPStatus(error.status).phrase,
        "status": error.status,
        "code": error.code,
        "detail": str(error),
    }
    # The standard encoder can escape a lone surrogate quoted from the request; orjson refuses it.
    return Response(json.dumps(problem | members), error.status, _HEADERS.get(error.status), MEDIA_TYPE)


def invalid_parameters(faults: Iterable[Mapping[str, Any]]) -> Invalid:
    sentences = (
        f"{fault['loc'][-1]}: {_SHORT.repr(fault.get('input'))} is not allowed. "
        f"{fault['msg'].removeprefix('Value error, ')}."
        for fault in faults
    )
    return Invalid(" ".join(sentences))


def handle_errors(app: FastAPI, metrics: Metrics) -> None:
    async def handle(request: Request, error: Exception) -> Response:
        refusal = _as_refusal(request, error)
        metrics.count_error(refusal.code)
        if isinstance(error, PlantError):
            return problem_response(refusal, errors=[problem._asdict() for problem in error.problems])
        response = problem_response(refusal)
        if isinstance(error, HTTPException):
            response.headers.update(error.headers or {})
        return response

    expected = (
        ServiceError,
        PlantError,
        CheckpointError,
        RequestValidationError,
        HTTPException,
        ClientDisconnect,
    )
    for kind in (*expected, Exception):
        app.add_exception_handler(kind, handle)
    logging.getLogger("uvicorn.error").addFilter(_is_news)


def _as_refusal(request: Request, error: Exception) -> ServiceError:
    match error:
        case ServiceError():
            return error
        case PlantError():
            return Invalid(str(error), "bad_plant")
        case CheckpointError():
            return Conflict(str(error), "plant_failed")
        case RequestValidationError():
            return invalid_parameters(error.errors())
        case ClientDisconnect():
            return Invalid("The request ended early. Send it again.")
        case HTTPException():
            message = f"{request.method} {request.scope['path']}: {error.detail}. /docs lists the routes."
            refusal = ServiceError(message, HTTPStatus(error.status_code).name.lower())
            refusal.status = error.status_code
            return refusal
    return ServiceError("The service failed on this request. Its log has the cause; please report it.")
