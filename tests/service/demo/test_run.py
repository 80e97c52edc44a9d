import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager

import httpx
import numpy as np

from tests.support.server import TIELINE, environment, run_tieline


@contextmanager
def demo(folder, *arguments, **settings):
    process = subprocess.Popen(
        [*TIELINE, "demo", *arguments],
        cwd=folder,
        env=environment(**settings) | {"TMPDIR": str(folder)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


LIVING = r"demo-living: estimates \d+, signal B7_MW, live -\d+\.\d, settled -\d+\.\d, true -\d+\.\d"


def await_peaks(process, *others):
    wanted = {
        *others,
        r"demo-wscc9: estimates \d+.* peak 1\.[23]\d Hz",
        r"demo-kundur: estimates \d+.* peak 0\.3\d Hz",
    }
    while wanted:
        line = process.stdout.readline()
        assert line, process.stderr.read()
        wanted = {pattern for pattern in wanted if not re.match(pattern, line)}


def test_the_demo_avoids_a_busy_port_shows_estimates_and_leaves_nothing(server, tmp_path):
    with demo(tmp_path, port=server.port) as process:
        url = re.search(r"http://\S+", process.stdout.readline())[0]
        assert url != server.url
        await_peaks(process, LIVING)
        with httpx.Client(base_url=url, trust_env=False, timeout=None) as http:
            assert http.get("/demo/truth").json() == ["demo-living", "demo-kundur", "demo-wscc9"]
            query = {"topic": "settled", "after": 499, "limit": 100, "every": 4}
            settled = http.get("/v1/plants/demo-kundur/history", params=query).json()
            span = {"start": settled[0]["t"], "stop": settled[-1]["t"], "every": 4}
            truth = http.get("/demo/truth/demo-kundur", params=span).json()
        process.send_signal(signal.SIGINT)
        _, errors = process.communicate()

    assert (process.returncode, errors, list(tmp_path.iterdir())) == (0, "", [])
    assert truth["seq"] == [record["seq"] for record in settled]
    estimated, true = np.array([record["d"][0] for record in settled]), np.array(truth["d"])[:, 0]
    assert np.std(estimated - true) < 0.2 * np.std(true)


def test_the_demo_feeds_a_running_service_and_names_what_that_lacks(start_server, tmp_path, monkeypatch):
    (tmp_path / "casadi.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), *sys.path]))
    server = start_server()
    with demo(tmp_path, "--url", server.url) as process:
        await_peaks(process, r"demo-living is left out.*pip install 'tieline\[equations\]'")
        process.terminate()
        _, errors = process.communicate()
    assert (process.returncode, errors) == (0, "")
    assert server.status("demo-wscc9")["seq"] >= 1200
    assert server.http.get("/demo/truth").json() == []


def test_a_port_that_was_asked_for_is_not_swapped(server):
    result = run_tieline("demo", "--port", server.port)
    assert result.returncode == 1
    assert f"Port {server.port} on 127.0.0.1 is in use" in result.stderr
