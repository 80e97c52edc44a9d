"""Names and constants that the service, its tokens and its client agree on."""

import re
from collections.abc import Collection, Iterable

from tieline_service.errors import Invalid
from tieline_service.topics import TABLE

TOPICS = tuple(TABLE)
# An analysis or an event may reach a subscriber up to this many frames after the estimate of its seq.
SPARSE_TRAIL = 256
PLANT_ID = r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,127}"


def listed_names(values: Iterable[str], known: Collection[str]) -> list[str]:
    """Each value of a `names` parameter is a known name, which may hold commas, or else a list."""
    lists = ([value] if value in known else map(str.strip, value.split(",")) for value in values)
    return list(dict.fromkeys(name for names in lists for name in names if name))


def check_plant_id(plant_id: str) -> None:
    if not re.fullmatch(PLANT_ID, plant_id):
        raise Invalid(
            f"id: {plant_id[:140]!r} cannot name a plant. Use up to 128 letters, digits, '_', '.' and '-', "
            "not starting with '.' or '-'."
        )
