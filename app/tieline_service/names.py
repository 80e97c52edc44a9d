"""The names that appear in URLs and tokens."""

import re
from typing import Literal, get_args

from tieline_service.errors import Invalid

Topic = Literal["estimate", "settled", "spectrum", "event"]
TOPICS: tuple[Topic, ...] = get_args(Topic)
PLANT_ID = r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,127}"


def check_plant_id(plant_id: str) -> None:
    if not re.fullmatch(PLANT_ID, plant_id):
        raise Invalid(
            f"id: {plant_id[:140]!r} cannot name a plant. Use up to 128 letters, digits, '_', '.' and '-', "
            "not starting with '.' or '-'."
        )
