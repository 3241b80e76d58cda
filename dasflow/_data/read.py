"""Read a record of observations from a file."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._arguments.values import to_numpy
from .._errors import ArgumentError
from .calendar import as_dates, calendar_of
from .netcdf import open_masked
from .observations import Observations
from .tables import TIME_NAME, pick, unpack
from .text.body import Body
from .text.header import find_header
from .text.lines import decode, sheet_lines, text_lines
from .text.table import Choices, Rows, read_rows
from .text.times import Reading, as_ages
from .tidying import REPEATED, blanked, one_row_a_time

Column = str | int
Spellings = Sequence[str | float] | str | float


def read_observations(
    path: str | os.PathLike[str],
    *,
    time: Column | Sequence[Column] | None = None,
    columns: Column | Sequence[Column] | None = None,
    missing: Spellings | Mapping[str, Spellings] = (),
    repeated: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    by: Column | Sequence[Column] | None = None,
    months: bool | None = None,
    ages: bool | None = None,
    flags: str = "",
    calendar: str | None = None,
) -> Observations:
    """Read a CSV, TSV or whitespace table, an Excel workbook or a netCDF file.

    The layout is found from the file. Where the file could mean two things, the error names the
    line and the option that settles it. Rows are sorted by time. Print the result to see what was
    understood.

    Args:
        path: the file.
        time: the time column (or netCDF variable), by name or position. Or a list of columns: the
            year, the month and the day (or the day of the year), the hour, the minute and the
            second, as far as they go. A date may stand for the first three. By default names such
            as date, time, year or yyyy show them, and else it is the first column.
        columns: the columns (or netCDF variables) to read, in this order. The default is all
            that hold numbers, less identifiers, flags and the parts of the date.
        missing: more spellings of "no value", such as -999, or a dict of them by column. Empty
            cells, NA, NaN and the like always are.
        repeated: which of two different values at one time to keep: "first", "last" or "mean".
        dayfirst: whether 01/02/2024 is in February.
        date_format: the dates' format, as for `strptime`, or "excel" for a spreadsheet's day
            numbers, or "decimal year", or "duration" for hours:minutes, or "number" for times that
            only look like dates.
        decimal: "." or ",".
        delimiter: one character. " " stands for any run of spaces and tabs.
        encoding: the text's encoding.
        sheet: the workbook's sheet, by name or position.
        by: in a long table, the column that names each row's station, or a list of columns. Each
            station gets a column of its own. False takes the table for one series.
        months: whether each row is a year with a column for each month, to be read as one series.
        ages: whether the times are ages before the present. Each then becomes minus the age.
        flags: characters to take off the ends of numbers, beside *, #, E and a few others.
        calendar: a climate model's calendar, such as "360_day", for the dates in a table.
    """
    if repeated not in (None, *REPEATED) or decimal not in (None, ".", ","):
        raise ArgumentError(
            f"`repeated` must be one of {list(REPEATED)}, and `decimal` '.' or ','."
        )
    if delimiter is not None and len(delimiter) != 1:
        raise ArgumentError(f"`delimiter` must be one character, but got {delimiter!r}.")
    file, wanted = Path(path).expanduser(), [columns] if isinstance(columns, str | int) else columns
    choices = Choices(time, wanted, by, months, ages, _spellings_by_name(missing))
    with file.open("rb") as opened:
        start = opened.read(4)
    try:
        if start in (b"CDF\x01", b"CDF\x02", b"\x89HDF"):
            rows = _from_netcdf(file, choices)
        else:
            if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
                lines, decimal = sheet_lines(file.read_bytes(), sheet, decimal)
            else:
                lines = text_lines(decode(file.read_bytes(), encoding), delimiter)
            header = find_header(lines)
            body = Body(lines, header, decimal, flags)
            rows = read_rows(body, choices, Reading(dayfirst, date_format, calendar))
            where = "no header" if header.line is None else f"header on line {header.line}"
            rows.notes.insert(0, f"{where}, data on lines {body.lines[0]} to {body.lines[-1]}")
        for name in missing if isinstance(missing, Mapping) else ():
            pick(rows.names, str(name), "missing")
        record = one_row_a_time(blanked(rows, choices.missing), repeated)
        return Observations(*record, tuple(rows.notes))
    except ArgumentError as error:
        raise ArgumentError(f"Cannot read {file}: {error}") from None


def _spellings_by_name(missing: Any) -> Callable[[str], list[str]]:
    def spellings(name: str) -> list[str]:
        given = missing.get(name, ()) if isinstance(missing, Mapping) else missing
        return [str(x) for x in ([given] if np.isscalar(given) else given)]

    return spellings


def _from_netcdf(file: Path, choices: Choices) -> Rows:
    time, by = (
        x[0] if isinstance(x, list) and len(x) == 1 else x for x in (choices.time, choices.by)
    )
    wanted = choices.columns
    try:
        dataset = open_masked(file)
    except (OSError, ValueError, IndexError, ImportError) as error:
        raise ArgumentError(f"it is damaged, or its times cannot be decoded ({error}).") from None
    vectors = [str(name) for name, array in dataset.variables.items() if array.ndim == 1]
    if time is not None:
        chosen = vectors[pick(vectors, time, "time")]
        if chosen != "time" and "time" in (*dataset.variables, *dataset.dims):
            dataset = dataset.rename(time="unused")
        dataset = dataset.rename({chosen: "time"})
    dataset = dataset.set_coords([k for k in dataset.data_vars if TIME_NAME.fullmatch(str(k))])
    stations = None
    if by is not None and by is not False:
        by = vectors[pick(vectors, by, "by")]
        dataset, stations = dataset.set_coords(by), dataset[by].values.astype(str).astype(object)
    names = [str(name) for name, array in dataset.data_vars.items() if array.dtype.kind in "fiub"]
    names = names if wanted is None else [names[pick(names, name, "columns")] for name in wanted]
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
    times = as_ages(times, str(time or next(iter(dataset[names].dims))), choices.ages)
    notes = [f"dates in the {name} calendar" for name in [calendar_of(times)] if name]
    return Rows(times, values.astype(float), labels or (), notes, stations=stations)
