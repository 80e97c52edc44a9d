"""Where notifications go. An address may hold a secret, so no message or log here repeats any part of one."""

import asyncio
import base64
import hashlib
import hmac
import logging
import os
import re
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from datetime import UTC, datetime
from typing import Protocol

import httpx
import orjson

from tieline_service.alarms.lifecycle import utc
from tieline_service.errors import StartupError
from tieline_service.interface import Json
from tieline_service.settings import Settings, is_loopback

_ANSWER_SECONDS = 15
_SHORTEST_KEY = 24
_MAKE_SECRET = 'Make one with: echo "whsec_$(openssl rand -base64 32)"'
_MOST_EVENTS_IN_A_MESSAGE = 50
_CHARACTERS_PER_EVENT = 500


class Undelivered(Exception):
    """Its message says why, and is safe to show."""


class Receiver(Protocol):
    """`name` is for people. `key` names its queue, and stays the same for as long as its address does."""

    name: str
    key: str
    events_at_once: int

    async def send(self, events: Sequence[Json]) -> None:
        """Returns once they are accepted, or raises Undelivered."""


class Webhook:
    """Signs each event as Standard Webhooks does (standardwebhooks.com, version v1)."""

    events_at_once = 1

    def __init__(self, number: int, address: str, secret: str) -> None:
        self.name = f"webhook-{number}"
        self.key = _key_of(address)
        self._url = _web_address(number, address)
        self._signing_key = _signing_key(secret)
        trust = ssl.create_default_context()
        self._client = httpx.AsyncClient(
            verify=trust, trust_env=not is_loopback(self._url.host), timeout=None
        )

    async def send(self, events: Sequence[Json]) -> None:
        (event,) = events
        timestamp = datetime.fromtimestamp(event["recorded"], UTC)
        payload = {"id": event["event_id"], "type": event["code"], "timestamp": timestamp, "data": event}
        body = orjson.dumps(payload, option=orjson.OPT_UTC_Z)
        headers = self._headers(event["event_id"], body)
        try:
            # Only the status is read, so that no receiver can fill the service's memory.
            async with (
                asyncio.timeout(_ANSWER_SECONDS),
                self._client.stream("POST", self._url, content=body, headers=headers) as response,
            ):
                if not response.is_success:
                    raise Undelivered(f"It answered with status {response.status_code}, not 2xx.")
        except TimeoutError:
            raise Undelivered(f"It did not answer within {_ANSWER_SECONDS} s.") from None
        except (httpx.HTTPError, OSError) as error:
            raise Undelivered(f"It cannot be reached: {_cause_of(error)}.") from None

    def _headers(self, event_id: str, body: bytes) -> dict[str, str]:
        now = str(int(time.time()))
        signature = hmac.digest(self._signing_key, f"{event_id}.{now}.".encode() + body, "sha256")
        return {
            "content-type": "application/json",
            "webhook-id": event_id,
            "webhook-timestamp": now,
            "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
        }


class AppriseReceiver:
    """Mail or chat. Events that are waiting go in one message, so that a bad night is not a thousand."""

    def __init__(self, number: int, address: str) -> None:
        try:
            import apprise
        except ImportError:
            raise StartupError(
                "TIELINE_APPRISE_URLS needs Apprise, which you get with: pip install 'tieline[notify]'"
            ) from None
        for library in ("apprise", "urllib3"):  # Their warnings quote addresses.
            logging.getLogger(library).propagate = False
        self.name = f"apprise-{number}"
        self.key = _key_of(address)
        asset = apprise.AppriseAsset(async_mode=False)
        asset.app_id = asset.app_desc = "Tieline"
        self._apprise = apprise.Apprise(asset=asset)
        if not self._apprise.add([address]):
            raise StartupError(
                f"TIELINE_APPRISE_URLS: Apprise cannot use address number {number}. Separate them with "
                "spaces, and see what is wrong with: apprise --dry-run -vv -b test ADDRESS"
            )
        self._characters: int = self._apprise[0].body_maxlen
        self.events_at_once = min(
            max(self._characters // _CHARACTERS_PER_EVENT, 1), _MOST_EVENTS_IN_A_MESSAGE
        )

    async def send(self, events: Sequence[Json]) -> None:
        first = events[0]
        title = f"Tieline: {first['plant'] or 'service'}: {first['code'].replace('_', ' ')}"
        if events[1:]:
            title += f", and {len(events) - 1} more"
        # A message that is too long for its service would be refused for ever, and block the queue.
        room = self._characters // len(events) - 2
        body = "\n\n".join(_as_text(event)[:room] for event in events)
        if not await _on_own_thread(lambda: self._apprise.notify(body, title, body_format="text")):
            raise Undelivered("Apprise could not send it. See why with: apprise -vv -b test ADDRESS")


def receivers_of(settings: Settings) -> list[Receiver]:
    """Raises StartupError for an address or a secret that can never work."""
    webhooks = settings.webhook_urls.split()
    secrets = settings.webhook_secret.split()
    if len(secrets) == 1:
        secrets *= len(webhooks)
    if webhooks and len(secrets) != len(webhooks):
        raise StartupError(
            "TIELINE_WEBHOOK_SECRET must hold one secret for all of TIELINE_WEBHOOK_URLS, or one for each, "
            f"parted by spaces. {_MAKE_SECRET}"
        )
    pairs = enumerate(zip(webhooks, secrets, strict=False), 1)
    receivers: list[Receiver] = [Webhook(number, address, secret) for number, (address, secret) in pairs]
    receivers += [AppriseReceiver(*each) for each in enumerate(settings.apprise_urls.split(), 1)]
    if len({receiver.key for receiver in receivers}) < len(receivers):
        raise StartupError("TIELINE_WEBHOOK_URLS or TIELINE_APPRISE_URLS has an address twice. Remove one.")
    return receivers


def _key_of(address: str) -> str:
    """It is stored, so the hash is a slow one: the address may hold a weak password."""
    return hashlib.scrypt(address.encode(errors="replace"), salt=b"tieline", n=2**13, r=8, p=1, dklen=8).hex()


def _web_address(number: int, address: str) -> httpx.URL:
    with suppress(httpx.InvalidURL, ValueError):
        url = httpx.URL(address)
        is_list = re.search(r",https?://", address)
        if url.scheme in ("http", "https") and url.host and (url.port or 0) < 2**16 and not is_list:
            return url
    raise StartupError(
        f"TIELINE_WEBHOOK_URLS: address number {number} is not like https://HOST/PATH. "
        "Correct it, and part the addresses with spaces."
    )


def _signing_key(secret: str) -> bytes:
    with suppress(ValueError):
        key = base64.b64decode(secret.removeprefix("whsec_"), validate=True)
        if secret.startswith("whsec_") and len(key) >= _SHORTEST_KEY:
            return key
    raise StartupError(
        f"TIELINE_WEBHOOK_SECRET must be whsec_ and at least {_SHORTEST_KEY} bytes in base64. {_MAKE_SECRET}"
    )


def _cause_of(error: BaseException) -> str:
    """The system's words for the innermost failure. Those of the libraries may quote the address."""
    while inner := error.__cause__ or error.__context__:
        error = inner.exceptions[0] if isinstance(inner, BaseExceptionGroup) else inner
    if isinstance(error, ssl.SSLError):
        return f"TLS failed with {error.reason}"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno) if error.errno > 0 else "its name is not known"
    return "the connection broke off"


def _as_text(event: Json) -> str:
    level = f" ({event['level']})" if "level" in event else ""
    heading = f"{utc(event['recorded'])}, {event['plant'] or 'service'}{level}"
    return f"{heading}: {event['message']} [{event['event_id']}]"


async def _on_own_thread(work: Callable[[], object]) -> object:
    """Not in a pool, whose threads a hung mail server could use up, and which would delay the exit."""
    result: Future[object] = Future()

    def run() -> None:
        if result.set_running_or_notify_cancel():
            try:
                result.set_result(work())
            except Exception:
                result.set_result(False)

    threading.Thread(target=run, name="apprise", daemon=True).start()
    return await asyncio.wrap_future(result)
