"""The client for asyncio programs."""

import json
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from os import PathLike
from typing import Any, Self
from urllib.parse import quote

import httpx
import numpy as np

from tieline_service.client.endpoint import ClientError, Endpoint, Json, plant_path, refusal
from tieline_service.client.feed import AsyncFeed, Overflow
from tieline_service.client.subscription import AsyncSubscription

# Seconds since 1970, ISO 8601 with a zone, or a datetime with one.
Time = float | str | datetime
Names = Sequence[str]

DEFAULT_URL = "http://127.0.0.1:8000"
# A design may take minutes, and wait for others first.
_TIMEOUT = httpx.Timeout(600, connect=10)
# The service closes a connection that is idle for 5 s, which would reset a request sent at that moment.
_LIMITS = httpx.Limits(max_connections=100, keepalive_expiry=2)
_PAGE_RECORDS = 10_000


class AsyncClient:
    """Requests are tried once. Feeds and subscriptions reconnect until they are closed or refused."""

    def __init__(
        self, url: str = DEFAULT_URL, token: str | None = None, ca_file: str | PathLike[str] | None = None
    ) -> None:
        self._endpoint = endpoint = Endpoint(url, token, ca_file)
        self._http = httpx.AsyncClient(
            base_url=endpoint.url,
            headers=endpoint.headers,
            verify=endpoint.tls or False,  # Without TLS there is nothing to verify, or to spend time loading.
            trust_env=endpoint.use_proxy,
            timeout=_TIMEOUT,
            limits=_LIMITS,
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._http.aclose()

    async def register(
        self, plant_id: str, document: Mapping[str, Any], *, if_revision: int | None = None
    ) -> Json:
        """With `if_revision`, it is refused if someone else has changed the plant since that revision."""
        headers = None if if_revision is None else {"If-Match": f'"{if_revision}"'}
        return dict(self._decoded(await self._send("PUT", plant_path(plant_id), {}, document, headers)))

    async def design(self, document: Mapping[str, Any]) -> Json:
        return dict(await self._request("POST", "/v1/design", document))

    async def plants(self) -> list[Json]:
        return list(await self._request("GET", "/v1/plants"))

    async def plant(self, plant_id: str) -> Json:
        return dict(await self._request("GET", plant_path(plant_id)))

    async def delete(self, plant_id: str) -> None:
        await self._request("DELETE", plant_path(plant_id))

    async def spectrum(self, plant_id: str, *, full: bool = False) -> Json:
        return dict(await self._request("GET", plant_path(plant_id, "/spectrum"), full=full))

    async def history(
        self,
        plant_id: str,
        topic: str = "estimate",
        *,
        after: int | None = None,
        limit: int | None = 1000,
        every: int = 1,
        std: bool = False,
        signals: bool = False,
        start: Time | None = None,
        stop: Time | None = None,
        names: Names = (),
    ) -> list[Json]:
        """Up to `limit` records with seq > after and start <= t < stop, or with None all of them."""
        path = plant_path(plant_id, "/history")
        query = {"topic": topic, "every": every, "std": std, "signals": signals, "names": names}
        query |= _span(start, stop) | {"limit": _PAGE_RECORDS if limit is None else limit}
        records: list[Json] = []
        while page := await self._request("GET", path, after=after, **query):
            records += page
            # Only a page of events may be short before the end, which a live plant's frames never reach.
            if limit is not None or (len(page) < _PAGE_RECORDS and topic != "event"):
                break
            after = page[-1]["seq"]
        return records

    async def history_csv(
        self,
        /,
        plant_id: str,
        topic: str = "estimate",
        *,
        start: Time | None = None,
        stop: Time | None = None,
        **query: Any,
    ) -> str:
        """One page as CSV. `query` are the route's other parameters, such as times="iso"."""
        query |= _span(start, stop) | {"topic": topic, "format": "csv"}
        return (await self._send("GET", plant_path(plant_id, "/history"), query)).text

    async def trend(
        self,
        plant_id: str,
        *,
        start: Time | None = None,
        stop: Time | None = None,
        points: int = 1000,
        names: Names = (),
    ) -> Json:
        """The minimum, mean and maximum of settled values, in up to `points` buckets."""
        path = plant_path(plant_id, "/trend")
        return dict(await self._request("GET", path, points=points, names=names, **_span(start, stop)))

    async def events(
        self, /, *, start: Time | None = None, stop: Time | None = None, **query: Any
    ) -> list[Json]:
        """Of all plants, newest first. `query` may have plant, code, before and limit."""
        return list(await self._request("GET", "/v1/events", **_span(start, stop), **query))

    async def alarms(
        self, /, *, start: Time | None = None, stop: Time | None = None, **query: Any
    ) -> list[Json]:
        """Of all plants, newest first. `query` may have plant, state, before and limit."""
        return list(await self._request("GET", "/v1/alarms", **_span(start, stop), **query))

    async def audit(
        self, /, *, start: Time | None = None, stop: Time | None = None, **query: Any
    ) -> list[Json]:
        """Who did what, newest first. `query` may have plant, action, before and limit."""
        return list(await self._request("GET", "/v1/audit", **_span(start, stop), **query))

    async def acknowledge(self, plant_id: str, alarm: str, comment: str = "") -> Json:
        return await self._act(plant_id, alarm, "acknowledge", comment=comment)

    async def shelve(self, plant_id: str, alarm: str, seconds: float, comment: str = "") -> Json:
        return await self._act(plant_id, alarm, "shelve", seconds=seconds, comment=comment)

    async def unshelve(self, plant_id: str, alarm: str, comment: str = "") -> Json:
        return await self._act(plant_id, alarm, "unshelve", comment=comment)

    def feed(
        self,
        plant_id: str,
        *,
        buffer: int = 100_000,
        overflow: Overflow = "wait",
        on_error: Callable[[Json], None] | None = None,
        on_state: Callable[[bool, str], None] | None = None,
    ) -> AsyncFeed:
        """Use with `async with`. Beyond `buffer` unacknowledged frames, it waits or drops the oldest."""
        return AsyncFeed(
            self._endpoint, plant_id, buffer=buffer, overflow=overflow, on_error=on_error, on_state=on_state
        )

    def subscribe(
        self,
        plant_id: str,
        topics: Sequence[str] = (),
        *,
        after: int | None = None,
        every: int = 1,
        std: bool = False,
        signals: bool = False,
    ) -> AsyncSubscription:
        """With no topics, those of the default four that the token may read."""
        names = topics.split(",") if isinstance(topics, str) else topics
        return AsyncSubscription(self._endpoint, plant_id, names, after, every, std, signals)

    async def _act(self, plant_id: str, alarm: str, action: str, **body: object) -> Json:
        path = plant_path(plant_id, f"/alarms/{quote(str(alarm), safe='')}/{action}")
        return dict(await self._request("POST", path, body))

    async def _request(
        self, method: str, path: str, body: Mapping[str, Any] | None = None, /, **query: Any
    ) -> Any:
        return self._decoded(await self._send(method, path, query, body))

    async def _send(
        self,
        method: str,
        path: str,
        query: Mapping[str, Any],
        body: Mapping[str, Any] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> httpx.Response:
        try:
            response = await self._http.request(
                method,
                path,
                params={key: value for key, value in query.items() if value is not None},
                content=None if body is None else json.dumps(dict(body), default=_as_list),
                headers={**({} if body is None else {"Content-Type": "application/json"}), **(headers or {})},
            )
        except httpx.TransportError as error:
            raise self._endpoint.unreachable(error) from None
        if not response.is_success:
            raise refusal(response.status_code, response.content)
        return response

    def _decoded(self, response: httpx.Response) -> Any:
        try:
            return response.json() if response.content else None
        except ValueError:
            raise ClientError(
                f"{self._endpoint.url} does not answer as Tieline does. Check the URL."
            ) from None


def _span(start: Time | None, stop: Time | None) -> dict[str, Any]:
    """As text, a datetime is in ISO 8601."""
    return {"from": start, "to": stop}


def _as_list(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be sent in a plant document")
