import subprocess
import sys

from tests.support.samples import LAGGED, as_frames, simulate

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
# Most requests go to a plant that exists, and deleting it would leave the rest nothing to find.
CONFIG = """
[[operations]]
include-path-regex = "/(frames|history|spectrum)$"
parameters = { "path.id" = "fed" }
"""


def test_generated_requests_get_no_server_error_and_only_documented_answers(start_server, tmp_path):
    server = start_server(max_design_seconds=5)
    server.register("fed", LAGGED)
    server.post("fed", as_frames(*simulate(LAGGED, 100)))
    (tmp_path / "schemathesis.toml").write_text(CONFIG)
    command = [
        sys.executable,
        "-m",
        "schemathesis.cli",
        "run",
        f"{server.url}/openapi.json",
        "--checks",
        CHECKS,
    ]
    options = [
        "--max-examples",
        "25",
        "--seed",
        "1",
        "--phases",
        "examples,fuzzing",
        "--suppress-health-check",
        "all",
    ]
    result = subprocess.run([*command, *options], cwd=tmp_path, capture_output=True, text=True, timeout=170)
    assert result.returncode == 0, result.stdout + result.stderr
    assert server.http.get("/readyz").status_code == 200
    assert [line for line in server.logs() if line["level"] == "error"] == []
