"""Reads of a long history: a day's trend (target 1 s), any one minute (2 s), and live latency beside them.

`python -m benchmarks.history PART` runs one of the parts alone.
"""

import asyncio
import sys
import time
from collections.abc import Callable
from itertools import count

import numpy as np
import psutil
import uvloop

from benchmarks._load import SCENE, T0, Link, Target, json_frames, tieline
from tests.support.samples import LAGGED, simulate
from tieline import Plant, Tracker
from tieline_service.client import Client
from tieline_service.demo.scenes import Scene
from tieline_service.plants.trends.recent import RecentCells
from tieline_service.store.sqlite import SqliteStore

DAY = 86_400
READS = 10
LIVE_FRAMES = 900
SETTINGS = {"silence_seconds": 1e6}

Source = Callable[[np.ndarray], tuple[np.ndarray, ...]]


def fill(target: Target, plant_id: str, dt: float, source: Source, start: float, stop: float) -> None:
    """Sends the frames from `start` to `stop` seconds, flat out."""
    frames = range(round(start / dt), round(stop / dt))
    with Client(target.server.url) as client, client.feed(plant_id) as feed:
        for first in frames[::20_000]:
            k = np.arange(first, min(first + 20_000, frames.stop))
            feed.send_rows(T0 + dt * k, *source(k))


def scene_source(scene: Scene) -> Source:
    return lambda k: tuple(scene.at(key, k) for key in ("y", "u") if key in scene.signals)


def cpu_seconds(target: Target) -> float:
    return target.cpu_seconds() + sum(sum(each.cpu_times()[:2]) for each in target.process.children())


def trend(target: Target, plant_id: str, start: float, seconds: float = DAY) -> dict:
    span = {"from": T0 + start, "to": T0 + start + seconds}
    return target.server.http.get(f"/v1/plants/{plant_id}/trend", params=span).raise_for_status().json()


def minute(target: Target, plant_id: str, start: float) -> None:
    span = {"from": T0 + start, "to": T0 + start + 60}
    assert len(target.server.history(plant_id, "settled", std=True, signals=True, **span)) > 1000


def time_reads(target: Target, label: str, read: Callable[[float], object], latest: float) -> None:
    """At random starts. The first read, which starts a worker, is not counted."""
    read(0.0)
    wall = []
    cpu = []
    for start in np.random.default_rng(0).uniform(0, latest, READS):
        began = time.perf_counter(), cpu_seconds(target)
        read(start)
        wall.append(time.perf_counter() - began[0])
        cpu.append(cpu_seconds(target) - began[1])
    print(
        f"  {label:44} median {np.median(wall):5.2f} s, worst {max(wall):5.2f} s;"
        f" CPU mean {np.mean(cpu):5.3f} s, worst {max(cpu):5.2f} s",
        flush=True,
    )


def time_both(target: Target, plant_id: str, label: str, days: int) -> None:
    assert sum(trend(target, plant_id, 0, days * DAY)["count"]) > days * DAY * 49
    time_reads(
        target, f"{label}: a day's trend", lambda at: trend(target, plant_id, at), (days - 1) * DAY + 1
    )
    time_reads(target, f"{label}: one minute", lambda at: minute(target, plant_id, at), days * DAY - 61)


async def live_latency(target: Target, label: str, meanwhile: Callable[[int], object]) -> None:
    """Of another plant at its own rate, while `meanwhile` is called again and again."""
    plant_id = f"live{time.monotonic_ns()}"
    target.register([plant_id])
    link = await Link.open(target, plant_id)
    messages = json_frames(LIVE_FRAMES)
    sent = []

    def keep_busy() -> None:
        for turn in count():
            if len(sent) == LIVE_FRAMES:
                return
            meanwhile(turn)

    busy = asyncio.create_task(asyncio.to_thread(keep_busy))
    for message in messages:
        await asyncio.sleep(SCENE.dt)
        sent.append(time.perf_counter())
        link.feed.write(message)
    await link.listeners[0].until(LIVE_FRAMES)
    await busy
    link.close()
    median, p99 = 1e3 * np.percentile((link.listeners[0].arrival_times() - sent)[100:], [50, 99])
    print(f"  live latency {label:31} median {median:5.2f} ms, p99 {p99:5.1f} ms", flush=True)


async def drop_rollups(target: Target, plant_id: str) -> None:
    """Leaves the data folder as a release without trends would have."""
    store = SqliteStore(target.server.data_dir)
    records = store.records(plant_id)
    keys = await records.keys("trend/")
    size = sum(map(len, (await records.get(keys)).values()))
    print(f"  roll-ups {size / 1e6:.0f} MB in {len(keys)} records", flush=True)
    await records.delete(keys)
    await store.close()


def day() -> None:
    print("A day of the nine-bus plant (24, 4, 12) at 60 frames/s")
    with tieline(**SETTINGS) as target:
        target.register(["north"])
        fill(target, "north", SCENE.dt, scene_source(SCENE), 0, DAY)
        time_both(target, "north", "a day", days=1)

        def read(turn: int) -> None:
            # Unparsed, or this process would be what delays its own frames.
            span = {"from": T0 + 997 * turn % 80_000, "to": T0 + 997 * turn % 80_000 + 60}
            target.server.http.get("/v1/plants/north/trend")
            target.server.http.get("/v1/plants/north/history", params=span | {"limit": 10_000})

        uvloop.run(live_latency(target, "with no reads", lambda _: time.sleep(0.1)))
        uvloop.run(live_latency(target, "beside reads without pause", read))


def upgrade() -> None:
    print("Rolling up six hours of the nine-bus plant from its log")
    with tieline(**SETTINGS) as target:
        target.register(["north"])
        fill(target, "north", SCENE.dt, scene_source(SCENE), 0, DAY / 4)
        target.server.stop()
        asyncio.run(drop_rollups(target, "north"))
        target.server.start()
        target = target._replace(process=psutil.Process(target.server.process.pid))
        assert trend(target, "north", 0)["pending"]
        minute(target, "north", 0)  # Starts the worker.

        def progress() -> np.ndarray:
            return np.array(
                [sum(trend(target, "north", 0)["count"]), time.perf_counter(), cpu_seconds(target)]
            )

        before = progress()
        uvloop.run(live_latency(target, "beside it", lambda _: time.sleep(0.1)))
        frames, seconds, cpu = progress() - before
        print(f"  {frames:,.0f} frames in {seconds:.0f} s, and {cpu:.1f} s of CPU with the live plant's")


def growth() -> None:
    print("A plant of (2, 1, 1) at 50 frames/s")
    _, Y = simulate(LAGGED, 100_000)
    with tieline(**SETTINGS) as target:
        # The search for oscillations would only make the ten days take longer to send.
        target.server.register(
            "small", LAGGED | {"spectrum": {"segment": 1024}, "alarms": {"enabled": False}}
        )
        for had, days in ((0, 1), (1, 10)):
            fill(target, "small", LAGGED["dt"], lambda k: (Y[k % len(Y)],), had * DAY, days * DAY)
            time_both(target, "small", f"{days} days", days)


def nonlinear() -> None:
    scene = Scene.load("living")
    seconds = 16_384 * scene.dt
    sizes = tuple(len(scene.document[key]) for key in ("states", "inputs", "outputs"))
    print(f"A nonlinear plant {sizes} at {1 / scene.dt:.0f} frames/s")
    with tieline(**SETTINGS) as target:
        target.server.register("living", scene.document)
        fill(target, "living", scene.dt, scene_source(scene), 0, seconds)
        time_reads(target, "a day's trend", lambda at: trend(target, "living", at), 1)
        time_reads(target, "one minute", lambda at: minute(target, "living", at), seconds - 61)


def live_path() -> None:
    tracker = Tracker(Plant.from_dict(SCENE.document))
    Y = SCENE.at("y", np.arange(5000))
    settled = [tracker.process([T0 + SCENE.dt * k], Y[k : k + 1]).settled for k in range(len(Y))]
    rounds = []
    for _ in range(7):
        add = RecentCells().add
        began = time.thread_time()
        for each in settled:
            add(each, tracker.design)
        rounds.append(time.thread_time() - began)
    print(f"Rolling up one live frame of the nine-bus plant: {1e6 * min(rounds) / len(Y):.2f} us of CPU")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (live_path, day, upgrade, growth, nonlinear)}
    for name in sys.argv[1:] or parts:
        parts[name]()
