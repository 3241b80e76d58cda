"""Read a record of observations from a file."""

import contextlib
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import ArgumentError
from .._numerics.arguments import to_numpy, without_fill
from .cells import Cell, decimal_mark, is_date, is_missing, to_dates, to_number
from .header import Table, find_table, pick
from .netcdf import open_masked
from .rows import decode, sheet_rows, text_rows
from .tables import TIME_NAME, Observations, unpack

_COMPACT = re.compile(
    r"(1[89]|20)\d\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])([0-2]\d([0-5]\d){0,2})?)?"
)
_REPEATED: dict[str, Any] = {"first": lambda x: x[0], "last": lambda x: x[-1], "mean": np.mean}


def read_observations(
    path: str | os.PathLike[str],
    *,
    time: str | int | None = None,
    columns: Sequence[str | int] | str | None = None,
    missing: Sequence[str | float] | str | float = (),
    repeated: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Observations:
    """Read a CSV, TSV or whitespace table, an Excel workbook or a netCDF file.

    The layout is found from the file. Where the file could mean two things, the error names the
    line and the option that settles it. Rows are sorted by time.

    Args:
        path: the file.
        time: the time column (or netCDF variable), by name or position. The default is the first
            named time, t, date, datetime, timestamp or year, or else the first.
        columns: the columns (or netCDF variables) to read, in this order. The default is all
            that hold numbers.
        missing: more spellings of "no value", such as -999. Empty cells, NA, NaN and the like
            always are.
        repeated: which of two different values at one time to keep: "first", "last" or "mean".
        dayfirst: whether 01/02/2024 is in February.
        date_format: the dates' format, as for `strptime`, or "excel" for a spreadsheet's day
            numbers, or "number" for times that only look like dates.
        decimal: "." or ",".
        delimiter: one character. " " stands for any run of spaces and tabs.
        encoding: the text's encoding.
        sheet: the workbook's sheet, by name or position.
    """
    if repeated not in (None, *_REPEATED) or decimal not in (None, ".", ","):
        raise ArgumentError(
            f"`repeated` must be one of {list(_REPEATED)}, and `decimal` '.' or ','."
        )
    if delimiter is not None and len(delimiter) != 1:
        raise ArgumentError(f"`delimiter` must be one character, but got {delimiter!r}.")
    file, wanted = Path(path).expanduser(), [columns] if isinstance(columns, str) else columns
    spellings = [str(x) for x in ([missing] if isinstance(missing, str | int | float) else missing)]
    with file.open("rb") as opened:
        start = opened.read(4)
    try:
        if start in (b"CDF\x01", b"CDF\x02", b"\x89HDF"):
            times, values, names = _from_netcdf(file, time, wanted)
        else:
            if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
                table = find_table(sheet_rows(file.read_bytes(), sheet), [], None, time, wanted)
            else:
                rows, comment, delimiter = text_rows(decode(file.read_bytes(), encoding), delimiter)
                table = find_table(rows, comment, delimiter, time, wanted)
            cells = [
                [Cell("", c.line) if c.text in spellings else c for c in column]
                for column in table.columns
            ]
            numeric = [c for column in (table.times, *cells) for c in column if not is_date(c.text)]
            decimal = decimal or decimal_mark(numeric, delimiter)
            values = np.array([[to_number(cell, decimal) for cell in column] for column in cells]).T
            times, names = _times(table, decimal, dayfirst, date_format), tuple(table.names)
        return Observations(*_in_order(times, _blanked(values, spellings), names, repeated), names)
    except ArgumentError as error:
        raise ArgumentError(f"Cannot read {file}: {error}") from None


def _from_netcdf(file: Path, time: Any, wanted: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    try:
        dataset = open_masked(file)
    except (OSError, ValueError, IndexError, ImportError) as error:
        raise ArgumentError(f"it is damaged, or its times cannot be decoded ({error}).") from None
    vectors = [str(name) for name, array in dataset.variables.items() if array.ndim == 1]
    if time is not None:
        dataset = dataset.rename({vectors[pick(vectors, time, "time")]: "time"})
    dataset = dataset.set_coords([k for k in dataset.data_vars if TIME_NAME.fullmatch(str(k))])
    names = [str(name) for name, array in dataset.data_vars.items() if array.dtype.kind in "fiub"]
    names = names if wanted is None else [names[pick(names, name, "columns")] for name in wanted]
    times, values, labels = unpack(dataset[names])
    if times is None:
        raise ArgumentError("it has no time coordinate. Add one, or set `time`.")
    if times.dtype.kind in "fmM" and np.isnan(times).any():
        has_time = ~np.isnan(times)
        if not np.isnan(values[~has_time]).all():
            raise ArgumentError(f"record {has_time.argmin()} has values but no time.")
        times, values = times[has_time], values[has_time]
    times = times.astype("datetime64[us]") if times.dtype.kind == "M" else times
    return (
        times if times.dtype.kind in "mM" else to_numpy(times, "time"),
        values.astype(float),
        labels,
    )


def _times(
    table: Table, decimal: str, dayfirst: bool | None, date_format: str | None
) -> np.ndarray:
    cells, is_dated = table.times, "date" in table.time_name.lower()
    for cell in cells:
        if is_missing(cell.text):
            raise ArgumentError(f"line {cell.line} has values but no time.")
    digits = {len(cell.text) for cell in cells}
    is_compact = len(digits) == 1 and all(_COMPACT.fullmatch(cell.text) for cell in cells)
    if is_compact and date_format is None and not is_dated:
        raise cells[0].error("could be a date. Give its `date_format`, or date_format='number'.")
    if is_compact and date_format is None:
        date_format = "%Y%m%d%H%M%S"[: min(digits) - 2]
    if date_format not in ("excel", "number") and (date_format or is_date(cells[0].text)):
        return to_dates(cells, dayfirst, date_format)
    try:
        numbers = np.array([to_number(cell, decimal) for cell in cells])
    except ArgumentError as error:
        raise ArgumentError(
            f"{str(error).split(' is not')[0]} is not a time. Check `time` and `date_format`."
        ) from None
    if date_format == "excel":
        return np.datetime64("1899-12-30", "us") + np.round(numbers * 86_400).astype(
            "timedelta64[s]"
        )
    if is_dated and date_format is None and np.all((numbers > 10_000) & (numbers < 80_000)):
        raise cells[0].error(
            "looks like a spreadsheet's day number. If so, set date_format='excel'."
        )
    return numbers


def _holds(values: np.ndarray, code: float) -> np.ndarray:
    return (values == code) | (values == float(np.float32(code)))  # as a float32 file stores it


def _blanked(values: np.ndarray, spellings: list[str]) -> np.ndarray:
    for spelling in spellings:
        with contextlib.suppress(ValueError):
            values[_holds(values, float(spelling))] = np.nan
    for code in (-999, -9999, -999.9, -99.99):
        if _holds(values, code).any():
            warnings.warn(
                f"The file holds {code}. If that means no value, set missing={code}.", stacklevel=3
            )
    return without_fill(values)


def _in_order(
    times: np.ndarray, values: np.ndarray, names: tuple[str, ...], repeated: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """One row for each time. Rows at one time fill each other's gaps."""
    order = np.argsort(times, kind="stable")
    unique, starts, counts = np.unique(times[order], return_index=True, return_counts=True)
    merged = values[order[starts]]
    for k in np.flatnonzero(counts > 1):
        for column, entries in enumerate(values[order[starts[k] : starts[k] + counts[k]]].T):
            seen = entries[~np.isnan(entries)]
            if repeated is None and np.unique(seen).size > 1:
                raise ArgumentError(
                    f"the time {unique[k]} is repeated, with the values {seen.tolist()} for "
                    f"{names[column]!r}. Set `repeated` to 'first', 'last' or 'mean'."
                )
            merged[k, column] = _REPEATED[repeated or "first"](seen) if seen.size else np.nan
    return unique, merged
