"""How damage is noticed and told, on either back end."""

import logging
from typing import TypeVar
from zlib import crc32

from tieline_service.access.tokens import Grant, Token
from tieline_service.errors import Damaged

log = logging.getLogger(__name__)

D = TypeVar("D", bound=Damaged)

# A service with no token at all is open, so this stands in for tokens that are lost. It admits nobody.
LOST_TOKEN = Token("lost", "", "", Grant("read"), 0.0, revoked=True)

# What this process has found, in order, whether or not a request failed for it.
found: dict[str, None] = {}


def checksum(data: bytes | memoryview, *place: object) -> int:
    """CRC-32 of the data and of the numbers or names that place it, so that it is valid nowhere else."""
    return crc32(data, crc32(" ".join(map(str, place)).encode()))


def block_checksum(data: bytes | memoryview, plant: int, seq: int, previous: int) -> int:
    """The same as `checksum`, in a third of the time. There is a block for nearly every frame."""
    return crc32(data, crc32(b"%d %d %d" % (plant, seq, previous)))


def report(error: D) -> D:
    """Logs and counts each place once, however often it is read."""
    if str(error) not in found:
        found[str(error)] = None
        log.error("stored data is damaged", extra={"cause": str(error)})
    return error


def of_record(plant_id: str | None, key: str) -> Damaged:
    owner = "The service" if plant_id is None else f"The plant {plant_id!r}"
    return report(Damaged(f"{owner}: the stored record {key} is damaged. Only a backup brings it back."))


def of_token(token_id: object) -> Damaged:
    return report(Damaged(f"The stored token {token_id!r} is damaged, and admits nobody. Create a new one."))
