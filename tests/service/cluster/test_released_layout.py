"""The store of one NATS server as each release left it in a crash, which every later one must open.

With each new layout, add a store with `python -m tests.service.cluster.test_released_layout NAME`.
"""

import asyncio
import sys
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import pytest

from tests.service.store import test_released_data as released
from tests.service.store.test_released_data import assert_carries_on, fill, frames
from tests.support.nats_cluster import NatsServer
from tests.support.nats_nodes import Nodes
from tests.support.samples import LAGGED, as_frames, assert_records_match, unbroken_run
from tests.support.server import wait_until
from tieline_service.access.tokens import Grant, issue
from tieline_service.cluster.opening import open_store
from tieline_service.settings import Settings

RELEASES = Path(__file__).with_name("releases")
SETTINGS = released.SETTINGS | {"nats_prefix": "tieline"}
SHORT = 450
# The stored name of a node starts with that of its machine.
NAMELESS = "import socket; socket.gethostname = lambda: 'node'; import tieline_service.cli as c; c.main()"


async def new_token(url):
    """The command would put the machine's name in the audit log."""
    token, secret = issue("", Grant("admin"))
    async with open_store(Settings(nats=url)) as store:
        await store.put_token(token)
    return secret


def write_release(sample):
    """It has records in parts, a passing checkpoint, a deleted plant, an id with a dot, and a token."""
    with TemporaryDirectory() as folder, NatsServer(folder, extra="max_payload: 32768") as nats:
        with (
            patch("tests.support.server.TIELINE", [sys.executable, "-c", NAMELESS]),
            Nodes(Path(folder), nats.url, **SETTINGS) as nodes,
        ):
            (node,) = nodes.add()
            fill(node)
            released.raise_an_alarm(node)
            for name in ("south.1", "deleted"):
                node.register(name, LAGGED)
                for frame in as_frames(*frames(0, SHORT)):  # So many commits bring on a checkpoint.
                    node.post(name, frame)
            node.http.delete("/v1/plants/deleted")
            blocks = "jetstream/*/streams/tieline_log_*/msgs/*.blk"
            wait_until(lambda: any(b".passing" in path.read_bytes() for path in nats.folder.glob(blocks)))
            token = asyncio.run(new_token(nats.url))
        nats.process.terminate()
        nats.process.wait()
        with zipfile.ZipFile(RELEASES / f"{sample}.zip", "x", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("token.txt", token)
            for path in sorted((nats.folder / "jetstream").rglob("*")):
                archive.write(path, path.relative_to(nats.folder))


@pytest.mark.parametrize("release", ["0.1.0", "layout-1-with-records"])
def test_a_released_store_opens_and_carries_on(tmp_path, release):
    async def look(url):
        async with open_store(Settings(nats=url)) as store:
            await released.assert_holds_roll_ups(store)

    token = released.unpack(RELEASES / f"{release}.zip", tmp_path / "nats")
    has_records = release != "0.1.0"
    with NatsServer(tmp_path) as nats, Nodes(tmp_path, nats.url, **SETTINGS) as nodes:
        if has_records:
            asyncio.run(look(nats.url))
        (node,) = nodes.add()
        assert_carries_on(node, token)
        if has_records:
            released.assert_remembers_the_alarm(node)
        assert [plant["id"] for plant in node.http.get("/v1/plants").json()] == ["east"] * has_records + [
            "north",
            "south.1",
        ]
        assert node.post("south.1", as_frames(*frames(SHORT, 2 * SHORT)))["seq"] == 2 * SHORT - 1
        assert_records_match(node.history("south.1"), unbroken_run(LAGGED, *frames(0, 2 * SHORT)).live)
        assert nodes.errors() == []


if __name__ == "__main__":
    write_release(sys.argv[1])
