"""What events and operators do to a plant's alarms, after ISA-18.2. All of it runs within `Journal.write`.

    unacknowledged -- acknowledge --> acknowledged
          | ends                           | ends
       cleared ----- acknowledge -->    closed

A shelf suspends this. An alarm that ends under one wants no acknowledgement, and hands the shelf on to the
same oscillation if that comes back.
"""

import hashlib
import secrets
import time
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import NamedTuple

import orjson
from msgspec.structs import replace

from tieline.analyses.alarms import Alarm, event_code, is_near
from tieline_service.alarms.journal import Journal
from tieline_service.alarms.rows import (
    Acknowledgement,
    AlarmRecord,
    Announcement,
    Line,
    Progress,
    Shelf,
    Tables,
    alarm_key,
)
from tieline_service.alarms.table import Order
from tieline_service.interface import Json
from tieline_service.live.pipeline import unfollowed
from tieline_service.store.base import Event
from tieline_service.wire.records import dumps

ALARM_CODES = tuple(
    f"{name}{change}" for name in ("oscillation", "low_damping") for change in ("", "_grew", "_cleared")
)
_LEVELS = ("warning", "alarm")
# Of an event's fields, these are not the alarm's, or would be out of date at once.
_NOT_KEPT = ("type", "seq", "t", "code", "reason", "confirmed", "evidence")


class Condition(NamedTuple):
    """`name` is "degraded", "failed", or None for a plant that is neither."""

    name: str | None
    message: str
    seq: int
    t: float | None


class Lifecycle:
    """For one change of one plant. `notify` queues an event for the receivers."""

    def __init__(
        self, plant_id: str, journal: Journal, tables: Tables, notify: Callable[[Json], None]
    ) -> None:
        self._plant = plant_id
        self._journal = journal
        self._tables = tables
        self._notify = notify
        self._now = time.time()

    def find(self, alarm_id: str) -> AlarmRecord | None:
        if (progress := self._tables.progress.get(self._plant)) is None:
            return None
        key = alarm_key(progress.registration, alarm_id)
        return self._tables.open_alarms.get(self._plant, key) or self._tables.closed_alarms.get(
            self._plant, key
        )

    def follow(self, registration: str, seq: int, count: int, alarms: Iterable[Alarm]) -> None:
        """The plant has opened with these alarms up. Its log ends after `count` events at `seq`."""
        progress = self._tables.progress.get(self._plant)
        if progress and progress.registration != registration:
            self.forget_plant()
            progress = None
        if progress is None:
            self._tables.progress.put(self._plant, "", Progress(registration, past=seq, past_count=count))
        elif (progress.seq, progress.count) > (seq, count):  # The log has lost its end, as in a power cut.
            self._tables.progress.put(self._plant, "", replace(progress, seq=seq, count=count))
            for alarm in alarms:
                self._put_up(registration, alarm, seq - 1)

    def record(self, after: Progress, events: Iterable[Event]) -> bool:
        """Takes in the log's events that follow `after`. False if a former owner has gone on meanwhile."""
        if self._tables.progress.get(self._plant) != after:
            return False
        progress = after
        for seq, data in events:
            event = orjson.loads(data)
            count = progress.count + 1 if seq == progress.seq else 1
            order = self._order(event["t"], progress.time)
            progress = replace(progress, seq=seq, count=count, time=order[0])
            is_past = (seq, count) <= (progress.past, progress.past_count)
            if "event_id" in event:  # An announcement, which the receivers had when it was made.
                self._tables.announcements.drop(self._plant, event["event_id"])
                self._list(event, event["event_id"], order)
                continue
            # The same frames give the same id, should a log that lost its end have to raise it again.
            digest = hashlib.sha256(b"%d %s" % (count, data)).hexdigest()[:16]
            listed = self._list(event, f"{progress.registration}-{digest}", order)
            is_shelved = False
            if event["code"] in ALARM_CODES and "id" in event:  # Those of release 0.1.0 have none.
                is_shelved = not self._update(progress.registration, event, order, is_past)
            if not (is_past or is_shelved):
                self._notify(listed)
        self._tables.progress.put(self._plant, "", progress)
        return True

    def adopt(self, alarms: Iterable[Alarm], seq: int) -> None:
        """Lists the alarms that were up at `seq`, if the events of their rise have expired or had no id."""
        progress = self._tables.progress.get(self._plant)
        for alarm in alarms:
            if progress and self.find(alarm.id) is None:
                self._put_up(progress.registration, alarm, seq)

    def set_condition(self, condition: Condition) -> None:
        name, message, seq, t = condition
        if self._tables.conditions.get(self._plant) == name:
            return
        if name:
            self._tables.conditions.put(self._plant, "", name)
        else:
            self._tables.conditions.drop(self._plant)
        progress = self._tables.progress.get(self._plant)
        event = {"seq": seq, "t": t, "code": f"plant_{name or 'recovered'}", "message": message}
        self._notify(self._list(event, new_event_id(), self._order(t, progress.time if progress else None)))

    def forget_plant(self) -> None:
        """It was deleted. Its events go with its history, and its alarms stay, closed."""
        tables = self._tables
        for alarm in tables.open_alarms.of(self._plant).values():
            if alarm.active:
                code, message = clearing_of(alarm, "its plant was deleted")
                if alarm.was_notified:
                    self._notify_only(code, message, alarm.fields | {"reason": "plant_deleted"})
                alarm = replace(alarm, active=False, cleared=self._now, reason="plant_deleted")
            self.save(replace(alarm, wants_acknowledgement=False, shelved=None))
        if tables.progress.get(self._plant) or tables.conditions.get(self._plant):
            self._notify_only("plant_deleted", "The plant was deleted, and is no longer watched.", {})
        for table in (tables.progress, tables.conditions, tables.events, tables.announcements):
            for key in table.of(self._plant):
                table.drop(self._plant, key)

    def acknowledge(self, alarm: AlarmRecord, by: str, comment: str) -> AlarmRecord:
        """The first acknowledgement stands."""
        if alarm.acknowledged and not alarm.wants_acknowledgement:
            return alarm
        mark = Acknowledgement(by, comment, self._now, alarm.fields["level"])
        self._announce(alarm, "alarm_acknowledged", f"was acknowledged by {by}.", by, comment)
        return self.save(replace(alarm, acknowledged=mark, wants_acknowledgement=False))

    def shelve(self, alarm: AlarmRecord, by: str, comment: str, seconds: float) -> AlarmRecord:
        until = self._now + seconds
        shelf = Shelf(by, comment, self._now, until, alarm.fields["level"], alarm.fields["freq"])
        self._announce(
            alarm, "alarm_shelved", f"was shelved by {by} until {utc(until)}.", by, comment, until=until
        )
        return self.save(replace(alarm, shelved=shelf))

    def unshelve(self, alarm: AlarmRecord, by: str | None, comment: str = "") -> AlarmRecord:
        """`by` is None when the shelf's time is over."""
        if not alarm.shelved:
            return alarm
        words = f"was unshelved by {by}" if by else "is no longer shelved, as the time is over"
        words += ". It is still up." if alarm.active else ". It has ended."
        self._announce(alarm, "alarm_unshelved", words, by, comment)
        return self.save(replace(alarm, shelved=None, was_notified=True))

    def save(self, alarm: AlarmRecord) -> AlarmRecord:
        self._tables.open_alarms.drop(self._plant, alarm.key)
        self._tables.closed_alarms.drop(self._plant, alarm.key)
        table = self._tables.closed_alarms if alarm.state == "closed" else self._tables.open_alarms
        table.put(self._plant, alarm.key, alarm)
        return alarm

    def _put_up(self, registration: str, alarm: Alarm, seq: int) -> None:
        fields = orjson.loads(dumps(alarm.to_dict()))
        event = fields | {"seq": seq, "code": "", "message": f"{alarm.describe()} is up."}
        self._update(registration, event, self._order(alarm.since, None), is_past=True)

    def _update(self, registration: str, event: Json, order: Order, is_past: bool) -> bool:
        """Applies one of an alarm's own events. Returns whether the receivers should have it."""
        fields = {name: value for name, value in event.items() if name not in _NOT_KEPT}
        alarm = self.find(event["id"])
        if alarm is None:
            shelf = self._take_shelf(fields)
            alarm = AlarmRecord(
                self._plant, registration, order, event["seq"], fields, shelved=shelf, was_notified=not shelf
            )
        elif _is_above(fields["level"], alarm.fields["level"]):
            # What was accepted of a warning says nothing of an alarm.
            alarm = replace(alarm, wants_acknowledgement=True, shelved=None, was_notified=True)
        if event["code"].endswith("_cleared"):
            wants = alarm.wants_acknowledgement and not (alarm.shelved or is_past)
            ended = replace(alarm, active=False, cleared=event["t"], reason=event.get("reason"))
            self.save(replace(ended, fields=fields, wants_acknowledgement=wants))
            return alarm.was_notified
        self.save(replace(alarm, fields=fields, active=True, cleared=None, reason=None))
        return not alarm.shelved

    def _take_shelf(self, fields: Json) -> Shelf | None:
        """The shelf of an alarm that has ended, if this is the same oscillation and no worse."""
        for earlier in self._tables.open_alarms.of(self._plant).values():
            shelf = earlier.shelved
            if not shelf or earlier.active or shelf.until <= self._now:
                continue
            is_same_kind = all(earlier.fields[name] == fields[name] for name in ("kind", "band"))
            is_same = is_same_kind and (fields["kind"] == "band" or is_near(shelf.freq, fields["freq"]))
            if is_same and not _is_above(fields["level"], shelf.level):
                self.save(replace(earlier, shelved=None))
                return shelf
        return None

    def _order(self, t: float | None, previous: float | None) -> Order:
        """By the event's own time, but in the order of the plant's log, and never in the future."""
        at = self._now if t is None else min(t, self._now)
        return at if previous is None else max(at, previous), self._journal.take_number()

    def _list(self, event: Json, event_id: str, order: Order) -> Json:
        listed = self._stamped(event, event_id)
        t = self._now if event["t"] is None else event["t"]
        line = Line(self._plant, order, t, event["code"], orjson.dumps(listed).decode())
        self._tables.events.put(self._plant, event_id, line)
        return listed

    def _announce(
        self, alarm: AlarmRecord, code: str, words: str, by: str | None, comment: str, **more: object
    ) -> None:
        message = f"{_name_of(alarm)} {words}" + (f" Comment: {comment}" if comment else "")
        details = {"id": alarm.fields["id"], "by": by, "comment": comment, "at": self._now, **more}
        event_id = self._notify_only(code, message, details)
        announcement = Announcement(
            self._journal.take_number(), code, message, details | {"event_id": event_id}
        )
        self._tables.announcements.put(self._plant, event_id, announcement)

    def _notify_only(self, code: str, message: str, details: Json) -> str:
        event_id = new_event_id()
        self._notify(
            self._stamped(details | {"seq": None, "t": None, "code": code, "message": message}, event_id)
        )
        return event_id

    def _stamped(self, event: Json, event_id: str) -> Json:
        brief = {name: value for name, value in event.items() if name != "evidence"}
        return {"type": "event", "plant": self._plant, **brief, "event_id": event_id, "recorded": self._now}


def clearing_of(alarm: AlarmRecord, cause: str) -> tuple[str, str]:
    """The code and the message that end an alarm which its estimator cannot."""
    code = f"{event_code(alarm.fields['kind'])}_cleared"
    return code, unfollowed(_name_of(alarm), cause)


def new_event_id() -> str:
    return f"{secrets.token_hex(6)}-{secrets.token_hex(8)}"


def utc(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"


def _name_of(alarm: AlarmRecord) -> str:
    return f"The alarm at {alarm.fields['freq']:.3g} Hz on {alarm.fields['input']}"


def _is_above(level: str, other: str) -> bool:
    return _LEVELS.index(level) > _LEVELS.index(other)
