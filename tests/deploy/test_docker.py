"""What can be checked of the image and the compose file without a Docker engine."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.service.test_server import self_signed
from tests.support.programs import program, run
from tests.support.server import Server, environment, run_tieline

ROOT = Path(__file__).parents[2]
DOCKER = ROOT / "docker"
# Stands in for the client: it builds nothing, and runs the service's commands directly.
FAKE_DOCKER = f"""#!/bin/sh
[ "$*" = "compose build tieline" ] && exit
[ "$1 $2 $6" = "compose run tieline" ] || exit 1
shift 6
exec "{sys.executable}" -m tieline_service "$@"
"""


@pytest.fixture
def compose(tmp_path):
    """The compose file as the client resolves it."""
    nowhere = {"DOCKER_HOST": f"unix://{tmp_path}/no-engine", "HOME": str(tmp_path)}
    command = [program("docker-compose"), "--file", DOCKER / "compose.yaml", "config", "--format", "json"]
    return json.loads(run(*command, env=nowhere))


def test_hadolint_accepts_the_dockerfile():
    assert run(program("hadolint"), "--failure-threshold", "style", ROOT / "Dockerfile") == ""


def test_compose_publishes_only_on_loopback_and_mounts_what_exists(compose):
    services = compose["services"].values()
    assert [port["host_ip"] for service in services for port in service.get("ports", [])] == ["127.0.0.1"] * 3
    mounts = [
        mount for service in services for mount in service.get("volumes", []) if mount["type"] == "bind"
    ]
    assert mounts and all(Path(mount["source"]).is_dir() for mount in mounts)


def test_setup_makes_each_secret_of_compose_and_later_replaces_only_what_was_revoked(compose, tmp_path):
    setup = shutil.copy(DOCKER / "setup.sh", tmp_path)
    (tmp_path / "docker").write_text(FAKE_DOCKER)
    (tmp_path / "docker").chmod(0o755)
    variables = environment(data_dir=tmp_path / "data") | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}

    def set_up():
        printed = run(setup, env=variables)
        secrets = {path.name: path.read_text().strip() for path in (tmp_path / "secrets").iterdir()}
        assert all(len(secret) > 30 and secret not in printed for secret in secrets.values())
        return secrets

    first = set_up()
    assert set(first) == {"admin-token"} | {Path(each["file"]).name for each in compose["secrets"].values()}
    assert (tmp_path / "secrets").stat().st_mode & 0o777 == 0o700
    run_tieline("token", "revoke", "demo", data_dir=tmp_path / "data")
    assert {name for name, secret in set_up().items() if secret != first[name]} == {"demo-token"}


@pytest.mark.parametrize("has_tls", [False, True])
def test_the_health_check_passes_only_while_the_service_runs(tmp_path, has_tls):
    tls = {"tls_cert": self_signed(tmp_path / "tls.pem")} if has_tls else {}
    check = [sys.executable, DOCKER / "healthcheck.py"]
    with Server(tmp_path, **tls) as server:
        variables = environment(host="0.0.0.0", port=server.port, **tls)
        run(*check, env=variables)
    failed = subprocess.run(check, env=variables, capture_output=True, text=True)
    assert failed.returncode == 1 and "does not answer" in failed.stderr
