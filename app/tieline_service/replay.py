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
        self._shift = 0.0

    async def register(self, append: bool) -> None:
        try:
            await self._client.register(self._id, self._plant.to_dict())
        except ClientError as error:
            if error.status != 403 or not await self._is_registered_alike():
                raise
            self._warn(f"This token may not register plants, so {self._id} is fed as it stands.")
        if append and (last := (await self._client.plant(self._id))["status"]["t"]) is not None:
            self._start_at = last + self._plant.dt

    async def play(self, chunks: Iterable[Chunk], show: Callable[[float], None]) -> str:
        """Returns a sentence on what was stored."""
        began, done, origin = time.monotonic(), 0.0, None
        feed = self._client.feed(
            self._id, buffer=_BUFFER_FRAMES, on_error=self._on_error, on_state=self._on_state
        )
        async with feed:
            remaining = iter(chunks)
            while (chunk := await asyncio.to_thread(next, remaining, None)) is not None:
                if not len(chunk.t):
                    continue
                if self._start_at is not None:
                    self._shift, self._start_at = self._start_at - chunk.t[0], None
                if origin is None or chunk.restart:  # Nobody wants to sit through a recorded outage.
                    origin = time.monotonic(), float(chunk.t[0])
                async for fraction in self._send(feed, chunk, *origin):
                    show(done + fraction * (chunk.progress - done))
                done = chunk.progress
        return self._summary(feed, time.monotonic() - began)

    async def _send(self, feed: AsyncFeed, chunk: Chunk, began: float, first: float) -> AsyncIterator[float]:
        due = began + (chunk.t - first) / self._speed if self._speed else np.zeros(len(chunk.t))
        start = 0
        while start < len(due):
            await asyncio.sleep(max(0.0, due[start] - time.monotonic()))
            ready = int(np.searchsorted(due, time.monotonic(), side="right"))
            rows = slice(start, min(max(ready, start + 1), start + _FLAT_OUT_FRAMES))
            await feed.send_rows(
                chunk.t[rows] + self._shift, chunk.Y[rows], None if chunk.U is None else chunk.U[rows]
            )
            start = rows.stop
            yield start / len(due)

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
