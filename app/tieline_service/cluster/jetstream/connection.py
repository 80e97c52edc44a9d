"""One connection to NATS, made again whenever it is lost.

Each attempt has a client of its own. The client library's reconnection gives up after some server errors, and
sends what it had buffered, however old; here a failure is reported, and the caller decides what to repeat.
"""

import asyncio
import ipaddress
import logging
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.errors import Error as NatsError
from nats.errors import NoRespondersError

from tieline_service.cluster.jetstream.access import Access, Address, refusal_in
from tieline_service.errors import StartupError, StoreError

log = logging.getLogger(__name__)

T = TypeVar("T")
Handler = Callable[[Msg], Awaitable[None]]

REQUEST_SECONDS = 2.0
# JetStream takes 4 to 9 s to replace the leader of a stream.
ELECTION_SECONDS = 12.0
_WATCH_SECONDS = 0.05
_REDIAL_SECONDS = 0.25
# The server's limit on a message includes its headers.
_HEADER_BYTES = 1024
_LEAST_BYTES = 4096
_MOST_BYTES = 1024 * 1024
_OLDEST_SERVER = (2, 11)


class _Client(Client):
    """The server states an account's own limit only after the login, in an INFO that the library ignores."""

    async def _process_info(self, info: dict[str, Any], initial_connection: bool = False) -> None:
        if (limit := info.get("max_payload", 0)) > 0:
            self._max_payload = limit
        await super()._process_info(info, initial_connection)


class Connection:
    """Failures are StoreError. `generation` counts the connections made."""

    def __init__(self, access: Access, name: str) -> None:
        self.generation = 0
        self.refusal: StartupError | None = None
        self._options = access.options | {"name": f"tieline {name}"}
        self._given = list(access.addresses)
        self._discovered: list[Address] = []
        self._address: Address | None = None
        self._client = Client()
        self._handlers: dict[str, Handler] = {}
        self._cause = "not connected yet"
        self._seen_at = 0.0
        self._deadlines: set[asyncio.Timeout] = set()
        self._tasks: set[asyncio.Task[None]] = set()

    @property
    def is_up(self) -> bool:
        return self._client.is_connected

    @property
    def payload_bytes(self) -> int:
        return min(self._client.max_payload, _MOST_BYTES) - _HEADER_BYTES

    def listen(self, subject: str, handler: Handler) -> None:
        """Call before `open`."""
        self._handlers[subject] = handler

    async def open(self) -> None:
        """Tries each server once, and goes on trying in the background. Raises if the settings are wrong."""
        await self._dial_any()
        if self.refusal:
            raise self.refusal
        self._spawn(self._stay_connected())

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await _hang_up(self._client)

    def unreachable(self) -> StoreError:
        if self.refusal:
            return StoreError(str(self.refusal))
        places = ", ".join(map(str, self._given))
        return StoreError(f"NATS cannot be reached at {places} ({self._cause}). Check that it is running.")

    async def publish(self, subject: str, data: bytes = b"", reply: str = "") -> None:
        try:
            await self._live_client().publish(subject, data, reply)
        except (NatsError, OSError) as error:
            raise self._failure(error) from None

    async def request(self, subject: str, data: bytes, headers: dict[str, str] | None = None) -> bytes:
        try:
            async with self.deadline():
                return (
                    await self._live_client().request(subject, data, REQUEST_SECONDS, headers=headers)
                ).data
        except (NatsError, OSError) as error:
            raise self._failure(error) from None

    @asynccontextmanager
    async def deadline(self, seconds: float | None = None) -> AsyncIterator[None]:
        """A timeout that also ends as soon as the connection is lost, since no answer can come then."""
        async with asyncio.timeout(seconds) as timeout:
            self._deadlines.add(timeout)
            try:
                yield
            finally:
                self._deadlines.remove(timeout)

    @asynccontextmanager
    async def inbox(self, handler: Handler) -> AsyncIterator[str]:
        """A subject for the several replies to one request."""
        client = self._live_client()
        subscription = await client.subscribe(client.new_inbox(), cb=handler)
        try:
            yield subscription.subject
        finally:
            with suppress(NatsError, OSError):
                await subscription.unsubscribe()

    async def patiently(self, work: Callable[[], Awaitable[T]], seconds: float = ELECTION_SECONDS) -> T:
        """Repeats work that is safe to repeat through an election or a reconnection, but not an outage."""
        deadline, pause = time.monotonic() + seconds, 0.02
        while True:
            try:
                return await work()
            except StoreError as error:
                if type(error) is not StoreError or self.is_away or time.monotonic() + pause > deadline:
                    raise
            await asyncio.sleep(pause)
            pause = min(2 * pause, 0.25)

    @property
    def is_away(self) -> bool:
        """Whether it has been down for longer than a change of server takes."""
        return not self.is_up and time.monotonic() - self._seen_at > REQUEST_SECONDS

    def _live_client(self) -> Client:
        if not self.is_up:
            raise self.unreachable()
        return self._client

    def _failure(self, error: Exception) -> StoreError:
        if not self.is_up:
            return self.unreachable()
        what = "has no leader" if isinstance(error, NoRespondersError) else "did not answer in time"
        return StoreError(
            f"JetStream {what}. Check that it is enabled for this user, and that most of its servers run."
        )

    async def _stay_connected(self) -> None:
        while True:
            if self.is_up:
                await self._watch()
            await self._dial_any()
            if not self.is_up:
                await asyncio.sleep(_REDIAL_SECONDS)

    async def _watch(self) -> None:
        while self.is_up:
            self._seen_at = time.monotonic()
            await asyncio.sleep(_WATCH_SECONDS)
        self._seen_at = time.monotonic()
        self._cause = "the connection was lost"
        log.warning("NATS connection lost", extra={"server": str(self._address)})
        for timeout in self._deadlines:
            if not timeout.expired():
                timeout.reschedule(0)
        self._note_discovered()
        self._spawn(_hang_up(self._client))

    async def _dial_any(self) -> None:
        """The server that was just lost comes last."""
        addresses = [*random.sample(self._given, len(self._given)), *self._discovered]
        refusal = None
        for address in sorted(addresses, key=lambda each: each == self._address):
            try:
                self._client = await self._dial(address)
            except StartupError as error:
                refusal = error
            except (NatsError, OSError, ValueError) as error:
                self._cause = getattr(error, "strerror", None) or str(error) or "no answer"
            else:
                self._address, self._seen_at, self.refusal = address, time.monotonic(), None
                self.generation += 1
                log.info("NATS connected", extra={"server": str(address)})
                return
        self.refusal = refusal

    async def _dial(self, address: Address) -> Client:
        client = _Client()
        errors: list[Exception] = []

        async def note(error: Exception) -> None:
            errors[:] = [error]
            if "permissions violation" in str(error).lower():
                log.error("NATS denies this user a subject", extra={"cause": str(error)})

        try:
            async with asyncio.timeout(3 * REQUEST_SECONDS):
                await client.connect(
                    f"nats://{address}",
                    error_cb=note,
                    allow_reconnect=False,
                    max_reconnect_attempts=1,
                    reconnect_time_wait=0,
                    connect_timeout=1,
                    ping_interval=1,
                    max_outstanding_pings=3,
                    pending_size=0,
                    tls_hostname=address.tls_name,
                    **self._options,
                )
                await client.flush()  # The second INFO comes before this answer.
                _check_server(client, address)
                for subject, handler in self._handlers.items():
                    await client.subscribe(subject, cb=handler)
        except Exception as error:
            self._spawn(_hang_up(client))
            cause = errors[0] if errors and isinstance(error, NatsError) else error
            raise refusal_in(cause, address) or cause from None
        return client

    def _note_discovered(self) -> None:
        """The other servers of the cluster, as the last one told of them, so that one URL is enough."""
        assert self._address is not None
        known = {(each.host, each.port) for each in self._given}
        for url in self._client.discovered_servers:
            if url.hostname and url.port and (url.hostname, url.port) not in known:
                name = self._address.tls_name if _is_ip(url.hostname) else url.hostname
                if (address := Address(url.hostname, url.port, name)) not in self._discovered:
                    self._discovered = [address, *self._discovered[:15]]

    def _spawn(self, work: Awaitable[None]) -> None:
        task = asyncio.ensure_future(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)


def _check_server(client: Client, address: Address) -> None:
    version = client.connected_server_version
    if (version.major, version.minor) < _OLDEST_SERVER:
        raise StartupError(
            f"NATS at {address} is version {version.major}.{version.minor}, and 2.11 is needed. Upgrade it."
        )
    if client.max_payload < _LEAST_BYTES:
        raise StartupError(
            f"NATS at {address} allows this account messages of {client.max_payload} bytes. "
            f"Raise its max_payload to at least {_LEAST_BYTES}."
        )


async def _hang_up(client: Client) -> None:
    with suppress(Exception):  # A client that never connected, or whose server is frozen, fails in many ways.
        async with asyncio.timeout(0.5):
            await client.close()


def _is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
