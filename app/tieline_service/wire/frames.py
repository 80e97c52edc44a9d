"""Decodes ingest messages into rows of time, outputs and known inputs."""

import difflib
import json
import math
import reprlib
import struct
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import msgspec
import numpy as np

from tieline_service.errors import BadFrame
from tieline_service.wire import binary
from tieline_service.wire.binary import Rows

Message = str | bytes
# t; y and u; and all three as a row of the log.
OneFrame = tuple[float, list[float], bytes]

# The year 5138 in seconds, but 1973 in milliseconds.
_LATEST_TIME = 1e11
_MAX_ERRORS = 100
_EXAMPLE = '{"t": 1700000000.02, "y": [1.02, 0.16]}'


class Frames(NamedTuple):
    """Rows of (t, y, u), with NaN for a missing value or time.

    `stated` has one bit mask a row: the channels that the frame spoke of, if only to say null.
    It is None where every frame is complete.
    """

    rows: Rows
    stated: list[int] | None = None

    def part(self, start: int, stop: int | None) -> "Frames":
        return Frames(self.rows[start:stop], self.stated and self.stated[start:stop])

    @staticmethod
    def join(parts: Sequence["Frames"]) -> "Frames":
        if len(parts) == 1:
            return parts[0]
        rows = np.concatenate([part.rows for part in parts])
        if not any(part.stated for part in parts):
            return Frames(rows)
        complete = (1 << rows.shape[1] - 1) - 1
        return Frames(rows, [mask for part in parts for mask in part.stated or [complete] * len(part.rows)])


class _PlainFrame(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """The commonest form of frame, which msgspec checks on its own."""

    y: list[float | None]
    t: float | None = None
    u: list[float | None] = []


_decode_plain = msgspec.json.Decoder(_PlainFrame | list[_PlainFrame]).decode


class FrameDecoder:
    def __init__(self, outputs: Sequence[str], known_inputs: Sequence[str]) -> None:
        self._sizes = len(outputs), len(known_inputs)
        self._width = 1 + sum(self._sizes)
        self._columns = {
            "y": {name: 1 + index for index, name in enumerate(outputs)},
            "u": {name: 1 + len(outputs) + index for index, name in enumerate(known_inputs)},
        }
        self._row = struct.Struct(f"<{self._width}d")
        self._header_of_one = binary.header(binary.Kind.FRAMES, 1, self._sizes)
        self._complete = (1 << sum(self._sizes)) - 1

    def decode_one(self, message: Message) -> OneFrame | None:
        """The fastest path: None unless the message is one faultless frame that lacks nothing."""
        if isinstance(message, bytes):
            return self._decode_one_row(message)
        try:
            parsed = _decode_plain(message)
            (frame,) = parsed if isinstance(parsed, list) else (parsed,)
            if len(frame.y) == self._sizes[0] and frame.t is not None and abs(frame.t) <= _LATEST_TIME:
                values: Any = frame.y + frame.u  # Packing refuses a null among them.
                return frame.t, values, self._row.pack(frame.t, *values)
        except (ValueError, msgspec.DecodeError, struct.error):
            pass
        return None

    def decode_plain(self, messages: Sequence[Message]) -> Frames | None:
        """The fast path: all messages at once, or None unless each is faultless JSON with arrays."""
        outputs, known_inputs = self._sizes
        values: list[float | None] = []
        for message in messages:
            if not isinstance(message, str):
                return None
            try:
                parsed = _decode_plain(message)
            except (ValueError, msgspec.DecodeError):
                return None
            for frame in parsed if isinstance(parsed, list) else (parsed,):
                if len(frame.y) != outputs or len(frame.u) != known_inputs:
                    return None
                if frame.t is not None and abs(frame.t) > _LATEST_TIME:
                    return None
                values.append(frame.t)
                values += frame.y
                values += frame.u
        return Frames(np.array(values, np.float64).reshape(-1, self._width))

    def decode(self, message: Message) -> tuple[Frames, list[BadFrame]]:
        """The good frames of one message, and an error for each of the others."""
        try:
            return self._decode_text(message) if isinstance(message, str) else self._decode_binary(message)
        except BadFrame as error:
            return Frames(np.empty((0, self._width))), [error]

    def _decode_one_row(self, message: bytes) -> OneFrame | None:
        row = message[len(self._header_of_one) :]
        if len(row) != self._row.size or not message.startswith(self._header_of_one):
            return None
        t, *values = self._row.unpack(row)
        return (t, values, row) if abs(t) <= _LATEST_TIME and math.isfinite(sum(values)) else None

    def _decode_binary(self, message: bytes) -> tuple[Frames, list[BadFrame]]:
        kind, sizes, rows = binary.unpack(message)
        if kind is not binary.Kind.FRAMES or sizes != self._sizes:
            error = BadFrame(
                f"header: expected kind 0 with {self._sizes[0]} outputs and {self._sizes[1]} known inputs, "
                f"got kind {kind} with {sizes[0]} and {sizes[1]}. Send every channel, NaN where missing."
            )
            error.frames = len(rows)
            raise error
        bad = np.isinf(rows).any(axis=1) | (np.abs(rows[:, 0]) > _LATEST_TIME)
        errors = [
            BadFrame(f"frame {index}: a value is infinite or t is not in seconds. Send NaN if unknown.")
            for index in np.flatnonzero(bad)[:_MAX_ERRORS]
        ]
        return Frames(rows[~bad] if errors else rows), _with_rest(errors, int(bad.sum()))

    def _decode_text(self, message: str) -> tuple[Frames, list[BadFrame]]:
        parsed = _parse_json(message)
        frames = parsed if isinstance(parsed, list) else [parsed]
        if isinstance(parsed, dict) and parsed.get("type") == "auth":
            frames = []  # A token sent to a service that needs none.
        rows: list[list[float]] = []
        stated: list[int] = []
        errors: list[BadFrame] = []
        for index, frame in enumerate(frames):
            try:
                row, mask = self._read_frame(frame)
            except BadFrame as error:
                if len(errors) == _MAX_ERRORS and not rows:
                    break  # Not frames at all: reading millions more would hold up other plants.
                if len(errors) < _MAX_ERRORS:
                    errors.append(BadFrame(f"frame {index}: {error}") if frames is parsed else error)
            else:
                rows.append(row)
                stated.append(mask)
        partial = any(mask != self._complete for mask in stated)
        table = np.array(rows, np.float64).reshape(-1, self._width)
        return Frames(table, stated if partial else None), _with_rest(errors, len(frames) - len(rows))

    def _read_frame(self, frame: object) -> tuple[list[float], int]:
        if not isinstance(frame, dict):
            raise BadFrame(f"A frame is an object such as {_EXAMPLE}, not {reprlib.repr(frame)}.")
        for key in frame.keys() - {"t", "y", "u"}:
            raise BadFrame(f"{reprlib.repr(key)}: unknown key. A frame has only t, y and u.")
        if frame.get("y") is None and not frame.get("u"):
            raise BadFrame(f"y: missing. Send the outputs, as in {_EXAMPLE}.")
        row = [math.nan] * self._width
        row[0] = _read_time(frame.get("t"))
        stated = self._read_values("y", frame.get("y"), row) | self._read_values("u", frame.get("u"), row)
        return row, stated

    def _read_values(self, key: str, values: object, row: list[float]) -> int:
        """Fills the row from an array or from an object by name; returns the channels stated."""
        columns = self._columns[key]
        if values is None:
            return 0
        if isinstance(values, list):
            if len(values) != len(columns):
                raise BadFrame(
                    f"{key}: expected {len(columns)} values, got {len(values)}. Send them in the order "
                    f"{reprlib.repr(list(columns))} with null where missing, or as an object by name."
                )
            values = dict(zip(columns, values, strict=True))
        if not isinstance(values, dict):
            raise BadFrame(f"{key}: expected an array or an object by name, got {reprlib.repr(values)}.")
        stated = 0
        for name, value in values.items():
            if name not in columns:
                raise BadFrame(f"{key}: the plant has no {reprlib.repr(name)}. {_suggest(name, columns)}")
            row[columns[name]] = _read_number(key, name, value)
            stated |= 1 << (columns[name] - 1)
        return stated


def _parse_json(message: str) -> object:
    try:
        return msgspec.json.decode(message)
    except (ValueError, RecursionError, msgspec.DecodeError):
        pass
    try:
        return json.loads(message.removeprefix("\ufeff"))  # Slower, but it reads NaN.
    except (ValueError, RecursionError) as error:
        raise BadFrame(f"The message is not JSON ({error}). Send a frame such as {_EXAMPLE}.") from None


def _read_number(key: str, name: str, value: object) -> float:
    if value is None or value == "NaN":
        return math.nan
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
