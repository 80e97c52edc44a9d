"""A real `tieline serve` process on a free port of 127.0.0.1."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import httpx
import psutil
from prometheus_client.parser import text_string_to_metric_families
from websockets.sync.client import connect

from tests.support.patience import STEP_SECONDS, pauses

TIELINE = [sys.executable, "-m", "tieline_service"]


def wait_until(condition, seconds=STEP_SECONDS, progress=lambda: None):
    """The first true value of `condition()`."""
    waits = pauses(seconds, progress)
    while not (value := condition()):
        time.sleep(next(waits))
    return value


def environment(**settings):
    """This process's variables, with the given settings as the only TIELINE_* ones."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("TIELINE_")}
    return inherited | {f"TIELINE_{name.upper()}": str(value) for name, value in settings.items()}


def run_tieline(*arguments, **settings):
    command = [*TIELINE, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=environment(**settings))


class Server:
    """Keywords are settings, such as `max_plants=2`. A second `start` keeps the port and the data.

    `prelude` is Python that the process runs first.
    """

    def __init__(self, folder, *arguments, prelude=None, **settings):
        Path(folder).mkdir(parents=True, exist_ok=True)
        self.data_dir = Path(settings.pop("data_dir", Path(folder) / "data"))
        self.log_path = Path(folder) / "server.log"
        self.program = (
            [sys.executable, "-c", f"{prelude}\nimport tieline_service.__main__"] if prelude else TIELINE
        )
        self.arguments = [str(each) for each in arguments]
        self.settings = settings
        self.variables = {}
        self.port = 0
        self.process = self.http = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.kill()

    def start(self, ready=True):
        command = [
            *self.program,
            "serve",
            "--port",
            str(self.port),
            "--data-dir",
            self.data_dir,
            *self.arguments,
        ]
        known = len(self.logs("listening"))
        with self.log_path.open("ab") as log:
            variables = environment(**self.settings) | self.variables
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=variables)
        try:
            self._connect(wait_until(lambda: self._alive() and self.logs("listening")[known:])[0]["url"])
            if ready:  # The very first start also compiles the kernel.
                wait_until(self._is_ready, progress=self._work_done)
        except BaseException:
            self.kill()
            raise
        return self

    def stop(self, seconds=STEP_SECONDS):
        """Sends SIGTERM, and returns the exit status."""
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(seconds)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def logs(self, message=None):
        """The structured log lines so far, or those with this message."""
        text = self.log_path.read_text() if self.log_path.exists() else ""
        lines = [json.loads(line) for line in text.split("\n")[:-1] if line.startswith("{")]
        return [line for line in lines if message in (None, line["message"])]

    def register(self, plant_id, document):
        response = self.http.put(f"/v1/plants/{plant_id}", json=document)
        assert response.status_code in (200, 201), response.text
        return response.json()

    def post(self, plant_id, frames):
        response = self.http.post(f"/v1/plants/{plant_id}/frames", json=frames)
        assert response.status_code == 200, response.text
        return response.json()

    def status(self, plant_id):
        return self.http.get(f"/v1/plants/{plant_id}").json()["status"]

    def history(self, plant_id, topic="estimate", **query):
        """Every record of the topic, however many pages that takes."""
        records, query = [], {"topic": topic, "limit": 10_000, **query}
        while True:
            response = self.http.get(f"/v1/plants/{plant_id}/history", params=query)
            assert response.status_code == 200, response.text
            records += (page := response.json())
            if len(page) < query["limit"]:
                return records
            query["after"] = page[-1]["seq"]

    def socket(self, path, token=None, **options):
        """A blocking WebSocket, for example to "north/stream?topics=estimate"."""
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        limits = {"max_queue": None, "close_timeout": 1, "open_timeout": STEP_SECONDS, "ping_interval": None}
        options = {"proxy": None, **limits, **options}
        return connect(f"{self.ws_url}/v1/plants/{path}", additional_headers=headers, **options)

    def metric(self, name, **labels):
        """The value of one sample, or None."""
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        samples = (sample for family in families for sample in family.samples)
        return next((each.value for each in samples if (each.name, each.labels) == (name, labels)), None)

    def _connect(self, url):
        self.port = int(url.rpartition(":")[2])
        self.url, self.ws_url = url, "ws" + url.removeprefix("http")
        headers = self.http.headers if self.http else None
        # An idle connection could be closed by the service just as a request went out on it.
        limits = httpx.Limits(max_keepalive_connections=0)
        self.http = httpx.Client(
            base_url=url, headers=headers, timeout=STEP_SECONDS, limits=limits, trust_env=False, verify=False
        )

    def _is_ready(self):
        return self._alive() and self.http.get("/readyz").status_code == 200

    def _work_done(self):
        """Processor time, in steps too large for the answers to our own looks to count."""
        return sum(psutil.Process(self.process.pid).cpu_times()[:2]) // 5

    def _alive(self):
        assert self.process.poll() is None, f"the server exited:\n{self.log_path.read_text()}"
        return True


def receive(socket, seconds=STEP_SECONDS):
    """The next JSON message, which must be strict."""
    return json.loads(socket.recv(seconds), parse_constant=_refuse_constant)


def receive_until(socket, topic, seq):
    """The records of a stream, up to the message that brings this one."""
    records = []
    while True:
        records += (message := receive(socket))
        if any(record["type"] == topic and record["seq"] >= seq for record in message):
            return records


def of_type(records, topic):
    return [record for record in records if record["type"] == topic]


def _refuse_constant(name):
    raise AssertionError(f"{name} is not JSON")
