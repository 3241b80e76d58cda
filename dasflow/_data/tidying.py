"""From a file's rows to a record: codes for no value, stations side by side, one row a time."""

import contextlib
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arguments.values import without_fill
from .._errors import ArgumentError, warn
from .._jax.memory import check_memory, host_memory
from .calendar import as_text
from .text.table import Rows

REPEATED = ("first", "last", "mean")
_SURE_CODES = (-999, -9999, -999.9, -99.99)
_NINES = re.compile(r"-?99+(\.9+)?|-9\.99+")


def blanked(rows: Rows, missing: Callable[[str], list[str]]) -> Rows:
    """With NaN for the codes in `missing`, and a warning of others that look like such codes."""
    suspects = {}
    for name, column in zip(rows.names, rows.values.T, strict=True):
        for spelling in missing(name):
            with contextlib.suppress(ValueError):
                column[_holds(column, float(spelling))] = np.nan
        if codes := _suspects(column[~np.isnan(column)]):
            suspects[name] = codes[0] if len(codes) == 1 else codes
    distinct = list(dict.fromkeys(np.hstack([[], *suspects.values()]).tolist()))
    if distinct:
        shown = ", ".join(f"{code:.10g}" for code in distinct[:6])
        # A small code could be a true value in another column.
        is_everywhere = all(code < -9 for code in distinct) or len(suspects) > 20
        option = (shown if len(distinct) == 1 else f"[{shown}]") if is_everywhere else suspects
        warn(f"The file holds {shown}. If that means no value, set missing={option}.")
    is_huge = np.fmax.reduce(rows.values, axis=None, initial=0) > 1e30
    return rows._replace(values=without_fill(rows.values)) if is_huge else rows


def _holds(values: np.ndarray, code: float) -> np.ndarray:
    return (values == code) | (values == float(np.float32(code)))  # as a float32 file stores it


def _suspects(values: np.ndarray) -> list[float]:
    """The usual codes, and a run of nines or a -1 that lies far from all else."""
    codes: list[float] = []
    if values.size and values.min() < -99:
        codes = [code for code in _SURE_CODES if _holds(values, code).any()]
    for end in {values.min(), values.max()} if values.size else ():
        code = float(f"{end:.7g}")
        if code in codes or not (code == -1 or _NINES.fullmatch(f"{code:.7g}")):
            continue
        rest = values[values != end]
        if code == -1:
            is_apart = rest.min() >= 0 and rest.max() > 10 if rest.size else values.size > 5
        else:
            is_apart = rest.size == 0 or np.abs(rest - end).min() > max(np.ptp(rest), abs(end) / 20)
        codes += [int(code) if code % 1 == 0 else code] * bool(is_apart)
    return codes


def one_row_a_time(
    rows: Rows, repeated: str | None
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """The times in order, their values and the columns' names. Rows fill each other's gaps."""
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
            raise _conflict(rows, np.flatnonzero(slots == differs.index[row]), column)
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


def _conflict(rows: Rows, which: np.ndarray, column: int) -> ArgumentError:
    where = (
        "" if rows.lines is None else f" on lines {rows.lines[which[0]]} and {rows.lines[which[1]]}"
    )
    advice = rows.advice()
    if advice is None and len(which) == 2:
        advice = "If both measure one thing, set `repeated` to 'first', 'last' or 'mean'."
    elif advice is None:
        advice = (
            f"It has {len(which)} rows. List all the columns of the time in `time`, or name those "
            "that tell the series apart in `by`."
        )
    time = as_text(rows.times[which[:1]])[0]
    return ArgumentError(
        f"the time {time} is repeated{where}, with other values of {rows.names[column][:40]!r}. "
        f"{advice}"
    )
