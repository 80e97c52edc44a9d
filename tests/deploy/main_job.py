"""The main job, run on whichever Tieline this Python has installed, with no test tool.

`.ci/run` runs it on the lowest versions that pyproject.toml allows. From the root of a checkout:

    ENVIRONMENT/bin/python -m tests.deploy.main_job
"""

import importlib.util
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import httpx
import numpy as np

from tests.support.server import TIELINE, Server, environment, of_type, receive_until, run_tieline

ROOT = Path(__file__).resolve().parents[2]
FIELD = ROOT / "benchmarks/data/field/kundur"
CASE = ["andes:kundur/kundur_full.xlsx", "--known-buses", "1,2,5,6,7", "--rate", 50]
RECORDING = FIELD / "fault-pmu.csv.gz"


def tieline(*arguments):
    done = run_tieline(*arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def check_files():
    """Every file of the two packages was installed, whatever its kind."""
    for source in (ROOT / "core/tieline", ROOT / "app/tieline_service"):
        installed = Path(importlib.util.find_spec(source.name).origin).parent
        assert installed != source, "this Python imports the checkout, and no installed copy"
        files = [path.relative_to(source) for path in source.rglob("*") if "__pycache__" not in path.parts]
        assert [path for path in files if not (installed / path).exists()] == []


def compile_kernel():
    """Else the service would, while it is being waited for."""
    script = "import gc, tieline.kernel, tieline.tracker; gc.disable(); tieline.kernel.load()"
    subprocess.run([sys.executable, "-c", script], check=True)


def estimate(plant, output):
    """The ties' MW in each slot, from the extended filter."""
    tieline("estimate", plant, RECORDING, "--signals", "-o", output, "--plot", output.with_suffix(".png"))
    megawatts = np.genfromtxt(output, delimiter=",", names=True)["B7_MW"]
    truth = 100 * np.genfromtxt(FIELD / "fault-truth.csv.gz", delimiter=",", names=True)["B7_P"]
    assert np.median(np.abs(megawatts - truth)) < 2
    return megawatts


def replay(plant, folder, megawatts):
    with Server(folder) as server:
        lag = server.register("west", json.loads(plant.read_text()))["design"]["lag"]
        with server.socket("west/stream?topics=settled&signals=true") as stream:
            tieline("replay", plant, RECORDING, "--url", server.url, "--id", "west", "--speed", 0)
            records = of_type(receive_until(stream, "settled", len(megawatts) - 1 - lag), "settled")
        column = server.http.get("/v1/plants/west").json()["names"]["signals"].index("B7_MW")
        np.testing.assert_allclose([each["s"][column] for each in records], megawatts[:-lag], atol=1e-4)
        assert server.history("west", "settled", signals=True, after=len(records) - 2) == records[-1:]
        for path in ("/", "/docs", "/openapi.json", "/metrics"):
            assert server.http.get(path).status_code == 200, path
        assert server.stop() == 0
        assert [line for line in server.logs() if line["level"] == "error"] == []


def analyse(report):
    (mode, *_) = json.loads(tieline("analyse", RECORDING, "--json", "-o", report))["modes"]
    assert abs(mode["freq"] - 0.647) < 0.01
    assert "<svg" in report.read_text(encoding="utf-8")


def demo(folder):
    command = [*TIELINE, "demo", "--port", "0"]
    with subprocess.Popen(
        command, cwd=folder, env=environment(), stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            url = re.search(r"http://\S+", process.stdout.readline())[0]
            waiting = set(httpx.get(f"{url}/demo/truth", timeout=None, trust_env=False).json())
            assert len(waiting) == 3
            while waiting:
                line = process.stdout.readline()
                assert line and "left out" not in line, line
                waiting -= set(re.findall(r"^(\S+): estimates [1-9]", line))
        finally:
            process.terminate()
            process.communicate()
    assert process.returncode == 0


def main():
    check_files()
    compile_kernel()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        plant = folder / "west.json"
        tieline("model", *CASE, "--sensors", "B7_V?,B1_V?,B2_V?,G1_I?,G2_I?", "-o", plant)
        replay(plant, folder, estimate(plant, folder / "estimates.csv"))
        analyse(folder / "report.html")
        demo(folder)
    print("The installed Tieline ran model, estimate, serve, replay, analyse and demo.")


if __name__ == "__main__":
    main()
