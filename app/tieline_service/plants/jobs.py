"""The pure functions that worker processes run."""

import logging
import time
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import orjson

from tieline import Design, Plant, PlantError
from tieline.errors import Problem
from tieline.records import FIRST_VALUE, FLAGS, Columns, Live, Settled, Update
from tieline_service.interface import HistoryQuery
from tieline_service.live.checkpoints import SavedState
from tieline_service.plants.workers import stop_if_unwanted
from tieline_service.topics import ANALYSES, Record
from tieline_service.wire import table
from tieline_service.wire.frames import Message
from tieline_service.wire.records import Encoder, Sparse, View, Window, dumps, encode_result

log = logging.getLogger(__name__)


class Limits(NamedTuple):
    """Each is the setting max_<name>."""

    states: int
    channels: int
    lag: int
    spectrum_values: int


def spectrum_values(plant: Plant, full: bool) -> int:
    """In the segments, and with `full` also in a matrix for each frequency."""
    inputs = len(plant.inputs)
    return plant.spectrum.segment * inputs * (plant.spectrum.segments + full * inputs)


def check(body: bytes, limits: Limits) -> bytes:
    """The plant's document in the form that is stored and compared."""
    plant = Plant.from_json(body)
    lag = plant.estimator.lag
    # Without memory there is one response for all frequencies, and only a full spectrum is costly.
    has_memory = bool(plant.states or plant.equations) or plant.estimator.input_model != "white"
    sizes = (
        ("A", "states", len(plant.states), "states"),
        ("R", "channels", len(plant.outputs) + len(plant.known_inputs), "outputs and known inputs"),
        ("estimator.lag", "lag", 0 if lag == "auto" else lag, "frames"),
        (
            "spectrum",
            "spectrum_values",
            spectrum_values(plant, full=has_memory),
            f"values, counted as segment x inputs x {'(segments + inputs)' if has_memory else 'segments'},",
        ),
    )
    problems = [
        Problem(
            field,
            f"{size} {what} exceed the limit of {limit}. Use fewer, or raise TIELINE_MAX_{name.upper()}.",
        )
        for field, name, size, what in sizes
        if size > (limit := getattr(limits, name))
    ]
    if problems:
        raise PlantError(problems)
    return dumps(plant.to_dict())


def design(document: bytes) -> tuple[Design, bytes, float]:
    """The design, its report, and the seconds that they took."""
    began = time.perf_counter()
    result = Design.of(Plant.from_json(document))
    return result, dumps(result.to_dict()), time.perf_counter() - began


class Replay(NamedTuple):
    """The logged frames from a checkpoint at `seq`, for the records of a window.

    Its last frames may need settling: by a flush if their run `finished`, or else by the `sequel`.
    """

    design: Design
    seq: int
    state: SavedState
    frames: bytes
    window: Window
    finished: bool = False
    sequel: "Replay | None" = None

    def updates(self, *, analyse: bool = False) -> Iterator[Update]:
        """Raises CheckpointError if the checkpoint cannot be used. Analyses cost far more than estimates."""
        tracker = self.state.restore(self.design, self.seq)
        for update in self.state.replay(tracker, self.state.rows(self.frames), analyse=analyse):
            stop_if_unwanted()
            yield update
        if self.finished:
            yield tracker.flush()
        elif self.sequel:
            yield from self.sequel.updates()

    def logged(self) -> Update:
        """The frames alone, in a table of live records that has no estimates."""
        rows = self.state.rows(self.frames)
        first_u = FIRST_VALUE + len(self.design.plant.outputs)
        places = dict.fromkeys(Columns._fields, slice(0, 0))
        columns = Columns(
            **places | {"y": slice(FIRST_VALUE, first_u), "u": slice(first_u, 1 + self.state.width)}
        )
        live = np.insert(rows, FLAGS, 0.0, axis=1)
        return Update(Live(self.seq, live, columns), Settled(self.seq, live[:0], columns), (), ())

    def sources(self, view: View) -> Iterator[tuple[Encoder, Update]]:
        """Frames come from the log itself, so the estimator runs only if another topic needs it."""
        if computed := view.topics - {"frame", "event"}:
            encoder = Encoder(view._replace(topics=computed))
            yield from (
                (encoder, update) for update in self.updates(analyse=bool(computed & ANALYSES.keys()))
            )
        # Last, as a client that resumes takes an analysis to be at most a little behind any series.
        if "frame" in view.topics:
            yield Encoder(view._replace(topics=frozenset(["frame"]))), self.logged()


def stream_messages(replay: Replay, view: View) -> list[Message]:
    messages = []
    for encoder, update in replay.sources(view):
        messages += encoder.encode(update, list(_analyses(update, view, replay.window)), replay.window)
    return messages


def history_page(replay: Replay, query: HistoryQuery) -> tuple[bytes, int]:
    """Up to `query.limit` records as CSV rows or comma-separated JSON, and how many there are."""
    records = list(islice(_records(replay, query.view), query.limit))
    if query.names:
        entries = table.chosen(query.topic, replay.design.plant, query.view, query.names)
        for record in records:
            record |= {key: [record[key][index] for index in each] for key, each in entries.items()}
    if query.csv:
        rows = (row for record in records for row in table.rows(record, query.iso_times))
        return table.to_csv(rows), len(records)
    return dumps(records)[1:-1], len(records)


def _records(replay: Replay, view: View) -> Iterator[Record]:
    for encoder, update in replay.sources(view):
        yield from (orjson.loads(each.data) for each in _analyses(update, view, replay.window))
        yield from encoder.series(update, replay.window)[0]


def _analyses(update: Update, view: View, window: Window) -> Iterator[Sparse]:
    """Without any result that fails, as in the live run, which raised an event for it."""
    for result in update.results:
        if result.topic in view.topics and window.holds(result.seq):
            try:
                yield encode_result(result)
            except Exception:
                log.debug("an analysis failed", exc_info=True)
