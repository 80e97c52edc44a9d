"""The HTTP routes under /v1."""

import asyncio
import json
from contextlib import suppress
from typing import Annotated

import orjson
from fastapi import APIRouter, Header, Path, Request, Response

from tieline_service.access.tokens import Grant
from tieline_service.api import schemas
from tieline_service.api.context import Caller, TheActor, TheService
from tieline_service.errors import BadFrame, Conflict, Invalid, NotFound, TooLarge, revision_changed
from tieline_service.interface import Json
from tieline_service.names import PLANT_ID, check_plant_id
from tieline_service.wire.frames import Message
from tieline_service.wire.records import dumps

_BODY_SECONDS = 120
# The lists of names that a topic's records follow. Any other topic names only inputs.
_NAMES_BY_TOPIC = {
    "frame": ["outputs", "known_inputs", "angles"],
    "estimate": ["inputs", "states", "signals"],
    "settled": ["inputs", "states", "signals"],
}

router = APIRouter(prefix="/v1", responses=schemas.PROBLEMS, tags=["plants"])
PlantId = Annotated[str, Path(alias="id", examples=["north"], json_schema_extra={"pattern": f"^{PLANT_ID}$"})]


@router.get("/plants", response_model=list[schemas.Summary])
async def list_plants(service: TheService, caller: Caller) -> Response:
    """The plants that the token covers, with their status."""
    summaries = [summary for summary in await service.plants.summaries() if caller.covers(summary["id"])]
    await service.alarms.add_handling(summaries)
    return json_response([_visible(summary, caller) for summary in summaries])


@router.put(
    "/plants/{id}",
    response_model=schemas.Registration,
    responses={201: {"model": schemas.Registration, "description": "Registered"}},
    openapi_extra=schemas.PLANT_BODY,
)
async def register_plant(
    plant_id: PlantId,
    request: Request,
    service: TheService,
    caller: Caller,
    actor: TheActor,
    if_match: Annotated[
        str | None, Header(description="The ETag that was read: the revision in quotes")
    ] = None,
) -> Response:
    """Register a plant or replace it. The same document again changes nothing."""
    caller.require("admin", plant_id)
    check_plant_id(plant_id)
    document = await read_body(request, service.settings.max_body_bytes, "TIELINE_MAX_BODY_BYTES")
    before = None
    with suppress(NotFound, Conflict):  # A plant that has failed can be replaced.
        before = await service.plants.describe(plant_id)
    if_revision = None if if_match is None else _matched_revision(plant_id, if_match, before)
    created, registration = await service.plants.register(plant_id, document, if_revision)
    revision = registration["revision"]
    if created or (before is None and revision == 1):  # In a cluster, a first try may have created it.
        await service.alarms.audit.note(actor.did("plant_registered", plant_id, revision=revision))
    elif before is None or before["revision"] != revision:
        changes = _changes(before["plant"], registration["plant"]) if before else {}
        await service.alarms.audit.note(actor.did("plant_changed", plant_id, revision=revision, **changes))
    return _with_revision(registration, 201 if created else 200)


@router.get("/plants/{id}", response_model=schemas.Description)
async def describe_plant(plant_id: PlantId, service: TheService, caller: Caller) -> Response:
    """The plant, its design report and its status."""
    caller.require(None, plant_id)
    plant = await service.plants.describe(plant_id)
    await service.alarms.add_handling([plant])
    return _with_revision(_visible(plant, caller))


@router.delete("/plants/{id}", status_code=204)
async def delete_plant(plant_id: PlantId, service: TheService, caller: Caller, actor: TheActor) -> None:
    """Delete the plant and its history."""
    caller.require("admin", plant_id)
    await service.plants.remove(plant_id)
    await service.alarms.audit.note(actor.did("plant_deleted", plant_id))
    await service.alarms.forget_if_deleted([plant_id])


@router.post("/design", response_model=Json, openapi_extra=schemas.PLANT_BODY)
async def design_plant(request: Request, service: TheService, caller: Caller) -> Response:
    """The design report, without registering."""
    caller.require("admin")
    document = await read_body(request, service.settings.max_body_bytes, "TIELINE_MAX_BODY_BYTES")
    return json_response(await service.plants.design(document))


@router.post("/plants/{id}/frames", response_model=schemas.Ack, openapi_extra=schemas.FRAMES_BODY)
async def post_frames(plant_id: PlantId, request: Request, service: TheService, caller: Caller) -> Response:
    """One frame or an array of them. The ack comes once they are stored."""
    caller.require("ingest", plant_id)
    body = await read_body(request, service.settings.max_message_bytes, "TIELINE_MAX_MESSAGE_BYTES")
    return json_response(await service.plants.post(plant_id, _as_message(body)))


@router.get("/plants/{id}/spectrum", response_model=schemas.Record)
async def read_spectrum(
    plant_id: PlantId, service: TheService, caller: Caller, full: bool = False
) -> Response:
    """The latest spectrum. `full` adds the cross-spectra and the autocovariance of d."""
    caller.require("read", plant_id, ["spectrum"])
    return json_response(await service.plants.spectrum(plant_id, full))


@router.get("/plants/{id}/sensors", response_model=schemas.Sensors)
async def read_sensors(plant_id: PlantId, service: TheService, caller: Caller) -> Response:
    """Each channel's measured and expected value, residual, completeness and state."""
    # They show the measurements and the model, so a token that is limited to some topics may not see them.
    caller.require("read", plant_id, ["sensors"])
    return json_response(await service.plants.sensors(plant_id))


def json_response(value: object, status: int = 200) -> Response:
    return Response(dumps(value), status, media_type="application/json")


def _with_revision(plant: Json, status: int = 200) -> Response:
    response = json_response(plant, status)
    # The tag follows the document alone. No cache may take it to vouch for the status too.
    response.headers.update({"ETag": f'"{plant["revision"]}"', "Cache-Control": "no-store"})
    return response


def _matched_revision(plant_id: str, if_match: str, plant: Json | None) -> int | None:
    """The revision that the plant must still have when it is changed. A proxy may have made the tag weak."""
    tags = {tag.strip().removeprefix("W/").strip('"') for tag in if_match.split(",")}
    if plant is None or not tags & {"*", str(plant["revision"])}:
        raise revision_changed(plant_id)
    return None if "*" in tags else int(plant["revision"])


def _changes(old_document: object, new_document: object) -> Json:
    """The keys that differ, and for the thresholds their values too."""
    old = orjson.loads(dumps(old_document))
    new = orjson.loads(dumps(new_document))
    changes: Json = {"changed": sorted(key for key in old | new if old.get(key) != new.get(key))}
    if "alarms" in changes["changed"]:
        changes["alarms"] = {"old": old.get("alarms"), "new": new.get("alarms")}
    return changes


async def read_body(request: Request, limit: int, setting: str) -> bytes:
    too_large = TooLarge(f"body: larger than the limit of {limit} bytes. Send less, or raise {setting}.")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    body = bytearray()
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            async for piece in request.stream():
                body += piece
                if len(body) > limit:
                    raise too_large
    except TimeoutError:
        raise Invalid(f"body: not received within {_BODY_SECONDS} s. Send it again.") from None
    return bytes(body)


def _as_message(body: bytes) -> Message:
    """No JSON starts as the binary format does, so the content type need not be right."""
    if body.startswith(b"TL"):
        return body
    try:
        return body.decode(json.detect_encoding(body))
    except UnicodeDecodeError:
        raise BadFrame("body: neither JSON in UTF-8 nor the binary format. Send one of them.") from None


def _visible(plant: Json, caller: Grant) -> Json:
    """A feed or a neighbour learns the names of what it sends or reads, and nothing of the model."""
    if caller.reads_everything:
        return plant
    visible = {"id": plant["id"], "revision": plant["revision"]}
    if caller.role == "ingest":
        visible["status"] = _without_alarms(plant["status"])
    if "names" in plant:
        visible["plant"] = visible["names"] = _visible_names(plant["names"], caller)
    return visible


def _without_alarms(status: Json) -> Json:
    # A node of an earlier release, during an upgrade, gives no conditions.
    conditions = [each for each in status.get("conditions", []) if each != "alarm"]
    other_health = "degraded" if status["problem"] else "ok"
    health = other_health if status["health"] == "alarm" else status["health"]
    return status | {"alarms": [], "conditions": conditions, "health": health}


def _visible_names(every_name: Json, caller: Grant) -> Json:
    topics = ["frame"] if caller.role == "ingest" else caller.topics
    keys = [key for topic in topics for key in _NAMES_BY_TOPIC.get(topic, ["inputs"])]
    names = {key: every_name[key] for key in keys if key in every_name}
    shown = {name for each in names.values() for name in each}
    units = {name: unit for name, unit in every_name["units"].items() if name in shown}
    periods = {name: period for name, period in every_name.get("periods", {}).items() if name in shown}
    return {"dt": every_name["dt"], **names, "units": units} | ({"periods": periods} if periods else {})
