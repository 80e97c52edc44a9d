"""What Windows and macOS do otherwise than Linux, as far as Linux can be made to do the same."""

import asyncio
import json
import os
import signal
import subprocess
import sys
from functools import partial

import psutil

from tests.support.samples import LAGGED
from tests.support.server import TIELINE, environment
from tieline_service.plants.workers import Workers

OTHER_SYSTEMS = """
import asyncio, resource, socket, uvloop

# Windows has no uvloop, and its getaddrinfo names a socket type only when asked for one.
uvloop.run = asyncio.run
look_up = socket.getaddrinfo
socket.getaddrinfo = lambda host, port, family=0, type=0, proto=0, flags=0: [
    (found[0], type, proto, "", found[4]) for found in look_up(host, port, family, type, proto, flags)
]

# macOS starts with 256 open files, and refuses the infinite limit that it states.
set_limit = resource.setrlimit
_, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
set_limit(resource.RLIMIT_NOFILE, (256, hard))

def set_finite_limit(kind, limits):
    if limits[0] == resource.RLIM_INFINITY:
        raise ValueError("current limit exceeds maximum limit")
    set_limit(kind, (min(limits[0], hard), hard))

resource.getrlimit = lambda kind: (256, resource.RLIM_INFINITY)
resource.setrlimit = set_finite_limit
"""


def test_the_service_runs_with_the_sockets_of_windows_and_the_file_limit_of_macos(start_server):
    server = start_server(prelude=OTHER_SYSTEMS)
    server.register("north", LAGGED)
    with server.socket("north/ingest") as feed:
        feed.send(json.dumps({"y": [1.0]}))
        assert json.loads(feed.recv())["seq"] == 0
    allowed, most = psutil.Process(server.process.pid).rlimit(psutil.RLIMIT_NOFILE)
    assert allowed == min(10_240, most)
    assert server.stop() == 0
    assert [line for line in server.logs() if line["level"] == "error"] == []


def test_a_worker_leaves_its_standard_input_alone_and_outlives_a_ctrl_c():
    """On Windows a library would hang as it loads, and the console's Ctrl-C reaches every process."""

    async def run():
        workers = Workers()
        try:
            pid = await workers.run(os.getpid, None)
            assert os.path.samestat(await workers.run(partial(os.fstat, 0), None), os.stat(os.devnull))
            os.kill(pid, signal.SIGINT)
            assert await workers.run(os.getpid, None) == pid
        finally:
            await workers.close()

    asyncio.run(run())


def test_redirected_output_is_utf8_and_no_file_is_opened_in_the_systems_own_encoding(tmp_path):
    recording = tmp_path / "Zürich.csv"
    rows = "".join(f"{k / 50},{k * k % 7}\n" for k in range(200))
    recording.write_text(f"time,Zürich Δ (MW)\n{rows}", encoding="utf-8")
    variables = environment() | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    variables.pop("PYTHONIOENCODING", None)
    strict = [sys.executable, "-X", "warn_default_encoding", "-W", "always::EncodingWarning", *TIELINE[1:]]
    done = subprocess.run([*strict, "inspect", recording], env=variables, capture_output=True, check=True)
    assert "Zürich Δ".encode() in done.stdout
    assert b"EncodingWarning" not in done.stderr
