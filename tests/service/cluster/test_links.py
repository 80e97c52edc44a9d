"""Channels between two nodes, over real NATS: back-pressure, and messages that are lost."""

import asyncio
import secrets
from contextlib import AsyncExitStack, asynccontextmanager

import pytest

from tests.service.store.contract import synchronous
from tests.support.load import eventually
from tests.support.nats_nodes import Proxy
from tieline_service.cluster.jetstream.access import Access
from tieline_service.cluster.jetstream.connection import Connection
from tieline_service.cluster.relay.channel import LinkLost
from tieline_service.cluster.relay.links import Links
from tieline_service.settings import Settings


@asynccontextmanager
async def linked(nats):
    """A channel's two ends, the near node's links, and the proxy through which the far node reaches NATS."""
    prefix, opened, links = f"t{secrets.token_hex(4)}", asyncio.Queue(), {}
    async with AsyncExitStack() as stack:
        proxy = await stack.enter_async_context(Proxy([nats.servers[0].port]).running())
        for name, port in (("near", nats.servers[0].port), ("far", proxy.port)):
            connection = Connection(Access(Settings(nats=f"127.0.0.1:{port}")), name)
            links[name] = Links(connection, prefix, name, silence_seconds=3600)
            await connection.open()
            await connection.request("$JS.API.INFO", b"")  # The server now has its subscription.
            stack.push_async_callback(connection.close)
            stack.callback(asyncio.create_task(links[name].send_forever()).cancel)
        links["far"].on_open = lambda node, channel, value: opened.put_nowait(channel)
        yield links["near"].open("far", None), await opened.get(), links["near"], proxy


@synchronous
async def test_a_sender_waits_for_a_receiver_that_does_not_read(nats):
    values, sent = [bytes([index]) * 100_000 for index in range(60)], []

    async def flood():
        for value in values:
            await near.send(value)
            sent.append(value)
        near.close()

    async with linked(nats) as (near, far, _, _):
        flooding = asyncio.create_task(flood())
        await eventually(lambda: sent)
        await far.send("a round trip later")
        await near.receive()
        assert len(sent) == 11  # A window of 1 MiB.
        assert [await far.receive() for _ in values] == values
        await flooding


@synchronous
async def test_a_lost_message_ends_the_channel_at_both_ends_and_leaves_no_hole(nats):
    async with linked(nats) as (near, far, links, proxy):
        await near.send("first")
        assert await far.receive() == "first"
        proxy.drops_replies = True
        await near.send("lost")
        await eventually(lambda: b"lost" in proxy.dropped)
        proxy.cut()
        proxy.mend()
        while not near.ended.done():
            await near.send("later")
            await asyncio.sleep(0.02)
        with pytest.raises(LinkLost):
            await far.receive()
        assert links.channels == 0
