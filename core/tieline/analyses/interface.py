"""What an analysis is, and how the tracker runs all of them so that none can harm the estimate."""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

from tieline.analyses.alarms import Alarms
from tieline.analyses.backlog import Backlog
from tieline.analyses.modes import ModeAnalysis
from tieline.analyses.oscillations import OscillationAnalysis
from tieline.analyses.spectrum import Spectrum
from tieline.analyses.welch import SpectralAnalysis
from tieline.design.design import Design
from tieline.records import Event, Live, Result

log = logging.getLogger(__name__)


class Analysis(Protocol):
    """Live records in, results out. They follow from the records alone, however those are split."""

    @property
    def topic(self) -> str:
        """That of its results."""

    @property
    def frames_to_result(self) -> int:
        """No result comes of fewer further frames, so the tracker may hold that many back."""

    def push(self, live: Live) -> Sequence[Result]:
        """Takes the next frames. Costly work is better left to a result's first use, or to `judge`."""

    def judge(self, result: Any) -> list[Event]:
        """The events that one of its results raises. Each result comes once, in order, before a `save`."""

    def save(self) -> dict[str, Any]:
        """The state, as JSON values and arrays."""

    def load(self, saved: dict[str, Any]) -> None:
        """Continues from `save`, in an analysis that has taken no frame."""


Maker = Callable[[Design, Alarms], Analysis]
ANALYSES: list[Maker] = [OscillationAnalysis, SpectralAnalysis, ModeAnalysis]
# Results of earlier calls that are kept for a caller who judges only spectra, beyond those of one segment.
_MOST_UNJUDGED = 256
# A call costs an analysis more than a hundred frames do, so up to this many wait for its next result.
_MOST_WAITING = 128


class Analyses:
    """They take the records of `backlog`, and should `run` once that reaches frame `due_at`.

    An analysis that raises an exception is logged and started afresh, and an event says so.
    """

    def __init__(self, design: Design, backlog: Backlog) -> None:
        self._design = design
        self._backlog = backlog
        self.alarms = Alarms(design.plant)
        self.by_topic: dict[str, Analysis] = {}
        self._makers: dict[str, Maker] = {}
        for make in ANALYSES:
            analysis = make(design, self.alarms)
            self.by_topic[analysis.topic] = analysis
            self._makers[analysis.topic] = make
        # By topic, the failures since its last sound result, with the cause if that has yet to be told.
        self._failures: dict[str, str | None] = {}
        # By topic, the frame before which it has had all records.
        self._given = dict.fromkeys(self.by_topic, backlog.end)
        self._unjudged: deque[Result] = deque()
        self._untold: list[Event] = []
        self._note_progress()

    def run(self) -> list[Result]:
        """Gives the backlog to the analyses that are due. Failures wait for `announce`."""
        results = [result for topic in self.by_topic if self._is_due(topic) for result in self._push(topic)]
        self._note_progress()
        if results:
            results.sort(key=lambda result: result.seq)
            while len(self._unjudged) > _MOST_UNJUDGED + len(ANALYSES) * self._design.plant.spectrum.segment:
                self._unjudged.popleft()
            self._unjudged.extend(result for result in results if result.topic != Spectrum.topic)
        return results

    def skip(self) -> None:
        """Passes over the backlog."""
        self._given = dict.fromkeys(self.by_topic, self._backlog.end)
        self._note_progress()

    def _due_at(self, topic: str) -> int:
        return self._given[topic] + min(self.by_topic[topic].frames_to_result, _MOST_WAITING)

    def _is_due(self, topic: str) -> bool:
        return self._backlog.end >= self._due_at(topic)

    def _push(self, topic: str) -> Sequence[Result]:
        live = self._backlog.since(self._given[topic])
        self._given[topic] = self._backlog.end
        with self._guarded(topic):
            return self.by_topic[topic].push(live) if len(live) else ()
        return ()

    def _note_progress(self) -> None:
        self.due_at = min(map(self._due_at, self.by_topic))
        self._backlog.forget_before(min(self._given.values()))

    def judge(self, result: Result) -> list[Event]:
        """With the events of earlier results that were passed over, as by a caller who knows only spectra."""
        self._catch_up(result.seq)
        if self._unjudged and self._unjudged[0] is result:
            self._unjudged.popleft()
        events = self._untold + self._judge(result)
        self._untold = []
        return events

    def _catch_up(self, seq: float) -> None:
        while self._unjudged and self._unjudged[0].seq < seq:
            self._untold += self._judge(self._unjudged.popleft())

    def _judge(self, result: Result) -> list[Event]:
        with self._guarded(result.topic):
            events = self.by_topic[result.topic].judge(result)
            if self._failures.get(result.topic) is None:
                self._failures.pop(result.topic, None)
            return events
        self._note_progress()
        return self.announce(result.seq, result.t)

    def announce(self, seq: int, t: float) -> list[Event]:
        """The failures that have not been told. One that repeats is told once."""
        events = []
        for topic, cause in self._failures.items():
            if cause:
                message = (
                    f"The {topic} analysis failed ({cause}) and has started afresh. "
                    "The estimates are not affected. Please report this, with the log."
                )
                events.append(Event(seq, t, "analysis_failed", message, {"analysis": topic}))
                self._failures[topic] = None
        return events

    def save(self) -> dict[str, Any]:
        """Nothing may be due, so the records that are pushed here bring no result."""
        self._catch_up(math.inf)
        saved = {}
        for topic in self.by_topic:
            self._push(topic)
            with self._guarded(topic):
                saved[topic] = self.by_topic[topic].save()
        self._note_progress()
        untold = [[*event[:4], dict(event.details)] for event in self._untold]
        return {"states": saved, "failures": self._failures, "alarms": self.alarms.save(), "untold": untold}

    def load(self, saved: dict[str, Any]) -> None:
        """At the backlog's end. An analysis that was not saved, as by an earlier release, starts afresh."""
        self._failures = dict(saved["failures"])
        self._untold = [Event(*event) for event in saved["untold"]]
        self.alarms.load(saved["alarms"])
        for topic, make in self._makers.items():
            # Made again, so that it can take over the alarms that are up.
            self.by_topic[topic] = make(self._design, self.alarms)
            if topic in saved["states"]:
                with self._guarded(topic):
                    self.by_topic[topic].load(saved["states"][topic])
        self.skip()

    @contextmanager
    def _guarded(self, topic: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if topic not in self._failures:
                log.exception("The %s analysis failed.", topic)
                self._failures[topic] = f"{type(error).__name__}: {error}"
            self.by_topic[topic] = self._makers[topic](self._design, self.alarms)
