"""What the journal holds. These rows are stored, so a field may be added, with a default, but never changed.

`t` is on a plant's own clock. `at`, `until` and `recorded` are on the service's. All are in seconds.
"""

from typing import Any, Literal

import msgspec
from msgspec import Struct

from tieline_service.alarms.table import Order, OrderedTable, Table
from tieline_service.interface import Json

AlarmState = Literal["unacknowledged", "acknowledged", "cleared", "shelved", "closed"]


class Acknowledgement(Struct, frozen=True):
    by: str
    comment: str
    at: float
    level: str


class Shelf(Struct, frozen=True):
    """It covers oscillations near `freq`, up to `level`."""

    by: str
    comment: str
    at: float
    until: float
    level: str
    freq: float


class AlarmRecord(Struct, frozen=True, omit_defaults=True):
    """One alarm from its rise on. `fields` are those of its latest event, and `seq` that of its first."""

    plant: str
    registration: str
    order: Order
    seq: int
    fields: dict[str, Any]
    active: bool = True
    cleared: float | None = None
    reason: str | None = None
    wants_acknowledgement: bool = True
    # False for one that rose under a shelf, until the receivers hear of it.
    was_notified: bool = True
    acknowledged: Acknowledgement | None = None
    shelved: Shelf | None = None

    @property
    def key(self) -> str:
        return alarm_key(self.registration, self.fields["id"])

    @property
    def t(self) -> float:
        return float(self.fields["since"])

    @property
    def state(self) -> AlarmState:
        if self.shelved:
            return "shelved"
        if self.wants_acknowledgement:
            return "unacknowledged" if self.active else "cleared"
        return "acknowledged" if self.active else "closed"

    def handling(self) -> Json:
        """What operators have done about it."""
        marks: Json = msgspec.to_builtins({"acknowledged": self.acknowledged, "shelved": self.shelved})
        return {"state": self.state, **marks}

    def to_dict(self) -> Json:
        ending = {"active": self.active, "cleared": self.cleared, "reason": self.reason}
        return {"plant": self.plant, **self.fields, "seq": self.seq, **ending, **self.handling()}


class Line(Struct, frozen=True, gc=False):
    """An event or an audit entry, as JSON `text` with the little by which it is found."""

    plant: str | None
    order: Order
    t: float
    code: str
    text: str


class Progress(Struct, frozen=True):
    """How far a plant's log is recorded: all events before `seq`, and `count` of those at it.

    `registration` tells the plant from any other that has had its id. `past` and `past_count` mark, in the
    same way, what the log held before it was first followed. `time` is of the last event's `Order`.
    """

    registration: str
    past: int
    past_count: int = 0
    seq: int = 0
    count: int = 0
    time: float | None = None


class Notification(Struct, frozen=True, gc=False):
    """An event, as JSON `text`, that a receiver has yet to accept."""

    order: Order
    text: str


class Announcement(Struct, frozen=True):
    """An event that the plant's owner has yet to add to its log, and so tell its subscribers."""

    number: int
    code: str
    message: str
    details: dict[str, Any]


class Tables:
    """All are grouped by plant, but for the last three."""

    def __init__(self) -> None:
        self.progress = Table(Progress)
        self.conditions: Table[str] = Table(str)
        self.events = OrderedTable(Line)
        self.open_alarms = OrderedTable(AlarmRecord)
        self.closed_alarms = OrderedTable(AlarmRecord)
        self.announcements = Table(Announcement)
        # By receiver.
        self.outbox = Table(Notification)
        # By the token that acted.
        self.audit = OrderedTable(Line)
        # By token: the last of its actions that is in the audit.
        self.tokens: Table[str] = Table(str)


def alarm_key(registration: str, alarm_id: str) -> str:
    return f"{registration}.{alarm_id}"
