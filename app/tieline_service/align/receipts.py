"""How a feed learns what became of its frames."""

import math

import msgspec

from tieline_service.errors import ServiceError
from tieline_service.wire.binary import Rows

_ERRORS_PER_MESSAGE = 101


class Sender(msgspec.Struct, eq=False):
    """One feed. `in_step_at` is when it last sent a frame on the plant's present time."""

    errors: list[ServiceError] = msgspec.field(default_factory=list)
    in_step_at: float = -math.inf


class Receipt(msgspec.Struct, eq=False):
    """Covers whole messages. They may be acknowledged once nothing is `pending` and `seq` is stored."""

    sender: Sender
    messages: int
    pending: int
    seq: int = -1
    ignored: int = 0
    refused: int = 0
    deserves_ack: bool = False

    def fulfil(self, frames: int, seq: int) -> None:
        self.pending -= frames
        self.seq = seq
        self.deserves_ack = True

    def refuse(self, frames: int, error: ServiceError) -> None:
        if self.refused < self.messages * _ERRORS_PER_MESSAGE:
            self.sender.errors.append(error)
        self.pending -= frames
        self.refused += frames


class Arrival(msgspec.Struct, eq=False):
    """A frame on its way to a slot: a table of one `row`, stamped `t`, with the channels in `stated`."""

    t: float
    stated: int
    row: Rows
    receipt: Receipt
