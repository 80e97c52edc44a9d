"""Plays a recording to the service, at the pace of its time stamps or flat out."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Protocol

import numpy as np

from tieline import Plant
from tieline_service.client import AsyncClient, AsyncFeed, ClientError
from tieline_service.client.endpoint import Json
from tieline_service.wire.binary import Rows

# Few enough that the progress shown is close to what is stored.
_BUFFER_FRAMES = 16_384
_FLAT_OUT_FRAMES = 1024


class Chunk(Protocol):
    @property
    def t(self) -> Rows: ...
    @property
    def Y(self) -> Rows: ...
    @property
    def U(self) -> Rows | None: ...
    @property
    def progress(self) -> float: ...
    @property
    def restart(self) -> bool: ...


class Replay:
    def __init__(
        self, client: AsyncClient, plant_id: str, plant: Plant, speed: float, warn: Callable[[str], None]
    ) -> None:
        self._client = client
        self._id = plant_id
        self._plant = plant
        self._speed = speed
        self._warn = warn
        self._warned: set[str] = set()
        self._start_at: float | None = None
        self._last_stored: float | None = None
        self._origin: tuple[float, float] | None = None
        self._shift = 0.0
        self._always_shifts = False

    async def register(self, append: bool) -> None:
        earlier, replaced = await self._revision(), False
        try:
            revision = (await self._client.register(self._id, self._plant.to_dict()))["revision"]
            replaced = earlier not in (None, revision)
        except ClientError as error:
            if error.status != 403 or not await self._is_registered_alike():
                raise
            self._warn(f"This token may not register plants, so {self._id} is fed as it stands.")
        self._last_stored = (await self._client.plant(self._id))["status"]["t"]
        if (append or replaced) and self._last_stored is not None:
            self._start_at = self._last_stored + self._plant.dt
        self._always_shifts = append

    async def play(self, chunks: Iterable[Chunk], show: Callable[[float], None]) -> str:
        """Returns a sentence on what was stored."""
        began, done = time.monotonic(), 0.0
        async with self._client.feed(
            self._id, buffer=_BUFFER_FRAMES, on_error=self._on_error, on_state=self._on_state
        ) as feed:
            remaining = iter(chunks)
            while (chunk := await asyncio.to_thread(next, remaining, None)) is not None:
                async for fraction in self._send(feed, chunk):
                    show(done + fraction * (chunk.progress - done))
                done = chunk.progress
        return self._summary(feed, time.monotonic() - began)

    async def _send(self, feed: AsyncFeed, chunk: Chunk) -> AsyncIterator[float]:
        if not len(chunk.t):
            return
        if self._start_at is not None:
            self._follow_on(self._start_at - chunk.t[0])
        t, start = chunk.t + self._shift, 0
        if self._origin is None or chunk.restart:  # Nobody wants to sit through a recorded outage.
            self._origin = time.monotonic(), t[0]
        while start < len(t):
            if feed.ignored and self._last_stored is not None:  # Nor through what is already stored.
                self._origin, self._last_stored = (time.monotonic(), self._last_stored), None
            due = await self._wait_until_due(t[start : start + _FLAT_OUT_FRAMES], *self._origin)
            rows = slice(start, start + due)
            await feed.send_rows(t[rows], chunk.Y[rows], None if chunk.U is None else chunk.U[rows])
            start = rows.stop
            yield start / len(t)

    def _follow_on(self, shift: float) -> None:
        """A replaced plant keeps its history, whose times would make this recording look like a resend."""
        self._start_at = None
        if self._always_shifts:
            self._shift = shift
        elif shift > self._plant.dt / 2:
            self._shift = shift
            self._warn(f"{self._id} was replaced, and these times are shifted to follow its history.")

    async def _revision(self) -> int | None:
        try:
            revision: int | None = (await self._client.plant(self._id)).get("revision")
        except ClientError as error:
            if error.status not in (403, 404, 409):
                raise
            return None
        return revision

    async def _wait_until_due(self, t: Rows, began: float, first: float) -> int:
        """Waits for the first of these times, and returns how many are due by then."""
        if not self._speed:
            return len(t)
        await asyncio.sleep(max(0.0, began + (t[0] - first) / self._speed - time.monotonic()))
        return max(1, int(np.searchsorted(t, first + (time.monotonic() - began) * self._speed, side="right")))

    async def _is_registered_alike(self) -> bool:
        registered = (await self._client.plant(self._id))["names"]
        channels = tuple(registered["outputs"]), tuple(registered["known_inputs"])
        return channels == (self._plant.outputs, self._plant.known_inputs)

    def _on_error(self, reply: Json) -> None:
        if reply["code"] not in self._warned:
            self._warned.add(reply["code"])
            self._warn(reply["message"])

    def _on_state(self, connected: bool, why: str) -> None:
        if not connected:
            self._warn(f"{why} Reconnecting; nothing is lost.")

    def _summary(self, feed: AsyncFeed, seconds: float) -> str:
        if feed.ignored:
            self._warn(
                f"{feed.ignored} frames were ignored, as {self._id} already has frames at those times. "
                "To play them anew, give another --id, or --append."
            )
        refused = f", {feed.refused} refused" if feed.refused else ""
        stored = feed.acked - feed.ignored
        return f"{self._id}: {stored} frames stored{refused}, up to seq {feed.seq}, in {seconds:.1f} s."
