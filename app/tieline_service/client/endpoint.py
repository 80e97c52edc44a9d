"""Where the service is, how to reach it, and what its refusals mean."""

import asyncio
import json
import random
import ssl
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from os import PathLike
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

from tieline.errors import TielineError

Json = dict[str, Any]

_LOCAL_HOSTS = ("localhost", "127.0.0.1", "::1")
_MESSAGE_TOO_BIG = 1009


class ClientError(TielineError):
    """A refusal, with its HTTP status and code; `status` is None if the service was not reached."""

    def __init__(self, message: str, status: int | None = None, code: str = "unreachable") -> None:
        super().__init__(message)
        self.status = status
        self.code = code

    @property
    def may_pass(self) -> bool:
        """Whether trying again could succeed."""
        return self.code != "bad_certificate" and (self.status in (None, 429) or (self.status or 0) >= 500)


def refusal(status: int, body: bytes) -> ClientError:
    try:
        problem = json.loads(body)
        return ClientError(problem["detail"], status, problem["code"])
    except (ValueError, KeyError, TypeError):
        return ClientError(
            f"The server answered {status}. Check that the URL is Tieline's.", status, "refused"
        )


class Endpoint:
    def __init__(self, url: str, token: str | None, ca_file: str | PathLike[str] | None) -> None:
        self.url, host = _normalise(url)
        self.headers = {"Authorization": f"Bearer {token.strip()}"} if token else {}
        if token and not (token.isascii() and token.strip().isprintable()):
            raise ClientError(
                "The token has characters that no token has. Copy it again.", 401, "unauthorized"
            )
        self.tls = ssl.create_default_context(cafile=ca_file) if self.url.startswith("https") else None
        self.use_proxy = host not in _LOCAL_HOSTS

    @asynccontextmanager
    async def socket(self, path: str, query: Mapping[str, object]) -> AsyncIterator[ClientConnection]:
        """An open WebSocket. Whatever goes wrong with it is raised as a ClientError."""
        try:
            connection = await connect(
                f"ws{self.url.removeprefix('http')}{path}?{urlencode(query)}",
                additional_headers=self.headers,
                ssl=self.tls,
                proxy=True if self.use_proxy else None,
                compression=None,
                max_size=None,
                close_timeout=1,
            )
        except InvalidStatus as error:
            raise refusal(error.response.status_code, bytes(error.response.body)) from None
        except (OSError, EOFError, WebSocketException) as error:
            raise self.unreachable(error) from None
        try:
            yield connection
        except ConnectionClosed as error:
            raise _closed(error) from None
        finally:
            await connection.close()

    def unreachable(self, error: Exception) -> ClientError:
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            message = (
                f"The certificate of {self.url} is not trusted: {error}. Give its issuer as the CA file."
            )
            return ClientError(message, code="bad_certificate")
        cause = str(error).rstrip(".") or type(error).__name__
        return ClientError(
            f"Cannot reach {self.url} ({cause}). Check the URL, and that `tieline serve` runs."
        )


def plant_path(plant_id: str, rest: str = "") -> str:
    return f"/v1/plants/{quote(plant_id, safe='')}{rest}"


def explained(error: ClientError, last_error: Json | None) -> ClientError:
    """A close frame has room only for a code; the message before it says the rest."""
    if last_error and last_error["code"] == error.code:
        return ClientError(last_error["message"], error.status, error.code)
    return error


class Backoff:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._seconds = 0.05

    async def sleep(self) -> None:
        await asyncio.sleep(self._seconds * random.uniform(0.5, 1))
        self._seconds = min(2 * self._seconds, 1.0)


def _normalise(url: str) -> tuple[str, str]:
    try:
        parts = urlsplit(url if "://" in url else f"http://{url}")
        scheme = {"http": "http", "ws": "http", "https": "https", "wss": "https"}.get(parts.scheme)
        if scheme and parts.hostname and parts.port != 0:
            return f"{scheme}://{parts.netloc}{parts.path.rstrip('/')}", parts.hostname
    except ValueError:
        pass
    raise ClientError(
        f"{url!r} is not the URL of a service. Give one like http://127.0.0.1:8000.", 400, "bad_url"
    )


def _closed(error: ConnectionClosed) -> ClientError:
    close = error.rcvd
    if close and 4000 <= close.code < 4600:
        return ClientError(
            f"The service closed the connection: {close.reason}.", close.code - 4000, close.reason
        )
    if close and close.code == _MESSAGE_TOO_BIG:
        return ClientError("A message was too large. Raise TIELINE_MAX_MESSAGE_BYTES.", 413, "too_large")
    return ClientError(f"The connection was lost ({error}).")
