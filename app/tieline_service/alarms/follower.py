"""Brings the stored events of one plant into the journal, and operators' actions into its log.

The log is the truth, and the journal says how far it has been read. So whatever a kill or a takeover
interrupts is taken up where it stopped. The log is read only after a commit that held events.
"""

import asyncio
import logging
import secrets
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

from tieline_service.alarms.journal import Journal
from tieline_service.alarms.lifecycle import Lifecycle, clearing_of
from tieline_service.alarms.rows import Progress, Tables
from tieline_service.errors import Damaged, ServiceError, StoreError, Unavailable
from tieline_service.live.plant import LivePlant
from tieline_service.store.base import Event, Store

log = logging.getLogger(__name__)

T = TypeVar("T")

_REGISTRATION = "alarms/registration"
_EVENTS_PER_READ = 64
_RETRY_SECONDS = 1.0


class Shared(NamedTuple):
    """What the followers of one node have in common. `spawn` runs a task for a plant."""

    live: Mapping[str, LivePlant]
    store: Store
    journal: Journal
    tables: Tables
    lifecycle_of: Callable[[str], Lifecycle]
    reads: asyncio.Semaphore
    spawn: Callable[[str, Coroutine[Any, Any, None]], None]


class Follower:
    """Of one plant, from its opening on this node until it fails, moves or is deleted."""

    def __init__(self, plant: LivePlant, shared: Shared) -> None:
        self.plant = plant
        self._shared = shared
        self._tables = shared.tables
        self._opened_at = plant.pipeline.head
        self._alarms_at_opening = plant.pipeline.run.alarms
        self._registration: str | None = None
        self._recorded_earlier: set[str] = set()
        self._is_reconciled = False
        self._announced: set[str] = set()
        self._is_awake = False
        self._working = asyncio.Lock()
        self._retry: asyncio.TimerHandle | None = None

    def wake(self) -> None:
        """Asks for a round, which takes in all that is stored when it begins."""
        if not self._is_awake:
            self._is_awake = True
            self._shared.spawn(self.plant.id, self._round())

    def unannounced(self) -> set[str]:
        return self._tables.announcements.of(self.plant.id).keys() - self._announced

    async def _round(self) -> None:
        async with self._working:
            self._is_awake = False
            if self._retry:
                self._retry.cancel()
            if not self._is_running():
                return
            try:
                await self._catch_up()
            except Exception as error:
                if not isinstance(error, ServiceError):  # The store reports its own failures.
                    log.exception("events cannot be recorded", extra={"plant": self.plant.id})
                self._retry = asyncio.get_running_loop().call_later(_RETRY_SECONDS, self.wake)

    async def _catch_up(self) -> None:
        if self._registration is None:
            await self._begin()
        await self._record_all()
        if not self._is_reconciled:
            await self._reconcile()
            self._is_reconciled = True
        # Only now, as the log may have held some of them already.
        if await self._announce():
            await self.plant.log.sync()

    async def _begin(self) -> None:
        await self.plant.log.sync()  # A new plant can have no records until it is stored.
        async with self._shared.reads:
            registration = await self._read_registration()
        head = self._opened_at
        alarms = self._alarms_at_opening
        await self._write(
            lambda lifecycle: lifecycle.follow(registration, head.seq, len(head.events), alarms)
        )
        self._recorded_earlier = set(self._tables.open_alarms.of(self.plant.id))
        self._registration = registration

    async def _read_registration(self) -> str:
        """A random name among the plant's own records, which go when it is deleted."""
        records = self._shared.store.records(self.plant.id)
        while not isinstance(stored := (await records.get([_REGISTRATION])).get(_REGISTRATION), bytes):
            name = secrets.token_hex(6)
            if stored is None:
                await records.swap(_REGISTRATION, None, name.encode())
            else:
                await self._shared.journal.refresh()
                progress = self._tables.progress.get(self.plant.id)
                await records.put({_REGISTRATION: (progress.registration if progress else name).encode()})
        return stored.decode()

    async def _record_all(self) -> None:
        while await self._record_some():
            pass

    async def _record_some(self) -> bool:
        """Returns whether there may be more."""
        progress = self._tables.progress.get(self.plant.id)
        if progress is None or progress.registration != self._registration:
            self._registration = None
            raise StoreError("The journal has lost the plant, which must be followed afresh.")
        limit = progress.count + _EVENTS_PER_READ
        async with self._shared.reads:
            read = partial(self._shared.store.events, self.plant.id, limit=limit)
            events = (await read_around_damage(read, progress.seq, self.plant.log.stored.seq + 1))[:limit]
        if not (news := _after(progress, events)):
            return False
        is_taken = await self._write(lambda lifecycle: lifecycle.record(progress, news))
        return len(events) == limit or not is_taken

    async def _reconcile(self) -> None:
        """The record must agree with the estimator, even if that started afresh or events have expired."""
        if alarms := self._alarms_at_opening:
            await self._write(lambda lifecycle: lifecycle.adopt(alarms, self._opened_at.seq - 1))
        known = {alarm.id for alarm in (*alarms, *self.plant.pipeline.run.alarms)}
        for record in self._tables.open_alarms.of(self.plant.id).values():
            is_earlier = record.seq < self._opened_at.seq or record.key in self._recorded_earlier
            if record.active and is_earlier and record.fields["id"] not in known:
                code, message = clearing_of(record, "the estimator started afresh")
                fields = {name: value for name, value in record.fields.items() if name != "message"}
                await self.plant.announce(code, message, **fields, reason="restart")

    async def _announce(self) -> bool:
        waiting = self._tables.announcements.of(self.plant.id)
        self._announced &= waiting.keys()
        news = sorted((waiting[key] for key in self.unannounced()), key=attrgetter("number"))
        for each in news:
            self._announced.add(each.details["event_id"])
            await self.plant.announce(each.code, each.message, **each.details)
        return bool(news)

    async def _write(self, change: Callable[[Lifecycle], T]) -> T:
        def if_running() -> T:
            if not self._is_running():  # Its id may be another plant's by now.
                raise Unavailable("The plant no longer runs here.")
            return change(self._shared.lifecycle_of(self.plant.id))

        return await self._shared.journal.write(if_running)

    def _is_running(self) -> bool:
        return self._shared.live.get(self.plant.id) is self.plant and not self.plant.task.done()


async def read_around_damage(
    read: Callable[[int, int], Awaitable[list[Event]]], start: int, stop: int
) -> list[Event]:
    """The events with start <= seq < stop, but for those from the first damaged one to the last."""
    with suppress(Damaged):
        return await read(start, stop)
    before = await _longest_intact(lambda length: read(start, start + length), stop - start)
    after = await _longest_intact(lambda length: read(stop - length, stop), stop - start)
    return before + after


async def _longest_intact(read: Callable[[int], Awaitable[list[Event]]], damaged: int) -> list[Event]:
    """Bisects between a length of 0 and one that is known to be damaged."""
    intact = 0
    events: list[Event] = []
    while damaged - intact > 1:
        length = (intact + damaged) // 2
        try:
            events = await read(length)
            intact = length
        except Damaged:
            damaged = length
    return events


def _after(progress: Progress, events: list[Event]) -> list[Event]:
    known = sum(event.seq == progress.seq for event in events[: progress.count])
    return events[known:]
