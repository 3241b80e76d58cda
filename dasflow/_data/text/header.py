"""Find the header and the first record among a file's first lines."""

import itertools
import re
import statistics
from typing import NamedTuple

from ..._errors import ArgumentError
from ..tables import TIME_NAME
from .cells import CLOCK, Row, is_data, is_value
from .lines import WHITESPACE, Lines, split
from .names import is_of_time, month_of

# So many records in a row show that the body has begun.
_RUN = 20
# Rows of units and formats, and notes, may lie between the header and the body.
_MOST_BELOW_HEADER = 6
_UNIT = re.compile(r"[(\[].*|.*[/°%].*|deg.*|[kcm]?m\d?|h?pa|mbar|s|h|d|k|c|ppm|1|-", re.IGNORECASE)


class Header(NamedTuple):
    """The columns' names, if they have any, with the first records."""

    names: list[str]
    line: int | None
    records: list[Row]


def find_header(lines: Lines) -> Header:
    rows, run = [], 0
    for row in split(lines.plain.items(), lines.delimiter):
        rows.append(row)
        run = run + 1 if _is_record(row, []) else 0
        if run == _RUN:
            break
    places = [k for k, row in enumerate(rows) if _is_record(row, rows[k + 1 : k + 2])]
    if not places:
        raise ArgumentError("no row holds a time and a value. Check the file, or set `delimiter`.")
    start = _first_of_body(rows, places, lines.delimiter)
    records = [rows[k] for k in places if k >= start]
    comments = [each for each in lines.comments.items() if each[0] < records[0][0].line]
    header = _header(rows[:start], list(split(comments[-3:], lines.delimiter)), records)
    names = [cell.text for cell in header[: filled_width(header)]]
    if lines.delimiter == WHITESPACE and names:
        for k in _clock_columns(records[0])[: max(len(records[0]) - len(names), 0)]:
            names.insert(k, "")  # a date and its time share one name
    return Header(names, header[0].line if header else None, records)


def filled_width(row: Row) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell.text), default=0)


def _clock_columns(record: Row) -> list[int]:
    texts = [cell.text for cell in record]
    return [k for k, x in enumerate(texts) if k and (CLOCK.fullmatch(x) or x in ("AM", "PM"))]


def _is_record(row: Row, following: list[Row]) -> bool:
    """Whether a row is data. A header may have numbers for names, but not in its time column."""
    filled = [cell.text for cell in row if cell.text]
    if len(row) < 2 or TIME_NAME.fullmatch(filled[0]):
        return False
    if is_data(filled[0]):
        return any(map(is_value, filled)) and not any(map(TIME_NAME.fullmatch, filled))
    # It starts with a word: a station's name if the next row does too, and else a column's.
    return sum(map(is_value, filled)) > 1 and not any(is_value(r[0].text) for r in following)


def _first_of_body(rows: list[Row], places: list[int], delimiter: str) -> int:
    """Lines that describe the station can look like records too."""
    # Remarks may follow a record, so it ends with its last number.
    ends = (max(j for j, cell in enumerate(rows[k]) if is_value(cell.text)) for k in places[-_RUN:])
    width = statistics.mode([end + 1 for end in ends][::-1])
    for k, row in enumerate(rows):
        below = [place for place in places if place > k]
        is_header = k not in places and len(row) >= width - 1 and _time_names(row)
        is_near = bool(below) and below[0] - k <= _MOST_BELOW_HEADER
        if is_header and is_near and all(2 * len(rows[j]) >= width for j in below[:2]):
            return below[0]
    starts_with_value = is_value(rows[places[-1]][0].text)
    for k in places:
        is_prose = starts_with_value and not is_data(rows[k][0].text)
        if not is_prose and (delimiter != WHITESPACE or 2 * len(rows[k]) > width):
            return k
    return places[0]


def _time_names(row: Row) -> int:
    names = [cell.text for cell in row if cell.text[:1] not in "(["]
    return sum(is_of_time(name) or month_of(name) is not None for name in names)


def _lacks_first(header: Row, records: list[Row]) -> bool:
    """A row of months may leave the year without a name, and R does so with the rows' numbers."""
    counts_rows = [row[0].text for row in records] == [str(k + 1) for k in range(len(records))]
    return month_of(header[0].text) == 0 or counts_rows


def _header(above: list[Row], comments: list[Row], records: list[Row]) -> Row:
    """The row that names the columns. Titles are shorter, and units come below it."""
    first = records[0]
    least = min(map(filled_width, records)) - len(_clock_columns(first))
    fitting = [row for row in comments if least <= filled_width(row) <= len(first)]
    full = [row for row in above if filled_width(row) > 1]
    timed = [
        row
        for row in itertools.chain(full, fitting)
        if _time_names(row) and filled_width(row) >= least - _lacks_first(row, records)
    ]
    if timed:
        header = max(timed, key=lambda row: (least <= len(row) <= len(first), _time_names(row) > 2))
        unnamed = header[0]._replace(text="year" if month_of(header[0].text) == 0 else "")
        return [unnamed] * (len(header) < least) + header
    named = [row for row in full if not all(c.text[0] in "([" for c in row if c.text)]
    is_second = len(named) > 1 and len(named[-2]) == len(named[-1])
    if is_second and all(_UNIT.fullmatch(cell.text) for cell in named[-1][1:] if cell.text):
        named.pop()
    if named and (filled_width(named[-1]) >= least - 1 or 2 * filled_width(named[-1]) > least + 1):
        return named[-1]
    return comments[-1] if comments and comments[-1] in fitting else []
