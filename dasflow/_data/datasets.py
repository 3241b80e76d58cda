"""Make rows of times and values from a netCDF file."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arguments.values import to_numpy, to_texts
from .._errors import ArgumentError, warn
from .calendar import as_dates, calendar_of
from .guess.formats import find_ages
from .layout import Layout, as_list
from .netcdf import open_masked
from .tables import TIME_NAME, pick, unpack
from .tidying import Rows

if TYPE_CHECKING:
    import xarray

_USE_XARRAY = "Select a series with xarray: a DataArray can stand for the observations."


def read_netcdf(file: Path, given: Layout) -> tuple[Rows, Layout]:
    _refuse_text_options(given)
    try:
        dataset = open_masked(file)
    except (OSError, ValueError, IndexError, ImportError) as error:
        raise ArgumentError(f"it is damaged, or its times cannot be decoded ({error}).") from None
    dataset, by = _unragged(dataset, given.by)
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
        dataset, stations = dataset.set_coords(by), to_texts(dataset[by].values).astype(object)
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
    if by is None:
        _warn_of_stations(dataset, len(times))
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


def _unragged(dataset: "xarray.Dataset", by: Any) -> tuple["xarray.Dataset", Any]:
    """CF's ragged arrays, with the stations' names along the records. Others stay as they are.

    One variable counts each station's records, or gives the station of each record.
    """
    marks = {"sample_dimension", "instance_dimension"}
    links = [
        array for array in map(dataset.__getitem__, dataset.variables) if marks & set(array.attrs)
    ]
    if not links:
        return dataset, by
    link = links[0]
    if len(links) > 1 or link.ndim != 1:
        raise ArgumentError(f"it holds ragged profiles, which make no single record. {_USE_XARRAY}")
    if "sample_dimension" in link.attrs:
        station, record = link.dims[0], link.attrs["sample_dimension"]
        owners = np.repeat(np.arange(link.size), np.nan_to_num(link.values).clip(0).astype(int))
    else:
        station, record, owners = link.attrs["instance_dimension"], link.dims[0], link.values
    count = dataset.sizes.get(station, len(owners))
    if len(owners) != dataset.sizes.get(record) or not np.all((owners >= 0) & (owners < count)):
        raise ArgumentError(f"{link.name!r} does not give each record a station. {_USE_XARRAY}")
    own = {str(k): x for k, x in dataset.variables.items() if x.dims == (station,)}
    if any(x.dtype.kind == "M" and TIME_NAME.fullmatch(k) for k, x in own.items()):
        raise ArgumentError(f"it holds ragged profiles, which make no single record. {_USE_XARRAY}")
    if by is None:
        by = next((k for k, x in own.items() if "cf_role" in x.attrs), str(station))
    dataset = dataset.drop_vars([link.name, *own], errors="ignore")
    for name in as_list(by)[:1]:
        if name in own or name == station:
            labels = own[name].values if name in own else np.arange(count)
            if len(set(labels)) < len(labels):
                raise ArgumentError(f"{name!r} is the same for two stations. Name another in `by`.")
            dataset = dataset.drop_dims([station], errors="ignore")
            dataset[name] = (record, labels[owners.astype(int)])
    return dataset, by


def _warn_of_stations(dataset: "xarray.Dataset", size: int) -> None:
    """Of labels that go with the records and recur, and that would be left out."""
    for name, variable in dataset.variables.items():
        is_label = variable.dtype.kind in "SU" or "cf_role" in variable.attrs
        is_label |= variable.dtype.kind == "O" and isinstance(
            next(variable.values.flat, 0), str | bytes
        )
        if is_label and variable.shape == (size,) and 1 < len(set(variable.values)) < size:
            warn(
                f"{name!r} may tell several series apart. For a column for each, set by={name!r}. "
                "If not, set by=False."
            )
