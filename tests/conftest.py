import os
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference plants and recordings beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("the reference data (../shared) is absent")
    return SHARED


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """CI has everything installed, so a skip there hides a fault."""
    report = yield
    if report.skipped and os.environ.get("TIELINE_TESTS_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"no test may skip in CI: {report.longrepr}"
    return report
