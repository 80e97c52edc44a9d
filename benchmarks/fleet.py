"""Many plants at 60 frames a second, each with a feed and a subscriber to every topic, in one process.

The schedule is open-loop: latency counts from when a frame was due, however late it was sent. The plants
are spread evenly over the frame period, and start together, so their spectra fall due together.
On a virtual machine, a run says little if the host has stolen more than a percent or so of its time.
Give numbers of plants as arguments to try only those: 100, or 100:0.05 with that share of values missing.
"""

import asyncio
import gc
import sys
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import psutil
import uvloop

from benchmarks._load import SCENE, VERSIONS, Link, Target, json_frames, relay, tieline

WARM_UP_FRAMES = 900
FRAMES = WARM_UP_FRAMES + 1024
TARGET_PLANTS = 200
STEP = 25
LOSS_PATTERNS = 8


class Outcome(NamedTuple):
    median: float
    p99: float
    cpu_per_frame: float
    bytes_per_plant: float
    stolen: float

    @property
    def holds(self) -> bool:
        return self.p99 < SCENE.dt


async def send_on_schedule(links: list[Link], messages: list[list[bytes]]) -> np.ndarray:
    """Returns when each frame was due, by frame and plant."""
    due = time.perf_counter() + SCENE.dt / len(links) * np.arange(FRAMES * len(links))
    for index, moment in enumerate(due.tolist()):
        frame, plant = divmod(index, len(links))
        if moment > time.perf_counter():
            await asyncio.sleep(max(0.001, moment - time.perf_counter()))
        elif plant % 16 == 0:
            await asyncio.sleep(0)
        links[plant].feed.write(messages[plant % len(messages)][frame])
    return due.reshape(FRAMES, len(links))


async def run(target: Target, plants: int, missing: float) -> Outcome:
    messages = [json_frames(FRAMES, missing=missing, seed=seed) for seed in range(LOSS_PATTERNS)]
    ids, memory = [f"p{index}" for index in range(plants)], target.process.memory_info().rss
    target.register(ids)
    links = [await Link.open(target, plant_id) for plant_id in ids]
    cpu = target.cpu_seconds()
    psutil.cpu_times_percent()
    due = await send_on_schedule(links, messages)
    async with asyncio.timeout(300):
        for link in links:
            await link.listeners[0].until(FRAMES)
    cpu, memory = target.cpu_seconds() - cpu, target.process.memory_info().rss - memory
    stolen = getattr(psutil.cpu_times_percent(), "steal", 0.0)
    arrived = np.column_stack([link.listeners[0].arrival_times() for link in links])
    for link in links:
        link.close()
    return Outcome(
        *np.percentile((arrived - due)[WARM_UP_FRAMES:], [50, 99]), cpu / due.size, memory / plants, stolen
    )


def report(plants: int, missing: float = 0.0, start=tieline) -> Outcome:
    with start() as target:
        outcome = uvloop.run(run(target, plants, missing))
    print(
        f"  {target.name:8} {plants:6} {missing:8.0%} {1e3 * outcome.median:10.2f} {1e3 * outcome.p99:8.2f}"
        f" {1e6 * outcome.cpu_per_frame:13.0f} {outcome.bytes_per_plant / 1e6:11.2f} {outcome.stolen:8.1f}",
        flush=True,
    )
    return outcome


def largest_fleet(first: int, step: int, missing: float, start) -> int:
    """Grows the fleet while it holds; if the first does not, halves the interval below it."""
    good, bad = 0, first
    while bad <= 4 * first and report(bad, missing, start).holds:
        good, bad = bad, bad + 2 * step
    while bad - good > step:
        middle = good + (bad - good) // step // 2 * step
        good, bad = (middle, bad) if report(middle, missing, start).holds else (good, middle)
    return good


def main(sizes: Sequence[str] = ()) -> None:
    gc.disable()  # A pause in the load generator would count against the server.
    print(f"Fleet of (24, 4, 12) plants; targets: p99 under {1e3 * SCENE.dt:.1f} ms, under 1 MB a plant")
    print("           plants  missing  median ms   p99 ms  CPU us/frame  MB a plant  steal %")
    for size in sizes:
        plants, _, missing = size.partition(":")
        for start in VERSIONS:
            report(int(plants), float(missing or 0), start)
    if not sizes:
        report(TARGET_PLANTS, start=relay)
        for start in VERSIONS:
            whole = largest_fleet(TARGET_PLANTS, STEP, 0.0, start)
            lossy = largest_fleet(100, 10, 0.05, start)
            print(f"  largest fleet that holds: {whole} plants, and {lossy} with 5% of values missing")


if __name__ == "__main__":
    main(sys.argv[1:])
