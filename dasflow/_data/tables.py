"""Take the times, the values and the names out of a table of any kind."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import ArgumentError
from .calendar import as_dates, is_dated, with_zone
from .names import are_among, as_name, is_from_zero, labels_of, names_of
from .observations import Observations

TIME_NAME = re.compile(
    r"((?-i:t)|time|date|date.?time|time.?stamp|year)(\s*[(\[].*)?", re.IGNORECASE
)


class Columns(NamedTuple):
    """Values, with their own times and names if they came with any."""

    times: Any
    values: Any
    names: tuple[str, ...] | None


def unpack(table: Any, *, alongside: bool = False, known: Sequence[str] | None = None) -> Columns:
    """The parts of a table. Anything else is values alone.

    A column named like a time gives the times, unless the table comes `alongside` others.
    Columns with numbers for labels have names only if those are among the `known` ones.
    """
    if isinstance(table, Observations):
        return Columns(table.times, table.values, table.names)
    if hasattr(table, "dims") and hasattr(table, "coords"):
        return Columns(*_from_xarray(table))
    if not hasattr(table, "iloc"):
        return Columns(None, table, None)
    frame = table if table.ndim == 2 else table.to_frame()
    timed = [name for name in frame.columns if TIME_NAME.fullmatch(str(name))]
    if timed and _counts_rows(frame.index) and not alongside:
        frame = frame.set_index(timed[0])
    names = names_of(labels_of(frame.columns))
    is_named = any(isinstance(name, str) for name in frame.columns) or are_among(names, known)
    return Columns(frame.index, frame, names if is_named else None)


def is_time_dim(data: Any, dim: Any) -> bool:
    """Whether a dimension of xarray data is named like a time or holds dates."""
    is_named = bool(TIME_NAME.fullmatch(str(dim)))
    return is_named or (dim in data.coords and is_dated(_along(data, dim)))


def field_times(data: Any) -> Any:
    """The coordinate of xarray data along its time, if it has one."""
    dims = (dim for dim in data.dims if dim in data.coords and is_time_dim(data, dim))
    return next((_along(data, dim) for dim in dims), None)


def _along(data: Any, dim: Any) -> Any:
    times = with_zone(data[dim])
    return times.values if hasattr(times, "coords") else times


def own_times(columns: Columns) -> np.ndarray | None:
    """The table's dates or numbers, unless its index only counts or labels the rows."""
    if columns.times is None or _counts_rows(columns.times):
        return None
    try:
        dates = as_dates(columns.times, "the index")
    except ArgumentError:
        return None
    if dates is not None:
        return dates
    times = np.asarray(columns.times)
    return times.astype(float) if times.dtype.kind in "fiu" else None


def index_times(table: Any) -> np.ndarray | None:
    """Those of a pandas index that surely holds times. Numbers may be left from sorting rows."""
    times = own_times(Columns(table.index, None, None))
    is_named = TIME_NAME.fullmatch(str(table.index.name))
    return times if times is not None and (is_named or is_dated(times)) else None


def pick(names: Sequence[str], which: Any, option: str) -> int:
    """The position of a column that is given by name or by position."""
    which = str(which) if str(which) in names else which
    if isinstance(which, int | np.integer) and -len(names) <= which < len(names):
        return int(which) % len(names)
    if list(names).count(which) != 1:
        known = str([name[:30] for name in names[:12]]).replace(
            "]", ", ...]" if names[12:] else "]"
        )
        if not any(names):
            known = f"the positions 0 to {len(names) - 1}, as there is no header"
        raise ArgumentError(f"`{option}` must name exactly one of {known}, but got {which!r:.60}.")
    return list(names).index(which)


def _counts_rows(index: Any) -> bool:
    """pandas 3 makes a RangeIndex of any evenly spaced whole numbers, such as a column of years.

    One without a name may also be a slice of the numbering.
    """
    if is_from_zero(index):
        return not TIME_NAME.fullmatch(str(index.name))
    return type(index).__name__ == "RangeIndex" and index.name is None


def is_table(ts: Any) -> bool:
    """Whether `ts` holds observations along times, and not just times."""
    if hasattr(ts, "dims") and not hasattr(ts, "data_vars"):
        return ts.ndim > 1 or (ts.dims[0] in ts.coords and ts.name != ts.dims[0])
    if hasattr(ts, "iloc") and ts.ndim == 1:
        return not _counts_rows(ts.index) and not TIME_NAME.fullmatch(str(ts.name))
    return isinstance(ts, Observations) or hasattr(ts, "iloc") or hasattr(ts, "data_vars")


def _from_xarray(data: Any) -> tuple[Any, np.ndarray, tuple[str, ...] | None]:
    """Each variable's values along time, with its other dimensions laid out as columns."""
    for name in [*data.coords, *getattr(data, "data_vars", ())]:  # as in the CF layout time(obs)
        is_named = TIME_NAME.fullmatch(str(name)) and not any(
            TIME_NAME.fullmatch(str(d)) for d in data.dims
        )
        if is_named and data[name].ndim == 1:
            data = data.swap_dims({data[name].dims[0]: name})
    arrays = list(data.data_vars.values()) if hasattr(data, "data_vars") else [data]
    dims = [dim for array in arrays for dim in array.dims]
    if not dims:
        raise ArgumentError("The observations must have a time dimension, but have none.")
    time, columns, names = next((d for d in dims if is_time_dim(data, d)), dims[0]), [], []
    bounds = data[time].attrs.get("bounds", data[time].encoding.get("bounds"))
    arrays = [
        a.transpose(time, ...)
        for a in arrays
        if time in a.dims and (bounds is None or a.name != bounds)
    ]
    for array in arrays:
        columns.append(array.values.reshape(array.shape[0], -1))
        prefix = [array.name or "y"] if len(arrays) > 1 or array.ndim == 1 else []
        for index in np.ndindex(array.shape[1:]):
            places = (array[dim].values[k] for dim, k in zip(array.dims[1:], index, strict=True))
            names.append(" ".join(map(as_name, (*prefix, *places))))
    is_known = time in data.coords and (is_time_dim(data, time) or len(set(dims)) == 1)
    return _along(data, time) if is_known else None, np.hstack(columns), tuple(names)
