import pytest

from tests.service.dashboard.day import feed_the_day
from tests.service.dashboard.visit import Visit, chromium
from tests.support.server import Server
from tests.support.tokens import new_token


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


@pytest.fixture(scope="session")
def guarded(tmp_path_factory):
    """A service that needs tokens. The tests' own requests go as an admin."""
    with Server(tmp_path_factory.mktemp("guarded"), silence_seconds=3600) as running:
        running.http.headers["Authorization"] = f"Bearer {new_token(running, 'admin', name='set-up')}"
        yield running


@pytest.fixture(scope="session")
def valley(guarded):
    """The id of a plant with a day of history, for the tests that change nothing."""
    feed_the_day(guarded, "valley")
    return "valley"


@pytest.fixture
def visit_as(guarded, visit):
    """Signs in to `guarded` with a token of this role for one plant. It is named after both."""

    def sign_in(role, plant_id, route="", **options):
        user = visit(guarded.url, route, **options)
        user.expect_complaint("401")
        user.sign_in(new_token(guarded, role, name=f"{role}-of-{plant_id}", plants=(plant_id,)))
        return user

    return sign_in
