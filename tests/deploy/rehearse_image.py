"""Runs the Dockerfile's install, start and health check without Docker, in a temporary folder.

It installs from the package index, so it is not part of `make test`. Run it as an ordinary user:

    python3 tests/deploy/rehearse_image.py [EXTRAS]
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def copy_context(source):
    """The files that .dockerignore lets through."""
    for pattern in re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        for path in ROOT.glob(pattern):
            target = source / path.relative_to(ROOT)
            target.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():
                shutil.copytree(path, target, ignore=shutil.ignore_patterns("__pycache__"))
            else:
                shutil.copy(path, target)


def instructions(folder):
    """The first argument text of each instruction, with the image's folders moved into this one."""
    text = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
    text = re.sub("/opt/tieline|/data", lambda match: f"{folder}{match[0]}", text)
    return dict(reversed(re.findall(r"^([A-Z]+) (.*)", text, re.MULTILINE)))


def install(folder, image, extras):
    source = folder / "src"
    copy_context(source)
    (folder / "bin").mkdir()
    (folder / "bin/python").symlink_to(Path(sys.executable).resolve())
    pip = {name: value for name, value in os.environ.items() if name.startswith("PIP_")}
    variables = pip | {"PATH": f"{folder}/bin:{os.defpath}", "HOME": str(folder), "EXTRAS": extras}
    subprocess.run(["sh", "-c", image["RUN"]], cwd=source, env=variables, check=True)
    shutil.copy(source / "docker/healthcheck.py", folder / "opt/tieline")
    shutil.rmtree(source)


def start(folder, image):
    variables = dict(pair.split("=") for pair in image["ENV"].replace("$PATH", os.defpath).split())
    # There is no container around it, so it keeps to loopback and a free port.
    variables |= {"TIELINE_HOST": "127.0.0.1", "TIELINE_PORT": "0", "HOME": image["WORKDIR"]}
    (folder / "data").mkdir()
    place = {"cwd": folder / "data", "env": variables, "text": True}
    tieline = json.loads(image["ENTRYPOINT"])
    token = subprocess.check_output([*tieline, "token", "create", "--role", "admin"], **place).strip()
    with subprocess.Popen([*tieline, *json.loads(image["CMD"])], stderr=subprocess.PIPE, **place) as service:
        try:
            url = next(json.loads(line)["url"] for line in service.stderr if '"listening"' in line)
            variables |= {"TIELINE_PORT": url.rpartition(":")[2], "TIELINE_TOKEN": token}
            subprocess.run(json.loads(image["HEALTHCHECK"].partition("CMD")[2]), check=True, **place)
            with subprocess.Popen([*tieline, "demo", "--url", url], **place) as demo:
                try:
                    check(url, token)
                finally:
                    demo.terminate()
        finally:
            service.terminate()
            service.communicate()
    assert (service.returncode, demo.returncode) == (0, 0), (service.returncode, demo.returncode)


def check(url, token):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    opener.addheaders = [("Authorization", f"Bearer {token}")]
    static = ROOT / "app/tieline_service/dashboard/static"
    for path in filter(Path.is_file, static.rglob("*")):
        assert opener.open(f"{url}/dashboard/{path.relative_to(static)}").read() == path.read_bytes()
    deadline = time.monotonic() + 120
    while sum(plant["status"]["seq"] > 0 for plant in json.load(opener.open(f"{url}/v1/plants"))) < 2:
        assert time.monotonic() < deadline, "the demo plants are not being estimated"
        time.sleep(0.2)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        image = instructions(folder)
        install(folder, image, "".join(sys.argv[1:]))
        start(folder, image | {"WORKDIR": str(folder / "data")})
    print(f"As user {os.getuid()}, the service installed, started, estimated and stopped cleanly.")


if __name__ == "__main__":
    main()
