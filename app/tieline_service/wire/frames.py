"""Decodes ingest messages into rows of time, outputs and known inputs."""

import difflib
import json
import math
import reprlib
import struct
import sys
from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Any

import msgspec
import numpy as np

from tieline_service.errors import BadFrame
from tieline_service.wire import binary
from tieline_service.wire.binary import FLOAT, Rows

Message = str | bytes

# The year 5138 in seconds, but 1973 in milliseconds.
_LATEST_TIME = 1e11
_MAX_ERRORS = 100
_EXAMPLE = '{"t": 1700000000.02, "y": [1.02, 0.16]}'

_Values = list[float | None] | dict[str, float | None] | None


class Frames(msgspec.Struct, frozen=True):
    """Rows of [t, y, u], with NaN for a missing value or time. Whoever takes them may write to them.

    `stamps` has the `t` of each row, and `stated` a bit mask: the channels that the frame spoke of, if only
    to say null.
    """

    rows: Rows
    stamps: list[float]
    stated: list[int]

    def part(self, start: int, stop: int | None) -> "Frames":
        return Frames(self.rows[start:stop], self.stamps[start:stop], self.stated[start:stop])


# The good frames of some messages, and the errors of each message that has any.
Decoded = tuple[Frames, list[list[BadFrame]]]


class _Gathered(msgspec.Struct):
    """`Frames` in the making, with the rows as bytes."""

    data: bytearray
    stamps: list[float]
    stated: list[int]


class _Frame(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """A frame whose types are right. Whether it fits the plant is still to be seen."""

    t: Annotated[float, msgspec.Meta(ge=-_LATEST_TIME, le=_LATEST_TIME)] | str | None = None
    y: _Values = None
    u: _Values = None


_parse_frames = msgspec.json.Decoder(_Frame | list[_Frame]).decode


class FrameDecoder:
    """It keeps nothing from call to call, so a thread may decode a long message."""

    def __init__(self, outputs: Sequence[str], known_inputs: Sequence[str]) -> None:
        self._sizes = len(outputs), len(known_inputs)
        self._width = 1 + sum(self._sizes)
        self._places = {
            "y": {name: index for index, name in enumerate(outputs)},
            "u": {name: index for index, name in enumerate(known_inputs)},
        }
        self._complete = (1 << sum(self._sizes)) - 1
        self._pack = struct.Struct(f"<{self._width}d").pack
        self._largest = np.array([_LATEST_TIME] + [sys.float_info.max] * sum(self._sizes))

    def decode(self, messages: Sequence[Message]) -> Decoded:
        gathered = _Gathered(bytearray(), [], [])
        faults = []
        for message in messages:
            try:
                if isinstance(message, str):
                    errors = self._read_text(message, gathered)
                else:
                    errors = self._read_binary(message, gathered)
            except BadFrame as error:
                errors = [error]
            if errors:
                faults.append(errors)
        rows: Rows = np.ndarray((len(gathered.stamps), self._width), FLOAT, gathered.data)
        return Frames(rows, gathered.stamps, gathered.stated), faults

    def _read_binary(self, message: bytes, gathered: _Gathered) -> list[BadFrame]:
        """Adds the good frames to those gathered, and returns the errors."""
        kind, sizes, rows = binary.unpack(message)
        if kind != binary.Kind.FRAMES or sizes != self._sizes:
            error = BadFrame(
                f"header: expected kind 0 with {self._sizes[0]} outputs and {self._sizes[1]} known inputs, "
                f"got kind {kind} with {sizes[0]} and {sizes[1]}. Send every channel, NaN where missing."
            )
            error.frames = len(rows)
            raise error
        errors = []
        if np.count_nonzero(too_large := np.abs(rows) > self._largest):
            bad = too_large.any(axis=1)
            errors = [
                BadFrame(f"frame {index}: a value is infinite or t is not in seconds. Send NaN if unknown.")
                for index in np.flatnonzero(bad)[:_MAX_ERRORS]
            ]
            errors = _with_rest(errors, int(bad.sum()))
            rows = rows[~bad]
        gathered.data += rows.tobytes()
        gathered.stamps += rows[:, 0].tolist()
        gathered.stated += [self._complete] * len(rows)
        return errors

    def _read_text(self, message: str, gathered: _Gathered) -> list[BadFrame]:
        """Adds the good frames to those gathered, and returns the errors."""
        try:
            parsed: object = _parse_frames(message)
        except (ValueError, msgspec.DecodeError):
            # Some frame has a fault or a NaN. Each is checked on its own, so that it does not spoil the rest.
            parsed = _parse_json(message)
            if isinstance(parsed, dict) and parsed.get("type") == "auth":
                return []  # A token sent to a service that needs none.
        if isinstance(parsed, list):
            return self._read_list(parsed, gathered)
        self._read_frame(parsed, gathered)
        return []

    def _read_list(self, frames: list[object], gathered: _Gathered) -> list[BadFrame]:
        before = len(gathered.stamps)
        errors: list[BadFrame] = []
        for index, frame in enumerate(frames):
            try:
                self._read_frame(frame, gathered)
            except BadFrame as error:
                if len(errors) < _MAX_ERRORS:
                    errors.append(BadFrame(f"frame {index}: {error}"))
                elif len(gathered.stamps) == before:
                    break  # Not frames at all: reading millions more would hold up other plants.
        return _with_rest(errors, len(frames) - (len(gathered.stamps) - before))

    def _read_frame(self, parsed: object, gathered: _Gathered) -> None:
        frame = parsed if type(parsed) is _Frame else self._checked(parsed)
        y = frame.y
        u = frame.u or []
        if y is None and not u:
            raise BadFrame(f"y: missing. Send the outputs, as in {_EXAMPLE}.")
        t = frame.t if type(frame.t) is float else _read_time(frame.t)
        outputs, known_inputs = self._sizes
        stated = self._complete
        if type(y) is not list or len(y) != outputs:
            y, unstated = self._in_order("y", y)
            stated ^= unstated
        if type(u) is not list or len(u) != known_inputs:
            u, unstated = self._in_order("u", frame.u)
            stated ^= unstated << outputs
        try:
            gathered.data += self._pack(t, *y, *u)
        except struct.error:  # Some value is null.
            gathered.data += self._pack(t, *[math.nan if value is None else value for value in y + u])
        gathered.stamps.append(t)
        gathered.stated.append(stated)

    def _in_order(self, key: str, values: _Values) -> tuple[list[float | None], int]:
        """The values of y or u in the plant's order, and the mask of those that were left out."""
        places = self._places[key]
        ordered: list[float | None] = [None] * len(places)
        unstated = (1 << len(places)) - 1
        for name, value in self._by_name(key, values).items():
            ordered[places[name]] = value
            unstated ^= 1 << places[name]
        return ordered, unstated

    def _by_name(self, key: str, values: object) -> dict[str, Any]:
        names = self._places[key]
        if isinstance(values, list):
            if len(values) != len(names):
                raise BadFrame(
                    f"{key}: expected {len(names)} values, got {len(values)}. Send them in the order "
                    f"{reprlib.repr(list(names))} with null where missing, or as an object by name."
                )
            return dict(zip(names, values, strict=True))
        if values is None:
            return {}
        if not isinstance(values, dict):
            raise BadFrame(f"{key}: expected an array or an object by name, got {reprlib.repr(values)}.")
        for name in values:
            if name not in names:
                raise BadFrame(f"{key}: the plant has no {reprlib.repr(name)}. {_suggest(name, names)}")
        return values

    def _checked(self, frame: object) -> _Frame:
        """A frame from any JSON value, or an error that says what is wrong with it."""
        if not isinstance(frame, dict):
            raise BadFrame(f"A frame is an object such as {_EXAMPLE}, not {reprlib.repr(frame)}.")
        for key in frame.keys() - {"t", "y", "u"}:
            raise BadFrame(f"{reprlib.repr(key)}: unknown key. A frame has only t, y and u.")
        checked = _Frame(_read_time(frame.get("t")))
        for key in ("y", "u"):
            if frame.get(key) is not None:
                values = self._by_name(key, frame[key]).items()
                setattr(checked, key, {name: _read_number(key, name, value) for name, value in values})
        return checked


def _parse_json(message: str) -> object:
    try:
        return msgspec.json.decode(message)
    except (ValueError, RecursionError, msgspec.DecodeError):
        pass
    try:
        return json.loads(message.removeprefix("\ufeff"))  # Slower, but it reads NaN.
    except (ValueError, RecursionError) as error:
        raise BadFrame(f"The message is not JSON ({error}). Send a frame such as {_EXAMPLE}.") from None


def _read_number(key: str, name: str, value: object) -> float | None:
    if value is None or value == "NaN":
        return None
    if isinstance(value, float) and not math.isinf(value):
        return value
    if isinstance(value, int) and not isinstance(value, bool) and abs(value) < 1e308:
        return float(value)
    raise BadFrame(f"{key}.{name}: {reprlib.repr(value)} is not a finite number. Send null if it is missing.")


def _read_time(value: object) -> float:
    if value is None:
        return math.nan
    if isinstance(value, str):
        return _read_iso_time(value)
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= _LATEST_TIME:
        return float(value)
    raise BadFrame(f"t: {reprlib.repr(value)} is not a time. Send seconds (not ms) since 1970, or ISO 8601.")


def _read_iso_time(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise BadFrame(
            f"t: {reprlib.repr(text)} is not an ISO 8601 time. Send 2026-03-01T10:00:00.04Z, or a number."
        ) from None
    if moment.tzinfo is None:
        raise BadFrame(f"t: {text!r} has no time zone. Add Z for UTC, or an offset such as +01:00.")
    return _read_time(moment.timestamp())


def _suggest(name: str, known: dict[str, int]) -> str:
    for match in difflib.get_close_matches(name[:200], list(known), n=1):
        return f"Did you mean {match!r}?"
    return f"Use one of {reprlib.repr(list(known))}."


def _with_rest(errors: list[BadFrame], refused: int) -> list[BadFrame]:
    if refused > len(errors):
        rest = BadFrame(f"{refused - len(errors)} more frames of this message were refused.")
        rest.frames = refused - len(errors)
        errors.append(rest)
    return errors
