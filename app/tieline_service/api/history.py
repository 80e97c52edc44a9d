"""The routes that read the past of a plant."""

import math
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, Field

from tieline_service.api import schemas
from tieline_service.api.context import Caller, TheService
from tieline_service.api.parameters import From, To, check_span
from tieline_service.api.problems import Download
from tieline_service.api.routes import PlantId
from tieline_service.errors import Invalid
from tieline_service.interface import MAX_EVERY, MAX_SEQ, HistoryQuery, TrendQuery
from tieline_service.topics import SERIES, Topic

router = APIRouter(prefix="/v1", responses=schemas.PROBLEMS, tags=["history"])

_MEDIA_TYPES = {"json": "application/json", "csv": "text/csv"}
Names = Annotated[list[str], Query(description="Only these, repeated or with commas", default_factory=list)]
Times = Annotated[Literal["seconds", "iso"], Query(description="The form of the column t in CSV")]


class Statistics(BaseModel):
    """One number a bucket, or null where it has no record."""

    min: list[float | None]
    mean: list[float | None]
    max: list[float | None]


class Trend(BaseModel):
    t: list[float] = Field(description="The start of each bucket, which is the end of the one before")
    step: float = Field(description="The seconds in a bucket")
    end: float = Field(description="The end of the last bucket")
    series: dict[str, Statistics]
    count: list[int] = Field(description="The settled records in each bucket")
    flagged: list[int] = Field(description="How many of those have any flag")
    flags: list[list[str]] = Field(description="The flags of those, and `pending` or `damaged`")
    pending: list[tuple[float, float]] = Field(description="Spans whose records are not rolled up yet")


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
    span = _span(start, stop)
    _check_times(times, format)
    if names and topic not in SERIES:
        raise Invalid(f"names: only the topics {', '.join(SERIES)} take it. Leave it out.")
    query = HistoryQuery(
        topic, after, limit, every, std, format == "csv", signals, *span, tuple(names), times == "iso"
    )
    return await Download.of(service.plants.history(plant_id, query), _MEDIA_TYPES[format])


@router.get("/plants/{id}/trend", response_model=Trend, responses={200: {"content": {"text/csv": {}}}})
async def read_trend(
    plant_id: PlantId,
    service: TheService,
    caller: Caller,
    names: Names,
    start: From = None,
    stop: To = None,
    points: Annotated[int, Query(ge=1, le=10_000, description="The most buckets wanted")] = 1000,
    format: Literal["json", "csv"] = "json",
    times: Times = "seconds",
) -> Response:
    """The minimum, mean and maximum of the settled states, inputs and signals, in buckets of time."""
    caller.require("read", plant_id, ["settled"])
    _check_times(times, format)
    query = TrendQuery(*_span(start, stop), points, tuple(names), format == "csv", times == "iso")
    return await Download.of(service.plants.trend(plant_id, query), _MEDIA_TYPES[format])


def _span(start: float | None, stop: float | None) -> tuple[float, float]:
    check_span(start, stop)
    return -math.inf if start is None else start, math.inf if stop is None else stop


def _check_times(times: str, format: str) -> None:
    if times == "iso" and format != "csv":
        raise Invalid("times: JSON has its times in seconds. Add format=csv, or leave times out.")
