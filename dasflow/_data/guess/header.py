"""Find the header and the first record among a file's first lines."""

import itertools
import re
import statistics
from collections.abc import Iterator
from typing import NamedTuple

from ..._errors import ArgumentError, warn
from ..layout import USE_PANDAS, Layout
from ..tables import TIME_NAME
from ..text.cells import CLOCK, Row, is_data, is_value
from ..text.lines import WHITESPACE, Lines, filled_width, names_in, split
from ..text.periods import month_of
from .names import is_of_time

# So many records in a row show that the body has begun.
_RUN = 20
# Rows of units and formats, and notes, may lie between the header and the body.
_MOST_BELOW_HEADER = 6
_UNIT = re.compile(
    r"[(\[].*|.*[/°%].*|deg.*|[kcm]?m\d?|h?pa|mbar|s|h|d|k|c|ppm|1|-|\d+[sdn]", re.IGNORECASE
)


class Header(NamedTuple):
    """The columns' names, if they have any, with the first records."""

    names: list[str]
    line: int | None
    records: list[Row]


def find_header(lines: Lines, given: Layout) -> Header:
    """What `header` and `lines` say is taken as it is."""
    first, last = given.lines or (1 + (given.header or 0), None)
    below = itertools.dropwhile(lambda line: line[0] < first, lines.plain.items())
    within = itertools.takewhile(lambda line: not last or line[0] <= last, below)
    # Times in a format of the user's look like words, so one value may be all that shows a record.
    is_told = given.time is not None or given.date_format is not None
    tries = [1] if given.time is False else [2, 1] if is_told else [2]
    for least, texts in zip(tries, itertools.tee(within, len(tries)), strict=True):
        rows, places = _first_rows(split(texts, lines.delimiter), least)
        if places:
            break
    if given.lines:
        places = [k for k, row in enumerate(rows) if any(is_value(c.text) for c in row)]
    if not places:
        raise ArgumentError(
            "no row holds a time and a value. Check the file, `delimiter` and `date_format`. If no "
            f"column holds times, set time=False. {USE_PANDAS}"
        )
    start = places[0] if given.lines or given.header else _first_of_body(rows, places, lines)
    records = [rows[k] for k in places if k >= start]
    if given.header is not None:
        return Header(names_in(lines.row(given.header)), given.header or None, records)
    above = rows[:start]
    if given.lines:  # back to the table before
        above = list(filter(None, map(lines.row, sorted(set(range(first)) & set(lines.plain)))))
        is_words = lambda row: not _is_record(row, [], least)  # noqa: E731
        while above and not is_words(above[-1]):
            above.pop()
        above = list(itertools.takewhile(is_words, above[::-1]))[::-1]
    comments = [each for each in lines.comments.items() if each[0] < records[0][0].line]
    header = _header(above, list(split(comments[-3:], lines.delimiter)), records)
    if not header and not given.lines and _names_by_numbers(records, given.time is False):
        header, records = records[0], records[1:]
    names = names_in(header)
    if lines.delimiter == WHITESPACE and names:
        for k in _clock_columns(records[0])[: max(len(records[0]) - len(names), 0)]:
            names.insert(k, "")  # a date and its time share one name
    is_shifted = bool(header) and not names[0] and names != names_in(lines.row(header[0].line))
    if is_shifted and not given.names and not lines.plain[records[0][0].line].startswith('"'):
        warn(  # R quotes its rows' numbers
            "The header has a name too few, so the first column was taken to number the rows. "
            "If not, give `names`."
        )
    if not header and above and not given.names:
        _warn_of_short(above[-1], records[0], lines.delimiter)
    return Header(names, header[0].line if header else None, records)


def _first_rows(every: Iterator[Row], least: int) -> tuple[list[Row], list[int]]:
    """The rows until the body has surely begun, and which of them are records."""
    rows, run = [], 0
    for row in every:
        rows.append(row)
        run = run + 1 if _is_record(row, [], least) else 0
        if run == _RUN:
            break
    return rows, [k for k, row in enumerate(rows) if _is_record(row, rows[k + 1 : k + 2], least)]


def _names_by_numbers(records: list[Row], is_timeless: bool) -> bool:
    """Numbers above the columns leave the corner blank, as pandas writes them."""
    corner, *texts = (cell.text for cell in records[0])
    is_cornered = not corner and bool(records[1:]) and all(row[0].text for row in records[1:])
    return is_cornered and (not is_timeless or texts == [str(k) for k in range(len(texts))])


def _warn_of_short(row: Row, record: Row, delimiter: str) -> None:
    is_words = not any(is_value(cell.text) for cell in row)
    is_likely = delimiter != WHITESPACE or time_names(row) or row[0].line + 1 == record[0].line
    if is_words and filled_width(row) > 1 and is_likely:
        warn(
            f"Line {row[0].line} has {filled_width(row)} names for {filled_width(record)} columns, "
            "so it was not taken for the header. Give `names`, or set header=False."
        )


def _clock_columns(record: Row) -> list[int]:
    texts = [cell.text for cell in record]
    return [k for k, x in enumerate(texts) if k and (CLOCK.fullmatch(x) or x in ("AM", "PM"))]


def _is_record(row: Row, following: list[Row], least: int) -> bool:
    """Whether a row is data. A header may have numbers for names, but not in its time column."""
    filled = [cell.text for cell in row if cell.text]
    if len(row) < least or TIME_NAME.fullmatch(filled[0]):
        return False
    if is_data(filled[0]):
        return any(map(is_value, filled)) and not any(map(TIME_NAME.fullmatch, filled))
    # It starts with a word: a station's name if the next row does too, and else a column's.
    return sum(map(is_value, filled)) >= least and not any(is_value(r[0].text) for r in following)


def _first_of_body(rows: list[Row], places: list[int], lines: Lines) -> int:
    """Lines that describe the station can look like records too."""
    # Remarks may follow a record, so it ends with its last number.
    ends = (max(j for j, cell in enumerate(rows[k]) if is_value(cell.text)) for k in places[-_RUN:])
    width = statistics.mode([end + 1 for end in ends][::-1])
    for k, row in enumerate(rows):
        below = [place for place in places if place > k]
        is_header = k not in places and len(row) >= width - 1 and time_names(row)
        is_near = bool(below) and below[0] - k <= _MOST_BELOW_HEADER
        if is_header and is_near and all(2 * len(rows[j]) >= width for j in below[:2]):
            _warn_of_tables(rows[:k], places)
            return below[0]
    starts_with_value = is_value(rows[places[-1]][0].text)
    for k in places:
        is_prose = starts_with_value and not is_data(rows[k][0].text)
        if not is_prose and (lines.delimiter != WHITESPACE or 2 * len(rows[k]) > width):
            return k
    return places[0]


def _warn_of_tables(above: list[Row], places: list[int]) -> None:
    for k, (row, record) in enumerate(itertools.pairwise(above)):
        is_table = k not in places and k + 1 in places and len(row) == len(record)
        if is_table and time_names(row) and is_value(record[0].text):
            warn(f"A table above the one read was left out. For it, set header={row[0].line}.")


def time_names(row: Row) -> int:
    names = [cell.text for cell in row if cell.text[:1] not in "(["]
    return sum(is_of_time(name) or month_of(name) is not None for name in names)


def _lacks_first(header: Row, records: list[Row]) -> bool:
    """A row of months may leave the year without a name, and R does so with the rows' numbers."""
    counts_rows = [row[0].text for row in records] == [str(k + 1) for k in range(len(records))]
    return month_of(header[0].text) == 0 or counts_rows


def _describes(row: Row, above: Row) -> bool:
    """Whether a row holds units or formats, or repeats a word where the one above has names."""
    texts, names = ([cell.text for cell in each[1:]] for each in (row, above))
    is_repeating = len(set(texts)) < len(texts) and all(names) and len(set(names)) == len(names)
    return is_repeating or all(_UNIT.fullmatch(text) for text in texts if text)


def _header(above: list[Row], comments: list[Row], records: list[Row]) -> Row:
    """The row that names the columns. Titles are shorter, and units come below it."""
    first = records[0]
    least = min(map(filled_width, records)) - len(_clock_columns(first))
    fitting = [row for row in comments if least <= filled_width(row) <= len(first)]
    full = [row for row in above if filled_width(row) > 1 or len(first) == 1]
    timed = [
        row
        for row in itertools.chain(full, fitting)
        if time_names(row) and filled_width(row) >= least - _lacks_first(row, records)
    ]
    if timed:
        header = max(timed, key=lambda row: (least <= len(row) <= len(first), time_names(row) > 2))
        unnamed = header[0]._replace(text="year" if month_of(header[0].text) == 0 else "")
        return [unnamed] * (len(header) < least) + header
    named = [row for row in full if not all(c.text[0] in "([" for c in row if c.text)]
    while named[1:] and len(named[-2]) == len(named[-1]) > 1 and _describes(named[-1], named[-2]):
        named.pop()
    if named and (filled_width(named[-1]) >= least - 1 or 2 * filled_width(named[-1]) > least + 1):
        return named[-1]
    return comments[-1] if comments and comments[-1] in fitting else []
