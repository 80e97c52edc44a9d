"""Runs the service: binds the port, opens the back end, serves, and stops in order."""

import asyncio
import errno
import gc
import logging
import socket
import ssl
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from types import FrameType

import uvicorn
from fastapi import FastAPI
from threadpoolctl import threadpool_limits

from tieline_service.access.gate import Gate
from tieline_service.alarms.receivers import receivers_of
from tieline_service.alarms.service import Alarms
from tieline_service.api.app import create_app
from tieline_service.api.context import Service
from tieline_service.api.direct import DirectSocket
from tieline_service.backend import open_backend
from tieline_service.errors import StartupError, StoreError
from tieline_service.loop import run_async
from tieline_service.metrics import Metrics
from tieline_service.settings import Settings, is_loopback

log = logging.getLogger(__name__)

_CLOSING_SECONDS = 1
_YOUNG_OBJECTS = 10_000
_DEAD_PEER_MILLISECONDS = 90_000
_MACOS_OPEN_MAX = 10_240


class PortBusy(StartupError):
    """Another program listens on the port."""


class Server(uvicorn.Server):
    def __init__(self, app: FastAPI, service: Service, listener: socket.socket) -> None:
        super().__init__(_config(app, service.settings))
        self.app = app
        self.stopping = asyncio.Event()
        self._plants = service.plants
        self._listener = listener
        host, port = listener.getsockname()[:2]
        scheme = "https" if service.settings.tls_cert else "http"
        self.url = f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"

    async def serve_until_stopped(self) -> None:
        log.info("listening", extra={"url": self.url})
        await self.serve([self._listener])
        log.info("stopped")

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """An orderly stop is a success, so the signal is not raised again afterwards."""
        self.should_exit = True

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # uvicorn closes the sockets before it tells the application, which is too late for the last acks.
        self.stopping.set()
        for listening in self.servers:
            listening.close()
        await self._plants.stop()
        await asyncio.sleep(0.05)
        await super().shutdown(sockets)


def serve(settings: Settings) -> None:
    async def main() -> None:
        async with open_server(settings) as server:
            await server.serve_until_stopped()

    run_async(main())


@asynccontextmanager
async def open_server(settings: Settings) -> AsyncIterator[Server]:
    """A server that is bound and ready to serve. Routes may still be added to its `app`."""
    _check_tls(settings)
    receivers = receivers_of(settings)
    metrics = Metrics()
    async with open_backend(settings, metrics) as (store, plants, local_plants, leads):
        gate = Gate(store, may_be_open=settings.insecure or is_loopback(settings.host))
        try:
            _check_exposure(settings, has_tokens=bool(await store.tokens()))
        except StoreError:
            if not settings.nats:  # A cluster may come up later, and the gate stays shut until it has.
                raise
        with closing(_listen(settings.host, settings.port)) as listener:
            alarms = Alarms(store, local_plants, leads, receivers, settings, metrics)
            service = Service(settings, plants, gate, metrics, alarms)
            server = Server(create_app(service), service, listener)
            metrics.ready.set_function(lambda: plants.problem() is None)
            _tune_process()
            await plants.start()
            alarms.start()
            review = asyncio.create_task(gate.review_forever())
            try:
                yield server
            finally:
                review.cancel()
                alarms.close()


def _config(app: FastAPI, settings: Settings) -> uvicorn.Config:
    return uvicorn.Config(
        app,
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        ws=DirectSocket,
        ws_max_size=settings.max_message_bytes,
        ws_per_message_deflate=False,
        timeout_graceful_shutdown=_CLOSING_SECONDS,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
    )


def _listen(host: str, port: int) -> socket.socket:
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.socket(family, kind, protocol)
    except (OSError, UnicodeError) as error:
        raise StartupError(f"--host {host} is not an address: {error}. Give one of this machine's.") from None
    try:
        if sys.platform != "win32":
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if sys.platform == "linux":  # Nothing else frees a send to a peer that has stopped reading.
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _DEAD_PEER_MILLISECONDS)
        listener.bind(address)
        listener.listen()
    except OSError as error:
        listener.close()
        if error.errno == errno.EADDRINUSE:
            raise PortBusy(
                f"Port {port} on {host} is in use. Stop what uses it, or give another --port."
            ) from None
        raise StartupError(f"Cannot listen on {host}:{port}: {error}. Change --host or --port.") from None
    return listener


def _check_exposure(settings: Settings, has_tokens: bool) -> None:
    if is_loopback(settings.host):
        return
    if not has_tokens and not settings.insecure:
        raise StartupError(
            f"--host {settings.host} would let anyone on the network read and change the plants, as no token "
            "exists. Make one with `tieline token create --role admin`, or pass --insecure."
        )
    if not has_tokens:
        log.warning("serving the network without tokens")
    elif not settings.tls_cert:
        log.warning("tokens travel unencrypted; use --tls-cert, or a proxy that adds TLS")


def _check_tls(settings: Settings) -> None:
    if settings.tls_cert is None:
        if settings.tls_key:
            raise StartupError("--tls-key needs its certificate. Give --tls-cert too.")
        return
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(settings.tls_cert, settings.tls_key, "")
    except OSError as error:
        raise StartupError(
            f"--tls-cert {settings.tls_cert} and its key cannot be loaded: {error}. "
            "Give a PEM certificate, and its unencrypted key with --tls-key."
        ) from None


def _tune_process() -> None:
    threadpool_limits(1)
    # The loop gets the interpreter back from a thread within this time, which it needs several times a frame.
    sys.setswitchinterval(0.0002)
    # A full collection would otherwise walk every imported module while frames wait.
    gc.freeze()
    # The records of a batch are freed once it is encoded. A collection before that would walk them in vain.
    gc.set_threshold(_YOUNG_OBJECTS)
    _allow_many_sockets()


def _allow_many_sockets() -> None:
    if sys.platform != "win32":
        import resource

        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        # macOS starts at 256 and calls its hard limit infinite, but some of its versions refuse that.
        for wanted in (most, _MACOS_OPEN_MAX):
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, most))
                return
