"""Read a table's times from their columns."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._errors import ArgumentError
from ..calendar import from_parts, in_calendar, is_dated, to_ticks
from ..layout import PARTS, USE_PANDAS, Layout
from ..tables import pick
from .body import Body
from .cells import Cell, is_date
from .clocks import clock_seconds, is_afternoon, zone_seconds
from .dates import to_dates
from .periods import PERIOD_FORMATS, period_number, week_starts, year_and_period

RANGES = {
    "year": (0, 9999),
    "quarter": (1, 4),
    "season": (1, 12),
    "month": (1, 12),
    "week": (1, 53),
    "epiweek": (1, 53),
    "day": (1, 31),
    "day_of_year": (1, 367),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 61),
}
SECONDS = {"day_of_year": 86_400, "hour": 3600, "minute": 60, "second": 1}
PERIODS = ("month", "quarter", "season", "week", "epiweek")

# The column of each part of the time, from the longest part down.
Parts = dict[str, int]


def parts_of(body: Body, time: Any) -> Parts:
    """From a layout's `time`, which is False, a column or a dict."""
    if time is False:
        return {}
    given = time if isinstance(time, Mapping) else {"date": time}
    parts = {part: pick(body.names, given[part], "time") for part in PARTS if part in given}
    if len(set(parts.values())) < len(parts):
        raise ArgumentError(f"`time` names a column twice: {time}.")
    return parts


def read_times(body: Body, parts: Parts, layout: Layout) -> np.ndarray:
    """Numbers, `datetime64`, or with a calendar cftime's dates. Without parts, the rows' count."""
    key = (*parts.items(), layout.date_format, layout.dayfirst, layout.calendar)
    if key not in body.known_times:
        body.known_times[key] = _times(body, parts, layout) if parts else np.arange(len(body)) + 0.0
    return body.known_times[key]


def part_numbers(body: Body, part: str, column: int) -> np.ndarray:
    """One part of the time in each row. A clock is in seconds."""
    if part == "clock":
        cells, codes = body.cells(column)
        return clock_seconds(cells)[codes]
    if part == "season" or (part in PERIODS and body.is_text(column)):
        values = _each(body, column, lambda cell: _period(cell, part))
    else:
        values = body.numbers(column)
    return _within(body, part, values)


def _times(body: Body, parts: Parts, layout: Layout) -> np.ndarray:
    for column in parts.values():
        for row in np.flatnonzero(body.is_blank(column))[:1]:
            raise ArgumentError(
                f"line {body.lines[row]} has values but no time. Check `time` and `lines`."
            )
    local = {part: column for part, column in parts.items() if part != "zone"}
    times = _local_times(body, local, layout)
    if "zone" not in parts:
        return times
    return _later(body, parts, times, -_each(body, parts["zone"], zone_seconds))


def _local_times(body: Body, parts: Parts, layout: Layout) -> np.ndarray:
    if list(parts) == ["date"]:
        return _of_one_column(body, parts["date"], layout)
    if layout.date_format is not None:
        is_one_text = bool(re.search("%[HI]" if "date" in parts else "%[HIy]", layout.date_format))
    else:
        is_written = "date" in parts and is_date(body.first(parts["date"]).text)
        is_one_text = is_written and "clock" in parts and ":" in body.first(parts["clock"]).text
    if is_one_text:
        first, *others = (body.texts(column) for column in parts.values())
        return _dates(body, sum((" " + texts for texts in others), first), layout)
    numbers = {p: part_numbers(body, p, k) for p, k in parts.items() if p not in ("date", "am_pm")}
    seconds: Any = numbers.get("clock", 0) + sum(
        SECONDS.get(part, 0) * (values - (part == "day_of_year"))
        for part, values in numbers.items()
    )
    if "am_pm" in parts:
        hours = seconds % 86_400 // 3600
        seconds = seconds + 43_200 * (_each(body, parts["am_pm"], is_afternoon) - hours // 12)
    if "date" in parts:
        return _later(body, parts, _of_one_column(body, parts["date"], layout), seconds)
    if layout.calendar is None and numbers["year"].max() < 100:
        raise _no_century(body, parts)
    return _later(body, parts, _days(body, numbers, layout.calendar), seconds)


def _later(body: Body, parts: Parts, days: np.ndarray, seconds: Any) -> np.ndarray:
    if not is_dated(days):
        raise body.first(parts["date"]).error("is not a date. Give its `date_format`.")
    later = np.round(1e6 * np.broadcast_to(seconds, days.shape)).astype("timedelta64[us]")
    return days + (later.astype(object) if days.dtype == object else later)


def _each(body: Body, column: int, read: Callable[[Cell], Any]) -> np.ndarray:
    cells, codes = body.cells(column)
    return np.array([read(cell) for cell in cells], float)[codes]


def _period(cell: Cell, part: str) -> int:
    if (number := period_number(cell.text, part)) is None:
        raise cell.error(f"is no {part}{' like DJF' * (part == 'season')}. Check `time`.")
    return number


def _within(body: Body, part: str, values: np.ndarray) -> np.ndarray:
    low, high = RANGES[part]
    is_wrong = ~((low <= values) & (values <= high))
    is_wrong |= (values % 1 != 0) if part not in SECONDS else False
    for row in np.flatnonzero(is_wrong)[:1]:
        raise Cell(f"{values[row]:g}", body.lines[row]).error(f"is no {part}. Check `time`.")
    return values


def _no_century(body: Body, parts: Parts) -> ArgumentError:
    codes = {"year": "%y", "month": "%m", "day": "%d", "day_of_year": "%j", "hour": "%H"}
    codes |= {"clock": "%H%M", "minute": "%M", "second": "%S"}
    advice = USE_PANDAS
    if set(parts) <= set(codes):
        advice = f"For 1969 to 2068 set date_format='{' '.join(codes[part] for part in parts)}'."
    return body.first(parts["year"]).error(
        f"has no century. {advice} For a model's years, give its `calendar`."
    )


def _days(body: Body, numbers: dict[str, np.ndarray], calendar: str | None) -> np.ndarray:
    years, ones = numbers["year"], np.ones(len(body))
    advice = "For a climate model's, set `calendar`, such as '360_day'."
    if week := next((part for part in ("week", "epiweek") if part in numbers), None):
        if calendar is not None:
            raise ArgumentError("weeks make no dates in a climate model's `calendar`.")
        days, exists = week_starts(years, numbers[week], week)
        other = "week" if week == "epiweek" else "epiweek"
        advice = f"That year has 52 weeks. {USE_PANDAS}"
        if week_starts(years, numbers[week], other)[1].all():
            start = "Monday" if other == "week" else "Sunday"
            advice = (
                f"For weeks from {start}, put {other!r} for {week!r} in `time` or `date_format`."
            )
    else:
        months = numbers.get("month", numbers.get("season", 3 * numbers.get("quarter", ones) - 2))
        days, exists = from_parts(years, months, numbers.get("day", ones), calendar)
    if "day_of_year" in numbers:
        length = to_ticks(from_parts(years + 1, ones, ones, calendar)[0]) - to_ticks(days)
        exists &= numbers["day_of_year"] < 1 + length / 86_400e6
    for row in np.flatnonzero(~exists)[:1]:
        text = " ".join(f"{values[row]:g}" for values in numbers.values())
        raise Cell(text, body.lines[row]).error(f"is not a date. {advice}")
    return days


def _dates(body: Body, texts: np.ndarray, layout: Layout) -> np.ndarray:
    if layout.calendar is not None:
        return in_calendar(texts, layout.calendar, "the time column", layout.date_format)
    return to_dates(texts, body.lines, layout.dayfirst, layout.date_format)


def _periods(body: Body, column: int, part: str, calendar: str | None) -> np.ndarray:
    def read(cell: Cell) -> tuple[int, int]:
        if (found := year_and_period(cell.text, part)) is None:
            raise cell.error(f"is no year and {part}. Check `time` and `date_format`.")
        return found

    years, numbers = _each(body, column, read).T
    return _days(body, {"year": years, part: _within(body, part, numbers)}, calendar)


def _of_one_column(body: Body, column: int, layout: Layout) -> np.ndarray:
    date_format = layout.date_format
    if date_format in PERIOD_FORMATS:
        return _periods(body, column, date_format, layout.calendar)
    if date_format == "duration":
        cells, codes = body.cells(column)
        return np.round(1e6 * clock_seconds(cells, True)[codes]).astype("timedelta64[us]")
    is_counted = date_format in ("excel", "number", "decimal year")
    if not is_counted and (date_format or is_date(body.first(column).text)):
        return _dates(body, body.texts(column), layout)
    try:
        numbers = body.numbers(column)
    except ArgumentError as error:
        where = re.split(" is (?:not|a limit)", str(error))[0]
        advice = "Check `time`, `date_format` and `lines`. Without a time column, set time=False."
        if body.has_clock(column):
            advice = "For hours and minutes without a date, set date_format='duration'."
        raise ArgumentError(f"{where} is not a time. {advice}") from None
    if date_format == "excel":
        seconds = np.round(numbers * 86_400).astype("timedelta64[s]")
        return np.datetime64("1899-12-30", "us") + seconds
    if date_format == "decimal year":
        ones = np.ones(len(body))
        start, end = (from_parts(numbers // 1 + k, ones, ones, None)[0] for k in (0, 1))
        return (start + (end - start) * (numbers % 1)).astype("datetime64[s]").astype(start.dtype)
    return numbers
