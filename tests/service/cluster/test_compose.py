"""What can be checked of docker/compose.cluster.yaml without a Docker engine."""

import json
from pathlib import Path

from tests.support.nats_cluster import NATS_SERVER
from tests.support.programs import program, run
from tieline_service.cluster.jetstream.access import Access
from tieline_service.settings import Settings

DOCKER = Path(__file__).parents[3] / "docker"
PASSWORD = "12e4f0a9"


def test_the_compose_file_agrees_with_the_configurations_that_it_mounts(tmp_path):
    variables = {
        "DOCKER_HOST": f"unix://{tmp_path}/no-engine",
        "HOME": str(tmp_path),
        "NATS_PASSWORD": PASSWORD,
    }
    command = [
        program("docker-compose"),
        "--file",
        DOCKER / "compose.cluster.yaml",
        "config",
        "--format",
        "json",
    ]
    services = json.loads(run(*command, env=variables))["services"]
    assert [port["host_ip"] for each in services.values() for port in each.get("ports", [])] == ["127.0.0.1"]

    access = Access(Settings(nats=services["node1"]["environment"]["TIELINE_NATS"]))
    assert access.options == {"user": "tieline", "password": PASSWORD}
    for address in access.addresses:
        server = services[address.host]
        mounted = server["volumes"][0]["source"]
        run(NATS_SERVER, "-t", "--config", mounted, *server["command"][2:], env=server["environment"])

    balancer = Path(services["balancer"]["volumes"][0]["source"]).read_text()
    assert all(f" {name}:8000\n" in balancer for name in services if name.startswith("node"))
