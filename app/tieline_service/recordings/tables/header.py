"""Where a table's data begin, and what its columns are called."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass

from tieline_service.recordings.options import RecordingError
from tieline_service.recordings.tables.cells import Kind, kind_of
from tieline_service.recordings.tables.rows import Block, Row
from tieline_service.recordings.tables.vocabulary import VALUE, is_time_name, key
from tieline_service.recordings.units import find_unit, split_bracketed_unit, tidy_unit

_TYPED = (Kind.NUMBER, Kind.STAMP)
_MOST_HEADER_ROWS = 12
_LONGEST_PREAMBLE = 100


@dataclass(frozen=True)
class Column:
    index: int
    label: str
    """As written; empty without a header."""
    name: str
    unit: str
    kind: Kind
    cells: list[str]
    """The first data cells, stripped."""
    captions: tuple[str, ...]
    """What all the header rows say above this column."""

    @property
    def title(self) -> str:
        return repr(self.label) if self.label else f"column {self.index + 1}"


@dataclass(frozen=True)
class Header:
    columns: list[Column]
    rows: list[Row]
    data: Block
    """The first data rows."""
    ragged: bool
    """Whether the writer leaves out empty cells at the end of a row."""

    @property
    def named(self) -> bool:
        return any(column.label for column in self.columns)


def find_header(sample: Block, delimiter: str) -> Header:
    rows = [[" ".join(cell.split()) for cell in row] for row in sample.rows]
    filled = [row for row in rows if any(row)]
    body = [row for row in filled[:400] if any(kind_of(cell) in _TYPED for cell in row[:30])]
    if not body:
        raise RecordingError("the file has no rows of numbers. Check the export, --delimiter and --encoding")
    body = body[len(body) // 3 :]
    width = _usual_width(body) if delimiter else max(map(len, body))
    start = _first_data_row(rows, [_usual_kind(_cells(body[:30], index)) for index in range(width)])
    data = [row for row in rows[start:] if any(row)]
    above = _header_rows(rows[:start], _filled_width(body, width), delimiter)
    width = max([width, *map(len, above[-1:])])
    kinds = [_usual_kind(_cells(data, index)) for index in range(width)]
    labels, units = _labels_and_units([row + [""] * (width - len(row)) for row in above], kinds)
    columns = []
    for index, (label, unit, kind) in enumerate(zip(labels, units, kinds, strict=False)):
        label = re.sub(r"^'(?=[-=+@])", "", label)  # the guard against a spreadsheet's formulas
        name, bracketed = split_bracketed_unit(label)
        captions = tuple(cell for cell in _cells(above, index) if cell != unit)
        columns.append(
            Column(index, label, name, bracketed or tidy_unit(unit), kind, _cells(data, index), captions)
        )
    ragged = not delimiter or sum(1 < len(row) < width for row in data) > max(2, len(data) // 20)
    return Header(columns, above, Block(sample.rows[start:], sample.lines[start:]), ragged)


def _cells(rows: list[Row], index: int) -> list[str]:
    return [row[index] if index < len(row) else "" for row in rows]


def _usual_width(rows: list[Row]) -> int:
    """The widest of the common widths, so that neither a broken line nor short rows set it."""
    counts = Counter(map(len, rows))
    most = max(counts.values())
    return max(width for width, count in counts.items() if count == most or count > max(1, most / 3))


def _filled_width(rows: list[Row], width: int) -> int:
    return max((index + 1 for index in range(width) if any(_cells(rows, index))), default=1)


def _usual_kind(cells: list[str]) -> Kind:
    filled = [cell for cell in cells if cell]
    kinds = Counter(map(kind_of, filled[:: len(filled) // 60 + 1]))
    best = max(_TYPED, key=kinds.__getitem__)
    if kinds[best] and 2 * kinds[best] >= kinds[Kind.TEXT]:
        return best
    return Kind.TEXT if kinds[Kind.TEXT] else Kind.EMPTY


def _first_data_row(rows: list[Row], kinds: list[Kind]) -> int:
    start = _next_data_row(rows, kinds, 0)
    if start is None:
        raise RecordingError("no table was found. Check --delimiter, or pass the preamble with --skip-rows")
    if start == 0 and len(rows) > 1 and _counts_columns(rows[0], rows[1]):
        return 1
    headers = [
        index
        for index, row in enumerate(rows[: start + _LONGEST_PREAMBLE])
        if len(row) >= len(kinds) - 1 and _names_time(row) and not _is_data(row, kinds)
    ]
    if above := [index for index in headers if index < start]:
        # Below the header, a row with any number in its place is data, if faulty.
        return next((index for index in range(above[-1] + 1, start) if _has_fit(rows[index], kinds)), start)
    if headers and _is_preamble(rows[start : headers[0]], kinds):
        return _next_data_row(rows, kinds, headers[0]) or start
    return start


def _next_data_row(rows: list[Row], kinds: list[Kind], first: int) -> int | None:
    return next((index for index in range(first, len(rows)) if _is_data(rows[index], kinds)), None)


def _is_preamble(rows: list[Row], kinds: list[Kind]) -> bool:
    """Export details above the header can look like data."""
    return sum(_is_data(row, kinds) for row in rows) <= max(2, len(rows) // 2)


def _has_fit(row: Row, kinds: list[Kind]) -> bool:
    fits = any(kind in _TYPED and kind_of(cell) is kind for cell, kind in zip(row, kinds, strict=False))
    return fits and not _is_units_row(row)


def _is_data(row: Row, kinds: list[Kind]) -> bool:
    pairs = [(kind_of(cell), kind, cell) for cell, kind in zip(row, kinds, strict=False) if kind in _TYPED]
    if not pairs or 2 * len(row) <= len(kinds):
        return False
    misfits = [cell for found, kind, cell in pairs if found not in (kind, Kind.EMPTY)]
    fits = [found for found, kind, _ in pairs if found is kind]
    if any(map(is_time_name, misfits)):
        return False
    return Kind.STAMP in fits or pairs[0][0] is pairs[0][1] or len(fits) > len(misfits)


def _counts_columns(row: Row, below: Row) -> bool:
    """The header `0,1,2` of a data frame without names."""
    cells = row[1:] if row[0] == "" else row
    is_unlike_data = row[0] == "" or not any(cell.lstrip("-").isdigit() for cell in below[1:])
    return len(cells) > 2 and cells == [str(number) for number in range(len(cells))] and is_unlike_data


def _names_time(row: Row) -> bool:
    return any(is_time_name(cell) and not find_unit(cell) for cell in row)


def _header_rows(above: list[Row], width: int, delimiter: str) -> list[Row]:
    """The rows just above the data that span the table."""
    rows: list[Row] = []
    for row in reversed(above):
        if row and re.match(r"[#%]|//", row[0]) and row[0] != "%":
            first = row[0].lstrip("#%/ ")
            row = [first, *row[1:]] if first or delimiter != " " else row[1:]
        if not any(cell.strip("-=:") for cell in row):
            if any(map(_names_time, rows)):
                break
        elif len(row) >= width or not delimiter:
            rows.insert(0, row)
        elif rows:
            break
        elif len(row) > 1 and (row is above[-1] or _names_time(row)):
            raise RecordingError(
                f"the header has {len(row)} names but the rows have {width} cells. Commas cannot both "
                "separate cells and mark decimals: export with semicolons. If that line is no header, "
                "use --skip-rows"
            )
    return rows[-_MOST_HEADER_ROWS:]


def _labels_and_units(rows: list[Row], kinds: list[Kind]) -> tuple[Row, Row]:
    blank = [""] * len(kinds)
    units = next((row for row in reversed(rows[1:]) if _is_units_row(row)), blank)
    rows = [row for row in rows if row is not units]
    values = [index for index, kind in enumerate(kinds) if kind is Kind.NUMBER]
    # The row that names the time names the channels too; failing that, the lowest row does.
    main = [row for row in rows if _names_time(row)] or rows[::-1]
    pairs = sorted(itertools.combinations(range(len(rows)), 2), key=lambda pair: pair[1] - pair[0])
    joined = [_joined(rows[upper], rows[lower]) for upper, lower in pairs]
    is_vague = all(key(row[index]) in (*VALUE, "") for row in main for index in values[1:])
    for row in main + (rows + joined if is_vague else joined + rows):
        if _tells_apart(row, values):
            return _completed(row, rows), units
    fullest = max(main, key=lambda row: sum(map(bool, row)), default=blank)
    return (fullest if 2 * sum(map(bool, fullest)) >= len(values) else blank), units


def _is_units_row(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    if not cells or _names_time(row):
        return False
    known = sum(bool(find_unit(cell)) or cell[0] + cell[-1] in ("[]", "()") for cell in cells)
    first = find_unit(cells[0])
    is_labelled = cells[0].lower().rstrip("s:") in ("unit", "uom") or bool(first and first.quantity == "time")
    return is_labelled or 3 * known > len(cells) or any(tidy_unit(cell) == "deg" for cell in cells)


def _tells_apart(row: Row, values: list[int]) -> bool:
    """Whether every numeric column has its own name. An index column at the left may have none."""
    names = [row[index] for index in values if index > 0 or row[0] or len(values) == 1]
    return all(names) and len(set(names)) == len(names)


def _completed(labels: Row, rows: list[Row]) -> Row:
    """The time column may be named on another row than the channels."""
    times = [row for row in rows if _names_time(row)]
    return [
        label or next((row[index] for row in times if is_time_name(row[index])), "")
        for index, label in enumerate(labels)
    ]


def _joined(groups: Row, names: Row) -> Row:
    """`PMU1` over `VM` is `PMU1 VM`. A merged cell names the columns up to the next group."""
    labels, group = [], ""
    for cell, name in zip(groups, names, strict=False):
        group = cell or ("" if is_time_name(group) else group)
        if is_time_name(group) or is_time_name(name):
            labels.append(max(name, group, key=lambda cell: (is_time_name(cell), len(cell))))
        else:
            labels.append(f"{group} {name}".strip())
    return labels
