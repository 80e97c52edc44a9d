"""The short cut for plain messages, against the websockets library's own reading of the same bytes."""

import asyncio
import contextlib
import json
import random

import numpy as np
import pytest
import uvicorn
from uvicorn.server import ServerState
from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.uri import parse_uri

from tests.service.store.contract import synchronous
from tests.support.samples import LAGGED, THREE_SENSORS, as_frames, assert_records_match, simulate
from tests.support.server import of_type, receive, receive_until
from tieline import Plant, Tracker
from tieline_service.api.direct import DIRECT, DirectSocket
from tieline_service.wire import binary

SIZES = (0, 1, 125, 126, 127, 300, 65_535, 65_536, 70_000)


class Wire(asyncio.Transport):
    """Joins a DirectSocket to the library's client, with no network to regroup the bytes."""

    def __init__(self, decline, max_size):
        super().__init__()
        self.client = ClientProtocol(parse_uri("ws://127.0.0.1/"))
        self.taken, self.direct_count, self.closed, self._decline = [], 0, False, decline
        self.paused = False
        config = uvicorn.Config(self._app, ws_max_size=max_size, log_config=None, interface="asgi3")
        self.socket = DirectSocket(config, ServerState(), {})

    @classmethod
    @contextlib.asynccontextmanager
    async def open(cls, decline=lambda: False, max_size=2**20):
        self = cls(decline, max_size)
        self.socket.connection_made(self)
        self.client.send_request(self.client.connect())
        self.socket.data_received(b"".join(self.client.data_to_send()))
        await settle()
        assert self.client.events_received()[0].status_code == 101
        yield self
        self.socket.connection_lost(None)
        await settle()

    async def _app(self, scope, receive, send):
        await receive()
        await send({"type": "websocket.accept"})
        scope["state"][DIRECT].take = self._take
        while (event := await receive())["type"] == "websocket.receive":
            await asyncio.sleep(0)  # Others must not overtake a message that the plant is slow to take.
            self.taken.append(event.get("text", event.get("bytes")))

    def _take(self, messages):
        if self._decline():
            return False
        self.taken += messages
        self.direct_count += len(messages)
        return True

    def write(self, data):
        self.client.receive_data(data)

    def close(self):
        self.closed = True

    def is_closing(self):
        return self.closed

    def pause_reading(self):
        self.paused = True

    def resume_reading(self):
        self.paused = False


async def settle(turns=10):
    for _ in range(turns):
        await asyncio.sleep(0)


def masked(opcode, payload, fin=True):
    return Frame(opcode, payload, fin).serialize(mask=True)


def traffic(chance):
    """Messages, and their bytes: some in fragments, with pings between."""
    messages, parts, pings = [], [], 0
    for _ in range(60):
        size = chance.choice(SIZES) if chance.random() < 0.2 else chance.randrange(200)
        is_text = chance.random() < 0.7
        payload = ("é" * (size // 2) + "a" * (size % 2)).encode() if is_text else chance.randbytes(size)
        messages.append(payload.decode() if is_text else payload)
        cut = chance.randint(0, size) if chance.random() < 0.1 else None
        parts.append(masked(Opcode.TEXT if is_text else Opcode.BINARY, payload[:cut], fin=cut is None))
        if chance.random() < 0.15:
            parts.append(masked(Opcode.PING, b"there?"))
            pings += 1
        if cut is not None:
            parts.append(masked(Opcode.CONT, payload[cut:]))
    return messages, b"".join(parts), pings


@pytest.mark.parametrize("seed", range(12))
@synchronous
async def test_messages_keep_their_order_however_the_bytes_are_cut(seed):
    chance = random.Random(seed)
    messages, data, pings = traffic(chance)
    async with Wire.open(decline=lambda: data and chance.random() < 0.2) as wire:
        while data:
            count = chance.choice((1, 1, 2, 7, 150, 150, 400, 400, 400, 20_000 * (seed % 2) + 3))
            wire.socket.data_received(data[:count])
            data = data[count:]
            while wire.paused:
                await settle(1)
            await settle(chance.choice((0, 3)))
        await settle(200)
        assert wire.taken == messages
        assert [frame.opcode for frame in wire.client.events_received()] == [Opcode.PONG] * pings
        before = wire.direct_count
        wire.socket.data_received(masked(Opcode.TEXT, b"the short cut is open again"))
        assert wire.direct_count == before + 1


@pytest.mark.parametrize(
    ("bad", "code"),
    [
        (masked(Opcode.TEXT, b"\xff\xfe"), 1007),
        (masked(Opcode.TEXT, b"a" * 1001), 1009),
        (Frame(Opcode.TEXT, b"unmasked").serialize(mask=False), 1002),
        (masked(Opcode.TEXT, b"begun", fin=False) + masked(Opcode.TEXT, b"interloper"), 1002),
        (b"\xc1" + masked(Opcode.TEXT, b"reserved bit")[1:], 1002),
    ],
    ids=["not_utf8", "too_long", "unmasked", "inside_fragments", "reserved_bit"],
)
@synchronous
async def test_a_broken_frame_closes_the_socket_and_keeps_what_came_before(bad, code):
    async with Wire.open(max_size=1000) as wire:
        wire.socket.data_received(masked(Opcode.TEXT, b"a" * 1000) + bad)
        await settle()
        assert wire.taken == ["a" * 1000]
        assert wire.closed and wire.client.close_rcvd.code == code


@synchronous
async def test_a_flood_returns_to_the_short_cut_and_is_not_read_further_meanwhile():
    answers = iter([False, True])
    async with Wire.open(decline=lambda: next(answers, False)) as wire:
        wire.socket.data_received(b"".join(masked(Opcode.TEXT, b"%d" % k) for k in range(2000)))
        while len(wire.taken) < 2000:
            assert wire.paused
            await settle(1)
        assert wire.taken == [str(k) for k in range(2000)] and wire.direct_count == 1999 and not wire.paused


@synchronous
async def test_messages_that_wait_when_the_peer_leaves_are_still_delivered():
    async with Wire.open(decline=lambda: True) as wire:
        wire.socket.data_received(b"".join(masked(Opcode.TEXT, b"%d" % k) for k in range(5)))
        wire.socket.eof_received()
    assert wire.taken == list("01234")


@synchronous
async def test_a_flood_in_one_read_can_be_declined_part_way():
    answers = iter([False])
    async with Wire.open(decline=lambda: next(answers, True)) as wire:
        wire.socket.data_received(b"".join(masked(Opcode.TEXT, b"%d" % k) for k in range(2000)))
        await settle(2100)
        assert wire.taken == [str(k) for k in range(2000)] and 0 < wire.direct_count < 1000


@synchronous
async def test_the_library_reads_what_is_written_at_once():
    async with Wire.open() as wire:
        for size in SIZES:
            for opcode, message in ((Opcode.TEXT, "a" * size), (Opcode.BINARY, b"a" * size)):
                written = wire.socket.write_now(message)
                frames = [(frame.opcode, frame.data) for frame in wire.client.events_received()]
                assert written and frames == [(opcode, b"a" * size)]
        wire.socket.pause_writing()
        assert not wire.socket.write_now("to a slow peer")
        wire.socket.resume_writing()
        assert wire.socket.write_now("to a peer that has caught up")


@pytest.mark.parametrize("document", [LAGGED, THREE_SENSORS | {"H": [[1], [0], [2]], "B": [[1e-3], [0]]}])
def test_a_feed_in_real_time_gives_the_records_and_acks_of_one_batch(server, plant_id, document):
    server.register(plant_id, document)
    t, Y = simulate(document, 400)
    Y[250, 0] = np.nan
    U = np.sin(t)[:, None] if "B" in document else None
    frames = [each | ({} if U is None else {"u": list(U[k])}) for k, each in enumerate(as_frames(t, Y))]
    with (
        server.socket(f"{plant_id}/stream") as everything,
        server.socket(f"{plant_id}/stream?topics=settled&every=7") as thinned,
        server.socket(f"{plant_id}/ingest?counts=true") as feed,
    ):
        records = []
        for seq, frame in enumerate(frames):
            row = np.array([[frame["t"], *frame["y"], *frame.get("u", ())]], float)
            packed = binary.pack(binary.Table(binary.Kind.FRAMES, (Y.shape[1], int(U is not None)), row))
            feed.send((json.dumps(frame), packed, json.dumps([frame]))[seq % 3])
            if seq % 8 > 2:  # The others arrive a few at a time.
                records += receive_until(everything, "estimate", seq)
        few = receive_until(thinned, "settled", 385)
        while (ack := receive(feed))["seq"] < 399:
            assert ack["messages"] == ack["seq"] + 1
    assert ack == {"type": "ack", "seq": 399, "t": t[-1], "messages": 400, "ignored": 0, "refused": 0}

    expected = Tracker(Plant.from_dict(document)).process(t, Y, U)
    assert_records_match(of_type(records, "estimate"), expected.live)
    assert_records_match(of_type(records, "settled"), expected.settled)
    assert_records_match(server.history(plant_id, "settled"), expected.settled)
    assert few == of_type(records, "settled")[:386:7]
    for topic in ("estimate", "settled"):
        assert [(list(each), each["flags"]) for each in of_type(records, topic)] == [
            (list(each), each["flags"]) for each in server.history(plant_id, topic)
        ]
