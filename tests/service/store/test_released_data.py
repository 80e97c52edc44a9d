"""Data folders written by each release, which every later one must open.

At a release, add its folder with `python -m tests.service.store.test_released_data`; old ones stay.
"""

import zipfile
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

from tests.support.samples import DT, LAGGED, T0, assert_close, unbroken_run
from tests.support.server import Server, run_tieline
from tieline_service.client import Client

RELEASES = Path(__file__).with_name("releases")
# The plant is replaced at the first of these, and checkpointed shortly before the second.
REPLACED, STORED, MORE = 100, 8400, 100


def frames(start, stop):
    k = np.arange(start, stop)
    return T0 + DT * k, ((k * k * 7919 % 1009 - 504) / 512)[:, np.newaxis]


def fill(server):
    with Client(server.url) as client:
        for document, span in ((LAGGED | {"R": 1}, (0, REPLACED)), (LAGGED, (REPLACED, STORED))):
            client.register("north", document)
            with client.feed("north") as feed:
                feed.send_rows(*frames(*span))


def write_release():
    with TemporaryDirectory() as folder, Server(folder) as server:
        fill(server)
        server.stop()
        token = run_tieline("token", "create", "--role", "admin", "--data-dir", server.data_dir).stdout
        RELEASES.mkdir(exist_ok=True)
        with zipfile.ZipFile(RELEASES / f"{version('tieline')}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("token.txt", token.strip())
            for name in ("tieline.db", "tokens.db"):
                archive.write(server.data_dir / name, name)


@pytest.mark.parametrize("release", ["0.1.0"])
def test_a_released_data_folder_opens_and_carries_on(start_server, tmp_path, release):
    with zipfile.ZipFile(RELEASES / f"{release}.zip") as archive:
        archive.extractall(tmp_path / "old")
    server = start_server(data_dir=tmp_path / "old", retention_hours=1e9)
    assert_carries_on(server, (tmp_path / "old" / "token.txt").read_text())


def assert_carries_on(server, token):
    assert server.http.get("/v1/plants").status_code == 401
    with Client(server.url, token) as client:
        with client.feed("north") as feed:
            feed.send_rows(*frames(0, STORED + MORE))
        assert (feed.ignored, feed.seq, client.plant("north")["revision"]) == (STORED, STORED + MORE - 1, 2)
        codes = [event["code"] for event in client.history("north", "event")]
        states = [record["x"] for record in client.history("north", limit=10_000)]
        spectrum = client.spectrum("north")

    assert "plant_replaced" in codes and "restart" not in codes
    later = unbroken_run(LAGGED, *frames(REPLACED, STORED + MORE))
    assert_close(states[:REPLACED], unbroken_run(LAGGED | {"R": 1}, *frames(0, REPLACED)).live.x)
    assert_close(states[REPLACED:], later.live.x)
    assert_close(spectrum["d"], later.spectra[-1].d)


if __name__ == "__main__":
    write_release()
