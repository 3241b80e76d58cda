"""From dates to a model's own time."""

import datetime
from typing import Any

import numpy as np

from .._errors import ArgumentError

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_SECONDS |= {"month": 2_629_800, "year": 31_557_600}  # of 365.25 days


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
    if hasattr(value, "to_timestamp") and hasattr(value, "freq"):  # pandas periods
        value = value.to_timestamp()
    first = value[0] if isinstance(value, list | tuple) and value else value
    if isinstance(first, int | float | list | tuple) or hasattr(first, "aval"):
        return None
    array = np.asarray(value)
    if array.dtype.kind == "M":
        return array.astype("datetime64[us]")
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
