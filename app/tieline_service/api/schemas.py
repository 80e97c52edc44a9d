"""The shapes in the OpenAPI document. The routes read and write their bodies without them."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field
from pydantic.json_schema import models_json_schema

from tieline.filtering.health import State
from tieline.plant import PlantDocument
from tieline_service.alarms.rows import AlarmState
from tieline_service.api.problems import MEDIA_TYPE
from tieline_service.interface import Json
from tieline_service.live.status import Status
from tieline_service.topics import Topic

_REFERENCE = "#/components/schemas/{model}"
_EXAMPLE_PLANT = {"dt": 0.02, "A": [[0.9]], "G": [[1.0]], "C": [[1.0]], "Q": 1e-4, "R": 1e-2}

Values = list[float | None] | dict[str, float | None]


class Frame(BaseModel):
    model_config = ConfigDict(extra="forbid")

    t: float | str | None = Field(None, description="Seconds since 1970 or ISO 8601; else the next slot")
    y: Values = Field(description="The outputs, in order or by name; null is a missing value")
    u: Values | None = Field(None, description="The known inputs")


class FrameFault(BaseModel):
    type: Literal["error"]
    code: str
    message: str


class Ack(BaseModel):
    type: Literal["ack"]
    seq: int = Field(description="Everything up to here is stored")
    t: float | None
    errors: list[FrameFault] = Field([], description="Present if some frames were refused")


class Problem(BaseModel):
    title: str
    status: int
    code: str
    detail: str = Field(description="The field, what was wrong, and the remedy")
    errors: list[dict[str, str]] = Field([], description="For a bad plant: each field and message")


class Registration(BaseModel):
    id: str
    revision: int
    plant: Json
    design: Json
    restarted: bool = Field(False, description="Whether the change made the estimator start afresh")


class Description(BaseModel):
    """A token limited to some topics, or to ingest, sees only the names that it needs."""

    id: str
    revision: int
    plant: Json
    names: Json = Field(description="dt, the lists of names and the units, with their defaults filled in")
    design: Json | None = None
    floors: list[Json] | None = Field(None, description="signal, unit, floor and default of each watched one")
    status: Status | None = None


class Summary(BaseModel):
    id: str
    revision: int | None
    description: str = ""
    status: Status | None = None


class Sensor(BaseModel):
    name: str
    state: State
    measured: float | None = Field(description="The last value that arrived")
    age: float | None = Field(description="Seconds from that value to the last frame")
    expected: float | None = Field(description="What the estimate makes of an output")
    residual: float | None = Field(description="measured - expected, in standard deviations of the noise")
    completeness: float = Field(description="The share of the last minute or so in which values came on time")
    noise: float | None = Field(description="The standard deviation that R gives it")
    period: float | None = Field(description="The seconds between its values, if the plant declares them")


class Sensors(BaseModel):
    seq: int
    t: float | None
    sensors: list[Sensor] = Field(description="The outputs, then the known inputs")


class Record(BaseModel):
    model_config = ConfigDict(extra="allow")

    type: Topic
    seq: int
    t: float | None


class Remark(BaseModel):
    model_config = ConfigDict(extra="forbid")

    comment: str | None = Field(None, max_length=1000)


class Shelving(Remark):
    seconds: float = Field(gt=0, le=7 * 86_400, strict=True, description="How long; at most a week")


class _Listed(BaseModel):
    model_config = ConfigDict(extra="allow")

    plant: str | None


class FleetEvent(_Listed):
    """Beside these it has the details of its code."""

    seq: int
    t: float | None
    code: str
    message: str
    event_id: str = Field(description="No other event has it. A notification of this event has it too")
    recorded: float = Field(description="When the service recorded it, in seconds since 1970")
    cursor: str


class Alarm(_Listed):
    """Beside these it has the fields of its latest event."""

    id: str
    state: AlarmState
    active: bool
    cleared: float | None = Field(description="When it ended")
    reason: str | None = Field(description="Why it ended, if not by itself")
    acknowledged: Json | None = Field(description="by, comment, at and level")
    shelved: Json | None = Field(description="by, comment, at, until, level and freq")


class AuditEntry(_Listed):
    at: float
    action: str
    by: str = Field(description="The token's name, or the user who ran a command")
    token: str | None = Field(description="The token's id")
    address: str | None
    cursor: str


class ReceiverStatus(BaseModel):
    receiver: str
    pending: int
    oldest: float | None = Field(description="When the first of them was recorded")
    problem: str | None = Field(description="Why this node's last attempt failed")


class TestOutcome(BaseModel):
    receiver: str
    delivered: bool
    problem: str | None


def _reference(model: type[BaseModel]) -> Json:
    return {"$ref": _REFERENCE.format(model=model.__name__)}


def _body(content: Json, required: bool = True) -> Json:
    return {"requestBody": {"required": required, "content": content}}


PLANT_BODY = _body({"application/json": {"schema": _reference(PlantDocument), "example": _EXAMPLE_PLANT}})
FRAMES_BODY = _body(
    {
        "application/json": {
            "schema": {"anyOf": [_reference(Frame), {"type": "array", "items": _reference(Frame)}]},
            "example": {"y": [1.02]},
        },
        "application/octet-stream": {"schema": {"type": "string", "format": "binary"}},
    }
)
REMARK_BODY = _body({"application/json": {"schema": _reference(Remark)}}, required=False)
SHELVING_BODY = _body({"application/json": {"schema": _reference(Shelving), "example": {"seconds": 3600}}})
PROBLEMS: dict[int | str, dict[str, Any]] = {
    statuses: {"description": meaning, "content": {MEDIA_TYPE: {"schema": _reference(Problem)}}}
    for statuses, meaning in (("4XX", "Refused"), (503, "Not available just now"))
}


def referenced_schemas() -> Json:
    """The definitions that the references above point to."""
    models = [(model, "validation") for model in (PlantDocument, Frame, Remark, Shelving, Problem)]
    _, schema = models_json_schema(models, ref_template=_REFERENCE)  # type: ignore[arg-type]
    definitions: Json = schema["$defs"]
    return definitions
