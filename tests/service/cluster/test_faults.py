"""Under load and behind a load balancer, no fault loses an acknowledged frame or changes a result."""

import asyncio
import json
import signal
import time
from contextlib import AsyncExitStack

from tests.support.load import eventually, mixed_loads
from tests.support.nats_cluster import NatsCluster
from tests.support.nats_nodes import Nodes, Proxy, is_ready, name_of, owned_by
from tests.support.samples import LAGGED, T0
from tests.support.server import receive, wait_until
from tests.support.trends import assert_trend_is_whole
from tieline_service.client import AsyncClient
from tieline_service.topics import DEFAULT_TOPICS


class Run:
    """Four plants, fed and followed through the balancer while `faults(run)` goes on in a thread."""

    def __init__(self, nodes):
        self.nodes = nodes
        self.loads = mixed_loads(60_000)
        for load in self.loads:
            load.pause *= 8

    def through(self, faults, ports=None):
        async def main():
            self.balancer = Proxy(ports or [node.port for node in self.nodes])
            async with (
                self.balancer.running(),
                AsyncClient(f"http://127.0.0.1:{self.balancer.port}") as client,
                AsyncExitStack() as stack,
            ):
                await asyncio.gather(
                    *(stack.enter_async_context(load.running(client)) for load in self.loads)
                )
                await eventually(lambda: all(load.feed.acked for load in self.loads))
                await asyncio.to_thread(faults)

        asyncio.run(main())

    def wait_for_acks(self, loads=None):
        """Until frames that are sent from now on have been acknowledged. Returns how long that took."""
        began, sent = time.monotonic(), {load: load.sent for load in loads or self.loads}
        wait_until(lambda: all(load.feed.seq >= count for load, count in sent.items()))
        return time.monotonic() - began

    def check(self, node):
        # An acknowledged frame is never sent again, so one that was lost would be a gap in this history.
        for load in self.loads:
            load.check([record for topic in DEFAULT_TOPICS for record in node.history(load.id, topic)])
            load.check(load.records)
        assert self.nodes.errors() == []


def takeovers(nodes, reason):
    return sum(node.metric("tieline_takeovers_total", reason=reason) for node in nodes)


def test_killing_an_owner(nodes):
    first, second, third = nodes.add(3)
    run = Run(nodes)

    def faults():
        wait_until(lambda: all(owned_by(node) for node in nodes))
        wait_until(lambda: sum(node.metric("tieline_standby_plants") for node in nodes) == 4)
        first.kill()
        print(f"acks again after {run.wait_for_acks():.2f} s")

    run.through(faults)
    assert takeovers([second, third], "lease_lapsed") >= 1
    assert second.metric("tieline_cluster_unowned_plants") == 0
    run.check(third)
    for load in run.loads:
        assert_trend_is_whole(third, load.id, start=T0, stop=T0 + 10_000)


def test_pausing_an_owner_past_its_lease(nodes):
    """Half of the clients talk to the paused node itself, which wakes with frames waiting in its sockets."""
    paused, other = nodes.add(2, silence_seconds=3600)
    run = Run(nodes)

    def faults():
        wait_until(lambda: owned_by(paused) == owned_by(other) == 2)
        for plant_id in ("witness", "spare"):
            paused.register(plant_id, LAGGED)
        wait_until(lambda: owned_by(paused) == owned_by(other) == 3)
        witness = next(each for each in ("witness", "spare") if nodes.owner_of(each) is paused)
        with paused.socket(f"{witness}/ingest") as feed, paused.socket(f"{witness}/stream") as stream:
            paused.process.send_signal(signal.SIGSTOP)
            feed.send(json.dumps([{"t": 5.0, "y": [1.0]}, {"t": 5.02, "y": [1.0]}]))
            wait_until(lambda: owned_by(other) == 6)
            other.post(witness, {"t": 7.0, "y": [2.0]})
            paused.process.send_signal(signal.SIGCONT)
            # It neither acknowledges its own idea of seq 0, nor shows it to a subscriber.
            assert receive(feed)["code"] == receive(stream)[0]["code"] == "plant_moved"
        run.wait_for_acks()
        wait_until(lambda: owned_by(paused) == owned_by(other) == 3)
        assert [record["t"] for record in paused.history(witness)] == [7.0]

    run.through(faults)
    assert takeovers([other], "lease_lapsed") >= 3
    assert paused.metric("tieline_releases_total", reason="stalled") >= 3
    run.check(paused)


def test_a_rolling_restart(nodes):
    """The lease is too long to lapse, so the plants move only if they are handed over."""
    nodes.add(2, lease_seconds=60)
    run = Run(nodes)

    def faults():
        for node, other in (nodes, reversed(nodes)):
            assert node.stop() == 0
            run.wait_for_acks()
            assert owned_by(other) == 4 and takeovers([other], "lease_lapsed") == 0
            node.start()
            assert owned_by(node) == 2  # It is ready only once it has its share.

    run.through(faults)
    assert {each["status"]["node"] for each in nodes[0].http.get("/v1/plants").json()} == set(
        map(name_of, nodes)
    )
    run.check(nodes[0])


def test_losing_one_nats_server_and_then_all(tmp_path):
    with NatsCluster(tmp_path) as nats, Nodes(tmp_path, nats.servers[0].url) as nodes:
        nodes.add(2)
        run = Run(nodes)

        def faults():
            nats.servers[0].kill()  # The only one that the nodes were told of.
            print(f"acks again after {run.wait_for_acks():.2f} s")
            nodes[0].register("meanwhile", run.loads[0].document)

            nats.kill()
            sent = [load.sent for load in run.loads]
            wait_until(lambda: not any(map(is_ready, nodes)))
            wait_until(lambda: all(node.metric("tieline_lease_age_seconds") > 3 for node in nodes))
            for node in nodes:
                assert "NATS cannot be reached" in node.http.get("/readyz").json()["detail"]
                assert node.http.get("/healthz").status_code == 200
                assert node.http.post("/v1/plants/meanwhile/frames", json={"y": [1.0]}).status_code == 503
                assert node.http.put("/v1/plants/refused", json=run.loads[0].document).status_code == 503
            assert all(load.feed.seq < count for load, count in zip(run.loads, sent, strict=True))

            nats.start()
            run.wait_for_acks()
            wait_until(lambda: all(map(is_ready, nodes)))

        run.through(faults)
        run.check(nodes[1])
