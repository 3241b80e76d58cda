"""Turn whatever the user gave as times, observations and truth into records."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._arguments.values import instance, to_data
from ..._data.calendar import as_dates, is_dated
from ..._data.tables import Columns, index_times, is_table, own_times, unpack
from ..._errors import ArgumentError
from ..._jax.memory import check_memory, host_memory
from ..._jax.trees import is_traced
from ..._model.flat import flat_model, sites_for
from ..._model.model import Model, dtype_of, epoch_of, layout_of_model, state_shape, state_size
from ..._model.observing.network import Network
from ..._structures.layout import is_tree
from ..._structures.matching import order_of, order_of_names
from ..._timeline.inputs import Inputs, in_order
from .labels import Labels, labels_for, observed_variables
from .shaped import by_entry_labels, in_models_order, is_one_shaped_record, shaped_columns
from .truth import matching


class Record(NamedTuple):
    """One series of observations, checked against a model. Every verb takes this.

    Attributes:
        times: in the model's own time, as NumPy float64 if they are known.
        values: a (time, obs) matrix, with NaN for gaps.
        truth: flat true states.
        inputs: its own, in place of the model's.
        sites: those of a network that moves.
    """

    times: Any
    values: Any
    labels: Labels
    truth: Any = None
    inputs: Inputs | None = None
    sites: Any = None


def as_record(
    model: Model,
    ts: Any,
    ys: Any,
    truth: Any = None,
    inputs: Any = None,
    earlier: Sequence[Record] = (),
) -> Record:
    """The record in `ts` and `ys`, or in a table that stands for both.

    Where the model has no names for its columns, they follow those of the `earlier` records.
    """
    inputs = _in_order_of(model, inputs, earlier)
    given, sites = ts if ys is None else ys, None
    if isinstance(given, Network):
        sites = sites_for(model, given, inputs)
        ts, ys, given = given.times, given.padded(), given.padded()
    elif "sites" in model.observation.needs:
        raise ArgumentError("The operator interpolates to a network's places, so give a `Network`.")
    columns = shaped_columns(given, model, inputs)
    if columns is None:
        columns = unpack(given, alongside=ys is not None, known=model.names)
        columns = by_entry_labels(columns, given, model, inputs) or _by_names(
            columns, model, earlier
        )
    if ys is None and columns.times is None:
        raise ArgumentError(
            "`ys` is needed, unless `ts` is a table with its own times: a DataFrame, a DataArray "
            "with a time coordinate or the result of `read_observations`."
        )
    ts = columns.times if ys is None else ts
    times, dates = epoch_of(model).times(ts), epoch_of(model).dates(ts)
    epoch_of(model).check_decoded(given if ys is None else ts)
    values = _as_matrix(columns.values, times.size)
    if ys is not None:
        values = _in_step_with(times, dates, columns, values, ys)
    model.observation.check_values(values, dtype_of(model), "ys")
    labels = labels_for(model, dates, columns.names)
    if truth is not None:
        truth = matching(truth, (times.size, state_size(model)), times, labels)
    return Record(times, values, labels, truth, inputs, sites)


def as_records(model: Model, ts: Any, ys: Any, truth: Any, inputs: Any) -> list[Record]:
    """The same for one record or several."""
    if ys is None and _is_list_of(ts, _has_own_times):
        ys = [None] * len(ts)
    elif _is_list_of(ts, lambda times: _axes(times) == 1):
        if ys is None:
            raise ArgumentError(
                "`ts` holds several records' times, so `ys` must hold their values."
            )
    elif _is_stack(ys) and not is_one_shaped_record(ts, ys, model, inputs):
        ts = [ts] * len(ys)
    else:
        return [as_record(model, ts, ys, truth, inputs)]
    count = len(ys)
    inputs = inputs if isinstance(inputs, list | tuple) else [inputs] * count
    if truth is None:
        truth = [None] * count
    elif is_tree(truth) and type(truth) is not list:  # the records lie along each leaf
        truth = [jax.tree.map(lambda leaf, k=k: leaf[k], truth) for k in range(count)]
    if not len(ts) == len(truth) == len(inputs) == count:
        raise ArgumentError(
            f"`ts`, `truth` and `inputs` must have one entry for each of the {count} records."
        )
    records: list[Record] = []
    for each in zip(ts, ys, truth, inputs, strict=True):
        records.append(as_record(model, *each, records))
    return records


def holds_data(ts: Any) -> bool:
    """Whether `ts` is one table of observations or several, and not just times."""
    return _has_own_times(ts) or _is_list_of(ts, _has_own_times)


def unobserved_record(model: Model, ts: Any, inputs: Any = None) -> Record:
    """A record of these times in which every entry is missing."""
    if isinstance(ts, Network):
        return as_record(
            model, ts.with_values(np.full(ts.row_times.size, np.nan)), None, None, inputs
        )
    times = epoch_of(model).times(ts)
    inputs = _in_order_of(model, inputs)
    shape = times.size, flat_model(model, inputs).observation.size(state_shape(model))
    check_memory(4 * math.prod(shape), "This forecast", "Use fewer times.", host_memory())
    values = np.broadcast_to(np.array(np.nan, dtype_of(model)), shape)
    return Record(times, values, labels_for(model, epoch_of(model).dates(ts), None), None, inputs)


def _in_order_of(model: Model, given: Any, earlier: Sequence[Record] = ()) -> Inputs | None:
    """A record's inputs, ordered as the model's are, or else as the first record's."""
    instance(given, "inputs", Inputs | None, "Inputs(times, values)")
    others = (model.inputs, *(record.inputs for record in earlier))
    own = next((x for x in others if x is not None and (x.names or x._numbers)), None)
    return in_order(given, own, layout_of_model(model))


def _by_names(columns: Columns, model: Model, earlier: Sequence[Record]) -> Columns:
    if columns.names is None:
        return columns
    first = next(filter(None, (record.labels.observation_names for record in earlier)), ())
    if len(first) == len(columns.names) and order_of_names(first, columns.names) is not None:
        return in_models_order(columns, first, range(len(first)))
    variables = Labels(model.names, layout=layout_of_model(model)).variables
    columns = in_models_order(columns, variables, observed_variables(model))
    return columns if variables else in_models_order(columns, first, range(len(first)))


def _has_own_times(value: Any) -> bool:
    return is_table(value) or isinstance(value, Network)


def _is_list_of(value: Any, test: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and test(value[0])


def _is_stack(ys: Any) -> bool:
    if eqx.is_array(ys):
        return ys.ndim >= 3
    return _is_list_of(
        ys, lambda first: _axes(first) >= 2 or is_table(first) or isinstance(first, Mapping)
    )


def _axes(value: Any) -> int:
    """Like `np.ndim`, but by the first entries alone, so that ragged lists are reported later."""
    if isinstance(value, list | tuple | range):
        return 1 + (_axes(value[0]) if len(value) else 0)
    return np.ndim(value)


def _as_matrix(ys: Any, count: int) -> Float[Array, "time obs"]:
    values = to_data(ys, "ys")
    if values.ndim < 2 and (count == 1 or values.size == count):
        values = values.reshape(count, -1)
    if values.ndim != 2 or values.shape[0] != count:
        transposed = " It looks transposed." if values.shape[1:] == (count,) else ""
        raise ArgumentError(
            f"`ys` must have shape (time, obs), with one row for each of the {count} times in "
            f"`ts`, but has shape {values.shape}.{transposed}"
        )
    if isinstance(values, np.ndarray) and np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise ArgumentError(f"`ys[{row}, {column}]` is infinite. Mark a missing entry with NaN.")
    return values


def _in_step_with(ts: Any, dates: np.ndarray | None, columns: Columns, values: Any, ys: Any) -> Any:
    """The rows in the order of `ts`, if they have the same times in another."""
    own = index_times(ys) if hasattr(ys, "iloc") else own_times(columns)
    if own is not None and not is_traced(ts):
        ours = dates if is_dated(own) else ts
        order = None if ours is None else order_of(ours, own)
        if order is not None:
            return values if np.all(np.diff(order) > 0) else values[order]
    _check_same_dates(dates, columns.times)
    return values


def _check_same_dates(dates: np.ndarray | None, own_times: Any) -> None:
    has_dates = getattr(getattr(own_times, "dtype", None), "kind", None) == "M"
    own = (
        as_dates(own_times, "ys")
        if has_dates and dates is not None and dates.dtype.kind == "M"
        else None
    )
    if own is not None and dates is not None and np.any(own != dates):
        k = np.argmax(own != dates)
        warnings.warn(
            f"Row {k} of `ys` is dated {own[k]}, but is used at ts[{k}] = {dates.flat[k]}. To use "
            "its own dates, pass the table in place of both.",
            stacklevel=5,
        )
