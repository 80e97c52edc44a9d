import secrets

import pytest

from tests.support.nats_cluster import NatsCluster
from tests.support.nats_nodes import Nodes
from tieline_service.cluster import opening
from tieline_service.settings import Settings


@pytest.fixture(scope="module")
def nats(tmp_path_factory):
    """Three servers, shared by the tests that do them no harm. Left running, they would slow all others."""
    with NatsCluster(tmp_path_factory.mktemp("nats")) as cluster:
        yield cluster


@pytest.fixture
def nodes(nats, tmp_path):
    with Nodes(tmp_path, nats.url) as running:
        yield running
        assert running.errors() == []


@pytest.fixture
def open_store(nats):
    """Opens the same storage each time, as the node that is named."""
    prefix = f"t{secrets.token_hex(4)}"

    def open_it(node="one", url=nats.url):
        return opening.open_store(Settings(nats=url, nats_prefix=prefix), node)

    open_it.prefix = prefix
    return open_it
