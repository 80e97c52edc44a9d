"""The service's refusals. Each has a stable code and the HTTP status that reports it."""

from tieline.errors import TielineError


class ServiceError(TielineError):
    """A request that the service cannot honour. The message names the cause and the remedy."""

    status = 500
    code = "internal_error"

    def __init__(self, message: str, code: str | None = None) -> None:
        super().__init__(message)
        if code is not None:
            self.code = code

    def to_dict(self) -> dict[str, object]:
        """The error as a socket message."""
        return {"type": "error", "code": self.code, "message": str(self)}


class Unauthorized(ServiceError):
    status = 401
    code = "unauthorized"


class Forbidden(ServiceError):
    status = 403
    code = "forbidden"


class NotFound(ServiceError):
    status = 404
    code = "not_found"


class Conflict(ServiceError):
    status = 409
    code = "conflict"


class PositionExpired(ServiceError):
    status = 410
    code = "position_expired"


class PreconditionFailed(ServiceError):
    status = 412
    code = "revision_changed"


class TooLarge(ServiceError):
    status = 413
    code = "too_large"


class Invalid(ServiceError):
    status = 422
    code = "bad_request"


class BadFrame(Invalid):
    code = "bad_frame"
    frames = 1


class Overloaded(ServiceError):
    status = 429
    code = "overloaded"


class Unavailable(ServiceError):
    """A passing condition: the same request may succeed later."""

    status = 503
    code = "unavailable"


class StoreError(Unavailable):
    code = "storage_unavailable"


class Fenced(StoreError):
    """Another process now writes this plant's log, so this one must give the plant up."""

    code = "plant_moved"


class Damaged(StoreError):
    """Stored data is not as it was written. Unlike other failures of the store, this does not pass."""

    status = 500
    code = "storage_damaged"


class HistoryDamaged(Damaged):
    """A span of one plant's log is damaged. `resume` is the seq from which to read on, if one is known."""

    status = 409
    code = "history_damaged"

    def __init__(self, plant_id: str, what: str, seq: int | None, resume: int | None = None) -> None:
        place = "" if seq is None else f" at seq {seq}"
        onward = "" if resume is None else f"Ask for what follows with after={resume - 1}. "
        super().__init__(
            f"The plant {plant_id!r}: the stored {what}{place} is damaged. {onward}"
            "`tieline verify` lists all damage, and only a backup brings back what is lost."
        )
        self.resume = resume


class StartupError(TielineError):
    """The service cannot start with these settings or this data folder."""


def unknown_plant(plant_id: str) -> NotFound:
    return NotFound(
        f"id: no plant is registered as {plant_id!r}. Register it with PUT /v1/plants/{{id}}; "
        "GET /v1/plants lists those that are.",
        "unknown_plant",
    )


def revision_changed(plant_id: str) -> PreconditionFailed:
    return PreconditionFailed(
        f"If-Match: the plant {plant_id!r} was changed or deleted since you read it. "
        "Read it again, and redo your edit."
    )


def shutting_down() -> Unavailable:
    return Unavailable("The service is shutting down. Connect again shortly.", "shutting_down")
