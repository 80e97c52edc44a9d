"""Which columns hold the time, and in what form."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tieline_service.recordings.names import folded, suggestion
from tieline_service.recordings.options import ReadOptions, RecordingError
from tieline_service.recordings.recording import Floats, Journal, quoted
from tieline_service.recordings.stamps import Stamp, looks_like_stamp, split_stamp
from tieline_service.recordings.tables import vocabulary
from tieline_service.recordings.tables.cells import Kind, read_number
from tieline_service.recordings.tables.header import Column

_EPOCH_RANGES = {"s": (3e8, 5e9), "ms": (3e11, 5e12), "us": (3e14, 5e15), "ticks": (6.2e17, 6.6e17)}
_EPOCH_RANGES["ns"] = (3e17, 5e18)
_EXCEL_DAYS = (29_000, 60_000)
_LOGGER_STEPS = np.array([60, 120, 300, 600, 900, 1800, 3600]) / 86_400


@dataclass(frozen=True)
class TimeColumns:
    columns: tuple[Column, ...]
    unit: str | None = None
    """Of a numeric time; None for dates and times of day."""
    fraction: tuple[Column, float] | None = None
    """A column with the part of a second, and the seconds that one count of it is worth."""

    @cached_property
    def has_dates(self) -> bool:
        first = self.columns[0]
        return any(stamp.date for stamp in _stamps(first)) or (
            len(self.columns) > 2 and first.kind is Kind.NUMBER
        )

    @property
    def numeric_indices(self) -> list[int]:
        return self.indices if self.unit else self.indices[len(self.columns) :]

    @property
    def indices(self) -> list[int]:
        return [column.index for column in self.columns] + ([self.fraction[0].index] if self.fraction else [])


def named_column(columns: list[Column], wanted: str, flag: str) -> Column:
    for column in sorted(columns, key=lambda column: column.label != wanted):
        if folded(wanted) in (folded(column.label), folded(column.name)):
            return column
    for column in columns:
        if wanted.strip() == str(column.index + 1):
            return column
    labels = [column.label for column in columns if column.label]
    raise RecordingError(
        f"{flag}: there is no column {wanted!r}{suggestion(wanted, labels)}. "
        "Give its number, counted from 1," + (f" or one of {quoted(labels)}" if labels else "")
    )


def find_times(columns: list[Column], options: ReadOptions, journal: Journal) -> list[TimeColumns]:
    """No time, one for the whole table, or one before each group of values."""
    if options.time_column == "none":
        return []
    if options.time_column:
        whole = any(folded(options.time_column) == folded(column.label) for column in columns)
        names = [options.time_column] if whole else options.time_column.split(",")
        choices = [tuple(named_column(columns, name, "--time-column") for name in names)]
    else:
        choices = _calendar(columns) or _written_times(columns) or _numeric_times(columns, journal)
        choices = _without_alternatives(choices, columns, journal)
    return [_describe(chosen, columns, options, journal) for chosen in choices]


def _calendar(columns: list[Column]) -> list[tuple[Column, ...]]:
    """Year, month, day, hour and so on, each in its own column."""
    by_key = {vocabulary.key(column.label).removesuffix("s"): column for column in columns}
    by_key |= {
        long: by_key[short] for short, long in (("min", "minute"), ("sec", "second")) if short in by_key
    }
    parts = tuple(by_key[part] for part in vocabulary.CALENDAR if part in by_key)
    is_complete = len(parts) >= 3 and all(part in by_key for part in vocabulary.CALENDAR[: len(parts)])
    return [parts] if is_complete and not any(column.kind is Kind.STAMP for column in columns) else []


def _stamps(column: Column) -> list[Stamp]:
    return [stamp for stamp in map(split_stamp, column.cells[:50]) if stamp]


def _is_compact_date(column: Column) -> bool:
    cells = [cell for cell in column.cells[:50] if cell]
    is_compact = all(
        len(cell.partition(".")[0]) in (8, 12, 14, 17) and looks_like_stamp(cell) for cell in cells
    )
    return bool(cells) and is_compact and (not column.label or vocabulary.is_time_name(column.label))


def _written_times(columns: list[Column]) -> list[tuple[Column, ...]]:
    written = [c for c in columns if c.kind is Kind.STAMP or (c.kind is Kind.NUMBER and _is_compact_date(c))]
    clocks = [column for column in written if not any(stamp.date for stamp in _stamps(column))]
    choices: list[tuple[Column, ...]] = []
    for column in [column for column in written if column not in clocks]:
        if any(stamp.seconds for stamp in _stamps(column)):
            choices.append((column,))
        elif clocks:
            clock = min(clocks, key=lambda clock: abs(clock.index - column.index - 0.5))
            clocks.remove(clock)
            choices.append((column, clock, *_half_of_day(columns, clock)))
        elif len(set(column.cells)) > len(column.cells) / 2 or not _named_numeric_times(columns, written):
            choices.append((column,))
    return choices or [(clock, *_half_of_day(columns, clock)) for clock in clocks]


def _half_of_day(columns: list[Column], clock: Column) -> list[Column]:
    following = columns[clock.index + 1 : clock.index + 2]
    return [column for column in following if column.cells[0].lower() in ("am", "pm")]


def _numbers(column: Column) -> Floats:
    mark = "," if any("," in cell and "." not in cell for cell in column.cells[:50]) else "."
    numbers = np.array([read_number(cell, mark) for cell in column.cells], dtype=float)
    return np.extract(np.abs(numbers) < 1e30, numbers)


def _is_monotonic(numbers: Floats) -> bool:
    steps = np.diff(numbers)
    return len(steps) > 0 and max((steps > 0).mean(), (steps < 0).mean()) > 0.9


def _epoch_unit(numbers: Floats) -> str | None:
    middle = np.median(numbers) if len(numbers) else 0.0
    return next((unit for unit, (low, high) in _EPOCH_RANGES.items() if low < middle < high), None)


def _named_numeric_times(columns: list[Column], written: list[Column]) -> list[Column]:
    def is_time(column: Column) -> bool:
        key = vocabulary.key(column.name)
        if key == "soc":  # also a battery's state of charge
            return _epoch_unit(_numbers(column)) is not None
        if key in ("t", "ts") and column.unit and not vocabulary.time_unit_of(column.unit):
            return False
        if key in ("t", "ts"):  # also a temperature
            steps = np.diff(_numbers(column))
            return len(steps) < 2 or max((steps >= 0).mean(), (steps <= 0).mean()) > 0.75
        return vocabulary.is_time_name(column.label)

    return [
        column
        for column in columns
        if column.kind is Kind.NUMBER and column not in written and is_time(column)
    ]


def _numeric_times(columns: list[Column], journal: Journal) -> list[tuple[Column, ...]]:
    if named := _named_numeric_times(columns, []):
        return [(column,) for column in named]
    for column in columns:
        if column.kind is not Kind.NUMBER and vocabulary.is_time_name(column.label):
            raise RecordingError(
                f"{column.cells[0]!r} in {column.title} is not a time that can be read. Write times as "
                "2025-04-28 12:33:20.5 or as seconds, name another --time-column, or give --time-column none"
            )
    for column in [column for column in columns if column.kind is Kind.NUMBER and len(columns) > 1]:
        if _behaves_like_time(column):
            journal.warn(
                f"{column.title} was taken for the time. If it is not, give --time-column NAME or none"
            )
            return [(column,)]
    return []


def _behaves_like_time(column: Column) -> bool:
    numbers = _numbers(column)
    steps = np.diff(numbers)
    if len(steps) < 1:
        return False
    if _epoch_unit(numbers):
        return bool(max((steps >= 0).mean(), (steps <= 0).mean()) > 0.9 and np.ptp(numbers) > 0)
    if not _is_monotonic(numbers) or (column.unit and not vocabulary.time_unit_of(column.unit)):
        return False
    step = np.median(steps)
    is_even = len(steps) > 1 and (np.abs(steps - step) < 0.1 * abs(step)).mean() > 0.6
    is_row_number = step == 1 and bool(column.label)
    return bool(column.unit) or (is_even and not is_row_number and (column.index == 0 or not column.label))


def _without_alternatives(
    choices: list[tuple[Column, ...]], columns: list[Column], journal: Journal
) -> list[tuple[Column, ...]]:
    """Times that each stand before their own values all count. Of others, such as UTC and local, one does."""
    if len(choices) < 2:
        return choices
    choices = sorted(choices, key=lambda choice: choice[0].index)
    ends = [choice[0].index for choice in choices[1:]] + [len(columns)]
    leads_values = all(
        any(column.kind is Kind.NUMBER and column not in choice for column in columns[choice[0].index : end])
        for choice, end in zip(choices, ends, strict=True)
    )
    if leads_values and not any(column.kind is Kind.NUMBER for column in columns[: choices[0][0].index]):
        return choices
    best = max(choices, key=_merit)
    others = ", ".join(choice[0].title for choice in choices if choice is not best)
    journal.warn(f"the time was taken from {best[0].title}, not {others}. --time-column chooses another")
    return [best]


def _merit(choice: tuple[Column, ...]) -> tuple[bool, bool]:
    column = choice[-1]
    is_utc = "utc" in vocabulary.words(column.label) or any(s.offset is not None for s in _stamps(column))
    return len(set(column.cells)) > 1, is_utc


def _describe(
    chosen: tuple[Column, ...], columns: list[Column], options: ReadOptions, journal: Journal
) -> TimeColumns:
    first = chosen[0]
    is_numeric = len(chosen) == 1 and first.kind is Kind.NUMBER
    if is_numeric and (options.time_unit or not _is_compact_date(first)):
        unit: str | None = options.time_unit or _numeric_unit(first)
    else:
        unit = None
    return TimeColumns(chosen, unit, _fraction(columns, chosen[-1], journal))


def _numeric_unit(column: Column) -> str:
    words = [column.unit, *reversed(vocabulary.words(column.label))]
    numbers = _numbers(column)
    if stated := next(filter(None, map(vocabulary.time_unit_of, words)), None) or _epoch_unit(numbers):
        return stated
    if len(numbers) < 2 or not _EXCEL_DAYS[0] < np.median(numbers) < _EXCEL_DAYS[1]:
        return "s"
    if {"date", "datetime", "datum", "excel"} & set(words):
        return "excel"
    step = np.median(np.abs(np.diff(numbers)))
    if step < 4e-4 or np.isclose(step, _LOGGER_STEPS, rtol=0.02).any():
        raise RecordingError(
            f"{column.cells[0]!r} in {column.title} may be seconds or a spreadsheet's count of days. "
            "Give --time-unit s or --time-unit excel"
        )
    return "s"


def _fraction(columns: list[Column], last: Column, journal: Journal) -> tuple[Column, float] | None:
    for column in columns[last.index + 1 : last.index + 2]:
        key = vocabulary.key(column.label)
        if column.kind is not Kind.NUMBER or not (key in vocabulary.FRACTIONS or key.startswith("frac")):
            continue
        largest = _numbers(column).max(initial=0)
        if key in vocabulary.FRACTIONS:
            is_needed = not any("." in cell[-10:].partition(":")[2] for cell in last.cells[:50])
            scale = vocabulary.FRACTIONS[key]
            return (column, scale) if is_needed and largest * scale < 1 else None
        if key in ("frac", "fracsec", "fraction"):
            base = next((base for base in (1, 1000, 10**6) if largest < base), 2**24)
            journal.warn(f"{column.title} was read as the part of a second, in steps of 1/{base}")
            return column, 1 / base
    return None
