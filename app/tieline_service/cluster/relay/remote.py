"""The plants of another node, called as this node's own are. `answers.py` is the other end."""

from collections.abc import AsyncGenerator
from contextlib import closing
from typing import Any

import orjson

from tieline_service.cluster.host import NotHere
from tieline_service.cluster.relay.channel import Channel, LinkLost
from tieline_service.cluster.relay.links import Links
from tieline_service.interface import Feed, HistoryQuery, Json, Outlet, Start, Subscription, TrendQuery
from tieline_service.wire.frames import Message
from tieline_service.wire.records import View


class Remote:
    """A call is safe to repeat until its first answer, so a link lost before then is reported as NotHere."""

    def __init__(self, links: Links, node: str) -> None:
        self.node = node
        self._links = links

    async def register(
        self, plant_id: str, document: bytes, if_revision: int | None = None
    ) -> tuple[bool, Json]:
        condition = [] if if_revision is None else [if_revision]  # A node of an earlier release takes none.
        created, registration = await self._ask("register", plant_id, document, *condition)
        return created, registration

    async def summaries(self) -> list[Json]:
        return list(await self._ask("summaries"))

    async def describe(self, plant_id: str) -> Json:
        return dict(await self._ask("describe", plant_id))

    async def remove(self, plant_id: str) -> None:
        await self._ask("remove", plant_id)

    async def spectrum(self, plant_id: str, full: bool) -> Json:
        return dict(await self._ask("spectrum", plant_id, full))

    async def sensors(self, plant_id: str) -> Json:
        return dict(await self._ask("sensors", plant_id))

    async def offer(self) -> str | None:
        plant_id: str | None = await self._ask("offer")
        return plant_id

    async def hand_over(self, plant_id: str) -> None:
        await self._ask("hand_over", plant_id)

    async def post(self, plant_id: str, message: Message) -> Json:
        """Frames without a time cannot be sent twice, so they wait for the owner to answer first."""
        channel, _ = await self._open("post", plant_id)
        with closing(channel):
            await channel.send(message)
            return dict(orjson.loads(await channel.receive()))

    async def feed(self, plant_id: str, counts: bool) -> Feed:
        channel, _ = await self._open("feed", plant_id, counts)
        return _RemoteFeed(channel)

    async def subscribe(self, plant_id: str, view: View, after: int | None) -> Subscription:
        options = _stated(view) | {"topics": sorted(view.topics)}
        channel, start = await self._open("subscribe", plant_id, options, after)
        return _RemoteSubscription(channel, Start(*start))

    def history(self, plant_id: str, query: HistoryQuery) -> AsyncGenerator[bytes]:
        return self._download("history", plant_id, _stated(query))

    def trend(self, plant_id: str, query: TrendQuery) -> AsyncGenerator[bytes]:
        return self._download("trend", plant_id, _stated(query))

    async def _download(self, *call: object) -> AsyncGenerator[bytes]:
        channel, piece = await self._open(*call)
        with closing(channel):
            while piece is not None:
                yield piece
                piece = await channel.receive()

    async def _ask(self, *call: object) -> Any:
        channel, answer = await self._open(*call)
        channel.close()
        return orjson.loads(answer)

    async def _open(self, *call: object) -> tuple[Channel, Any]:
        channel = self._links.open(self.node, call)
        try:
            return channel, await channel.receive()
        except LinkLost:
            raise NotHere("The node that runs the plant does not answer. Try again shortly.") from None
        except BaseException:
            channel.close()
            raise


def _stated(options: View | HistoryQuery | TrendQuery) -> Json:
    """Without the defaults, so that a node of an earlier release is not sent an option that it lacks."""
    defaults = type(options)()._asdict()
    return {name: value for name, value in options._asdict().items() if value != defaults[name]}


class _RemoteFeed:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel

    async def send(self, message: Message) -> None:
        await self._channel.send(message)

    def send_now(self, messages: list[Message]) -> bool:
        return False

    async def reply(self) -> str:
        reply: str = await self._channel.receive()
        return reply

    def close(self) -> None:
        self._channel.close()


class _RemoteSubscription:
    def __init__(self, channel: Channel, start: Start) -> None:
        self.start = start
        self._channel = channel

    async def receive(self) -> Message:
        message: Message = await self._channel.receive()
        return message

    def deliver_to(self, outlet: Outlet) -> None:
        """Relayed messages all come through `receive`."""

    def close(self) -> None:
        self._channel.close()
