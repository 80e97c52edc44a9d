"""How the plants share one event loop, so that none can hold up the others or the probes.

Work is sized by what it last cost. Cheap work runs on the loop, a few milliseconds at a time; costly work
runs on a thread; and work that many plants have at once waits for the loop's idle moments.
"""

import asyncio
import math
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
Job = Callable[[], None]

# What a plant's turn should take, and what it may take at the worst.
_TURN_SECONDS = 0.005
_WORST_TURN_SECONDS = 0.02
# A busy thread slows the loop too, as they share the interpreter, so rare work leaves it only above this.
_OCCASIONAL_SECONDS = 0.01
_MOST_UNITS = 1024
# One slow call may be a rare one, so it moves the expected cost only this far.
_COST_GAIN = 0.25
# Timing costs a third of what a small plant's frame does. Work with a known worst case goes this far without.
_UNTIMED_SECONDS = 0.0005
_MOST_UNTIMED_UNITS = 16

# Up to this many plants may do their occasional work at once within this time.
_BURST_PLANTS = 3
_BURST_SECONDS = 0.02
# The loop is idle after so many turns this short in a row: a frame takes that many to get through it.
_IDLE_TURNS = 5
_IDLE_TURN_SECONDS = 100e-6
# With no idle moment, jobs start at most this far apart. Frames catch up in between.
_LONGEST_PAUSE_SECONDS = 0.04
_MOST_IN_A_TURN = 4

# Each plant uses at most one of these at a time. They are apart from those that serve requests.
_THREADS = ThreadPoolExecutor(max(8, os.cpu_count() or 0), "plant")


async def in_thread(work: Callable[..., T], *arguments: Any) -> T:
    return await asyncio.get_running_loop().run_in_executor(_THREADS, work, *arguments)


class Wakeup:
    """The cheapest way for one task to sleep until a callback has news for it."""

    __slots__ = ("_loop", "_waiter")

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiter: asyncio.Future[None] | None = None

    @property
    def is_awaited(self) -> bool:
        return self._waiter is not None and not self._waiter.done()

    def wait(self) -> asyncio.Future[None]:
        self._waiter = self._loop.create_future()
        return self._waiter

    def wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)


class WorkBudget:
    """One kind of a plant's work: on the loop while a unit takes under `limit` seconds, else on a thread.

    The first call runs on a thread, to be timed. `worst` is what a unit may suddenly take, if that is known.
    `units_per_turn` is how much to ask for at once. `on_timed` gets the seconds of a call, and the number of
    calls that it stands for.
    """

    def __init__(
        self,
        limit: float = _OCCASIONAL_SECONDS,
        worst: float = 0.0,
        on_timed: Callable[[float, int], None] = lambda seconds, calls: None,
    ) -> None:
        self.units_per_turn = 1
        self._limit = limit if worst <= limit else 0.0
        self._most = max(1, min(_MOST_UNITS, int(_WORST_TURN_SECONDS / worst))) if worst else _MOST_UNITS
        self._untimed_seconds = _UNTIMED_SECONDS if 0 < worst <= limit else 0.0
        self._on_timed = on_timed
        self._unit_seconds = math.inf
        self._untimed_units = 0

    async def run(self, work: Callable[[Any], T], argument: Any, units: int = 1) -> T:
        if units <= self._untimed_units:
            self._untimed_units -= units
            return work(argument)
        expected = self._unit_seconds
        if expected <= self._limit and expected * units <= _WORST_TURN_SECONDS:
            result, seconds = _timed(work, argument)
        else:
            result, seconds = await in_thread(_timed, work, argument)
        self._note(seconds, units)
        return result

    def _note(self, seconds: float, units: int) -> None:
        measured = seconds / units + 1e-9  # A coarse clock may say 0.
        before = measured if self._unit_seconds == math.inf else self._unit_seconds
        self._unit_seconds = before + _COST_GAIN * (measured - before)
        self.units_per_turn = max(1, min(self._most, int(_TURN_SECONDS / self._unit_seconds)))
        self._untimed_units = min(_MOST_UNTIMED_UNITS, int(self._untimed_seconds / self._unit_seconds))
        self._on_timed(seconds, 1 + self._untimed_units // units)


def _timed(work: Callable[[Any], T], argument: Any) -> tuple[T, float]:
    """In processor time. Counting its waits would send a busy service's cheap work to threads."""
    began = time.thread_time()
    return work(argument), time.thread_time() - began


class IdleScheduler:
    """Spreads analyses and checkpoints over the loop's idle moments.

    Plants that start together finish their segments in the same frame. Done at once, their spectra would
    hold up the estimates of a whole fleet for many frames.
    """

    def __init__(self) -> None:
        self._call_soon = asyncio.get_running_loop().call_soon
        self._waiting: dict[Job, None] = {}
        self._is_scheduled = False
        self._recent: dict[Job, float] = {}
        self._short_turns = 0
        self._last_turn = 0.0
        self._last_job = 0.0
        self._pause = math.inf

    def may_run_now(self, job: Job) -> bool:
        now = time.perf_counter()
        self._recent = {each: at for each, at in self._recent.items() if now - at < _BURST_SECONDS}
        if self._waiting or len(self._recent.keys() - {job}) >= _BURST_PLANTS:
            return False
        self._recent[job] = now
        return True

    def add(self, job: Job, seconds: float = math.inf) -> None:
        """The job should start within so many seconds."""
        self._waiting[job] = None
        if not self._is_scheduled:
            self._is_scheduled = True
            self._pause = math.inf
            self._last_job = time.perf_counter()
            self._call_soon(self._take_turn)
        self._pause = min(self._pause, seconds / len(self._waiting))

    def discard(self, job: Job) -> None:
        self._waiting.pop(job, None)

    def _take_turn(self) -> None:
        now = time.perf_counter()
        self._short_turns = self._short_turns + 1 if now - self._last_turn < _IDLE_TURN_SECONDS else 0
        if self._waiting and self._short_turns >= _IDLE_TURNS:
            self._last_job = now
            self._start_first()
        pause = min(_LONGEST_PAUSE_SECONDS, self._pause)
        # Long turns must keep the pace too, or the jobs that are left would all be forced at once.
        for _ in range(_MOST_IN_A_TURN):
            if self._waiting and now - self._last_job > pause:
                self._last_job += pause
                self._start_first()
        # Counted from before the job, so that the frames which came during it go first.
        self._last_turn = now
        self._is_scheduled = bool(self._waiting)
        if self._is_scheduled:
            self._call_soon(self._take_turn)

    def _start_first(self) -> None:
        job = next(iter(self._waiting))
        del self._waiting[job]
        self._short_turns = 0
        job()
