from types import SimpleNamespace

import numpy as np
import pytest

from tests.support.samples import LAGGED, T0, simulate
from tieline_service.client import Client

SPIKE = 9_001


@pytest.fixture(scope="session")
def eventful(server):
    """A plant whose history has all that makes time hard, and the times and outputs that it was sent.

    In turn: a spike of one frame, a gap that is bridged, an outage, an edit, a replacement that renames a
    state, and a clock that steps back to the outage and runs on through times that the plant has had.
    """
    random = np.random.default_rng(1)
    _, Y = simulate(LAGGED, 46_000)
    Y[SPIKE] += 40
    slots = np.r_[0:12_000, 12_400:20_400, 50_000:68_000, 45_000:53_000]
    t = T0 + 0.02 * (slots + 0.2 + random.uniform(-0.05, 0.05, len(slots)))
    named = LAGGED | {"signals": {"sum": "x1 + x2"}}
    revisions = {
        0: named,
        26_000: named | {"description": "edited"},
        32_000: LAGGED | {"R": 2e-4, "states": ["x1", "speed"]},
    }
    with Client(server.url) as client:
        for (start, document), stop in zip(revisions.items(), [26_000, 32_000, None], strict=True):
            client.register("eventful", document)
            with client.feed("eventful") as feed:
                feed.send_rows(t[start:stop], Y[start:stop])
    settled = server.history("eventful", "settled", signals=True)
    return SimpleNamespace(t=t, Y=Y, settled=settled, spike=t[SPIKE])
