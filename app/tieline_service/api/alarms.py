"""The routes of alarms, the fleet's events, notifications and the audit."""

from typing import Annotated, TypeVar, get_args

from fastapi import APIRouter, Depends, Path, Query, Request, Response
from pydantic import BaseModel, ValidationError

from tieline_service.alarms import pages
from tieline_service.alarms.rows import AlarmState
from tieline_service.api import schemas
from tieline_service.api.context import Caller, TheActor, TheService
from tieline_service.api.parameters import From, To, check_span
from tieline_service.api.problems import invalid_parameters
from tieline_service.api.routes import PlantId, json_response, read_body
from tieline_service.errors import Forbidden, Invalid, NotFound

Body = TypeVar("Body", bound=BaseModel)

_STATES = frozenset(get_args(AlarmState))

router = APIRouter(prefix="/v1", responses=schemas.PROBLEMS, tags=["alarms"])
AlarmId = Annotated[str, Path(alias="alarm", examples=["1279-1"], description="Its `id`")]
Names = Annotated[list[str] | None, Query(description="Only these; parted by commas, or repeated")]


async def _query(
    caller: Caller,
    plant: Names = None,
    start: From = None,
    stop: To = None,
    before: Annotated[
        str | None, Query(description="The `cursor` of the last item of the page before")
    ] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> pages.Query:
    check_span(start, stop)
    for plant_id in _split(plant):
        caller.require(None, plant_id)
    plants = _split(plant) or frozenset(caller.plants) or None
    return pages.Query(plants, start, stop, None if before is None else pages.order_of(before), limit)


PageQuery = Annotated[pages.Query, Depends(_query)]


@router.get("/events", response_model=list[schemas.FleetEvent])
async def list_events(service: TheService, caller: Caller, query: PageQuery, code: Names = None) -> Response:
    """The events of the plants that the token covers, newest first."""
    caller.require("read", topics=["event"])
    return json_response(await service.alarms.events(query, _split(code)))


@router.get("/alarms", response_model=list[schemas.Alarm])
async def list_alarms(service: TheService, caller: Caller, query: PageQuery, state: Names = None) -> Response:
    """Newest first. By default all that are not closed; `state=all` gives the whole record."""
    caller.require("read", topics=["event"])
    states = _split(state) or _STATES - {"closed"}
    for unknown in states - _STATES - {"all"}:
        raise Invalid(f"state: there is no {unknown[:40]!r}. Choose among all, {', '.join(sorted(_STATES))}.")
    return json_response(await service.alarms.alarms(query, _STATES if "all" in states else states))


@router.post(
    "/plants/{id}/alarms/{alarm}/acknowledge", response_model=schemas.Alarm, openapi_extra=schemas.REMARK_BODY
)
async def acknowledge_alarm(
    plant_id: PlantId,
    alarm_id: AlarmId,
    request: Request,
    service: TheService,
    caller: Caller,
    actor: TheActor,
) -> Response:
    """Say that somebody has seen it. Doing so again changes nothing."""
    caller.require("operator", plant_id)
    body = await _parse(request, service, schemas.Remark)
    return json_response(await service.alarms.acknowledge(plant_id, alarm_id, actor, body.comment or ""))


@router.post(
    "/plants/{id}/alarms/{alarm}/shelve", response_model=schemas.Alarm, openapi_extra=schemas.SHELVING_BODY
)
async def shelve_alarm(
    plant_id: PlantId,
    alarm_id: AlarmId,
    request: Request,
    service: TheService,
    caller: Caller,
    actor: TheActor,
) -> Response:
    """Stop notifying of this oscillation for a time, even if it ends and comes back."""
    caller.require("operator", plant_id)
    body = await _parse(request, service, schemas.Shelving)
    return json_response(
        await service.alarms.shelve(plant_id, alarm_id, actor, body.comment or "", body.seconds)
    )


@router.post(
    "/plants/{id}/alarms/{alarm}/unshelve", response_model=schemas.Alarm, openapi_extra=schemas.REMARK_BODY
)
async def unshelve_alarm(
    plant_id: PlantId,
    alarm_id: AlarmId,
    request: Request,
    service: TheService,
    caller: Caller,
    actor: TheActor,
) -> Response:
    """End the shelf before its time."""
    caller.require("operator", plant_id)
    body = await _parse(request, service, schemas.Remark)
    return json_response(await service.alarms.unshelve(plant_id, alarm_id, actor, body.comment or ""))


@router.get("/audit", response_model=list[schemas.AuditEntry])
async def read_audit(service: TheService, caller: Caller, query: PageQuery, action: Names = None) -> Response:
    """Who did what, newest first. A token that is limited to some plants sees only what was done to those."""
    caller.require("admin")
    return json_response(await service.alarms.audit_entries(query, _split(action)))


@router.get("/notifications", response_model=list[schemas.ReceiverStatus])
async def list_receivers(service: TheService, caller: Caller) -> Response:
    """What is waiting for each receiver in the service's settings."""
    _require_whole_service(caller)
    return json_response(await service.alarms.receivers())


@router.post("/notifications/test", response_model=list[schemas.TestOutcome])
async def send_test(service: TheService, caller: Caller, actor: TheActor) -> Response:
    """Send every receiver a test, and say which accepted it."""
    _require_whole_service(caller)
    if not (outcomes := await service.alarms.notifier.test(actor.by)):
        raise NotFound(
            "The service has no receivers. Set TIELINE_WEBHOOK_URLS or TIELINE_APPRISE_URLS, and restart it.",
            "no_receivers",
        )
    await service.alarms.audit.note(actor.did("notification_tested"))
    return json_response(outcomes)


def _require_whole_service(caller: Caller) -> None:
    if caller.role != "admin" or caller.plants:
        raise Forbidden("token: notifications need an admin token that is not limited to plants. Use one.")


def _split(values: list[str] | None) -> frozenset[str]:
    return frozenset(name.strip() for value in values or () for name in value.split(",")) - {""}


async def _parse(request: Request, service: TheService, model: type[Body]) -> Body:
    """As JSON whatever its content type, like the other bodies, so that a plain `curl -d` works."""
    body = await read_body(request, service.settings.max_message_bytes, "TIELINE_MAX_MESSAGE_BYTES")
    try:
        return model.model_validate_json(body if body.strip() not in (b"", b"null") else b"{}")
    except ValidationError as error:
        raise invalid_parameters(
            {**fault, "loc": ("body", *fault["loc"])} for fault in error.errors()
        ) from None
