"""The routes that read the past of a plant."""

from collections.abc import AsyncIterator
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response

from tieline_service.api import schemas
from tieline_service.api.context import Caller, TheService
from tieline_service.api.problems import Download
from tieline_service.api.routes import PlantId
from tieline_service.interface import MAX_EVERY, MAX_SEQ, HistoryQuery
from tieline_service.topics import Topic

router = APIRouter(prefix="/v1", responses=schemas.PROBLEMS, tags=["history"])


@router.get(
    "/plants/{id}/history",
    response_model=list[schemas.Record],
    responses={200: {"content": {"text/csv": {}}}},
)
async def read_history(
    plant_id: PlantId,
    service: TheService,
    caller: Caller,
    topic: Topic = "estimate",
    after: Annotated[int | None, Query(ge=-1, le=MAX_SEQ, description="By default, the oldest kept")] = None,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
    every: Annotated[int, Query(ge=1, le=MAX_EVERY, description="Keep the multiples of this seq")] = 1,
    std: bool = False,
    signals: Annotated[bool, Query(description="Add the plant's signals, as s and s_std")] = False,
    format: Literal["json", "csv"] = "json",
) -> Response:
    """Records with seq > after, oldest first."""
    caller.require("read", plant_id, [topic])
    query = HistoryQuery(topic, after, limit, every, std, format == "csv", signals)
    pieces = service.plants.history(plant_id, query)
    first = await anext(pieces)

    async def body() -> AsyncIterator[bytes]:
        yield first
        async for piece in pieces:
            yield piece

    return Download(body(), media_type="text/csv" if format == "csv" else "application/json")
