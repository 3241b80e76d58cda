"""Observations that come in the structure of the operator's result, or with labels."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._arguments.values import to_numpy
from ..._data.names import are_among, is_frame, labels_of, names_of
from ..._data.observations import Observations
from ..._data.tables import Columns, field_times, index_times, unpack
from ..._jax.trees import cast
from ..._model.calls import Adapter, Frame, evaluate
from ..._model.model import Model, frame_of, located_observation, state_shape
from ..._model.observing.entries import Entries, entries_for
from ..._model.observing.interpolate import Interpolate
from ..._model.observing.observation import Observation
from ..._model.observing.probing import response_of
from ..._model.observing.select import Select
from ..._structures.fields import is_field, time_dim
from ..._structures.layout import Layout, has_structure, layout_of
from ..._structures.matching import order_of_names
from .labels import Labels


def entries_of(observation: Observation, frame: Frame, x: jax.ShapeDtypeStruct) -> Entries:
    """Those of an observation whose names are located, for flat states like `x`."""
    entries, operator = entries_for(observation.operator, frame), observation.operator
    if not callable(operator) or isinstance(operator, Select | Interpolate):
        return entries
    return dataclasses.replace(entries, layout=_layout_of_result(observation, frame, x))


def shaped_columns(ys: Any, model: Model, inputs: Any) -> Columns | None:
    """Observations as a matrix in the entries' order, or None if nothing but names can tell it."""
    if isinstance(ys, np.ndarray) and ys.ndim < 3 and ys.dtype.kind == "f":
        return None
    if hasattr(ys, "coords"):
        return _from_xarray(ys, _entries(model, inputs))
    if type(ys) in (list, tuple) and ys and all(is_field(y) and y.ndim for y in ys):
        entries = _entries(model, inputs)
        rows = [flat_row(y, entries, model.names, state_shape(model).size) for y in ys]
        return Columns(None, rows, None)
    if hasattr(ys, "iloc") or not has_structure(ys, 1):
        return None
    ys, entries = with_times_of_series(ys), _keyed(_entries(model, inputs), model.names)
    return Columns(times_of(ys), entries.flatten(ys, 1), None)


def with_times_of_series(tree: Any) -> Any:
    """A dict in which each Series with times is a DataArray, whose rows are matched by those."""

    def timed(value: Any) -> Any:
        times = index_times(value) if hasattr(value, "iloc") and value.ndim == 1 else None
        if times is None:
            return value
        import xarray

        return xarray.DataArray(to_numpy(value, "ys"), {"time": times})

    return jax.tree.map(timed, tree) if isinstance(tree, Mapping) else tree


def by_entry_labels(columns: Columns, table: Any, model: Model, inputs: Any) -> Columns | None:
    """A table whose columns have the entries' own labels, in the entries' order."""
    labels = _column_labels(table)
    order = None if labels is None else _entries(model, inputs).order_of_labels(labels)
    return None if order is None else _reordered(columns, order)


def flat_row(y: Any, entries: Entries, names: tuple[str, ...] | None, size: int) -> Any:
    """One observation in the entries' order, of a state with these names and this size."""
    if hasattr(y, "iloc") and y.ndim == 1:
        labels, values = labels_of(y.index), to_numpy(y, "y")
        order = None if labels is None else entries.order_of_labels(labels)
        if order is not None:
            return values[order]
    elif is_field(y) and y.ndim == 1 and not entries.shares_dims(y):
        y = entries.arranged(y, 0)
        labels, values = y[y.dims[0]].values if y.dims[0] in y.coords else None, y.values
    else:
        return _keyed(entries, names).flatten(y, 0)
    is_text = labels is not None and labels.dtype.kind in "OUS"
    given = names_of(labels) if is_text or names else None
    if not (is_text or are_among(given, names)):
        return values
    columns = Columns(None, values[None], given)
    observed: Any = range(size * entries.is_identity)
    if entries.chosen is not None:
        observed = entries.chosen.values % size
    return in_models_order(columns, Labels(names, layout=entries.state).variables, observed).values[
        0
    ]


def times_of(ys: Any) -> Any:
    """Those of xarray data, or of the first field in a tree."""
    fields = (
        x for x in jax.tree.leaves(ys, lambda x: hasattr(x, "coords")) if hasattr(x, "coords")
    )
    return next((times for times in map(field_times, fields) if times is not None), None)


def is_one_shaped_record(ts: Any, ys: Any, model: Model, inputs: Any) -> bool:
    """Whether an array of over two axes holds fields through time, and not several records."""
    if not hasattr(ys, "shape") or ys.shape[0] != np.size(ts):
        return False
    layout = _entries(model, inputs[0] if isinstance(inputs, list) else inputs).layout
    return layout is not None and layout.is_one_array and layout.leaves[0].shape == ys.shape[1:]


def in_models_order(
    columns: Columns, names: Sequence[str] | None, observed: Sequence[int]
) -> Columns:
    """Put columns that bear the names of the observed variables in the observation's order."""
    if columns.names is None or names is None or len(columns.names) != len(observed):
        return columns
    order = order_of_names([names[index] for index in observed], columns.names)
    if order is not None:
        return _reordered(columns, order)
    given = [name.casefold() for name in columns.names]
    needed = [names[index].casefold() for index in observed]
    variables = {name.casefold() for name in names}
    for name, wanted in zip(given, needed, strict=True):
        if name != wanted and name in variables:
            warnings.warn(
                f"The column {name!r} of `ys` is taken by its position as an observation of "
                f"{wanted!r}. Name the columns {needed[:10]} to match them by name.",
                stacklevel=4,
            )
            break
    return columns


def _entries(model: Model, inputs: Any) -> Entries:
    observation, frame, x = located_observation(model), frame_of(model, inputs), state_shape(model)

    def response(is_moved: np.ndarray) -> np.ndarray | None:
        return response_of(observation.flattened(frame), frame.inputs, x.dtype)(is_moved)

    return entries_of(observation, frame, x).answering(response)


def _keyed(entries: Entries, names: tuple[str, ...] | None) -> Entries:
    """Those of a plain vector with names, so that they take a dict."""
    if names is None or entries.state is not None or not entries.is_identity:
        return entries
    return dataclasses.replace(entries, sizes=tuple((name, 1) for name in names))


def _from_xarray(ys: Any, entries: Entries) -> Columns | None:
    if entries.is_identity and entries.fits(ys, 1):
        return Columns(times_of(ys), entries.flatten(ys, 1), None)
    if is_field(ys):
        arranged = entries.arranged(ys, 1)
        is_settled = arranged is not ys or entries.shares_dims(ys)
        return unpack(arranged) if is_settled else None
    time = time_dim(ys)
    named = {str(k): x for k, x in ys.data_vars.items() if time is None or time in x.dims}
    is_keyed = bool(entries.keys) and set(entries.keys) == set(named)
    if is_keyed:
        named = {name: named[name] for name in entries.keys}
    elif entries.places or any(map(entries.shares_dims, named.values())):
        bounds = None if time is None else (ys[time].encoding | ys[time].attrs).get("bounds")
        named.pop(str(bounds), None)
    else:
        return None
    parts = {name: unpack(x) for name, x in entries.each_arranged(named, 1).items()}
    names = tuple(
        column if len(parts) == 1 or named[name].ndim == 1 else f"{name} {column}"
        for name, part in parts.items()
        for column in part.names or ()
    )
    values = np.hstack([part.values for part in parts.values()])
    return Columns(next(iter(parts.values())).times, values, names)


def _column_labels(table: Any) -> np.ndarray | None:
    if is_frame(table):
        return labels_of(table.columns)
    return np.array(table.names) if isinstance(table, Observations) else None


def _reordered(columns: Columns, order: np.ndarray) -> Columns:
    if np.array_equal(order, np.arange(order.size)):
        return columns
    names = columns.names and tuple(columns.names[k] for k in order)
    return Columns(columns.times, to_numpy(columns.values, "ys")[:, order], names)


def _layout_of_result(observation: Observation, frame: Frame, x: jax.ShapeDtypeStruct) -> Layout:
    operator = cast(observation.flattened(frame), x.dtype).operator

    def result(x: Array) -> Any:
        return (
            operator.as_written(x[0], x)
            if isinstance(operator, Adapter)
            else evaluate(operator, "operator", x[0], x)
        )

    shapes = jax.eval_shape(result, x)
    example = jax.tree.map(
        lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape), shapes
    )
    return layout_of(example, "The operator's result")
