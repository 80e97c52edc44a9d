"""Answers the calls that other nodes make for their clients, whose tokens those nodes have checked."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine
from contextlib import aclosing, closing, suppress
from typing import Any

from tieline.errors import TielineError
from tieline_service.cluster.host import Host
from tieline_service.cluster.ownership import Ownership
from tieline_service.cluster.relay.channel import Channel
from tieline_service.errors import ServiceError, Unavailable
from tieline_service.interface import Feed, HistoryQuery, Json, TrendQuery
from tieline_service.wire.records import View, dumps

log = logging.getLogger(__name__)

_LAST_FRAMES_SECONDS = 1.0


class Answers:
    def __init__(self, host: Host, ownership: Ownership) -> None:
        self.tasks: set[asyncio.Task[None]] = set()
        self._host = host
        self._ownership = ownership

    def on_open(self, node: str, channel: Channel, call: list[Any]) -> None:
        task = asyncio.create_task(self._answer(node, channel, call[0], call[1:]))
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)

    async def _answer(self, node: str, channel: Channel, name: str, arguments: list[Any]) -> None:
        host = self._host
        questions: dict[str, Callable[..., Awaitable[object]]] = {
            "register": host.register,
            "summaries": self._ownership.summaries,
            "describe": host.describe,
            "remove": host.remove,
            "spectrum": host.spectrum,
            "sensors": host.sensors,
            "offer": lambda: self._ownership.offer(node),
            "hand_over": lambda plant_id: self._ownership.hand_over(plant_id, node),
        }
        conversations: dict[str, Callable[..., Awaitable[None]]] = {
            "post": self._post,
            "feed": self._feed,
            "subscribe": self._subscribe,
            "history": self._history,
            "trend": self._trend,
        }
        with closing(channel):
            try:
                if name in questions:
                    await channel.send(dumps(await questions[name](*arguments)))
                elif name in conversations:
                    await conversations[name](channel, *arguments)
                else:
                    raise Unavailable("The plant's node runs an earlier release. Upgrade it.")
            except Exception as error:
                if not isinstance(error, TielineError):
                    log.exception("a relayed request failed", extra={"call": name})
                channel.close(error)

    async def _post(self, channel: Channel, plant_id: str) -> None:
        await self._host.require(plant_id)
        await channel.send(None)
        await channel.send(dumps(await self._host.post(plant_id, await channel.receive())))

    async def _feed(self, channel: Channel, plant_id: str, counts: bool) -> None:
        with closing(await self._host.feed(plant_id, counts)) as feed:
            await channel.send(None)
            reading = asyncio.create_task(_pass_frames(channel, feed))
            try:
                await _pass_until_ended(channel, feed.reply)
                await asyncio.wait([reading], timeout=_LAST_FRAMES_SECONDS)  # What it sent still counts.
            finally:
                reading.cancel()

    async def _subscribe(self, channel: Channel, plant_id: str, options: Json, after: int | None) -> None:
        view = View(**options | {"topics": frozenset(options["topics"])})
        with closing(await self._host.subscribe(plant_id, view, after)) as subscription:
            await channel.send(tuple(subscription.start))
            await _pass_until_ended(channel, subscription.receive)

    async def _history(self, channel: Channel, plant_id: str, query: Json) -> None:
        await _download(channel, self._host.history(plant_id, HistoryQuery(**query)))

    async def _trend(self, channel: Channel, plant_id: str, query: Json) -> None:
        await _download(channel, self._host.trend(plant_id, TrendQuery(**query)))


async def _download(channel: Channel, pieces: AsyncGenerator[bytes]) -> None:
    async def send_all() -> None:
        async with aclosing(pieces):
            async for piece in pieces:
                await channel.send(piece)
        await channel.send(None)

    await _until_ended(channel, send_all())


async def _pass_frames(channel: Channel, feed: Feed) -> None:
    with suppress(ServiceError):
        while True:
            await feed.send(await channel.receive())


async def _pass_until_ended(channel: Channel, give: Callable[[], Awaitable[object]]) -> None:
    async def pump() -> None:
        while not channel.ended.done():
            await channel.send(await give())

    await _until_ended(channel, pump())


async def _until_ended(channel: Channel, work: Coroutine[Any, Any, None]) -> None:
    """Cancels the work when the other side closes. Raises what it raises."""
    pumping = asyncio.create_task(work)
    either: list[asyncio.Future[Any]] = [pumping, channel.ended]
    try:
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if pumping.done():
            pumping.result()
    finally:
        pumping.cancel()
