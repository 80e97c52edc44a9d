"""Liveness, readiness and metrics."""

import asyncio

from fastapi import APIRouter, Response
from prometheus_client import generate_latest
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from tieline_service.api.context import Caller, TheService
from tieline_service.api.schemas import PROBLEMS
from tieline_service.errors import Forbidden, Unavailable

router = APIRouter(responses=PROBLEMS, tags=["operations"])


@router.get("/healthz")
async def healthz() -> dict[str, str]:
    """The process answers."""
    return {"status": "ok"}


@router.get("/readyz")
async def readyz(service: TheService) -> dict[str, str]:
    """Every stored plant has been opened, and frames can be stored."""
    if problem := service.plants.problem():
        raise Unavailable(problem, "not_ready")
    return {"status": "ready"}


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def metrics(service: TheService, caller: Caller) -> Response:
    """For Prometheus. They tell of every plant, so the token must be able to read them all."""
    if caller.plants or not caller.reads_everything:
        raise Forbidden(
            "token: the metrics need a read, operator or admin token that is not limited. Use one."
        )
    text = await asyncio.to_thread(generate_latest, service.metrics.registry)
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)
