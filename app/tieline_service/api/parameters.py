"""What the query parameters of all routes have in common: times, and the refusal of unknown names."""

import re
import reprlib
from collections.abc import Collection, Iterable
from datetime import datetime
from typing import Annotated

from fastapi import Query
from fastapi.dependencies.utils import get_flat_params
from fastapi.params import Query as QueryInfo
from fastapi.routing import APIRoute
from pydantic import BeforeValidator, WithJsonSchema
from starlette.requests import HTTPConnection

from tieline_service.api.context import TheService
from tieline_service.api.guard import PROBES
from tieline_service.errors import Invalid
from tieline_service.wire.times import LATEST_TIME

# A time of day, and then an offset whose + has become a space, as it does in a URL unless it is escaped.
_LOST_PLUS = re.compile(r".*[T ]\d\d:?\d\d[\d:.,]* \d\d(:?\d\d)?")


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = _iso_seconds(text)
    if not abs(seconds) <= LATEST_TIME:
        raise ValueError("Give seconds (not ms) since 1970, or ISO 8601")
    return seconds


def _iso_seconds(text: str) -> float:
    if _LOST_PLUS.fullmatch(text):
        raise ValueError("In a URL, + stands for a space. Write the + of the offset as %2B, or use Z for UTC")
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError("Give seconds since 1970, or ISO 8601 such as 2026-03-01T03:12:00Z") from None
    if moment.tzinfo is None:
        raise ValueError("It has no time zone. Add Z for UTC, or an offset such as %2B01:00")
    return moment.timestamp()


_Time = Annotated[float | None, BeforeValidator(_seconds), WithJsonSchema({"type": "string"})]
_TIME_FORMS = "seconds since 1970, or ISO 8601 with a zone"
From = Annotated[_Time, Query(alias="from", description=f"The first time included: {_TIME_FORMS}")]
To = Annotated[_Time, Query(alias="to", description=f"The first time left out: {_TIME_FORMS}")]


def check_span(start: float | None, stop: float | None) -> None:
    if start is not None and stop is not None and start > stop:
        raise Invalid(f"from: it is {start - stop:.6g} s after to. Give the earlier time as from.")


def check_names(given: Iterable[str], known: Collection[str]) -> None:
    """A parameter that was ignored would give an answer to another question than the one asked."""
    if unknown := [name for name in given if name not in known and not name.startswith("_")]:
        choice = f"This route takes {', '.join(known)}" if known else "This route takes none"
        raise Invalid(
            f"{reprlib.repr(unknown[0])} is not a known query parameter. {choice}. "
            "A name that starts with _ is ignored."
        )


async def refuse_unknown_parameters(connection: HTTPConnection, service: TheService) -> None:
    """A dependency of every route. A socket checks its options itself, once it knows the caller.

    The pages are left alone, as a mail or chat program may add to a link.
    """
    route = connection.scope["route"]
    if not (connection.query_params and isinstance(route, APIRoute) and route.include_in_schema):
        return
    fields = get_flat_params(route.dependant)
    known = [field.alias for field in fields if isinstance(field.field_info, QueryInfo)]
    try:
        check_names(connection.query_params, known)
    except Invalid:
        # A caller without a token learns that first, even one who has put it in the query.
        if route.path not in PROBES:
            await service.gate.admit(connection.headers.get("authorization", "").partition(" ")[2] or None)
        raise
