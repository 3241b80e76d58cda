"""Make rows of times and values from a netCDF file."""

from pathlib import Path

import numpy as np

from .._arguments.values import to_numpy
from .._errors import ArgumentError
from .calendar import as_dates, calendar_of
from .guess.formats import find_ages
from .layout import Layout, as_list
from .netcdf import open_masked
from .tables import TIME_NAME, pick, unpack
from .tidying import Rows

_USE_XARRAY = "Select a series with xarray: a DataArray can stand for the observations."


def read_netcdf(file: Path, given: Layout) -> tuple[Rows, Layout]:
    _refuse_text_options(given)
    try:
        dataset = open_masked(file)
    except (OSError, ValueError, IndexError, ImportError) as error:
        raise ArgumentError(f"it is damaged, or its times cannot be decoded ({error}).") from None
    by = given.by
    vectors = [str(name) for name, array in dataset.variables.items() if array.ndim == 1]
    time = next((vectors[pick(vectors, x, "time")] for x in as_list(given.time)), None)
    if time is not None:
        if time != "time" and "time" in (*dataset.variables, *dataset.dims):
            dataset = dataset.rename(time="unused")
        dataset = dataset.rename({time: "time"})
    dataset = dataset.set_coords([k for k in dataset.data_vars if TIME_NAME.fullmatch(str(k))])
    stations = None
    if as_list(by):
        by = vectors[pick(vectors, as_list(by)[0], "by")]
        dataset, stations = dataset.set_coords(by), dataset[by].values.astype(str).astype(object)
    names = [str(name) for name, array in dataset.data_vars.items() if array.dtype.kind in "fiub"]
    if given.columns is not None:
        names = [names[pick(names, name, "columns")] for name in given.columns]
    times, values, labels = unpack(dataset[names])
    if times is None:
        raise ArgumentError("it has no time coordinate. Add one, or set `time`.")
    if stations is not None and len(stations) != len(times):
        raise ArgumentError(
            f"`by` needs a station for each record, but {by!r} lies along another axis."
        )
    if times.dtype.kind in "fmM" and np.isnan(times).any():
        has_time = ~np.isnan(times)
        if not np.isnan(values[~has_time]).all():
            raise ArgumentError(f"record {has_time.argmin()} has values but no time.")
        times, values = times[has_time], values[has_time]
        stations = None if stations is None else stations[has_time]
    dates = as_dates(times, "time")
    if dates is not None:
        times = dates
    elif times.dtype.kind != "m":
        times = to_numpy(times, "time")
    ages = find_ages(times, str(time or next(iter(dataset[names].dims))), given.ages)
    notes = [f"dates in the {name} calendar" for name in [calendar_of(times)] if name]
    notes += [f"a column for each {by}"] if by else []
    rows = Rows(times, values.astype(float), labels or (), notes, stations=stations)
    return rows, given.but(time=time, by=by or False, columns=names, ages=ages)


def _refuse_text_options(given: Layout) -> None:
    for name in ("header", "names", "lines"):
        if getattr(given, name) is not None:
            raise ArgumentError(f"`{name}` is for tables, but this is a netCDF file.")
    is_several = isinstance(given.time, dict) or as_list(given.time)[1:] or as_list(given.by)[1:]
    if given.time is False or is_several:
        raise ArgumentError(f"in netCDF, `time` and `by` each name one variable. {_USE_XARRAY}")
