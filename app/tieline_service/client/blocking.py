"""The same client for ordinary programs. Its sockets live on a thread, and stay up between calls."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from functools import wraps
from os import PathLike
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from numpy.typing import ArrayLike

from tieline_service.client.asynchronous import DEFAULT_URL, AsyncClient
from tieline_service.client.endpoint import Json
from tieline_service.client.feed import AsyncFeed, Frame
from tieline_service.client.subscription import AsyncSubscription

P = ParamSpec("P")
T = TypeVar("T")
Inner = TypeVar("Inner", AsyncFeed, AsyncSubscription)


class _LoopThread:
    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="tieline-client", daemon=True)
        self._thread.start()

    def wait(self, work: Awaitable[T]) -> T:
        async def on_loop() -> T:
            return await work

        future = asyncio.run_coroutine_threadsafe(on_loop(), self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # After Ctrl-C.

    def close(self) -> None:
        self.wait(self._loop.shutdown_asyncgens())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


class _Blocking(Generic[Inner]):
    def __init__(self, thread: _LoopThread, inner: Inner) -> None:
        self._thread = thread
        self._inner: Inner = inner

    def __enter__(self) -> Self:
        self._thread.wait(self._inner.__aenter__())
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._thread.wait(self._inner.__aexit__(kind, error, trace))


class Feed(_Blocking[AsyncFeed]):
    """See `AsyncFeed`. Its callbacks run on the client's thread."""

    def __getattr__(self, count: str) -> Any:
        return getattr(self._inner, count)

    def send(self, frames: Frame | Sequence[Frame]) -> None:
        self._thread.wait(self._inner.send(frames))

    def send_rows(self, t: ArrayLike, Y: ArrayLike, U: ArrayLike | None = None) -> None:
        self._thread.wait(self._inner.send_rows(t, Y, U))

    def flush(self) -> None:
        self._thread.wait(self._inner.flush())


class Subscription(_Blocking[AsyncSubscription]):
    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Json:
        if (record := self._thread.wait(anext(self._inner, None))) is None:
            raise StopIteration
        return record


def _waited(
    method: Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["Client", P], T]:
    @wraps(method)
    def call(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._thread.wait(method(self._client, *args, **kwargs))

    return call


def _wrapped(
    method: Callable[Concatenate[AsyncClient, P], Inner], wrapper: Callable[[_LoopThread, Inner], T]
) -> Callable[Concatenate["Client", P], T]:
    @wraps(method)
    def call(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return wrapper(self._thread, method(self._client, *args, **kwargs))

    return call


class Client:
    """`AsyncClient` without async and await."""

    def __init__(
        self, url: str = DEFAULT_URL, token: str | None = None, ca_file: str | PathLike[str] | None = None
    ) -> None:
        self._client = AsyncClient(url, token, ca_file)
        self._thread = _LoopThread()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._thread.wait(self._client.close())
        self._thread.close()

    register = _waited(AsyncClient.register)
    design = _waited(AsyncClient.design)
    plants = _waited(AsyncClient.plants)
    plant = _waited(AsyncClient.plant)
    delete = _waited(AsyncClient.delete)
    spectrum = _waited(AsyncClient.spectrum)
    history = _waited(AsyncClient.history)
    history_csv = _waited(AsyncClient.history_csv)
    trend = _waited(AsyncClient.trend)
    events = _waited(AsyncClient.events)
    alarms = _waited(AsyncClient.alarms)
    audit = _waited(AsyncClient.audit)
    acknowledge = _waited(AsyncClient.acknowledge)
    shelve = _waited(AsyncClient.shelve)
    unshelve = _waited(AsyncClient.unshelve)
    feed = _wrapped(AsyncClient.feed, Feed)
    subscribe = _wrapped(AsyncClient.subscribe, Subscription)
