"""The check that a read is called off when its client leaves."""

from contextlib import suppress

import httpx
import psutil

from tests.support.server import wait_until


def assert_abandoned_read_is_ended(asked, owner, plant_id):
    """The owner's workers are frozen, so a job can end only by the service giving its worker up."""
    path = f"/v1/plants/{plant_id}/history?limit=1"
    assert asked.http.get(path).json()
    workers = [each for each in psutil.Process(owner.process.pid).children() if each.status() != "zombie"]

    def is_one_given_up():
        with suppress(httpx.ReadTimeout):
            asked.http.get(path, timeout=0.5)
        return bool(psutil.wait_procs(workers, timeout=2.5)[0])

    try:
        for worker in workers:
            worker.suspend()
        wait_until(is_one_given_up)
    finally:
        for worker in workers:
            with suppress(psutil.NoSuchProcess):
                worker.resume()
    assert asked.http.get(path).json()
