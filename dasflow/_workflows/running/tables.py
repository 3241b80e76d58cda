"""Names and dates: take them off tables that come in, and put them on results that go out."""

import dataclasses
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import ArgumentError
from ..._model.calendar import as_dates
from ..._model.model import Model
from ..._model.observation import Select
from ..._numerics.arguments import to_numpy

if TYPE_CHECKING:
    import xarray

TIME_NAME = re.compile(
    r"((?-i:t)|time|date|date.?time|time.?stamp|year)(\s*[(\[].*)?", re.IGNORECASE
)


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """A record, as `read_observations` returns it. It can stand for both `ts` and `ys`.

    Attributes:
        times: increasing numbers, or dates as `datetime64` in UTC.
        values: one row for each time, with NaN where an entry is missing.
        names: the columns' names.
    """

    times: np.ndarray
    values: np.ndarray
    names: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Labels:
    """What a result knows beyond its numbers. It can be hashed, so it is static under `jit`."""

    names: tuple[str, ...] | None = None
    observation_names: tuple[str, ...] | None = None
    dates: bytes | None = None


def unpack(ts: Any, ys: Any, model: Model | None = None) -> tuple[Any, Any, tuple[str, ...] | None]:
    """The times, the values and their names, from both arguments or from a table in `ts` alone.

    Columns that bear the names of the model's observed variables are put in the model's order.
    """
    table = ts if ys is None else ys
    times, names = None, None
    if isinstance(table, Observations):
        times, values, names = table.times, table.values, table.names
    elif hasattr(table, "dims") and hasattr(table, "coords"):
        times, values, names = _from_xarray(table)
        if ys is None and times is None:
            raise ArgumentError("The observations have no time coordinate. Add one, or set `time`.")
    elif hasattr(table, "iloc"):
        frame = table if table.ndim == 2 else table.to_frame()
        timed = [name for name in frame.columns if TIME_NAME.fullmatch(str(name))]
        if ys is None and timed and type(frame.index).__name__ == "RangeIndex":
            frame = frame.set_index(timed[0])
        times, values = frame.index, frame
        is_named = any(isinstance(name, str) for name in frame.columns)
        names = tuple(map(str, frame.columns)) if is_named else None
    elif ys is None:
        raise ArgumentError(
            "`ys` is needed, unless `ts` is a table with its own times: a DataFrame, a DataArray "
            "or the result of `read_observations`."
        )
    else:
        values = ys
    if names is not None and model is not None and model.names is not None:
        given = [name.casefold() for name in names]
        needed = [model.names[index].casefold() for index in _observed(model, len(model.names))]
        if given != needed and sorted(given) == sorted(set(needed)):
            order = [given.index(name) for name in needed]
            values, names = to_numpy(values, "ys")[:, order], tuple(names[k] for k in order)
    return times if ys is None else ts, values, names


def is_table(ts: Any) -> bool:
    """Whether `ts` holds observations along times, and not just times."""
    if hasattr(ts, "dims") and not hasattr(ts, "data_vars"):
        return ts.ndim > 1 or (ts.dims[0] in ts.coords and ts.name != ts.dims[0])
    if hasattr(ts, "iloc") and ts.ndim == 1:
        return type(ts.index).__name__ != "RangeIndex" and not TIME_NAME.fullmatch(str(ts.name))
    return isinstance(ts, Observations) or hasattr(ts, "iloc") or hasattr(ts, "data_vars")


def _observed(model: Model, state: int) -> list[int]:
    """The variables that the operator selects, or none if it does anything else."""
    operator = model.observation.operator
    if isinstance(operator, Select):
        return np.mod(operator.indices, state).tolist()
    return list(range(state)) if operator is None else []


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
    is_time = lambda dim: TIME_NAME.fullmatch(str(dim)) or data[dim].dtype.kind == "M"  # noqa: E731
    time, columns, names = next(filter(is_time, dims), dims[0]), [], []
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
            names.append(" ".join(map(str, (*prefix, *places))))
    is_known = time in data.coords and (is_time(time) or len(set(dims)) == 1)
    return data[time].values if is_known else None, np.hstack(columns), tuple(names)


def labels_for(model: Model, ts: Any, observed: tuple[str, ...] | None, state: int) -> Labels:
    """A variable takes the model's name for it, or else that of the column that observes it."""
    names, indices, dates = model.names, _observed(model, state), as_dates(ts, "ts")
    if names is None and observed is not None and indices:
        by_index = dict(zip(indices, observed, strict=True))
        names = tuple(by_index.get(index, f"x[{index}]") for index in range(state))
    return Labels(names, observed, None if dates is None else dates.tobytes())


def result_dataset(result: Any) -> "xarray.Dataset":
    """See `Result.to_xarray`."""
    import xarray

    batch = tuple(f"batch_{axis}" for axis in range(np.ndim(result.status)))
    layout: dict[str, tuple[str, ...]] = dict.fromkeys(
        ("mean", "variance", "forecast_mean", "forecast_variance"), ("time", "variable")
    )
    layout |= {"log_likelihoods": ("time",), "innovations": ("time", "observation")}
    layout |= {"cov": ("saved_time", "variable", "other_variable")}
    layout |= dict.fromkeys(("log_likelihood", "status", "failed_at"), ())
    arrays = {name: (dims, getattr(result, name)) for name, dims in layout.items()}
    for name, values in result.diagnostics.items():
        further = (f"{name}_{axis}" for axis in range(values.ndim - len(batch) - 1))
        arrays.setdefault(name, (("time", *further), values))
    if hasattr(result.states, "particles"):
        arrays["particles"] = ("saved_time", "member", "variable"), result.states.particles
    if hasattr(result.states, "particles") and hasattr(result.states, "weights"):
        arrays["weights"] = ("saved_time", "member"), result.states.weights
    dataset = xarray.Dataset(
        {name: (batch + dims, np.asarray(x)) for name, (dims, x) in arrays.items() if x is not None}
    )
    times: Any = np.asarray(result.times).reshape(-1, dataset.sizes["time"])
    times = (
        result.dates
        if result.dates is not None
        else times[0]
        if (times == times[0]).all()
        else None
    )
    coordinates = {"time": times, "variable": result.names, "other_variable": result.names}
    coordinates |= {"saved_time": None if times is None else times[:: result._every]}
    coordinates |= {"observation": result.observation_names}
    return dataset.assign_coords(
        {k: np.array(v) for k, v in coordinates.items() if v is not None and k in dataset.dims}
    )
