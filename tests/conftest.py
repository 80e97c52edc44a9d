import gc
import os
import re
import zlib
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# After that setting, as this loads NumPy.
from tests.support.server import Server

SHARED = Path(__file__).resolve().parents[2] / "shared"

# Hypothesis would otherwise fail a test for taking long, as any may on a busy machine.
settings.register_profile(
    "steady", deadline=None, derandomize=True, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("steady")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference plants and recordings beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("the reference data (../shared) is absent")
    return SHARED


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One service without tokens, shared by all tests that neither stop it nor change its settings."""
    with Server(tmp_path_factory.mktemp("server"), silence_seconds=3600) as running:
        yield running
        assert [line for line in running.logs() if line["level"] == "error"] == []


@pytest.fixture
def start_server(tmp_path):
    """Starts a service of the test's own; arguments go to `serve`, and keywords are settings."""
    servers = []

    def start(*arguments, **settings):
        servers.append(Server(tmp_path / f"server{len(servers)}", *arguments, **settings))
        return servers[-1].start()

    yield start
    for each in servers:
        each.kill()


@pytest.fixture
def plant_id(request):
    """An id that no other test uses."""
    return (
        re.sub(r"[^A-Za-z0-9]", "_", request.node.name)[:60]
        + f"-{zlib.crc32(request.node.nodeid.encode()):x}"
    )


def pytest_configure():
    gc.set_threshold(10_000)  # As the `tieline` command does.


def pytest_collection_modifyitems(items):
    """The library's tests go last: they are short and never wait, so they keep every core busy to the end."""
    items.sort(key=lambda item: item.nodeid.startswith("tests/core/"))


def pytest_collection_finish():
    """Spares every later garbage collection a walk through all that the tests have imported."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """CI has everything installed, so a skip there hides a fault."""
    report = yield
    if report.skipped and os.environ.get("TIELINE_TESTS_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"no test may skip in CI: {report.longrepr}"
    return report
