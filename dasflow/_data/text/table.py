"""Give each column of a table its role, and make one record of them."""

import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ArgumentError, warn
from ..calendar import from_parts
from ..tables import TIME_NAME, pick
from .body import Body, count_rows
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
    wanted = [pick(body.names, column, "columns") for column in choices.columns or ()]
    parts = find_parts(body, choices.time, wanted)
    at = next(iter(parts.values()))
    others = [k for k in range(len(body.names)) if k not in parts.values()]
    body.settle_decimal([k for k in range(len(body.names)) if not body.is_dated(k)])
    times = read_times(body, parts, reading)
    months = _month_columns(body, others, wanted, times, choices)
    by = _station_columns(body, [k for k in others if k not in wanted], times, choices)
    notes = [f"times from {_listed(body, list(parts.values()))}"]
    notes += [f"a column for each {_listed(body, by)}"] if by else []

    if choices.columns is not None:
        kept = wanted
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


def _month_columns(
    body: Body, others: list[int], wanted: list[int], times: np.ndarray, choices: Choices
) -> list[int]:
    """Those of January to December, where each row is a year."""
    are_years = times.dtype.kind == "f" and np.all((times % 1 == 0) & (times > 0) & (times < 9999))
    by_month = {month_of(body.names[k]): k for k in others[::-1]}
    named = [by_month[month] for month in range(12) if month in by_month]
    if choices.months:
        found = wanted or (named if len(named) == 12 else others[:12])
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


def _restarts(body: Body, column: int, times: np.ndarray) -> bool:
    """Whether time goes back at each change of the column, and nowhere else."""
    goes_back = times[1:] < times[:-1]
    is_now_and_then = 0 < 2 * goes_back.sum() <= len(goes_back)
    return bool(is_now_and_then and np.array_equal(goes_back, np.diff(body.codes(column)) != 0))


def _is_flag(name: str) -> bool:
    return is_a(name, "flag") or is_a(name, "remark")


def _is_label(body: Body, column: int, times: np.ndarray) -> bool:
    """Whether it names or flags the rows. A measurement can have such a name too."""
    name = body.names[column]
    roles = [role for role in ("flag", "remark", "station", "identifier") if is_a(name, role)]
    if not roles or not body.is_numeric(column):
        return bool(roles)
    values = body.numbers(column)
    if roles == ["remark"] or np.any(values % 1 > 0):
        return bool(np.isnan(values).all())
    if "flag" in roles or is_a(name, "station number"):
        return True
    is_counter = "identifier" in roles and np.all(np.diff(values) == 1)
    return bool(
        is_counter
        or np.all(values == values[0])
        or body.repeats(times)
        or _restarts(body, column, times)
    )


def _station_columns(
    body: Body, others: list[int], times: np.ndarray, choices: Choices
) -> list[int]:
    """Those that tell the series of a long table apart."""
    if choices.by is not None:
        given = choices.by if isinstance(choices.by, list | tuple) else [choices.by]
        return [pick(body.names, column, "by") for column in given if column is not False]
    others = [k for k in others if not _is_flag(body.names[k])]
    labels = [k for k in others if _is_label(body, k, times)]
    by = [
        k
        for k in labels
        if (is_a(body.names[k], "station") and body.codes(k).any()) or _restarts(body, k, times)
    ][:1]
    for k in others:
        if k not in by and (body.is_text(k) or k in labels):
            keys, own = [times, *(body.codes(j) for j in by)], body.codes(k)
            before, after = count_rows(*keys), count_rows(*keys, own)
            # A remark or a row's number would also tell two rows apart, but it would not recur.
            if (
                after == len(body)
                and 3 * before <= 2 * after + 1 < 3 * after
                and 3 * (own.max() + 1) <= 2 * len(body)
            ):
                by.append(k)
    return by


def _labels(body: Body, by: list[int]) -> np.ndarray:
    """The name of each row's station."""
    columns = []
    for cells, codes in map(body.cells, by):
        texts = [unicodedata.normalize("NFKC", cell.text) for cell in cells]
        spellings: dict[str, str] = {}
        for text in texts:
            other = spellings.setdefault(text.casefold().rstrip("."), text)
            if other != text:
                warn(f"{other[:40]!r} and {text[:40]!r} were taken for two stations.")
        columns.append(np.array(texts, object)[codes])
    return sum((" " + column for column in columns[1:]), columns[0])


def _value_columns(
    body: Body, columns: list[int], times: np.ndarray, at: int, by: list[int]
) -> list[int]:
    stations = [np.zeros(len(body)), *(body.codes(k) for k in by)]

    def is_fixed(column: int) -> bool:
        """Whether it stays the same at each station."""
        return len(body) > 2 and count_rows(body.codes(column), *stations) == count_rows(*stations)

    kept = []
    for k in columns:
        name = body.names[k]
        is_row_number = k == 0 and at > 0 and not name  # as pandas and R write them
        if is_row_number or _is_label(body, k, times) or restates(body, k, times):
            continue
        if body.is_text(k):
            if not (TIME_NAME.fullmatch(name) or is_fixed(k)):
                warn(f"The column {_option(body, k)!r} holds text, so it was left out.")
        elif not (is_a(name, "place") and is_fixed(k)):
            kept.append(k)
    return kept


def _advice(body: Body, parts: Parts, by: list[int], times: np.ndarray) -> str | None:
    """The option that tells rows of one time apart."""
    keys, options = [times, *(body.codes(k) for k in by)], []
    longer = counted_parts(body, next(iter(parts.values())))
    if longer is not None and len(longer) > len(parts):
        columns = [_option(body, k) for k in longer.values()]
        options.append(f"If they are the {' and '.join(longer)}, set time={columns}.")
    for k in sorted(set(range(len(body.names))) - {*parts.values(), *by}):
        own = body.codes(k)
        is_label = not body.is_numeric(k) or 3 * (own.max() + 1) <= 2 * len(body)
        if is_label and count_rows(*keys, own) == len(body) and not _is_flag(body.names[k]):
            columns = [_option(body, j) for j in (*by, k)]
            options.append(
                f"For a series for each {_listed(body, [k])}, set "
                f"by={columns if by else columns[0]!r}."
            )
            break
    return " ".join(options) or None
