"""Find the header, the time column and the data among a file's rows."""

import itertools
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._errors import ArgumentError
from .cells import Cell, is_data, is_missing
from .rows import WHITESPACE, Row
from .tables import TIME_NAME

_CALENDAR = ("year", "month", "day", "hour", "minute")


class Table(NamedTuple):
    time_name: str
    times: list[Cell]
    names: list[str]
    columns: list[list[Cell]]


def find_table(
    rows: list[Row], comment: Row, delimiter: str | None, time: Any, wanted: Sequence[Any] | None
) -> Table:
    start = next((k for k, row in enumerate(rows) if _is_record(row, rows[k + 1 : k + 2])), None)
    if start is None:
        raise ArgumentError("no row holds a time and a value. Check the file, or set `delimiter`.")
    body = [
        row for row in rows[start:] if any(map(_is_value, row))
    ]  # less notes and repeated headers
    header = _header(rows[:start] or [comment], body[0], is_comment=start == 0)
    width = max(_width(header), _width(body[0])) if header else max(map(_width, body))
    for row in body:
        if _width(row) > (_width(header) or width) or (
            delimiter == WHITESPACE and len(row) < width
        ):
            raise ArgumentError(
                f"line {row[0].line} has {_width(row)} cells, but the table has "
                f"{_width(header) or width}. Quote cells that hold the delimiter, and write NA "
                "for a missing one."
            )
    names = [cell.text for cell in header[:width]] + [""] * (width - len(header))
    columns = [
        [row[k] if k < len(row) else Cell("", row[0].line) for row in body] for k in range(width)
    ]
    used = [k for k in range(width) if names[k] or any(cell.text for cell in columns[k])]
    names, columns = [names[k] for k in used], [columns[k] for k in used]

    timed = [k for k, name in enumerate(names) if TIME_NAME.fullmatch(name)]
    at = pick(names, time, "time") if time is not None else next(iter(timed), 0)
    times, taken = columns[at], {at}
    if at + 1 < len(names) and all(
        re.fullmatch(r"\d\d?:\d\d.*", cell.text) for cell in columns[at + 1]
    ):
        times = [
            Cell(f"{a.text} {b.text}", a.line) for a, b in zip(times, columns[at + 1], strict=True)
        ]
        taken.add(at + 1)
    calendar = [name.lower() for name in names[at : at + 5]]
    parts = list(
        itertools.takewhile(lambda p: p[0] == p[1], zip(calendar, _CALENDAR, strict=False))
    )
    if time is None and len(parts) > 1:
        rows_of_parts = zip(*columns[at : at + len(parts)], strict=True)
        times = [
            Cell(_date_of(*(c.text.split(".")[0] for c in row)), row[0].line)
            for row in rows_of_parts
        ]
        taken |= set(range(at, at + len(parts)))
    if at > 0 and not names[0]:  # the row numbers that pandas and R write
        taken.add(0)
    kept = [k for k in range(len(names)) if k not in taken]
    if wanted is not None:
        kept = [pick(names, column, "columns") for column in wanted]
    for k in [k for k in kept if wanted is None and _is_text(columns[k])]:
        warnings.warn(f"The column {names[k]!r} holds text, so it was left out.", stacklevel=4)
        kept.remove(k)
    if not kept:
        raise ArgumentError("it has no column of values beside the times.")
    return Table(
        names[at],
        times,
        [names[k] or f"y{n}" for n, k in enumerate(kept)],
        [columns[k] for k in kept],
    )


def _date_of(year: str, month: str, day: str = "1", hour: str = "0", minute: str = "0") -> str:
    return f"{year}-{month:0>2}-{day:0>2} {hour:0>2}:{minute:0>2}"


def pick(names: Sequence[str], which: Any, option: str) -> int:
    """The position of a column that is given by name or by position."""
    which = str(which) if str(which) in names else which
    if isinstance(which, int) and 0 <= which < len(names):
        return which
    if list(names).count(which) != 1:
        raise ArgumentError(
            f"`{option}` must name exactly one of {list(names)}, but got {which!r}."
        )
    return list(names).index(which)


def _is_value(cell: Cell) -> bool:
    return is_data(cell.text) and not is_missing(cell.text)


def _is_record(row: Row, following: list[Row]) -> bool:
    """Whether a row is data. A header may have numbers for names, but not in its time column."""
    filled = [cell for cell in row if cell.text]
    if len(row) < 2 or any(TIME_NAME.fullmatch(cell.text) for cell in filled):
        return False
    if is_data(filled[0].text):
        return any(map(_is_value, filled))
    # It starts with a word: a station's name if the next row does too, and else a column's.
    return sum(map(_is_value, filled)) > 1 and not any(_is_value(r[0]) for r in following)


def _is_text(column: list[Cell]) -> bool:
    filled = [cell.text for cell in column if not is_missing(cell.text)]
    return bool(filled) and all(re.match(r"[^\W\d]", text) and not is_data(text) for text in filled)


def _width(row: Row) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell.text), default=0)


def _header(above: list[Row], first: Row, *, is_comment: bool) -> Row:
    """The last row above the data that names its columns. Titles are shorter, units bracketed."""
    if is_comment:
        return above[0] if _width(above[0]) == _width(first) else []
    full = [row for row in above if _width(row) > 1]
    timed = [row for row in full if any(TIME_NAME.fullmatch(cell.text) for cell in row)]
    timed = [row for row in timed if _width(row) >= _width(first)]
    named = [row for row in full if not all(c.text[0] in "([" for c in row if c.text)]
    return (timed or named or [[]])[-1 if not timed else 0]
