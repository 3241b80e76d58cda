"""Guess which lines a table covers, and what its columns are called."""

import re

from ..._errors import ArgumentError, warn
from ..layout import Layout
from ..tables import TIME_NAME
from ..text.cells import FLAGS, Row, is_data, is_missing, is_value
from ..text.lines import WHITESPACE, Lines, filled_width, names_in
from .header import Header, find_header, time_names
from .syntax import first_decimal

_NUMBER_CELL = re.compile(r"(?:^|[\s,;|\"])[-+.]?\d+(?:[-.,;|/:\"\t]|\s*$)")


def find_extent(lines: Lines, given: Layout) -> Layout:
    """With `header`, `lines`, a first `decimal`, and `names` where the header's will not do."""
    written = names_in(lines.row(given.header)) if given.header else None
    if written == []:
        raise ArgumentError(f"`header` is line {given.header}, which holds nothing.")
    header = find_header(lines, given)
    span = given.lines or _span(lines, header, given)
    records = [row for row in header.records if not span[1] or row[0].line <= span[1]]
    names = given.names or header.names
    width = min(filled_width(row) for row in records)
    if lines.delimiter == WHITESPACE:  # remarks may follow
        width = min(max(k + 1 for k, c in enumerate(row) if is_value(c.text)) for row in records)
    if given.names and len(names) > max(len(header.names), *map(len, records)):
        raise ArgumentError(f"`names` has {len(names)} names, but the table has {width} columns.")
    if written and not given.names and len(names) < width:
        warn(
            f"The header has {len(names)} names for {width} columns, and they went to the first "
            "ones. To name all, give `names`."
        )
        names = [*names, *[""] * (width - len(names))]
    return given.but(
        header=header.line or False,
        names=None if names == names_in(lines.row(header.line or 0)) else names,
        lines=span,
        decimal=given.decimal or first_decimal(records, lines.delimiter),
    )


def _span(lines: Lines, header: Header, given: Layout) -> tuple[int, int | None]:
    first = header.records[0][0].line
    numbers = list(lines.plain)
    if other := _next_header(lines, header):
        if not given.header:
            choice = f"header={header.line}" if header.line else f"lines={first, other - 1}"
            raise ArgumentError(
                f"a second table starts on line {other}. For the first, set {choice}, and for the "
                f"second header={other}."
            )
        numbers = [number for number in numbers if number < other]
    last = _last_record(lines, numbers, header.records[0], given.time is False)
    while given.time is False and _is_gap(lines, first - 1) and first - 1 != header.line:
        first -= 1
    return first, None if last == next(reversed(lines.plain)) else last


def _is_gap(lines: Lines, number: int) -> bool:
    if number in lines.empty:
        return bool(lines.empty[number].strip(" "))
    texts = [cell.text for cell in lines.row(number)]
    return number in lines.plain and all(is_missing(x) and x[:2] != "--" for x in texts)


def _next_header(lines: Lines, header: Header) -> int | None:
    """The line of other names, with a record that fits them below."""
    first = header.records[0][0].line
    # A header, and its units, may be printed again on each page.
    seen = [names_in(lines.row(k)) for k in range(max(1, first - 8), first)]
    worded = [k for k in lines.worded if k > first and not _NUMBER_CELL.search(lines.plain[k])]
    for number in sorted([*worded, *(k for k in lines.comments if k > first)]):
        row = lines.row(number)
        names = names_in(row)
        if len(names) < 2 or names in seen or any(is_data(name) for name in names if name):
            continue
        is_timed = bool(TIME_NAME.fullmatch(names[0])) or names[:1] == header.names[:1]
        if number in lines.comments and not is_timed:
            continue
        if lines.delimiter == WHITESPACE and not (
            is_timed or time_names(row) or number - 1 in lines.empty
        ):
            continue
        below = (lines.row(k) for k in range(number + 1, number + 4) if k in lines.plain)
        record = next((r for r in below if any(is_value(cell.text) for cell in r)), [])
        is_alike = bool(record) and is_value(record[0].text) >= is_value(header.records[0][0].text)
        is_alike &= lines.delimiter == WHITESPACE or len(names) > 2 or len(record) == 2
        if is_alike and filled_width(record) <= len(names) <= len(record):
            return number
    return None


def _last_record(lines: Lines, numbers: list[int], first: Row, is_timeless: bool) -> int:
    """Prose and totals may follow the table."""
    place = next(k for k, cell in enumerate(first) if is_value(cell.text))
    for number in reversed(numbers):
        row, line = lines.row(number), lines.plain[number]
        text = row[place].text.rstrip(FLAGS) if place < len(row) else "no cell"
        values = sum(is_value(cell.text) for cell in row)
        words = sum(not is_data(cell.text) for cell in row)
        is_prose = lines.delimiter == WHITESPACE and (
            len(row) == 1 < len(first) or words > values + 1 + len(first) // 2
        )
        is_timed = is_data(text) or (text[0].isdigit() and values > 0)
        is_whole = len(row) >= len(first) and all(is_data(c.text) for c in row[: len(first)])
        has_digit = is_timeless or re.search(r"\d", line)
        is_record = has_digit and (is_whole or (is_timed and not is_prose))
        if is_record or line.count('"') % 2 or number == first[0].line:
            break
        if values and 2 * values >= len(first) - 1 and not is_prose:
            warn(f"Line {number}, {line[:40]!r}, has no time, so it was left out.")
    return number
