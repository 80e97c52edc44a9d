"""The routes that read the past of a plant."""

import math
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response

from tieline_service.api import schemas
from tieline_service.api.context import Caller, TheService
from tieline_service.api.parameters import From, To, check_span
from tieline_service.api.problems import Download
from tieline_service.api.routes import PlantId
from tieline_service.errors import Invalid
from tieline_service.interface import MAX_EVERY, MAX_SEQ, HistoryQuery
from tieline_service.topics import SERIES, Topic

router = APIRouter(prefix="/v1", responses=schemas.PROBLEMS, tags=["history"])

_MEDIA_TYPES = {"json": "application/json", "csv": "text/csv"}
Names = Annotated[list[str], Query(description="Only these, repeated or with commas", default_factory=list)]
Times = Annotated[Literal["seconds", "iso"], Query(description="The form of the column t in CSV")]


@router.get(
    "/plants/{id}/history",
    response_model=list[schemas.Record],
    responses={200: {"content": {"text/csv": {}}}},
)
async def read_history(
    plant_id: PlantId,
    service: TheService,
    caller: Caller,
    names: Names,
    topic: Topic = "estimate",
    start: From = None,
    stop: To = None,
    after: Annotated[int | None, Query(ge=-1, le=MAX_SEQ, description="By default, the oldest kept")] = None,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
    every: Annotated[int, Query(ge=1, le=MAX_EVERY, description="Keep the multiples of this seq")] = 1,
    std: bool = False,
    signals: Annotated[bool, Query(description="Add the plant's signals, as s and s_std")] = False,
    format: Literal["json", "csv"] = "json",
    times: Times = "seconds",
) -> Response:
    """Records with seq > after and from <= t < to, in order of seq."""
    caller.require("read", plant_id, [topic])
    check_span(start, stop)
    _check_times(times, format)
    if names and topic not in SERIES:
        raise Invalid(f"names: only the topics {', '.join(SERIES)} take it. Leave it out.")
    query = HistoryQuery(
        *(topic, after, limit, every, std, format == "csv", signals),
        start=-math.inf if start is None else start,
        stop=math.inf if stop is None else stop,
        names=tuple(names),
        iso_times=times == "iso",
    )
    return await Download.of(service.plants.history(plant_id, query), _MEDIA_TYPES[format])


def _check_times(times: str, format: str) -> None:
    if times == "iso" and format != "csv":
        raise Invalid("times: JSON has its times in seconds. Add format=csv, or leave times out.")
