"""From a file's rows to a record: stations side by side, and one row a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._errors import ArgumentError
from .._jax.memory import check_memory, host_memory
from .calendar import as_text
from .layout import USE_PANDAS


class Rows(NamedTuple):
    """A file's rows in their own order, with the station of each in a long table."""

    times: np.ndarray
    values: np.ndarray
    names: tuple[str, ...]
    notes: list[str]
    lines: np.ndarray | None = None
    stations: np.ndarray | None = None


def counted(size: int, stations: np.ndarray | None) -> np.ndarray:
    """Times for rows that have none: 0, 1, 2 and so on, at each station."""
    import pandas

    if stations is None:
        return np.arange(size, dtype=float)
    return pandas.Series(stations).groupby(stations).cumcount().to_numpy(float)


def as_ages(times: np.ndarray) -> np.ndarray:
    """Ages count back from the present, so as times they change their sign."""
    if times.dtype.kind != "f":
        raise ArgumentError("`ages` needs times that are numbers, but these are dates.")
    return 0 - times


def one_row_a_time(
    rows: Rows, repeated: str | None, advise: Callable[[], str | None]
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """The times in order, their values and the columns' names. Rows fill each other's gaps.

    Where they disagree, `advise` is asked for an option that tells them apart.
    """
    import pandas

    if rows.stations is None and np.all(rows.times[1:] > rows.times[:-1]):
        return rows.times, np.ascontiguousarray(rows.values), rows.names
    times, which = np.unique(rows.times, return_inverse=True)
    place, stations = pandas.factorize(
        np.zeros(len(which)) if rows.stations is None else rows.stations
    )
    slots = which * len(stations) + place
    groups = pandas.DataFrame(rows.values).groupby(slots)
    if repeated is None and groups.ngroups < len(slots):
        differs = groups.max() > groups.min()
        for row, column in np.argwhere(differs.to_numpy())[:1]:
            raise _conflict(rows, np.flatnonzero(slots == differs.index[row]), column, advise())
    merged: Any = getattr(groups, repeated or "first")()
    size = len(times) * len(stations) * len(rows.names)
    check_memory(8 * size, "A column for each station", "Check `by`.", host_memory())
    values = np.full((len(times) * len(stations), len(rows.names)), np.nan)
    values[merged.index] = merged
    values = (
        values.reshape(len(times), len(stations), -1).transpose(0, 2, 1).reshape(len(times), -1)
    )
    if rows.stations is None:
        return times, values, rows.names
    prefixes = [f"{name} " for name in rows.names] if len(rows.names) > 1 else [""]
    return times, values, tuple(prefix + station for prefix in prefixes for station in stations)


def _conflict(rows: Rows, which: np.ndarray, column: int, advice: str | None) -> ArgumentError:
    where = (
        "" if rows.lines is None else f" on lines {rows.lines[which[0]]} and {rows.lines[which[1]]}"
    )
    if advice is None and len(which) == 2:
        advice = "If both measure one thing, set `repeated` to 'first', 'last' or 'mean'."
    elif advice is None:
        advice = (
            f"It has {len(which)} rows. List all the columns of the time in `time`, or name those "
            f"that tell the series apart in `by`. {USE_PANDAS}"
        )
    time = as_text(rows.times[which[:1]])[0]
    return ArgumentError(
        f"the time {time} is repeated{where}, with other values of {rows.names[column][:40]!r}. "
        f"{advice}"
    )
