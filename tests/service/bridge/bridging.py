"""A bridge in the test's own event loop, so that the test can play its sources."""

import asyncio
from contextlib import asynccontextmanager, suppress

from tests.support.patience import pauses
from tieline_service.bridge.bridge import run_bridge
from tieline_service.bridge.config import load_config
from tieline_service.bridge.outlet import Gate, Outlet, PlantOutline
from tieline_service.bridge.protocols import open_sources


@asynccontextmanager
async def bridging(folder, server, plant_id, sources):
    path = folder / "bridge.toml"
    path.write_text(f'url = "{server.url}"\nplant = "{plant_id}"\n{sources}')
    bridge, test = asyncio.create_task(run_bridge(load_config(path))), asyncio.current_task()
    bridge.add_done_callback(lambda done: done.cancelled() or test.cancel())
    try:
        yield
    finally:
        bridge.cancel()
        with suppress(asyncio.CancelledError):
            await bridge


async def until(condition):
    """The first true value of `condition()`, which may block."""
    waits = pauses()
    while not (value := await asyncio.to_thread(condition)):  # noqa: ASYNC110
        await asyncio.sleep(next(waits))
    return value


def static(*outputs, **keys):
    identity = [[int(row == column) for column in outputs] for row in outputs]
    return {"H": identity, "R": 1e-12, "outputs": list(outputs), "input_scale": 1000, **keys}


async def until_latest(server, plant_id, values, missing=False):
    """Waits until the newest estimate of a static plant has these values, by index."""

    def holds():
        status = server.status(plant_id)
        if status["seq"] is None or status["seq"] < 0:
            return False
        record = server.history(plant_id, after=status["seq"] - 1)[-1]
        matches = all(abs(record["f"][index] - value) < 1e-4 for index, value in values.items())
        return matches and bool({"missing", "gap"} & set(record["flags"])) == missing

    await until(holds)


@asynccontextmanager
async def collecting(folder, source, dt, units=None, periods=None):
    """One source with no service behind it. Yields the list that its frames go to."""
    path = folder / "bridge.toml"
    path.write_text(f"[sources.only]\n{source}")
    configs = load_config(path).sources
    frames = []

    async def send(batch):
        frames.extend(batch)

    gate = Gate(1)
    await gate.open(PlantOutline(dt, list(configs["only"].map), [], units or {}, periods or {}), send)
    running = asyncio.create_task(
        open_sources(configs)["only"].run(Outlet("only", configs["only"].map, gate))
    )
    test = asyncio.current_task()
    running.add_done_callback(lambda done: done.cancelled() or test.cancel())
    try:
        yield frames
    finally:
        running.cancel()
        with suppress(asyncio.CancelledError):
            await running


def sent(frames, name):
    """The values of one channel that were not missing."""
    return [frame["y"][name] for frame in list(frames) if frame["y"][name] is not None]
