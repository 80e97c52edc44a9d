"""Times as text."""

from datetime import UTC, datetime, timedelta

# Any later would be milliseconds by mistake.
LATEST_TIME = 1e11
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def iso_time(seconds: float) -> str:
    """In UTC, to the microsecond. A time before the year 1 has no such form, and stays in seconds."""
    try:
        moment = _EPOCH + timedelta(seconds=seconds)
    except OverflowError:
        return repr(seconds)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")
