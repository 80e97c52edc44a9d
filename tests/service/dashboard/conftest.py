import pytest
from playwright.sync_api import expect, sync_playwright

from tests.service.dashboard.visit import Visit
from tests.support.programs import program

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]

expect.set_options(timeout=45_000)


# Not for the session: while Playwright runs, no other test in this process can start an event loop.
@pytest.fixture(scope="module")
def browser():
    chromium = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def visit(browser):
    """Opens a page. The test fails on an error in its console, or a request to anywhere else."""
    visits = []

    def open_page(url, route="", **options):
        visits.append(Visit(browser, url, route, **options))
        return visits[-1]

    yield open_page
    for each in visits:
        each.page.context.close()
    for each in visits:
        each.check()
