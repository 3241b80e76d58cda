"""From dates to a model's own time.

Dates are `datetime64` in microseconds. Those of a climate model's calendar are cftime's objects.
"""

import contextlib
import datetime
import re
from typing import Any

import numpy as np

from .._errors import ArgumentError

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_SECONDS |= {"month": 2_629_800, "year": 31_557_600}  # of 365.25 days
_DAYS_A_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}
_TICKS = "microseconds since 1970-01-01"
_ISO = re.compile(
    r"(\d{4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.0*)?)?)?)?)?)?"
)


def unit_of(time_unit: Any) -> np.timedelta64:
    """A unit's name, or a time difference, in microseconds."""
    if isinstance(time_unit, str) and time_unit.lower().removesuffix("s") in _SECONDS:
        return np.timedelta64(10**6 * _SECONDS[time_unit.lower().removesuffix("s")], "us")
    if isinstance(time_unit, datetime.timedelta | np.timedelta64):
        unit = np.timedelta64(time_unit).astype("timedelta64[us]")
        if unit > np.timedelta64(0, "us"):
            return unit
    raise ArgumentError(
        f"`time_unit` must be one of {list(_SECONDS)} or a timedelta above 0, not {time_unit!r}."
    )


def as_dates(value: Any, name: str) -> np.ndarray | None:
    """`value` as UTC dates if it holds dates or ISO 8601 text, and otherwise None."""
    if getattr(getattr(value, "dtype", None), "kind", None) in ("f", "i", "u") or hasattr(
        value, "aval"
    ):
        return None
    value = with_zone(value)
    if hasattr(value, "to_timestamp") and hasattr(value, "freq"):  # pandas periods
        value = value.to_timestamp()
    first = value[0] if isinstance(value, list | tuple) and value else value
    if isinstance(first, int | float | list | tuple) or hasattr(first, "aval"):
        return None
    array = np.asarray(value)
    if array.dtype.kind == "M":
        return array.astype("datetime64[us]")
    if calendar_of(array) is not None:
        return array
    if array.size == 0 or not isinstance(array.flat[0], str | datetime.date):
        return None
    import pandas

    try:
        dates = pandas.to_datetime(array.ravel(), format="ISO8601", utc=True)
    except pandas.errors.OutOfBoundsDatetime:  # pandas 2 reads many at once only from 1677 to 2262
        each = [pandas.Timestamp(x).to_datetime64() for x in array.ravel().tolist()]
        return np.array(each, "datetime64[us]").reshape(array.shape)
    except (ValueError, TypeError):
        raise ArgumentError(
            f"`{name}` must be numbers, dates or text such as '2024-01-31', but holds "
            f"{str(array.flat[0])!r}."
        ) from None
    return dates.tz_localize(None).to_numpy("datetime64[us]").reshape(array.shape)


def with_zone(value: Any) -> Any:
    """`value`, or its index if it is xarray's coordinate in a time zone, which `.values` drops."""
    is_vector = hasattr(value, "indexes") and getattr(value, "ndim", None) == 1
    index = value.indexes.get(value.name) if is_vector else None
    return value if getattr(index, "tz", None) is None else index


def zone_of(dates: Any) -> str | None:
    """The time zone of the first of some dates, or "" for a time on an unknown clock.

    It is None for UTC, in which NumPy's dates come from files and results, and for what is no date.
    """
    if hasattr(dates, "aval"):
        return None
    dates = with_zone(dates)
    dates = getattr(dates, "array", dates)  # pandas', which would index by label
    while isinstance(dates, list | tuple) or getattr(dates, "ndim", 0) > 0:
        dates = dates[0] if len(dates) else None
    if isinstance(dates, str):
        try:
            dates = datetime.datetime.fromisoformat(dates)
        except ValueError:  # such as a year alone
            return ""
    if not isinstance(dates, datetime.date):
        return None
    if getattr(dates, "tzinfo", None) is None:
        return ""
    return str(dates.tzinfo) if dates.utcoffset() else None  # type: ignore[attr-defined]


def calendar_of(dates: Any) -> str | None:
    """The calendar of cftime's dates, and None for anything else."""
    is_objects = isinstance(dates, np.ndarray) and dates.dtype == object and dates.size > 0
    return getattr(dates.flat[0], "calendar", None) if is_objects else None


def is_dated(times: np.ndarray) -> bool:
    return times.dtype.kind == "M" or calendar_of(times) is not None


def year_ratio(calendar: str | None) -> float:
    """The length of the calendar's year over that of the unit "year"."""
    return _DAYS_A_YEAR.get(calendar or "", 365.25) / 365.25


def to_ticks(dates: np.ndarray) -> np.ndarray:
    """Microseconds since 1970, counted in the dates' own calendar."""
    if calendar_of(dates) is None:
        return dates.astype("datetime64[us]").astype(np.int64)
    import cftime

    return np.asarray(cftime.date2num(dates, _TICKS, calendar_of(dates)), np.int64)


def from_ticks(ticks: np.ndarray, calendar: str | None) -> np.ndarray:
    if calendar is None:
        return ticks.astype("datetime64[us]")
    import cftime

    return np.asarray(cftime.num2date(ticks, _TICKS, calendar))


def from_parts(
    years: np.ndarray, months: np.ndarray, days: np.ndarray, calendar: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The dates, and whether each exists."""
    if calendar is None:
        starts = (12 * (years - 1970) + months - 1).astype(int).astype("datetime64[M]")
        dates = starts + (days - 1).astype(int).astype("timedelta64[D]")
        return dates.astype("datetime64[us]"), dates.astype(starts.dtype) == starts
    rows = np.column_stack([years, months, days]).astype(int).tolist()
    dates = np.array([_date(row, calendar) for row in rows])
    return dates, np.array([date is not None for date in dates])


def in_calendar(value: Any, calendar: str, name: str, pattern: str | None = None) -> np.ndarray:
    """Text, or dates of another calendar, as the dates that are written the same way.

    The text is ISO 8601, unless there is a `pattern` for strptime.
    """
    import cftime

    given = np.asarray(value)
    texts = as_text(given).ravel() if is_dated(given) else given.astype(str).ravel()
    dates = np.empty(len(texts), object)
    for index, text in enumerate(texts):
        found = _ISO.fullmatch(text.strip())
        if pattern is not None:
            with contextlib.suppress(ValueError):
                parts = list(cftime.datetime.strptime(text, pattern, calendar).timetuple()[:6])
                dates[index] = _date(parts, calendar)
        elif found:
            parts = [int(x or k < 3) for k, x in enumerate(found.groups())]
            dates[index] = _date(parts, calendar)
        if dates[index] is None:
            raise ArgumentError(
                f"{name} holds {str(text)!r:.40}, which is no date like "
                f"{pattern or '2024-01-30'!r} in the "
                f"{calendar} calendar."
            )
    return dates.reshape(given.shape)


def as_text(times: np.ndarray) -> np.ndarray:
    """Times of any kind, for people to read."""
    if times.dtype.kind == "M":
        return np.datetime_as_string(times, "auto")
    if times.dtype.kind == "f":
        return np.char.mod("%.12g", times)
    texts = [str(time).replace(" 00:00:00", "") for time in times.ravel()]
    return np.reshape(texts, times.shape)


def _date(parts: list[int], calendar: str) -> Any:
    import cftime

    try:  # xarray knows a calendar by the class of its dates
        kind: Any = type(cftime.num2date(0, _TICKS, calendar))
    except ValueError:
        raise ArgumentError(
            f"`calendar` must be one of CF's, such as '360_day' or 'noleap', but got {calendar!r}."
        ) from None
    try:
        return kind(*parts)
    except ValueError:
        return None
