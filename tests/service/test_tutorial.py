"""Runs the commands of docs/tutorial.md, and checks what the page says that they print."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from tests.support.server import run_tieline

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "tutorial.md").read_text(encoding="utf-8")


def steps():
    for block in re.findall(r"```console\n(.*?)```", PAGE.replace("\\\n", ""), re.DOTALL):
        for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            command, *shown = step.splitlines()
            yield shlex.split(command), [line for line in shown if line != "..."]


def test_the_tutorial(tmp_path, monkeypatch, start_server):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    server = None
    for (program, command, *arguments), shown in steps():
        assert program == "tieline"
        if command == "serve":  # On a free port, which the later commands learn from TIELINE_URL.
            server = start_server(*arguments)
            continue
        result = run_tieline(command, *arguments, **({"url": server.url} if server else {}))
        assert result.returncode == 0, result.stderr
        printed = [line.split() for line in (result.stdout + result.stderr).splitlines()]
        assert [line for line in shown if line.split() not in printed] == []

    truth, estimates = (
        np.genfromtxt(name, delimiter=",", names=True) for name in ("run-truth.csv", "estimates.csv")
    )
    assert truth.dtype.names == estimates.dtype.names
    assert np.std(estimates["B7_Ire_rot"] - truth["B7_Ire_rot"]) < 0.15 * np.std(truth["B7_Ire_rot"])

    dashboard, spectrum = (
        server.http.get(path) for path in re.findall(r"<http://127.0.0.1:8000(\S+)>", PAGE)
    )
    assert (dashboard.status_code, dashboard.headers["content-type"].split(";")[0]) == (200, "text/html")
    assert spectrum.json()["peaks"][0]["freq"] == pytest.approx(0.37, abs=0.02)
    assert server.status("west")["seq"] == 2999
    assert server.status("west")["alarms"][0]["freq"] == pytest.approx(0.37, abs=0.05)
