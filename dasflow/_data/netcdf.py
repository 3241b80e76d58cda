"""Open netCDF files, with every mark for a missing value that the format has."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arguments.values import NETCDF_FILL
from .tables import TIME_NAME

if TYPE_CHECKING:
    import xarray

# What the netCDF library leaves in an entry that was never written, by type.
_DEFAULT_FILLS = {
    "i1": -127,
    "u1": 255,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": NETCDF_FILL,
    "f8": NETCDF_FILL,
}


def open_netcdf(file: Path) -> "xarray.Dataset":
    """The whole dataset."""
    import xarray

    return _decoded(xarray.load_dataset(file, decode_cf=False)).load()


def open_masked(file: Path) -> "xarray.Dataset":
    """The same, with NaN also for default fill values and outside a variable's valid range.

    xarray knows only `_FillValue` and `missing_value`. The netCDF4 library masks all four.
    """
    import xarray

    raw = xarray.load_dataset(file, decode_cf=False)
    for name, variable in list(raw.variables.items()):
        if variable.dtype.str[1:] not in _DEFAULT_FILLS:
            continue
        is_missing = _is_missing(variable.values, variable.attrs)
        if is_missing.any():
            declared = variable.attrs.get("_FillValue", variable.attrs.get("missing_value"))
            fill = variable.values[is_missing][0] if declared is None else np.ravel(declared)[0]
            filled = variable.copy(data=np.where(is_missing, fill, variable.values))
            if declared is None:
                filled.attrs["_FillValue"] = fill
            raw[name] = filled
    return _decoded(raw)


def _decoded(raw: "xarray.Dataset") -> "xarray.Dataset":
    """Dates are in microseconds, since nanoseconds end at the year 1678.

    A quantity in seconds or days stays a number. Before 2026, xarray makes it a duration.
    """
    import xarray

    as_numbers: dict[Any, Any] = {
        name: False
        for name, variable in raw.data_vars.items()
        if not TIME_NAME.fullmatch(str(name))
        and "timedelta" not in str(variable.attrs.get("dtype"))
    }
    dates = xarray.coders.CFDatetimeCoder(time_unit="us")
    return xarray.decode_cf(raw, decode_times=dates, decode_timedelta=as_numbers)


def _is_missing(stored: np.ndarray, attributes: dict[Any, Any]) -> np.ndarray:
    """The marks apply to the numbers as they are stored, before any scale and offset."""
    is_missing = np.zeros(stored.shape, bool)
    is_unsigned = str(attributes.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i"
    if "_FillValue" not in attributes and not is_unsigned:
        is_missing |= stored == stored.dtype.type(_DEFAULT_FILLS[stored.dtype.str[1:]])
    limits = [attributes.get("valid_min"), attributes.get("valid_max")]
    if np.size(attributes.get("valid_range", ())) == 2:
        limits = list(attributes["valid_range"])
    kind = np.dtype(f"u{stored.itemsize}") if is_unsigned else stored.dtype
    for limit, is_beyond in zip(limits, (np.less, np.greater), strict=True):
        # A real limit on packed integers is in other units than they are.
        if np.asarray(limit).dtype.kind in ("iuf" if kind.kind == "f" else "iu"):
            is_missing |= is_beyond(stored.astype(kind), np.asarray(limit).astype(kind))
    return is_missing
