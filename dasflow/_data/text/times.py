"""Read a table's times from their columns."""

import re
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ArgumentError, warn
from ..calendar import from_parts, in_calendar, to_ticks
from ..tables import TIME_NAME
from .body import Body
from .cells import Cell, is_date
from .dates import to_dates
from .names import is_a, month_of, plain
from .time_columns import COMPACT, RANGES, SECONDS, Parts, is_clock

# Each part counts one unit within a longer one, and starts from this number.
_COUNTS = {
    "year": ("Y", None, 1970),
    "month": ("M", "Y", 1),
    "day": ("D", "M", 1),
    "day of the year": ("D", "Y", 1),
    "hour": ("h", "D", 0),
}


class Reading(NamedTuple):
    """The options of `read_observations` that bear on times."""

    dayfirst: bool | None
    date_format: str | None
    calendar: str | None


def read_times(body: Body, parts: Parts, reading: Reading) -> np.ndarray:
    """Numbers, `datetime64`, or with a calendar cftime's dates."""
    for column in parts.values():
        for row in np.flatnonzero(body.is_blank(column))[:1]:
            raise ArgumentError(f"line {body.lines[row]} has values but no time.")
    if len(parts) > 1 and reading.date_format and re.search("%[HI]|%y", reading.date_format):
        return _dates(body, _joined(body, list(parts.values())), reading)
    has_clock = "time" in parts and "clock" in parts and is_clock(body, parts["clock"])
    if has_clock and not COMPACT.fullmatch(body.first(parts["time"]).text):
        return _dates(body, _joined(body, list(parts.values())), reading)
    if list(parts) == ["time"]:
        return _of_one_column(body, parts["time"], reading)
    numbers = {part: _part(body, part, k) for part, k in parts.items() if part in RANGES}
    seconds = sum(_in_seconds(part, values) for part, values in numbers.items())
    if "time" in parts:
        days = _of_one_column(body, parts["time"], reading)
        if days.dtype.kind == "f":
            raise body.first(parts["time"]).error("is not a date. Give its `date_format`.")
    else:
        days = _days(body, parts, numbers, reading.calendar)
    later = np.round(1e6 * np.broadcast_to(seconds, days.shape)).astype("timedelta64[us]")
    return days + (later.astype(object) if days.dtype == object else later)


def restates(body: Body, column: int, times: np.ndarray) -> bool:
    """Whether a column only gives the dates again, as their parts or as a decimal year."""
    if times.dtype.kind != "M":
        return False
    name = body.names[column]
    is_number = body.is_numeric(column) and not COMPACT.fullmatch(body.first(column).text)
    is_dated = plain(name) == "date" if is_number else is_a(name, "date")
    if is_dated or is_a(name, "decimal year") or is_clock(body, column):
        return True
    if not body.is_numeric(column):
        return bool(TIME_NAME.fullmatch(name))
    for part, (unit, within, first) in _COUNTS.items():
        if is_a(name, part):
            own = times.astype(f"M8[{unit}]")
            counts = (
                own.astype(int)
                if within is None
                else (own - own.astype(f"M8[{within}]")).astype(int)
            )
            if np.array_equal(body.numbers(column), first + counts):
                return True
    if name and not TIME_NAME.fullmatch(name):
        return False
    decimal = 1970 + times.astype("datetime64[s]").astype(float) / 31_556_952
    return bool(np.all(np.abs(body.numbers(column) - decimal) < 0.1))


def as_ages(times: np.ndarray, name: str, ages: bool | None) -> np.ndarray:
    """Ages count back from the present, so as times they change their sign."""
    if ages and times.dtype.kind != "f":
        raise ArgumentError("`ages` needs times that are numbers, but these are dates.")
    if ages is None and times.dtype.kind == "f" and is_a(name, "age"):
        warn(
            f"The times, {name!r}, look like ages before the present, so time would run backwards. "
            "Set ages=True to put the oldest first, at minus its age, or ages=False to keep them."
        )
    return 0 - times if ages else times


def _joined(body: Body, columns: list[int]) -> np.ndarray:
    texts = body.texts(columns[0])
    for column in columns[1:]:
        texts = texts + " " + body.texts(column)
    return texts


def _part(body: Body, part: str, column: int) -> np.ndarray:
    if part == "clock" and is_clock(body, column):
        cells, codes = body.cells(column)
        return np.array([_as_hhmm(cell) for cell in cells])[codes]
    if part == "month" and body.is_text(column):
        cells, codes = body.cells(column)
        return np.array([_as_month(cell) for cell in cells])[codes]
    values, (low, high) = body.numbers(column), RANGES[part]
    is_wrong = ~((low <= values) & (values <= high))
    is_wrong |= (values % 1 != 0) if part not in SECONDS else False
    is_wrong |= (values % 100 >= 60) if part == "clock" else False
    for row in np.flatnonzero(is_wrong)[:1]:
        raise Cell(f"{values[row]:g}", body.lines[row]).error(f"is no {part}. Check `time`.")
    return values


def _as_hhmm(cell: Cell) -> float:
    if not (found := re.fullmatch(r"(\d+):([0-5]\d)(?::([0-5]\d\.?\d*))?", cell.text)):
        raise cell.error("is no time of day. Give `date_format`, as for strptime.")
    return 100 * int(found[1]) + int(found[2]) + float(found[3] or 0) / 60


def _as_month(cell: Cell) -> float:
    if (month := month_of(cell.text)) is None:
        raise cell.error("is no month. Check `time`.")
    return month + 1


def _in_seconds(part: str, values: np.ndarray) -> Any:
    if part == "clock":
        return 3600 * (values // 100) + 60 * (values % 100)
    return SECONDS.get(part, 0) * (values - (part == "day of the year"))


def _days(
    body: Body, parts: Parts, numbers: dict[str, np.ndarray], calendar: str | None
) -> np.ndarray:
    if calendar is None and numbers["year"].max() < 100:
        codes = {"year": "%y", "month": "%m", "day": "%d", "day of the year": "%j", "hour": "%H"}
        codes |= {"clock": "%H%M", "minute": "%M", "second": "%S"}
        raise body.first(parts["year"]).error(
            f"has no century. For 1969 to 2068 set "
            f"date_format='{' '.join(map(codes.__getitem__, parts))}'. "
            "For a model's years, give its `calendar`."
        )
    ones = np.ones(len(body))
    days, is_date = from_parts(
        numbers["year"], numbers.get("month", ones), numbers.get("day", ones), calendar
    )
    if "day of the year" in numbers:
        length = to_ticks(from_parts(numbers["year"] + 1, ones, ones, calendar)[0]) - to_ticks(days)
        is_date &= numbers["day of the year"] < 1 + length / 86_400e6
    for row in np.flatnonzero(~is_date)[:1]:
        text = " ".join(f"{values[row]:g}" for values in numbers.values())
        raise Cell(text, body.lines[row]).error(
            "is not a date. For a climate model's, set `calendar`, such as '360_day'."
        )
    return days


def _dates(body: Body, texts: np.ndarray, reading: Reading) -> np.ndarray:
    if reading.calendar is not None:
        return in_calendar(texts, reading.calendar, "the time column", reading.date_format)
    return to_dates(texts, body.lines, reading.dayfirst, reading.date_format)


def _of_one_column(body: Body, column: int, reading: Reading) -> np.ndarray:
    name, first, date_format = body.names[column], body.first(column), reading.date_format
    is_dated = "date" in name.lower() or is_a(name, "date")
    if date_format == "duration":
        cells, codes = body.cells(column)
        seconds = _in_seconds("clock", np.array([_as_hhmm(cell) for cell in cells])[codes])
        return np.round(1e6 * seconds).astype("timedelta64[us]")
    if date_format is None and COMPACT.fullmatch(first.text):
        cells = body.cells(column)[0]
        if all(len(c.text) == len(first.text) and COMPACT.fullmatch(c.text) for c in cells):
            date_format = "%Y%m%d%H%M%S"[: len(first.text) - 2]
            if not is_dated and first.text[:2] not in ("16", "17"):
                raise first.error(
                    f"could be a date. Set date_format={date_format!r}, or date_format='number'."
                )
            date_format = date_format if is_dated else None
    if date_format not in ("excel", "number", "decimal year") and (
        date_format or is_date(first.text)
    ):
        return _dates(body, body.texts(column), reading._replace(date_format=date_format))
    try:
        numbers = body.numbers(column)
    except ArgumentError as error:
        where = str(error).split(" is not")[0]
        advice = "Check `time` and `date_format`."
        if is_clock(body, column):
            advice = "For hours and minutes without a date, set date_format='duration'."
        raise ArgumentError(f"{where} is not a time. {advice}") from None
    if date_format == "excel":
        seconds = np.round(numbers * 86_400).astype("timedelta64[s]")
        return np.datetime64("1899-12-30", "us") + seconds
    if date_format == "decimal year":
        ones = np.ones(len(body))
        start, end = (from_parts(numbers // 1 + k, ones, ones, None)[0] for k in (0, 1))
        return (start + (end - start) * (numbers % 1)).astype("datetime64[s]").astype(start.dtype)
    if is_dated and date_format is None and np.all((numbers > 10_000) & (numbers < 80_000)):
        raise first.error("looks like a spreadsheet's day number. If so, set date_format='excel'.")
    return numbers
