"""Real NATS servers with JetStream, on free ports of 127.0.0.1."""

import json
import random
import socket
import subprocess
import sysconfig
from contextlib import suppress
from pathlib import Path

import httpx

from tests.support.server import wait_until

NATS_SERVER = Path(sysconfig.get_path("scripts")) / "nats-server"


def free_port():
    """Below the range that the system hands out, so that it stays free while its server is down."""
    while True:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port := random.SystemRandom().randrange(10_000, 30_000)))
            return port


class NatsServer:
    """`extra` is more of the server's configuration."""

    def __init__(self, folder, name="nats", extra=""):
        self.name, self.extra = name, extra
        self.folder = Path(folder) / name
        self.folder.mkdir(parents=True, exist_ok=True)
        self.port, self.route_port, self.monitor_port = free_port(), free_port(), free_port()
        self.url = f"nats://127.0.0.1:{self.port}"
        self.routes = []
        self.process = None

    def __enter__(self):
        self.start()
        wait_until(self.is_healthy)
        return self

    def __exit__(self, *exception):
        self.kill()

    def start(self):
        cluster = (
            f"cluster {{name: test, listen: 127.0.0.1:{self.route_port}, routes: {json.dumps(self.routes)}}}"
        )
        lines = [
            f"server_name: {self.name}",
            f"listen: 127.0.0.1:{self.port}",
            f"http: 127.0.0.1:{self.monitor_port}",
            f"jetstream {{store_dir: {json.dumps(str(self.folder))}}}",
            cluster if self.routes else "",
            self.extra,
        ]
        (self.folder / "nats.conf").write_text("\n".join(lines))
        with (self.folder / "nats.log").open("ab") as log:
            self.process = subprocess.Popen([NATS_SERVER, "-c", self.folder / "nats.conf"], stderr=log)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def is_healthy(self):
        assert self.process.poll() is None, (self.folder / "nats.log").read_text()
        with suppress(httpx.TransportError):
            return self.monitor("healthz").get("status") == "ok"

    def monitor(self, page):
        url = f"http://127.0.0.1:{self.monitor_port}/{page}"
        return httpx.get(url, trust_env=False, verify=False, timeout=30).json()

    def streams(self):
        """What this server knows of each stream that it holds, by name."""
        accounts = self.monitor("jsz?streams=true").get("account_details", [])
        return {stream["name"]: stream for account in accounts for stream in account.get("stream_detail", [])}


class NatsCluster:
    def __init__(self, folder, extra=""):
        self.servers = [NatsServer(folder, f"nats{index}", extra) for index in range(3)]
        for server in self.servers:
            server.routes = [f"nats://127.0.0.1:{each.route_port}" for each in self.servers]
        self.url = ",".join(server.url for server in self.servers)

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *exception):
        self.kill()

    def start(self):
        """Starts the servers that are not running."""
        for server in self.servers:
            if server.process is None or server.process.poll() is not None:
                server.start()
        wait_until(lambda: all(server.is_healthy() for server in self.servers))

    def kill(self):
        for server in self.servers:
            server.kill()
