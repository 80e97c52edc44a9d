"""Fetches a plant's frames, and writes them as CSV with a row of names and a row of units."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator
from itertools import chain, groupby
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

from tieline.errors import TielineError
from tieline_service.client import Client
from tieline_service.commands._tables import header_line, whole_file
from tieline_service.wire.spreadsheet import as_text
from tieline_service.wire.times import iso_time

_PAGE_FRAMES = 10_000


class Page(NamedTuple):
    """The names of the channels, and rows of [seq, t, values] as text."""

    channels: list[str]
    rows: list[list[str]]


class _Part(NamedTuple):
    """One recording. `cause` says why the one before it could not go on."""

    number: int
    channels: list[str]
    cause: str


class _Row(NamedTuple):
    part: _Part
    t: float
    line: bytes


def frame_pages(client: Client, plant_id: str, start: str | None, stop: str | None) -> Iterator[Page]:
    """As CSV, whose header names the channels of an earlier revision too."""
    after = None
    short_page_channels = None
    while True:
        text = client.history_csv(plant_id, "frame", start=start, stop=stop, after=after, limit=_PAGE_FRAMES)
        header, *rows = csv.reader(io.StringIO(text))
        # A page ends early where the channels change. If they have not, these frames have only just come.
        if not rows or header[2:] == short_page_channels:
            return
        yield Page(header[2:], rows)
        after = int(rows[-1][0])
        short_page_channels = header[2:] if len(rows) < _PAGE_FRAMES else None


def write_recordings(pages: Iterable[Page], names: dict[str, Any], output: Path | None) -> Iterator[str]:
    """Yields a line on each file. The reader sorts rows by time, so a step back begins another file."""
    units = names["units"] | dict.fromkeys(names.get("angles", ()), "rad")
    units = {as_text(name): unit for name, unit in units.items()}
    part = None
    for part, rows in groupby(_rows(pages), attrgetter("part")):
        path = _path_of(part, output)
        first = next(rows)
        count = 0
        with whole_file(path) as stream:
            stream.write(header_line(["time", *part.channels]))
            stream.write(header_line(["s", *(units.get(name, "") for name in part.channels)]))
            for row in chain([first], rows):
                stream.write(row.line)
                count += 1
        span = f"{count:,} frames from {iso_time(first.t)} to {iso_time(row.t)}"
        yield f"{path or 'Standard output'}: {span}{part.cause and f', after {part.cause}'}."
    if part is None:
        raise TielineError("the plant has no frames in that span. Check --from, --to and their time zone")


def write_document(description: dict[str, Any], path: Path) -> None:
    if "design" not in description:
        raise TielineError("--plant: this token may not see the model. Use one that reads every topic")
    with whole_file(path) as stream:
        stream.write(json.dumps(description["plant"]).encode() + b"\n")


def _rows(pages: Iterable[Page]) -> Iterator[_Row]:
    part = _Part(0, [], "")
    latest = -math.inf
    for channels, rows in pages:
        if channels != part.channels:
            part = _Part(part.number + 1, channels, "a change of channels" if part.number else "")
            latest = -math.inf
        for row in rows:
            if (t := float(row[1])) < latest:
                part = _Part(part.number + 1, channels, "a step back of the clock")
            latest = t
            yield _Row(part, t, ",".join(row[1:]).encode() + b"\n")


def _path_of(part: _Part, output: Path | None) -> Path | None:
    if part.number == 1:
        return output
    if output is None or not output.is_file():
        raise TielineError(
            f"the span has {part.cause}, which one recording cannot hold, so the rest was not written. "
            "Give -o FILE, and each part gets a file of its own"
        )
    return output.with_stem(f"{output.stem}-{part.number}")
