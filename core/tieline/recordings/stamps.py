"""Dates and times of day as people write them. All results are seconds since 1970."""

import datetime
import re
import unicodedata
from typing import NamedTuple

_MONTH_NAMES = (
    "jan janv januar january janvier ene enero gen gennaio jän",
    "feb february februar fev févr fév février febrero febbraio",
    "mar march mär mrz märz mars marzo mrt",
    "apr april avr avril abr abril aprile",
    "may mai mayo mag maggio mei",
    "jun june juni juin junio giu giugno",
    "jul july juli juil juillet julio lug luglio",
    "aug august août ago agosto",
    "sep sept september septembre septiembre set settembre",
    "oct october okt oktober octobre octubre ott ottobre out",
    "nov november novembre noviembre",
    "dec december dez dezember déc décembre dic diciembre dicembre",
)
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
# Abbreviations with several meanings (CST, IST, BST, ...) are left to --timezone.
_ZONE_HOURS = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "west": 1,
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "jst": 9,
    "kst": 9,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
    "est": -5,
    "edt": -4,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
}
_CLOCK = re.compile(r"(?<![\d:+])(\d{1,2}):(\d{1,2})(?::(\d{1,2}))?(?:[.,:](\d+))?")
_DOTTED_CLOCK = re.compile(r"(?<=\d[ t_-])(\d{1,2})[.-](\d\d)[.-](\d\d)(?=(?:[.,]\d+)?(?:z| [ap]m)?$)")
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t _-]?(\d\d)(\d\d)(\d\d)?(?:[.,]?(\d+))?)?(z|[-+]\d{4})?"
)
_AFTER_CLOCK = re.compile(
    r"\s*(?:(?P<half>[ap])\.? ?m\b\.?)?\s*(?P<zone>z|utc|mes?z|msk|[a-z]{1,4}t)?\s*"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?\s*(?:\[[\w/+-]+\]|\([\w ]+\))?"
    r"\s*(?P<year>\d{4})?"
)
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b\.?")
_DATE_PARTS = re.compile(r"\d+|[^\W\d_]+")
_EPOCH = datetime.date(1970, 1, 1).toordinal()


class Stamp(NamedTuple):
    """A cell taken apart. `date` is its three parts as written, or empty for a time of day alone."""

    date: tuple[str, ...]
    seconds: float
    offset: int | None = None
    """Seconds east of UTC, where the cell says."""
    zone: str = ""
    """A zone name that does not fix the offset."""
    has_clock: bool = True
    period: int = 86_400
    """When a time without a date starts again: `59:59.9` lacks the hour too, and a duration never does."""


def split_stamp(cell: str) -> Stamp | None:
    text = " ".join(unicodedata.normalize("NFKC", cell).lower().split()).strip("='\"#")
    text = re.sub(r" (?:@|at) ", " ", text)
    text = re.sub(r"(?<=:\d\d) [-\u2013] \d.*", "", text)  # an interval counts from its start
    if len(text) > 80:
        return None
    if duration := re.fullmatch(r"(\d+) days?,? (\d\d?):(\d\d):(\d\d(?:\.\d+)?)", text):
        days, hours, minutes, seconds = map(float, duration.groups())
        return Stamp((), 86_400 * days + 3600 * hours + 60 * minutes + seconds, period=0)
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, fraction, zone = compact.groups("")
        clock = f" {hour}:{minute}:{second or 0}.{fraction or 0}{zone}" if hour else ""
        text = f"{year}-{month}-{day}{clock}"
    text = _DOTTED_CLOCK.sub(r" \1:\2:\3", text)
    if clock_match := _CLOCK.search(text):
        return _split_at_clock(text, clock_match)
    date = _split_date(text)
    return Stamp(date, 0.0, has_clock=False) if date else None


def _split_at_clock(text: str, clock: re.Match[str]) -> Stamp | None:
    before, rest = text[: clock.start()], text[clock.end() :]
    after = _AFTER_CLOCK.fullmatch(rest)
    if not after and not before:
        before, after = rest, _AFTER_CLOCK.fullmatch("")
    if not after:
        return None
    date = _split_date(re.sub(r"(?<=\d)t$", "", before) + " " + (after["year"] or "")) if before else ()
    hour, minute, fraction = int(clock[1]), int(clock[2]), float(f"0.{clock[4] or 0}")
    if date is None or minute > 59 or int(clock[3] or 0) > 60:
        return None
    if clock[3] is None and clock[4]:
        return None if date else Stamp((), 60 * hour + minute + fraction, period=3600)
    if (date and hour > 24) or (after["half"] and hour > 12):
        return None
    if after["half"]:
        hour = hour % 12 + (12 if after["half"] == "p" else 0)
    seconds = 3600 * hour + 60 * minute + int(clock[3] or 0) + fraction
    offset = _offset(after)
    return Stamp(date, seconds, offset, (after["zone"] or "") if offset is None else "")


def _offset(after: re.Match[str]) -> int | None:
    if after["sign"]:
        return int(f"{after['sign']}1") * (3600 * int(after["hours"]) + 60 * int(after["minutes"] or 0))
    return 3600 * _ZONE_HOURS[after["zone"]] if after["zone"] in _ZONE_HOURS else None


def _split_date(text: str) -> tuple[str, ...] | None:
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|[年月日년월일]", " ", _WEEKDAY.sub("", text))
    text = re.sub(r"^\s*((?:19|20)\d\d)(\d\d)(\d\d)\s*$", r"\1-\2-\3", text)
    parts = tuple(_DATE_PARTS.findall(text))
    if len(parts) != 3 or _DATE_PARTS.sub("", text).strip("-/.,_ "):
        return None
    numbers = [part for part in parts if part not in _MONTHS]
    if len(numbers) < 2 or not all(part.isdecimal() and len(part) in (1, 2, 4) for part in numbers):
        return None
    if len(numbers) == 3 and len(parts[0]) < 4 and re.search(r"\d\.\d+\.\d", text):
        return (*parts, ".")
    return parts


def needs_order(date: tuple[str, ...]) -> bool:
    """Whether day and month could be either way round. With points, the day always comes first."""
    return len(date) == 3 and len(date[0]) < 4 and date[0].isdigit() and date[1].isdigit()


def midnight(date: tuple[str, ...], day_first: bool) -> int | None:
    """The start of a date, or None if the calendar has no such day."""
    first, second, third = date[:3]
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif first in _MONTHS or (needs_order(date) and not day_first):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    try:
        century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
        ordinal = datetime.date(century + int(year), _MONTHS.get(month) or int(month), int(day)).toordinal()
    except ValueError:
        return None
    return (ordinal - _EPOCH) * 86_400 if len(year) > 1 else None


def looks_like_stamp(cell: str) -> bool:
    stamp = split_stamp(cell) if any(map(str.isdigit, cell)) else None
    if stamp is None:
        return False
    return not stamp.date or any(midnight(stamp.date, order) is not None for order in (True, False))


def is_date(seconds: float) -> bool:
    """Whether a time is large enough to count from 1970, and not from the start of a recording."""
    return 1e8 < seconds < 2.5e11


def format_time(seconds: float) -> str:
    if not is_date(seconds):
        return f"{round(seconds, 9):.10g} s"
    # Not fromtimestamp, which Windows refuses after the year 3001.
    moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds)
    return f"{moment:%Y-%m-%d %H:%M:%S.%f}".rstrip("0").rstrip(".") + " UTC"
