"""Worker processes for designs and history, which would otherwise take the interpreter from live plants."""

import asyncio
import os
import pickle
import struct
import sys
import threading
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar, cast

from tieline.errors import TielineError
from tieline_service.errors import Overloaded, Unavailable, shutting_down

T = TypeVar("T")

LENGTH = struct.Struct("<Q")
_IDLE_SECONDS = 300.0
# Starting one takes longer than most reads, so the last is kept for whoever looks back later in the day.
_LAST_IDLE_SECONDS = 86_400.0
_MAX_WAITING = 1000
_STOPPING_SECONDS = 2.0
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")

# In a worker process: set when the service has no use for the job in progress.
UNWANTED = threading.Event()


class Unwanted(TielineError):
    """The job was stopped, as its caller has left."""


def stop_if_unwanted() -> None:
    """A long job calls this between its steps."""
    if UNWANTED.is_set():
        raise Unwanted


class _Worker:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self.process = process
        self.idle_since = 0.0
        self.is_wanted = True
        self._limit: asyncio.Timeout | None = None

    async def ask(self, job: Callable[[], object], seconds: float | None) -> tuple[bool, object]:
        """Whether the job succeeded, and its result or its error."""
        if not self.is_wanted:
            return False, Unwanted()
        try:
            async with asyncio.timeout(seconds) as self._limit:
                self._send(pickle.dumps(job, pickle.HIGHEST_PROTOCOL))
                return cast(tuple[bool, object], await self.receive())
        finally:
            self._limit = None

    def interrupt(self) -> None:
        """Asks the job to stop. That spares the next caller the start of a new process, if it is in time."""
        self.is_wanted = False
        if self._limit and not self._limit.expired():
            self._limit.reschedule(asyncio.get_running_loop().time() + _STOPPING_SECONDS)
            self._send(b"")

    async def receive(self) -> object:
        assert self.process.stdout is not None
        (length,) = LENGTH.unpack(await self.process.stdout.readexactly(LENGTH.size))
        return pickle.loads(await self.process.stdout.readexactly(length))

    def kill(self) -> None:
        with suppress(ProcessLookupError):
            self.process.kill()

    def _send(self, data: bytes) -> None:
        assert self.process.stdin is not None
        if not self.process.stdin.is_closing():  # Or the process has died, which `receive` finds out.
            self.process.stdin.writelines([LENGTH.pack(len(data)), data])


class Workers:
    """Starts processes as they are needed. One that overruns its time is killed."""

    def __init__(self) -> None:
        self._idle: list[_Worker] = []
        self._all: set[_Worker] = set()
        self._closed = False

    async def run(self, job: Callable[[], T], seconds: float | None = None) -> T:
        """The result of `job`, which must be picklable. Raises what it raises, or TimeoutError.

        If the caller is cancelled, so is the job, and this ends once the worker is free.
        """
        worker = await self._acquire()
        worker.is_wanted = True
        exchange = asyncio.create_task(self._exchange(worker, job, seconds))
        exchange.add_done_callback(_mark_seen)
        try:
            succeeded, result = await asyncio.shield(exchange)
        except asyncio.CancelledError:
            if not exchange.done():
                worker.interrupt()
                await asyncio.wait([exchange])
            raise
        if not succeeded:
            raise cast(Exception, result)
        return cast(T, result)

    async def _exchange(
        self, worker: _Worker, job: Callable[[], object], seconds: float | None
    ) -> tuple[bool, object]:
        try:
            if not worker.idle_since:
                await worker.receive()  # Its imports do not count towards the job's time.
            outcome = await worker.ask(job, seconds)
        except BaseException as error:
            self._retire(worker)
            if self._closed and isinstance(error, Exception):
                raise shutting_down() from None
            if isinstance(error, asyncio.IncompleteReadError | ConnectionError):
                raise Unavailable("A worker process died, perhaps for lack of memory. Try again.") from error
            raise
        worker.idle_since = time.monotonic()
        self._idle.append(worker)
        return outcome

    def retire_idle(self) -> None:
        """The one that has been idle for longest is the first in the list."""
        limit = _IDLE_SECONDS if len(self._idle) > 1 else _LAST_IDLE_SECONDS
        if self._idle and time.monotonic() - self._idle[0].idle_since > limit:
            self._retire(self._idle.pop(0))

    async def close(self) -> None:
        workers, self._idle, self._closed = list(self._all), [], True
        for worker in workers:
            self._retire(worker)
        await asyncio.gather(*(worker.process.wait() for worker in workers))

    async def _acquire(self) -> _Worker:
        if self._closed:
            raise shutting_down()
        while self._idle:
            worker = self._idle.pop()
            if worker.process.returncode is None:
                return worker
            self._retire(worker)
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "tieline_service.plants.worker_main"),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            start_new_session=True,  # Ctrl-C is for the service, which stops its workers in order.
        )
        self._all.add(worker := _Worker(process))
        return worker

    def _retire(self, worker: _Worker) -> None:
        self._all.discard(worker)
        worker.kill()


class Turns:
    """Shares `width` places among owners. An owner gets a second only while over half of them are free."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._holders: list[object] = []
        self._waiting: dict[asyncio.Future[None], object] = {}

    @asynccontextmanager
    async def take(self, owner: object) -> AsyncIterator[None]:
        if sum(each == owner for each in self._waiting.values()) >= _MAX_WAITING:
            raise Overloaded(f"{_MAX_WAITING} requests like this are already waiting. Try again shortly.")
        turn = asyncio.get_running_loop().create_future()
        self._waiting[turn] = owner
        try:
            self._give_turns()
            await turn
            yield
        finally:
            if turn in self._waiting:
                del self._waiting[turn]
            else:
                self._holders.remove(owner)
                # Its other requests go behind those of the other owners.
                self._waiting = dict(sorted(self._waiting.items(), key=lambda each: each[1] == owner))
                self._give_turns()

    def _give_turns(self) -> None:
        for turn, owner in list(self._waiting.items()):
            places = self._width // 2 if owner in self._holders else self._width
            if len(self._holders) < places and not turn.cancelled():
                del self._waiting[turn]
                self._holders.append(owner)
                turn.set_result(None)


class Lane:
    """One kind of job with its own share of the workers, so that no kind can starve another."""

    def __init__(self, workers: Workers, width: int) -> None:
        self._workers = workers
        self._places = asyncio.Semaphore(width)
        self._waiting = 0
        self._running: set[asyncio.Task[Any]] = set()

    async def run(self, job: Callable[[], T], seconds: float | None = None) -> T:
        if self._waiting >= _MAX_WAITING:
            raise Overloaded(f"{_MAX_WAITING} requests like this are already waiting. Try again shortly.")
        self._waiting += 1
        try:
            await self._places.acquire()
        finally:
            self._waiting -= 1
        # A job whose caller has left runs on, as ending it would cost the next caller a new process.
        task = asyncio.create_task(self._workers.run(job, seconds))
        self._running.add(task)
        task.add_done_callback(self._finish)
        return await asyncio.shield(task)

    def _finish(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        self._places.release()
        _mark_seen(task)


def _mark_seen(task: asyncio.Task[Any]) -> None:
    """Or asyncio would log the error of a task that nobody waits for any more."""
    if not task.cancelled():
        task.exception()
