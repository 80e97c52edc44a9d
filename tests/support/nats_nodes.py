"""Service nodes on one NATS cluster, and a plain TCP proxy to stand in front of nodes or of NATS."""

import asyncio
import itertools
import secrets
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress

from tests.support.server import Server, wait_until


class Nodes(list):
    """Each has its own prefix in NATS, so that several can share the servers. Keywords are settings."""

    def __init__(self, folder, nats_url, **settings):
        self.folder = folder
        self.settings = {"nats": nats_url, "nats_prefix": f"t{secrets.token_hex(4)}", **settings}

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for node in self:
            node.kill()

    def add(self, count=1, ready=True, **settings):
        new = [Server(self.folder / f"node{len(self) + k}", **self.settings | settings) for k in range(count)]
        self.extend(new)
        with ThreadPoolExecutor(count) as pool:
            list(pool.map(lambda node: node.start(ready), new))
        return new

    def wait_for_members(self, *nodes):
        nodes = nodes or self
        wait_until(lambda: all(node.metric("tieline_cluster_nodes") == len(nodes) for node in nodes))

    def owner_of(self, plant_id, asking=None):
        name = (asking or self[0]).status(plant_id)["node"]
        return next(node for node in self if name_of(node) == name)

    def errors(self):
        """What was logged as an error, apart from the outages that the tests cause."""
        lines = [line for node in self for line in node.logs() if line["level"] == "error"]
        return [line for line in lines if not line["message"].startswith("storage failed")]


def name_of(node):
    return node.logs("node started")[-1]["node"]


def is_ready(node):
    return node.http.get("/readyz").status_code == 200


def owned_by(node):
    return node.metric("tieline_plants")


class Proxy:
    """Gives each connection to the next port that accepts it. `cut` drops them all until `mend`."""

    def __init__(self, ports):
        self.ports = list(ports)
        self.is_cut = self.drops_replies = False
        self.dropped = b""
        self._turns = itertools.count()
        self._writers = set()

    @asynccontextmanager
    async def running(self):
        server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.port = server.sockets[0].getsockname()[1]
        try:
            yield self
        finally:
            server.close()
            self.cut()
            await asyncio.sleep(0.01)

    def cut(self):
        self.is_cut = True
        for writer in self._writers:
            writer.transport.abort()

    def mend(self):
        self.is_cut = self.drops_replies = False

    async def _serve(self, reader, writer):
        for _ in () if self.is_cut else self.ports:
            port = self.ports[next(self._turns) % len(self.ports)]
            with suppress(OSError, asyncio.CancelledError):
                far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
                self._writers |= {writer, far_writer}
                await asyncio.gather(
                    self._copy(reader, far_writer, False), self._copy(far_reader, writer, True)
                )
                break
        writer.close()

    async def _copy(self, reader, writer, is_reply):
        with suppress(OSError):
            while data := await reader.read(65_536):
                if is_reply and self.drops_replies:
                    self.dropped += data
                else:
                    writer.write(data)
                    await writer.drain()
        writer.close()
        self._writers.discard(writer)
