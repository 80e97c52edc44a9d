"""All that the routes know of alarms. Any node answers from its own copy of the journal."""

import asyncio
import heapq
import logging
import math
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from tieline_service.alarms.audit import Actor, Audit, log_entry
from tieline_service.alarms.journal import ROWS_PER_CHANGE, Journal
from tieline_service.alarms.lifecycle import Lifecycle
from tieline_service.alarms.notifier import Notifier
from tieline_service.alarms.pages import Query, surplus, trim
from tieline_service.alarms.receivers import Receiver
from tieline_service.alarms.recorder import Recorder
from tieline_service.alarms.rows import AlarmRecord, Line, Progress, Tables
from tieline_service.alarms.table import BY_ORDER
from tieline_service.errors import NotFound, StoreError, unknown_plant
from tieline_service.interface import Json
from tieline_service.metrics import Metrics
from tieline_service.plants.local import LocalPlants
from tieline_service.settings import Settings
from tieline_service.store.base import Store

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
_TIDY_SECONDS = 10.0
_WARNING_SECONDS = 60.0
# A plant's status shows an alarm before its event is stored and recorded, perhaps by another node.
_RECORDING_SECONDS = 2.0
_UNRECORDED = {"state": "unacknowledged", "acknowledged": None, "shelved": None}


class Alarms:
    """`plants` are those of this node. `leads` says whether it is the one that notifies and tidies."""

    def __init__(
        self,
        store: Store,
        plants: LocalPlants,
        leads: Callable[[], bool],
        receivers: Sequence[Receiver],
        settings: Settings,
        metrics: Metrics,
    ) -> None:
        self._store = store
        self._leads = leads
        self._settings = settings
        self._metrics = metrics
        self._warned_at = -math.inf
        self._tables = tables = Tables()
        self._journal = journal = Journal(store.service_records, vars(tables), bool(settings.nats))
        self._recorder = Recorder(plants, store, journal, tables, self._lifecycle_of)
        self._tasks: list[asyncio.Task[None]] = []
        self.audit = Audit(journal, tables)
        self.notifier = Notifier(receivers, settings, journal, tables, leads)
        plants.observers.append(self._recorder)
        journal.on_change = self._on_change
        journal.on_failure = self._on_failure
        metrics.registry.register(self.notifier)

    def start(self) -> None:
        delay = self._settings.degraded_seconds
        duties = (
            (self._poll, _POLL_SECONDS),
            (self._tidy, _TIDY_SECONDS),
            (partial(self._recorder.review_conditions, delay), min(delay / 3, _TIDY_SECONDS)),
            (self.notifier.deliver_forever, _POLL_SECONDS),
        )
        self._tasks = [asyncio.create_task(_repeat(duty, seconds)) for duty, seconds in duties]

    def close(self) -> None:
        """What is left undone is taken up by the next start, or by another node."""
        for task in self._tasks:
            task.cancel()
        self._recorder.close()
        self.audit.close()
        self._journal.close()

    async def events(self, query: Query, codes: Collection[str]) -> list[Json]:
        await self._catch_up(*query.plants or ())
        return query.page(_with_codes(self._tables.events.newest_first(query.plants, query.before), codes))

    async def alarms(self, query: Query, states: Collection[str]) -> list[Json]:
        await self._catch_up(*query.plants or ())
        records: Iterable[AlarmRecord] = self._tables.open_alarms.newest_first(query.plants, query.before)
        if "closed" in states:
            closed = self._tables.closed_alarms.newest_first(query.plants, query.before)
            records = heapq.merge(records, closed, key=BY_ORDER, reverse=True)
        return query.page(record for record in records if record.state in states)

    async def audit_entries(self, query: Query, actions: Collection[str]) -> list[Json]:
        await self.audit.note_tokens(await self._store.tokens())
        await self._journal.refresh()
        lines = _with_codes(self._tables.audit.newest_first(None, query.before), actions)
        return query.page(line for line in lines if query.plants is None or line.plant in query.plants)

    async def receivers(self) -> list[Json]:
        await self._catch_up()
        return self.notifier.report()

    async def add_handling(self, plants: Iterable[Json]) -> None:
        """Adds to each alarm in these plants' status what operators have done about it."""
        alarms = [(plant["id"], alarm) for plant in plants for alarm in plant["status"]["alarms"]]
        if alarms:
            with suppress(StoreError, TimeoutError):  # The copy in memory is better than no status.
                async with asyncio.timeout(_RECORDING_SECONDS):
                    await self._catch_up(*{plant_id for plant_id, _ in alarms})
        for plant_id, alarm in alarms:
            record = self._lifecycle_of(plant_id).find(alarm.get("id", ""))
            alarm |= record.handling() if record else _UNRECORDED

    async def acknowledge(self, plant_id: str, alarm_id: str, actor: Actor, comment: str) -> Json:
        entry = actor.did("alarm_acknowledged", plant_id, alarm=alarm_id, comment=comment)
        return await self._act(
            entry, lambda lifecycle, alarm: lifecycle.acknowledge(alarm, actor.by, comment)
        )

    async def shelve(self, plant_id: str, alarm_id: str, actor: Actor, comment: str, seconds: float) -> Json:
        entry = actor.did("alarm_shelved", plant_id, alarm=alarm_id, comment=comment, seconds=seconds)
        return await self._act(
            entry, lambda lifecycle, alarm: lifecycle.shelve(alarm, actor.by, comment, seconds)
        )

    async def unshelve(self, plant_id: str, alarm_id: str, actor: Actor, comment: str) -> Json:
        entry = actor.did("alarm_unshelved", plant_id, alarm=alarm_id, comment=comment)
        return await self._act(entry, lambda lifecycle, alarm: lifecycle.unshelve(alarm, actor.by, comment))

    async def forget_if_deleted(self, plant_ids: Iterable[str]) -> None:
        """Closes the alarms of those that the store no longer has. If this fails, `_tidy` does it later."""
        with suppress(StoreError):
            await self._journal.refresh()
            # Read first, so that a plant which is registered meanwhile is not taken for the deleted one.
            progress = {plant_id: self._tables.progress.get(plant_id) for plant_id in plant_ids}
            for plant_id in progress.keys() - set(await self._store.plant_ids()):
                await self._journal.write(partial(self._forget, plant_id, progress[plant_id]))

    async def _act(self, entry: Json, action: Callable[[Lifecycle, AlarmRecord], AlarmRecord]) -> Json:
        """Does what the audit `entry` says, in the change that stores the entry."""
        plant_id = entry["plant"]
        await self._await_record(plant_id, entry["alarm"])

        def act() -> tuple[AlarmRecord, bool]:
            lifecycle = self._lifecycle_of(plant_id)
            if (before := lifecycle.find(entry["alarm"])) is None:
                raise NotFound(
                    f"alarm: the plant has no {entry['alarm'][:60]!r}. GET /v1/alarms lists them.",
                    "unknown_alarm",
                )
            after = action(lifecycle, before)
            if after != before:
                self.audit.put(entry)
            return after, after != before

        alarm, has_changed = await self._journal.write(act)
        if has_changed:
            log_entry(entry)
        await self._recorder.settle(plant_id)
        return alarm.to_dict()

    async def _await_record(self, plant_id: str, alarm_id: str) -> None:
        deadline = time.monotonic() + _RECORDING_SECONDS
        await self._catch_up(plant_id)
        while self._lifecycle_of(plant_id).find(alarm_id) is None and time.monotonic() < deadline:
            if plant_id not in await self._store.plant_ids():
                raise unknown_plant(plant_id)
            await asyncio.sleep(_POLL_SECONDS / 5)
            await self._journal.refresh()

    async def _catch_up(self, *plant_ids: str) -> None:
        await self._recorder.settle(*plant_ids)
        await self._journal.refresh()

    async def _poll(self) -> None:
        await self._journal.refresh()
        await self.audit.note_tokens(await self._store.tokens())
        if self._leads() and self._lapsed_shelves():
            await self._journal.write(self._end_shelves)

    async def _tidy(self) -> None:
        await self._journal.write(lambda: None)  # A write checks the copy in memory against the store.
        if self._leads():
            await self.forget_if_deleted({*self._tables.progress.groups, *self._tables.conditions.groups})
            while await self._journal.write(self._trim):
                pass
            await self.notifier.drop_overdue()
            await self._journal.compact()

    def _lapsed_shelves(self) -> list[AlarmRecord]:
        now = time.time()
        return [
            each for each in self._tables.open_alarms.in_order if each.shelved and each.shelved.until <= now
        ]

    def _end_shelves(self) -> None:
        for lapsed in self._lapsed_shelves():
            # Another change of the same entry may have renewed or ended it.
            if self._tables.open_alarms.get(lapsed.plant, lapsed.key) is lapsed:
                self._lifecycle_of(lapsed.plant).unshelve(lapsed, None)

    def _trim(self) -> bool:
        """Returns whether there may be more to do."""
        tables = self._tables
        limit = self._settings.max_records
        dropped = trim(tables.events, limit) + trim(tables.closed_alarms, limit) + trim(tables.audit, limit)
        for plant_id, key in surplus(tables.open_alarms, limit):
            if (alarm := tables.open_alarms.get(plant_id, key)) and alarm.state == "cleared":
                self._lifecycle_of(plant_id).save(replace(alarm, wants_acknowledgement=False))
        return dropped >= ROWS_PER_CHANGE

    def _forget(self, plant_id: str, progress: Progress | None) -> None:
        now = self._tables.progress.get(plant_id)
        if now is None or (progress and progress.registration == now.registration):
            self._lifecycle_of(plant_id).forget_plant()

    def _lifecycle_of(self, plant_id: str) -> Lifecycle:
        return Lifecycle(plant_id, self._journal, self._tables, self.notifier.queue)

    def _on_change(self) -> None:
        self._recorder.pass_on_announcements()
        self.notifier.wake()

    def _on_failure(self, error: Exception) -> None:
        self._metrics.count_error("recording_failed")
        if time.monotonic() - self._warned_at > _WARNING_SECONDS:
            self._warned_at = time.monotonic()
            log.warning("alarms cannot be recorded or sent until storage recovers", extra={"cause": error})


def _with_codes(lines: Iterable[Line], codes: Collection[str]) -> Iterable[Line]:
    return (line for line in lines if line.code in codes) if codes else lines


async def _repeat(duty: Callable[[], Awaitable[None]], seconds: float) -> None:
    while True:
        try:
            await duty()
        except StoreError:
            pass  # `_on_failure` reports a store that is failing.
        except Exception:
            log.exception("a task of the alarms failed, and starts again")
        await asyncio.sleep(seconds)
