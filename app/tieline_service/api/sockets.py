"""The ingest and stream sockets."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import closing, suppress
from typing import Annotated, Literal, TypeVar
from urllib.parse import quote

from fastapi import APIRouter, WebSocket, WebSocketDisconnect
from pydantic import BaseModel, BeforeValidator, Field, ValidationError
from starlette.websockets import WebSocketState

from tieline.errors import TielineError
from tieline_service.access.tokens import Grant
from tieline_service.api.context import Service, TheService
from tieline_service.api.direct import DIRECT, DirectSocket
from tieline_service.api.parameters import check_names
from tieline_service.api.problems import invalid_parameters, problem_response
from tieline_service.errors import Conflict, Forbidden, ServiceError, Unauthorized
from tieline_service.interface import MAX_EVERY, MAX_SEQ
from tieline_service.names import TOPICS
from tieline_service.topics import DEFAULT_TOPICS, ESTIMATES
from tieline_service.wire.frames import Message
from tieline_service.wire.records import View

Options = TypeVar("Options", bound=BaseModel)

_TOKEN_SECONDS = 5
_TOKEN_MESSAGE_BYTES = 1024
_FAREWELL_SECONDS = 60
_SERVICE_RESTART = 1012
_HEADER_BYTES = 3000

router = APIRouter(prefix="/v1")


def _topic_names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",") if name.strip()]
    if not set(names) <= set(TOPICS):
        raise ValueError(f"Choose among {','.join(TOPICS)}")
    return names


class IngestOptions(BaseModel):
    counts: bool = False


class StreamOptions(BaseModel):
    topics: Annotated[list[str], BeforeValidator(_topic_names)] = []
    after: int | None = Field(None, ge=-1, le=MAX_SEQ)
    every: int = Field(1, ge=1, le=MAX_EVERY)
    std: bool = False
    signals: bool = False
    format: Literal["json", "binary"] = "json"


@router.websocket("/plants/{plant_id}/ingest")
async def ingest(socket: WebSocket, plant_id: str, service: TheService) -> None:
    async with _Session(socket, service, in_arrays=False) as session:
        (await session.admit()).require("ingest", plant_id)
        options = session.options(IngestOptions)
        with closing(await service.plants.feed(plant_id, options.counts)) as feed:
            await session.accept()
            session.direct.take = feed.send_now
            await session.relay(feed.send, feed.reply)


@router.websocket("/plants/{plant_id}/stream")
async def stream(socket: WebSocket, plant_id: str, service: TheService) -> None:
    async with _Session(socket, service, in_arrays=True) as session:
        grant = await session.admit()
        options = session.options(StreamOptions)
        topics = frozenset(options.topics or _default_topics(grant))
        grant.require("read", plant_id, topics)
        view = View(topics, options.every, options.std, options.format == "binary", options.signals)
        facts = await _signal_names(service, plant_id) if options.signals and topics & ESTIMATES else {}
        # Subscribed before the handshake completes, so that nothing sent after it can be missed.
        with closing(await service.plants.subscribe(plant_id, view, options.after)) as subscription:
            seq, settled_seq = subscription.start
            facts |= {"seq": seq, "settled-seq": settled_seq, "topics": ",".join(sorted(topics))}
            await session.accept(facts)
            subscription.deliver_to(session.direct.write_now)
            await session.relay(_discard, subscription.receive)


def _default_topics(grant: Grant) -> Sequence[str]:
    """Those of the default that the token may read, or else the ones that it may."""
    return [topic for topic in DEFAULT_TOPICS if topic in (grant.topics or TOPICS)] or grant.topics


async def _signal_names(service: Service, plant_id: str) -> dict[str, object]:
    """For the handshake, unless they are so many that a proxy or a client would refuse its headers."""
    names = (await service.plants.describe(plant_id))["names"].get("signals", ())
    text = ",".join(quote(name, safe="") for name in names)
    return {"signals": text} if len(text) <= _HEADER_BYTES else {}


async def _discard(message: Message) -> None:
    """A subscriber has nothing to say, but unless it is read its pongs go unseen."""


class _Session:
    """One socket. A refusal raised in the block is sent to the client, and closes with 4000 + its status."""

    def __init__(self, socket: WebSocket, service: Service, in_arrays: bool) -> None:
        self.direct: DirectSocket = socket.scope["state"][DIRECT]
        self._socket = socket
        self._service = service
        self._in_arrays = in_arrays
        self._secret: str | None = None

    async def __aenter__(self) -> "_Session":
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if isinstance(error, TielineError):
            refusal = error if isinstance(error, ServiceError) else Conflict(str(error), "plant_failed")
            if refusal.code != "slow_subscriber":  # That one was counted when it was cut off.
                self._service.metrics.count_error(refusal.code)
            with suppress(TimeoutError, WebSocketDisconnect, OSError):
                async with asyncio.timeout(_FAREWELL_SECONDS):
                    await self._refuse(refusal)
        return isinstance(error, TielineError | WebSocketDisconnect)

    async def admit(self) -> Grant:
        """Browsers cannot set the header, so without one the token is the first message."""
        gate = self._service.gate
        scheme, _, secret = self._socket.headers.get("authorization", "").partition(" ")
        if not await gate.is_open():
            self._secret = secret.strip() if scheme.lower() == "bearer" else await self._read_token()
        return gate.grant(self._secret)

    def options(self, model: type[Options]) -> Options:
        query = self._socket.query_params
        check_names(query, model.model_fields)
        try:
            return model.model_validate({key: ",".join(query.getlist(key)) for key in query})
        except ValidationError as error:
            raise invalid_parameters(error.errors()) from None

    async def accept(self, facts: Mapping[str, object] | None = None) -> None:
        headers = [(f"tieline-{name}".encode(), str(fact).encode()) for name, fact in (facts or {}).items()]
        if self._socket.application_state is WebSocketState.CONNECTING:
            try:
                await self._socket.accept(headers=headers)
            except OSError:
                raise WebSocketDisconnect from None

    async def relay(
        self, take: Callable[[Message], Awaitable[None]], give: Callable[[], Awaitable[Message]]
    ) -> None:
        """Passes messages both ways until the client leaves, the plant ends it, or the token is revoked."""
        reading = asyncio.create_task(self._read(take))
        writing = asyncio.create_task(self._write(give))
        tasks = [reading, writing, asyncio.create_task(self._service.gate.watch(self._secret))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            errors = [task.exception() for task in done]
            if None in errors or any(isinstance(error, OSError) for error in errors):
                await asyncio.wait([reading], timeout=1)  # What it sent before leaving still counts.
            else:
                raise next(filter(None, errors))
        finally:
            self.direct.take = None
            for task in tasks:
                task.cancel()

    async def _read(self, take: Callable[[Message], Awaitable[None]]) -> None:
        while (event := await self.direct.receive())["type"] == "websocket.receive":
            text = event.get("text")
            await take(event["bytes"] if text is None else text)

    async def _write(self, give: Callable[[], Awaitable[Message]]) -> None:
        while True:
            message = await give()
            if not self.direct.write_now(message):
                await self.direct.write(message)

    async def _read_token(self) -> str:
        await self.accept()
        with suppress(TimeoutError, ValueError, RecursionError):
            async with asyncio.timeout(_TOKEN_SECONDS):
                event = await self._socket.receive()
            if event["type"] == "websocket.disconnect":
                raise WebSocketDisconnect
            message = json.loads((event.get("text") or "")[:_TOKEN_MESSAGE_BYTES])
            if isinstance(message, dict) and isinstance(token := message.get("token"), str):
                return token
        raise Unauthorized(
            "A token is needed: in the header 'Authorization: Bearer TOKEN', or as the first message, "
            f'{{"type": "auth", "token": "TOKEN"}}, within {_TOKEN_SECONDS} s.'
        )

    async def _refuse(self, refusal: ServiceError) -> None:
        socket = self._socket
        if WebSocketState.DISCONNECTED in (socket.application_state, socket.client_state):
            return
        if socket.application_state is WebSocketState.CONNECTING and isinstance(
            refusal, Unauthorized | Forbidden
        ):
            await socket.send_denial_response(problem_response(refusal))
            return
        await self.accept()
        if refusal.code == "shutting_down":
            await socket.close(_SERVICE_RESTART, refusal.code)
            return
        await socket.send_text(json.dumps([refusal.to_dict()] if self._in_arrays else refusal.to_dict()))
        await socket.close(4000 + refusal.status, refusal.code)
