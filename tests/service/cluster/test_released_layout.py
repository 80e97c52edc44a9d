"""The store of one NATS server as each release left it in a crash, which every later one must open.

At a release, add its store with `python -m tests.service.cluster.test_released_layout`; old ones stay.
"""

import sys
import zipfile
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import pytest

from tests.service.store.test_released_data import assert_carries_on, fill, frames
from tests.support.nats_cluster import NatsServer
from tests.support.nats_nodes import Nodes
from tests.support.samples import LAGGED, as_frames, assert_records_match, unbroken_run
from tests.support.server import run_tieline, wait_until

RELEASES = Path(__file__).with_name("releases")
SETTINGS = {"nats_prefix": "tieline", "retention_hours": 1e9, "silence_seconds": 3600}
SHORT = 450
# The stored name of a node starts with that of its machine.
NAMELESS = "import socket; socket.gethostname = lambda: 'node'; import tieline_service.cli as c; c.main()"


def write_release():
    """It has records in parts, a passing checkpoint, a deleted plant, an id with a dot, and a token."""
    with TemporaryDirectory() as folder, NatsServer(folder, extra="max_payload: 32768") as nats:
        with (
            patch("tests.support.server.TIELINE", [sys.executable, "-c", NAMELESS]),
            Nodes(Path(folder), nats.url, **SETTINGS) as nodes,
        ):
            (node,) = nodes.add()
            fill(node)
            for name in ("south.1", "deleted"):
                node.register(name, LAGGED)
                for frame in as_frames(*frames(0, SHORT)):  # So many commits bring on a checkpoint.
                    node.post(name, frame)
            node.http.delete("/v1/plants/deleted")
            wait_until(lambda: any(b".passing" in path.read_bytes() for path in nats.folder.rglob("*.blk")))
            token = run_tieline("token", "create", "--role", "admin", **nodes.settings).stdout
        nats.process.terminate()
        nats.process.wait()
        RELEASES.mkdir(exist_ok=True)
        with zipfile.ZipFile(RELEASES / f"{version('tieline')}.zip", "x", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("token.txt", token.strip())
            for path in sorted((nats.folder / "jetstream").rglob("*")):
                archive.write(path, path.relative_to(nats.folder))


@pytest.mark.parametrize("release", ["0.1.0"])
def test_a_released_store_opens_and_carries_on(tmp_path, release):
    with zipfile.ZipFile(RELEASES / f"{release}.zip") as archive:
        archive.extractall(tmp_path / "nats")
    token = (tmp_path / "nats" / "token.txt").read_text()
    with NatsServer(tmp_path) as nats, Nodes(tmp_path, nats.url, **SETTINGS) as nodes:
        (node,) = nodes.add()
        assert_carries_on(node, token)
        node.http.headers["Authorization"] = f"Bearer {token}"
        assert [plant["id"] for plant in node.http.get("/v1/plants").json()] == ["north", "south.1"]
        assert node.post("south.1", as_frames(*frames(SHORT, 2 * SHORT)))["seq"] == 2 * SHORT - 1
        assert_records_match(node.history("south.1"), unbroken_run(LAGGED, *frames(0, 2 * SHORT)).live)
        assert nodes.errors() == []


if __name__ == "__main__":
    write_release()
