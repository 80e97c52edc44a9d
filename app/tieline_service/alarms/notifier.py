"""Delivers each receiver's queue in order, at least once.

A notification is queued in the change that records its event, and leaves the queue once it is accepted.
One node delivers. Should two believe that it is theirs to do, a receiver only gets repeats.
"""

import asyncio
import heapq
import logging
import random
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress

import orjson
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from tieline_service.alarms.journal import ROWS_PER_CHANGE, Journal
from tieline_service.alarms.lifecycle import ALARM_CODES, new_event_id
from tieline_service.alarms.receivers import Receiver, Undelivered
from tieline_service.alarms.rows import Notification, Tables
from tieline_service.interface import Json
from tieline_service.settings import Settings

log = logging.getLogger(__name__)

_DEFAULT_CODES = (
    *ALARM_CODES,
    *("alarm_acknowledged", "alarm_shelved", "alarm_unshelved"),
    *("feed_silent", "feed_back", "analysis_failed"),
    *("plant_degraded", "plant_failed", "plant_recovered", "plant_deleted"),
)
# These serve only to point out a misspelt setting.
_OTHER_CODES = (
    *("bad_data", "out_of_range", "sensor_frozen", "sensor_dead", "sensor_back", "sensor_retried"),
    *("garbled_frame", "model_mismatch", "implausible_constant", "not_converged", "switching"),
    *("estimator_restarted", "restart", "wrong_rate", "plant_edited", "plant_replaced"),
)
_FIRST_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE_SECONDS = 30.0
_IDLE_SECONDS = 1.0
_MOST_IN_A_RUN = 50
_RUN_SECONDS = 0.5
_GIVE_UP_SECONDS = 7 * 86_400


class _Outlet:
    """A receiver, and how this node has fared with it."""

    def __init__(self, receiver: Receiver) -> None:
        self.receiver = receiver
        self.news = asyncio.Event()
        self.problem: str | None = None
        self.delivered = 0
        self.failures = 0
        self.dropped = 0


class Notifier(Collector):
    """`leads` says whether this node is the one that delivers."""

    def __init__(
        self,
        receivers: Sequence[Receiver],
        settings: Settings,
        journal: Journal,
        tables: Tables,
        leads: Callable[[], bool],
    ) -> None:
        self._outlets = {receiver.key: _Outlet(receiver) for receiver in receivers}
        self._codes = _codes_of(settings.notify_events)
        self._limit = settings.max_records
        self._journal = journal
        self._outbox = tables.outbox
        self._leads = leads

    def queue(self, event: Json) -> None:
        """Within a change of the journal."""
        if self._outlets and (event["code"] in self._codes or "all" in self._codes):
            number = self._journal.take_number()
            notification = Notification((event["recorded"], number), orjson.dumps(event).decode())
            for key in self._outlets:
                self._outbox.put(key, f"{number:020d}", notification)

    def wake(self) -> None:
        for key, outlet in self._outlets.items():
            if key in self._outbox.groups:
                outlet.news.set()

    async def deliver_forever(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for outlet in self._outlets.values():
                tasks.create_task(self._serve(outlet))
            await asyncio.Future()

    async def test(self, by: str) -> list[Json]:
        """Sends each receiver one notification at once, ahead of its queue."""
        message = f"This is a test, sent by {by}."
        event = {"type": "event", "plant": None, "seq": None, "t": None, "code": "test", "message": message}
        event_with_id: Json = {**event, "event_id": new_event_id(), "recorded": time.time()}

        async def attempt(receiver: Receiver) -> Json:
            problem = await _problem_sending(receiver, [event_with_id])
            return {"receiver": receiver.name, "delivered": problem is None, "problem": problem}

        return await asyncio.gather(*(attempt(outlet.receiver) for outlet in self._outlets.values()))

    def report(self) -> list[Json]:
        """Prometheus calls this on a thread, so it copies what it walks."""
        found = []
        for key, outlet in self._outlets.items():
            waiting = list(self._outbox.groups.get(key, {}).values())
            oldest = min((each.order[0] for each in waiting), default=None)
            problem = outlet.problem if waiting else None
            found.append(
                {
                    "receiver": outlet.receiver.name,
                    "pending": len(waiting),
                    "oldest": oldest,
                    "problem": problem,
                }
            )
        return found

    async def drop_overdue(self) -> None:
        """Bounds each queue, also that of an address which is no longer in the settings."""
        oldest = time.time() - _GIVE_UP_SECONDS
        for key, waiting in list(self._outbox.groups.items()):
            overdue = max(
                len(waiting) - self._limit, sum(each.order[0] < oldest for each in waiting.values())
            )
            if numbers := heapq.nsmallest(min(overdue, ROWS_PER_CHANGE), waiting):
                await self._remove(key, numbers)
                if outlet := self._outlets.get(key):
                    outlet.dropped += len(numbers)
                name = outlet.receiver.name if outlet else "one that is no longer in the settings"
                log.error("notifications given up", extra={"receiver": name, "count": len(numbers)})

    def collect(self) -> Iterator[Metric]:
        now = time.time()
        report = self.report()
        outlets = self._outlets.values()
        families = (
            ("pending", "Waiting for the receiver.", [each["pending"] for each in report]),
            (
                "oldest_seconds",
                "How long the first has waited.",
                [now - (each["oldest"] or now) for each in report],
            ),
            ("delivered_total", "Accepted by the receiver.", [outlet.delivered for outlet in outlets]),
            ("failures_total", "Attempts that failed.", [outlet.failures for outlet in outlets]),
            ("dropped_total", "Given up undelivered.", [outlet.dropped for outlet in outlets]),
        )
        for name, help_text, values in families:
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"tieline_notifications_{name}", help_text, labels=["receiver"])
            for outlet, value in zip(outlets, values, strict=True):
                family.add_metric([outlet.receiver.name], value)
            yield family

    async def _serve(self, outlet: _Outlet) -> None:
        receiver = outlet.receiver
        pause = _FIRST_PAUSE_SECONDS
        while True:
            waiting = self._outbox.groups.get(receiver.key)
            if not (waiting and self._leads()):
                outlet.news.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(_IDLE_SECONDS):
                        await outlet.news.wait()
                continue
            accepted = await _send_some(outlet, waiting)
            if accepted:
                pause = _FIRST_PAUSE_SECONDS
                await self._remove(receiver.key, accepted)
            if outlet.problem:
                await asyncio.sleep(pause * random.uniform(0.7, 1))
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    async def _remove(self, key: str, numbers: Sequence[str]) -> None:
        """It waits for a store that is failing, or the same notification would be sent again and again."""

        def remove() -> None:
            for number in numbers:
                self._outbox.drop(key, number)

        await self._journal.write_patiently(remove)


def _codes_of(names: Sequence[str]) -> set[str]:
    for name in names:
        if name.removesuffix("_cleared") not in ("all", "default", *_DEFAULT_CODES, *_OTHER_CODES):
            log.warning(
                "TIELINE_NOTIFY_EVENTS names an unknown event; check its spelling", extra={"code": name}
            )
    return {*names, *(_DEFAULT_CODES if "default" in names else ())}


async def _send_some(outlet: _Outlet, waiting: Mapping[str, Notification]) -> list[str]:
    """Returns the numbers of those accepted. A short run shares one write, and a crash would repeat it."""
    numbers = heapq.nsmallest(_MOST_IN_A_RUN, waiting)
    events = [orjson.loads(waiting[number].text) for number in numbers]
    deadline = time.monotonic() + _RUN_SECONDS
    accepted = 0
    while accepted < len(events) and time.monotonic() < deadline:
        some = events[accepted : accepted + outlet.receiver.events_at_once]
        _note(outlet, await _problem_sending(outlet.receiver, some), len(some))
        if outlet.problem:
            break
        accepted += len(some)
    return numbers[:accepted]


async def _problem_sending(receiver: Receiver, events: Sequence[Json]) -> str | None:
    try:
        await receiver.send(events)
    except Undelivered as error:
        return str(error)
    except Exception as error:  # Its message may quote the address.
        return f"Sending failed with {type(error).__name__}."
    return None


def _note(outlet: _Outlet, problem: str | None, count: int) -> None:
    name = outlet.receiver.name
    if problem:
        outlet.failures += 1
        if problem != outlet.problem:
            log.warning("notification not delivered", extra={"receiver": name, "cause": problem})
    else:
        outlet.delivered += count
        if outlet.problem:
            log.info("notifications delivered again", extra={"receiver": name})
    outlet.problem = problem
