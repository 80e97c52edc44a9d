"""Two nodes on three NATS servers, beside SQLite: rate, latency, the cost of a plant, and takeover.

All of it, with the load generator, shares this machine, so rates are lower than on separate ones; the CPU
times are the figures that carry over. Name parts as arguments to run only those: speed, costs, takeover.
"""

import asyncio
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

import psutil
import uvloop

from benchmarks._load import (
    SCENE,
    Link,
    Socket,
    Target,
    binary_frames,
    flood_rate,
    json_frames,
    rows,
    tieline,
)
from tests.support.load import eventually
from tests.support.nats_cluster import NatsCluster
from tests.support.nats_nodes import Nodes
from tests.support.server import Server, wait_until
from tieline_service.client import AsyncClient
from tieline_service.client.feed import AsyncFeed

ROUNDS = 5
BATCHED_FRAMES = 300_000
SINGLE_FRAMES = 30_000
TIMED_FRAMES = 200
FLEET = 50
FLEET_FRAMES = 1800
FILLED_PLANTS = 20
FILLING_FRAMES = 100_000
TAKEOVER_FLEET = 40
TAKEOVER_ROUNDS = 3
TAKEOVER_FRAMES = 600
WHOLE_FLEET = 10_000


@contextmanager
def cluster(count: int, **settings: object) -> Iterator[tuple[NatsCluster, Nodes]]:
    with (
        TemporaryDirectory() as folder,
        NatsCluster(folder) as nats,
        Nodes(Path(folder), nats.url, **settings) as nodes,
    ):
        nodes.add(count)
        nodes.wait_for_members()
        yield nats, nodes


def target_of(node: Server, name: str = "cluster") -> Target:
    return Target(name, node.port, psutil.Process(node.process.pid), b'"estimate"', node)


async def latencies(target: Target, plant_id: str) -> tuple[float, float]:
    """Median seconds to a frame's estimate and to its ack. Each frame is sent when the last has both."""
    link, acks, times = await Link.open(target, plant_id), asyncio.Queue(), []
    feed = await Socket.open(target, f"{plant_id}/ingest", lambda ack: acks.put_nowait(time.perf_counter()))
    for count, message in enumerate(json_frames(TIMED_FRAMES), start=1):
        began = time.perf_counter()
        feed.write(message)
        await link.listeners[0].until(count)
        times.append((time.perf_counter() - began, await acks.get() - began))
    link.close()
    feed.transport.abort()
    to_estimate, to_ack = zip(*times, strict=True)
    return median(to_estimate), median(to_ack)


async def speed() -> None:
    batched, single = binary_frames(BATCHED_FRAMES, 1000), json_frames(SINGLE_FRAMES)
    measures = (
        lambda target: flood_rate(target, "p", batched, BATCHED_FRAMES, ["format=binary&topics=estimate"]),
        lambda target: flood_rate(target, "p", single, SINGLE_FRAMES, [""]),
        lambda target: latencies(target, "p"),
    )
    with tieline() as sqlite, cluster(2) as (_, (owner, other)):
        # With no other plant, a new one goes to the node that is asked to register it.
        cases = {
            "SQLite": (sqlite, sqlite),
            "cluster, at the owner": (target_of(owner), target_of(owner)),
            "cluster, at another node": (target_of(owner), target_of(other)),
        }
        found = {label: [[] for _ in measures] for label in cases}
        for _ in range(ROUNDS):
            for label, (home, entrance) in cases.items():
                for measure, results in zip(measures, found[label], strict=True):
                    home.register(["p"])
                    results.append(await asyncio.wait_for(measure(entrance), 60))
                    home.server.http.delete("/v1/plants/p").raise_for_status()
    print(f"One (24, 4, 12) plant with one subscriber; medians of {ROUNDS} rounds")
    print(f"  {'':24} batched frames/s  of SQLite  single frames/s  ms to estimate  ms to ack")
    for label, (in_batches, singly, delays) in found.items():
        estimate, ack = (1e3 * median(each) for each in zip(*delays, strict=True))
        share = median(in_batches) / median(found["SQLite"][0])
        rates = f"{median(in_batches):16,.0f} {share:10.2f} {median(singly):16,.0f}"
        print(f"  {label:24} {rates} {estimate:15.2f} {ack:10.2f}")
    print("  target: at least 0.5 of SQLite's batched rate")


class Usage(NamedTuple):
    node_cpu: float
    nats_cpu: float
    appends: float
    stored_bytes: float

    @classmethod
    def of(cls, target: Target, nats: NatsCluster | None) -> "Usage":
        if nats is None:
            return cls(target.cpu_seconds(), 0, 0, 0)
        logs = [each["state"] for name, each in nats.servers[0].streams().items() if "_log_" in name]
        cpu = sum(sum(process.cpu_times()[:2]) for process in processes(nats))
        return cls(
            target.cpu_seconds(), cpu, *(sum(each[key] for each in logs) for key in ("last_seq", "bytes"))
        )


def processes(nats: NatsCluster) -> list[psutil.Process]:
    return [psutil.Process(server.process.pid) for server in nats.servers]


async def fleet_usage(target: Target, nats: NatsCluster | None) -> tuple[Usage, float]:
    """What the fleet uses in a second of frames, and the node's memory for one plant."""
    ids, messages = [f"p{index}" for index in range(FLEET)], json_frames(FLEET_FRAMES)
    memory = target.process.memory_info().rss
    target.register(ids)
    links = [await Link.open(target, plant_id) for plant_id in ids]
    before, began = Usage.of(target, nats), time.perf_counter()
    for index in range(FLEET * FLEET_FRAMES):
        if (early := began + index * SCENE.dt / FLEET - time.perf_counter()) > 0 or index % FLEET == 0:
            await asyncio.sleep(max(0.001, early))
        links[index % FLEET].feed.write(messages[index // FLEET])
    for link in links:
        await link.stored(target, FLEET_FRAMES)
    used = (after - first for first, after in zip(before, Usage.of(target, nats), strict=True))
    usage = Usage(*(each / (FLEET_FRAMES * SCENE.dt) for each in used))
    memory = target.process.memory_info().rss - memory
    for link in links:
        link.close()
    return usage, memory / FLEET


async def stream_memory(target: Target, nats: NatsCluster) -> float:
    """NATS caches the blocks that it writes, so a plant's memory levels off only once it has filled some."""
    before = sum(process.memory_info().rss for process in processes(nats))
    messages = binary_frames(FILLING_FRAMES, 1000)
    for index in range(FILLED_PLANTS):
        await flood_rate(target, f"filled{index}", messages, FILLING_FRAMES, [])
    return (sum(process.memory_info().rss for process in processes(nats)) - before) / FILLED_PLANTS


async def costs() -> None:
    with tieline() as sqlite:
        alone, alone_memory = await fleet_usage(sqlite, None)
    with cluster(1, retention_mib=1e6) as (nats, nodes):
        usage, memory = await fleet_usage(target_of(nodes[0]), nats)
        nats_memory = await stream_memory(target_of(nodes[0]), nats)
    print(f"{FLEET} plants at 60 frames/s on one node, each with a feed and a subscriber to every topic")
    print(f"  {'':36} {'a plant':>10} {f'{WHOLE_FLEET:,} plants':>14}")
    for label, value in {
        "SQLite: cores": alone.node_cpu / FLEET,
        "SQLite: memory, MB": alone_memory / 1e6,
        "node: cores": usage.node_cpu / FLEET,
        "node: memory, MB": memory / 1e6,
        "NATS, 3 replicas: cores": usage.nats_cpu / FLEET,
        "NATS, 3 replicas: memory, MB": nats_memory / 1e6,
        "NATS: appends/s": usage.appends / FLEET,
        "NATS, 1 replica: stored, kB/s": usage.stored_bytes / FLEET / 1e3,
    }.items():
        print(f"  {label:36} {value:10.4f} {value * WHOLE_FLEET:14,.0f}")


class Fleet:
    """Plants that are fed in real time, through one node, by the project's client."""

    def __init__(self, feeds: list[AsyncFeed]) -> None:
        self.feeds = feeds
        self.sent = 0

    async def feed_forever(self) -> None:
        began = time.perf_counter()
        while True:
            await asyncio.sleep(0.05)
            table = rows(int((time.perf_counter() - began) / SCENE.dt) - self.sent, self.sent)
            self.sent += len(table)
            for feed in self.feeds:
                await feed.send_rows(table[:, 0], table[:, 1:])

    async def outage(self, process: subprocess.Popen, how: signal.Signals) -> float:
        """Seconds from the signal until every plant has acknowledged a frame sent after the process ended."""
        began = time.perf_counter()
        process.send_signal(how)
        await eventually(lambda: process.poll() is not None, pause=0.02)
        sent = self.sent
        await eventually(lambda: all(feed.seq >= sent for feed in self.feeds), pause=0.02)
        return time.perf_counter() - began


def wait_for_balance(nodes: Nodes) -> None:
    for name in ("tieline_plants", "tieline_standby_plants"):
        wait_until(lambda name=name: all(node.metric(name) >= 0.47 * TAKEOVER_FLEET for node in nodes), 300)


async def takeover() -> None:
    outages = {"SIGKILL of a node": [], "SIGTERM of a node": [], "SIGKILL of a NATS server": []}
    with cluster(2) as (nats, nodes):
        survivor, victim = nodes
        ids = [f"p{index}" for index in range(TAKEOVER_FLEET)]
        target_of(survivor).register(ids)
        async with AsyncClient(survivor.url) as client, AsyncExitStack() as stack:
            feeds = [
                await stack.enter_async_context(client.feed(each, on_error=lambda reply: None))
                for each in ids
            ]
            fleet = Fleet(feeds)
            stack.callback(asyncio.create_task(fleet.feed_forever()).cancel)
            await eventually(lambda: fleet.sent > TAKEOVER_FRAMES)
            for turn in range(TAKEOVER_ROUNDS):
                for how in (signal.SIGKILL, signal.SIGTERM):
                    await asyncio.to_thread(wait_for_balance, nodes)
                    outages[f"{how.name} of a node"].append(await fleet.outage(victim.process, how))
                    await asyncio.to_thread(victim.start)
                outages["SIGKILL of a NATS server"].append(
                    await fleet.outage(nats.servers[turn].process, signal.SIGKILL)
                )
                await asyncio.to_thread(nats.start)
    print(
        f"{TAKEOVER_FLEET} plants at 60 frames/s on two nodes: seconds until all acknowledge new frames again"
    )
    for label, seconds in outages.items():
        print(f"  {label:26} {'  '.join(f'{each:5.2f}' for each in seconds)}")
    print("  target: under 5 s for a node")


def main(parts: tuple[str, ...] = ()) -> None:
    for part in (speed, costs, takeover):
        if not parts or part.__name__ in parts:
            uvloop.run(part())
            print(f"  ({os.cpu_count()} cores, load average {os.getloadavg()[0]:.1f})", flush=True)


if __name__ == "__main__":
    main(tuple(sys.argv[1:]))
