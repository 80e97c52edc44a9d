"""The systemd unit, and the steps of docs/operations.md for a service on a host."""

import os
import re
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support.programs import program, run
from tests.support.samples import LAGGED, as_frames, assert_records_match, simulate, unbroken_run
from tests.support.server import Server
from tests.support.tokens import new_token

ROOT = Path(__file__).parents[2]


def test_systemd_accepts_the_unit(tmp_path):
    unit = (
        (ROOT / "deploy/tieline.service")
        .read_text()
        .replace("/opt/tieline/bin", str(Path(sys.executable).parent))
    )
    (tmp_path / "tieline.service").write_text(unit)
    command = [program("systemd-analyze"), "verify", tmp_path / "tieline.service"]
    verdict = subprocess.run(command, capture_output=True, text=True)
    assert verdict.returncode == 0 and "tieline.service" not in verdict.stderr, verdict.stderr


def test_the_documented_backup_of_a_busy_service_restores_its_history_and_tokens(tmp_path):
    manual = (ROOT / "docs/operations.md").read_text().partition("## Backup")[2]
    backup, restore = re.findall(r"```sh\n(.*?)```", manual, re.DOTALL)[:2]
    t, Y = simulate(LAGGED, 2000)
    frames = as_frames(t, Y)
    with Server(tmp_path) as server, ThreadPoolExecutor() as pool:
        variables = os.environ | {"DATA": str(server.data_dir), "BACKUP": str(tmp_path / "backups/monday")}
        variables["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
        token = new_token(server, "admin")
        server.http.headers["Authorization"] = f"Bearer {token}"
        server.register("north", LAGGED)
        server.post("north", frames[:1000])
        feeding = pool.submit(lambda: [server.post("north", frame) for frame in frames[1000:1040]])
        run("sh", "-euc", backup, env=variables)
        feeding.result()
        server.http.delete("/v1/plants/north")
        server.kill()

        run("sh", "-euc", restore, env=variables)
        server.start()
        assert server.http.get("/v1/plants", headers={"Authorization": "Bearer other"}).status_code == 401
        assert 999 <= server.status("north")["seq"] < 1040
        server.post("north", frames)
        assert_records_match(server.history("north"), unbroken_run(LAGGED, t, Y).live)
