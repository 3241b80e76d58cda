"""Give each column of a table its role, and make one record of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ArgumentError, warn
from ..calendar import from_parts
from ..tables import TIME_NAME, pick
from .body import Body
from .names import is_a, month_of
from .time_columns import Parts, counted_parts, find_parts
from .times import Reading, as_ages, read_times, restates


class Choices(NamedTuple):
    """The options of `read_observations` that bear on the columns."""

    time: Any
    columns: Sequence[Any] | None
    by: Any
    months: bool | None
    ages: bool | None
    missing: Callable[[str], list[str]]


class Rows(NamedTuple):
    """A file's rows in their own order.

    Attributes:
        stations: the station of each, in a long table.
        advice: gives the option that would tell rows of one time apart, if it finds one.
    """

    times: np.ndarray
    values: np.ndarray
    names: tuple[str, ...]
    notes: list[str]
    lines: np.ndarray | None = None
    stations: np.ndarray | None = None
    advice: Callable[[], str | None] = lambda: None


def read_rows(body: Body, choices: Choices, reading: Reading) -> Rows:
    parts = find_parts(body, choices.time)
    at = next(iter(parts.values()))
    others = [k for k in range(len(body.names)) if k not in parts.values()]
    body.settle_decimal([k for k in range(len(body.names)) if not body.is_dated(k)])
    times = read_times(body, parts, reading)
    months = _month_columns(body, others, times, choices)
    by = _station_columns(body, others, times, choices)
    notes = [f"times from {_listed(body, list(parts.values()))}"]
    notes += [f"a column for each {_listed(body, by)}"] if by else []

    if choices.columns is not None:
        kept = [pick(body.names, column, "columns") for column in choices.columns]
    else:
        kept = months or _value_columns(body, [k for k in others if k not in by], times, at, by)
    if left_out := [k for k in others if k not in (*kept, *by)]:
        notes.append(f"left out {_listed(body, left_out)}")
    if not kept:
        raise ArgumentError("it has no column of values beside the times. Check `time`.")
    names = tuple(body.names[k] or f"y{n}" for n, k in enumerate(kept))
    names = ("value",) * 12 if months else names
    columns = [body.numbers(k, choices.missing(name)) for k, name in zip(kept, names, strict=True)]
    if body.flagged:
        notes.append(f"flags taken off the numbers in {_listed(body, sorted(body.flagged))}")
    values, lines = np.array(columns).T, body.lines
    stations = _labels(body, by) if by else None
    if not months:
        times = as_ages(times, body.names[at], choices.ages)
        return Rows(
            times, values, names, notes, lines, stations, lambda: _advice(body, parts, by, times)
        )
    twelve = np.tile(np.arange(1, 13), len(times))
    times = from_parts(np.repeat(times, 12), twelve, np.ones_like(twelve), reading.calendar)[0]
    stations = None if stations is None else np.repeat(stations, 12)
    notes.append("the twelve months as one series")
    return Rows(times, values.reshape(-1, 1), names[:1], notes, np.repeat(lines, 12), stations)


def _option(body: Body, column: int) -> str | int:
    """How an option names the column."""
    name = body.names[column]
    return name if name and body.names.count(name) == 1 else column


def _listed(body: Body, columns: list[int]) -> str:
    names = [body.names[k][:30] or f"column {k}" for k in columns]
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)


def _month_columns(body: Body, others: list[int], times: np.ndarray, choices: Choices) -> list[int]:
    """Those of January to December, where each row is a year."""
    are_years = times.dtype.kind == "f" and np.all((times % 1 == 0) & (times > 0) & (times < 9999))
    by_month = {month_of(body.names[k]): k for k in others[::-1]}
    named = [by_month[month] for month in range(12) if month in by_month]
    if choices.months:
        given = [pick(body.names, column, "columns") for column in choices.columns or ()]
        found = given or (named if len(named) == 12 else others[:12])
        if not are_years or len(found) != 12:
            raise ArgumentError("months=True needs a column of years, and twelve of values.")
        return found
    if choices.months is not None or choices.columns is not None or not are_years:
        return []
    numbered = [body.names[k].lstrip("0") for k in others[:12]] == [str(k) for k in range(1, 13)]
    if times.min() > 1000 and (numbered or (len(others) in (12, 13) and not any(body.names))):
        warn(
            "The table has a row for each year and twelve columns or so. If they are the months, "
            "set months=True. If not, set months=False."
        )
    return named if len(named) == 12 else []


def _codes(body: Body, column: int) -> np.ndarray:
    return (
        np.unique(body.numbers(column), return_inverse=True)[1]
        if body.is_numeric(column)
        else body.cells(column)[1]
    )


def _count(*columns: np.ndarray) -> int:
    """Of the distinct rows."""
    import pandas

    return len(pandas.DataFrame(dict(enumerate(columns))).drop_duplicates())


def _is_label(body: Body, column: int, role: str) -> bool:
    """Whether it has a name of this role, and words or whole numbers."""
    if not is_a(body.names[column], role):
        return False
    return not body.is_numeric(column) or not np.any(body.numbers(column) % 1 > 0)


def _station_columns(
    body: Body, others: list[int], times: np.ndarray, choices: Choices
) -> list[int]:
    """Those that tell the series of a long table apart."""
    if choices.by is not None:
        given = choices.by if isinstance(choices.by, list | tuple) else [choices.by]
        return [pick(body.names, column, "by") for column in given if column is not False]
    wanted = [pick(body.names, column, "columns") for column in choices.columns or ()]
    others = [k for k in others if k not in wanted and not is_a(body.names[k], "flag")]
    by = [k for k in others if _is_label(body, k, "station") and _codes(body, k).any()][:1]
    for k in others:
        if k not in by and (body.is_text(k) or _is_label(body, k, "identifier")):
            keys, own = [times, *(_codes(body, j) for j in by)], _codes(body, k)
            before, after = _count(*keys), _count(*keys, own)
            # A remark or a row's number would also tell two rows apart, but it would not recur.
            if (
                after == len(body)
                and 3 * before <= 2 * after + 1 < 3 * after
                and 3 * (own.max() + 1) <= 2 * len(body)
            ):
                by.append(k)
    return by


def _labels(body: Body, by: list[int]) -> np.ndarray:
    columns = [
        np.array([cell.text for cell in cells], object)[codes]
        for cells, codes in map(body.cells, by)
    ]
    return sum((" " + column for column in columns[1:]), columns[0])


def _value_columns(
    body: Body, columns: list[int], times: np.ndarray, at: int, by: list[int]
) -> list[int]:
    stations = [np.zeros(len(body)), *(_codes(body, k) for k in by)]

    def is_fixed(column: int) -> bool:
        """Whether it stays the same at each station."""
        return len(body) > 2 and _count(_codes(body, column), *stations) == _count(*stations)

    kept = []
    for k in columns:
        name = body.names[k]
        is_row_number = k == 0 and at > 0 and not name  # as pandas and R write them
        is_label = any(_is_label(body, k, role) for role in ("station", "identifier", "flag"))
        if is_row_number or is_label or restates(body, k, times):
            continue
        if body.is_text(k):
            if not (TIME_NAME.fullmatch(name) or is_fixed(k)):
                warn(f"The column {_option(body, k)!r} holds text, so it was left out.")
        elif not (is_a(name, "place") and is_fixed(k)):
            kept.append(k)
    return kept


def _advice(body: Body, parts: Parts, by: list[int], times: np.ndarray) -> str | None:
    """The option that tells rows of one time apart."""
    keys, options = [times, *(_codes(body, k) for k in by)], []
    longer = counted_parts(body, next(iter(parts.values())))
    if longer is not None and len(longer) > len(parts):
        columns = [_option(body, k) for k in longer.values()]
        options.append(f"If they are the {' and '.join(longer)}, set time={columns}.")
    for k in sorted(set(range(len(body.names))) - {*parts.values(), *by}):
        own = _codes(body, k)
        is_label = not body.is_numeric(k) or 3 * (own.max() + 1) <= 2 * len(body)
        if is_label and _count(*keys, own) == len(body) and not is_a(body.names[k], "flag"):
            columns = [_option(body, j) for j in (*by, k)]
            options.append(
                f"For a series for each {_listed(body, [k])}, set "
                f"by={columns if by else columns[0]!r}."
            )
            break
    return " ".join(options) or None
