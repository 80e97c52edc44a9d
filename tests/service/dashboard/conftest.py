import pytest

from tests.service.dashboard.visit import Visit, chromium


# Not for the session: while Playwright runs, no other test in this process can start an event loop.
@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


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
