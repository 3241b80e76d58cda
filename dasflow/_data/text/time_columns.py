"""Find the columns that hold a table's times."""

import re
from typing import Any, cast

import numpy as np

from ..._errors import ArgumentError
from ..tables import TIME_NAME, pick
from .body import Body
from .cells import CLOCK, is_date, is_value
from .names import PARTS, is_a, is_of_time, month_of, plain

COMPACT = re.compile(
    r"(1[6-9]|20)\d\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])([0-2]\d([0-5]\d){0,2})?)?"
)
RANGES = {
    "year": (0, 9999),
    "month": (1, 12),
    "day": (1, 31),
    "day of the year": (1, 367),
    "hour": (0, 24),
    "clock": (0, 2400),
    "minute": (0, 60),
    "second": (0, 61),
}
SECONDS = {"day of the year": 86_400, "hour": 3600, "minute": 60, "second": 1}
# What may follow each part. "time" is a whole date, or a number.
_NEXT = {
    "time": ("clock", "hour"),
    "year": ("month", "day of the year"),
    "month": ("day",),
    "day": ("hour", "clock"),
    "day of the year": ("hour", "clock"),
    "hour": ("minute",),
    "minute": ("second",),
}
_UNCLEAR = ("m", "mm", "mn", "hr", "time", "day", "d", "jd")

Parts = dict[str, int]


def find_parts(body: Body, time: Any, wanted: list[int]) -> Parts:
    """The column of each part of the time. Those `wanted` as values extend no date."""
    if isinstance(time, list | tuple) and len(time) != 1:
        return _given(body, [pick(body.names, column, "time") for column in time])
    if time is not None:
        at = pick(body.names, time[0] if isinstance(time, list | tuple) else time, "time")
        return {"time": at} | ({"clock": at + 1} if is_clock(body, at + 1) else {})
    named = [k for k, name in enumerate(body.names) if TIME_NAME.fullmatch(name)]
    dated = [k for k, name in enumerate(body.names) if is_a(name, "date")]
    years = [k for k, name in enumerate(body.names) if is_a(name, "year")]
    written = [k for k in range(len(body.names)) if is_date(body.first(k).text)]
    for at in [k for k in (*named, *dated) if k in written][:1]:
        return _extended(body, {"time": at}, wanted)
    for at in years[:1]:
        # A lone "y" could be anything.
        low, high = RANGES["year"] if len(plain(body.names[at])) > 1 else (1000, 2500)
        is_year = body.whole_numbers(at, low, high) is not None
        if is_year and len(parts := _extended(body, {"year": at}, [])) > 1:
            return parts
    others = [k for k in range(len(body.names)) if _is_other_time(body, k)]
    dated = [k for k in dated if COMPACT.fullmatch(body.first(k).text) or k == 0]
    first = next(
        (k for k in range(len(body.names)) if is_value(body.first(k).text) or is_clock(body, k)), 0
    )
    candidates = [k for k in (*named, *dated, *written, *others) if not is_clock(body, k)]
    at = (candidates or named or [first])[0]
    if not any(body.names) and at not in written:
        return counted_parts(body, at) or {"time": at}
    return _extended(body, {"time": at}, wanted) if at in (*written, *dated) else {"time": at}


def counted_parts(body: Body, at: int) -> Parts | None:
    """A year and the columns after it, taken until the rows differ. Those must be in order."""
    years = body.whole_numbers(at, 1000, 2500)
    parts, columns = {"year": at}, cast(list[Any], [years])
    while years is not None and at + len(parts) < len(body.names) - 1:
        column = at + len(parts)
        if not body.repeats(*columns) or is_a(body.names[column], "other period"):
            break
        choices = _NEXT.get(list(parts)[-1], ())
        fitting = {part: body.whole_numbers(column, *RANGES[part]) for part in choices}
        part = next((part for part, values in fitting.items() if values is not None), None)
        values: Any = fitting.get(part or "")
        if part is None or (part == "day of the year" and np.max(values) <= 53):  # or weeks
            break
        parts[part] = column
        columns.append(values)
    if len(parts) == 1:
        return None
    order: np.ndarray = np.lexsort(columns[::-1])
    steps = np.diff(order)
    return parts if np.mean(np.abs(steps) == 1) > 0.9 else None


def _is_other_time(body: Body, column: int) -> bool:
    name = body.names[column]
    if is_of_time(body.names[0]):
        return column == 0
    is_dated_core = "depth" in plain(body.names[0]) or re.search("(?i)bp|b2k|present", name)
    is_age = is_a(name, "age") and bool(is_dated_core)
    return is_age or is_a(name, "decimal year") or (is_a(name, "year") and len(name) > 1)


def is_clock(body: Body, column: int) -> bool:
    return column < len(body.names) and bool(CLOCK.fullmatch(body.first(column).text))


def _extended(body: Body, parts: Parts, wanted: list[int]) -> Parts:
    """With the further parts that the names show. A name can mislead, so the values must fit."""
    last, at = next(iter(parts.items()))
    text = body.first(at).text
    has_hours = ":" in text or bool(COMPACT.fullmatch(text) and len(text) > 8)
    while not has_hours:
        free = [k for k in range(len(body.names)) if k not in parts.values()]
        found = [(p, k) for p in _NEXT.get(last, ()) for k in free if _holds(body, k, p, parts)]
        found = [(p, k) for p, k in found if _is_needed(body, k, parts, wanted)]
        if not found or len(free) == 1:
            break
        last, parts[found[0][0]] = found[0]
    after = parts.get("clock", len(body.names)) + 1
    is_half_day = after < len(body.names) and body.first(after).text in ("AM", "PM")
    return parts | ({"half": after} if is_half_day else {})


def _is_needed(body: Body, column: int, parts: Parts, wanted: list[int]) -> bool:
    """A name such as "HR", "M" or "Time" may be a measurement's, unless the rows need it."""
    name = plain(body.names[column])
    is_clear = len(parts) > 1 or is_clock(body, column) or name not in _UNCLEAR
    is_clear |= name in ("m", "mm", "mn") and any(is_a(other, "day") for other in body.names)
    if is_clear and (column not in wanted or "time" not in parts):
        return True
    return plain(body.names[next(iter(parts.values()))]) == "yyyy" or body.repeats(
        *map(body.codes, parts.values())
    )


def _holds(body: Body, column: int, part: str, parts: Parts) -> bool:
    name = body.names[column]
    if part == "clock" and is_clock(body, column):
        return column == max(parts.values()) + 1 or plain(name).startswith(("time", "hour"))
    is_named = is_a(name, part) or (part, plain(name)) in (
        ("day of the year", "day"),
        ("clock", "time"),
    )
    if not is_named and part == "clock":
        is_named = is_a(name, "hour") and body.whole_numbers(column, 0, 24) is None
    if not is_named or body.is_text(column):
        return is_named and part == "month" and month_of(body.first(column).text) is not None
    # A full name is trusted, so that a wrong value under it is reported.
    is_sure = plain(name) == part and "time" not in parts and part != "hour"
    if part in SECONDS and body.is_numeric(column) and len(plain(name)) > 2:
        values, (low, high) = body.numbers(column), RANGES[part]
        return is_sure or bool(np.all((values >= low) & (values <= high)))
    return is_sure or body.whole_numbers(column, *RANGES[part]) is not None


def _given(body: Body, columns: list[int]) -> Parts:
    """By their names if all are known, and else in order from the year down."""
    first = body.first(columns[0]).text if columns else ""
    year = next((k for k in columns if is_a(body.names[k], "year")), columns[0] if columns else 0)
    parts = {"time": columns[0]} if is_date(first) or COMPACT.fullmatch(first) else {"year": year}
    while left := [k for k in columns if k not in parts.values()]:
        choices = _NEXT.get(list(parts)[-1], ())
        named = [(p, k) for p in choices for k in left if _holds(body, k, p, parts)]
        fitting = [
            (p, left[0])
            for p in sorted(choices, key=list(PARTS).index)
            if (p == "clock" if is_clock(body, left[0]) else _is_within(body, left[0], p))
        ]
        if not (named or fitting):
            raise body.first(left[0]).error(
                f"starts a column that is no {' or '.join(choices) or 'further part of a time'}. "
                "List `time` from the year down."
            )
        part, column = (named or fitting)[0]
        parts[part] = column
    if not columns:
        raise ArgumentError("`time` must name at least one column.")
    return parts


def _is_within(body: Body, column: int, part: str) -> bool:
    if is_a(body.names[column], "other period"):
        raise ArgumentError(
            f"weeks, quarters and seasons make no date, so `time` cannot take "
            f"{body.names[column]!r}. Give `by` that column, for a series for each."
        )
    if body.is_text(column):
        return part == "month"
    values, (low, high) = body.numbers(column), RANGES[part]
    return not np.any((values < low) | (values > high))
