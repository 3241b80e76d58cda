"""Line up true states with an estimate, by their own times and names if they have any."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..._arguments.values import to_float, to_numpy
from ..._data.calendar import as_dates, calendar_of, is_dated, to_ticks
from ..._data.names import labels_of
from ..._data.observations import Observations
from ..._data.tables import own_times, unpack
from ..._errors import ArgumentError
from ..._jax.trees import is_traced
from ..._model.observing.entries import Entries
from ..._model.observing.network import Network
from ..._structures.alignment import beside
from ..._structures.fields import is_field
from ..._structures.layout import Layout, names_in
from ..._structures.matching import order_of_names
from .labels import Labels
from .shaped import in_models_order, times_of, with_times_of_series


def matching(
    truth: Any,
    shape: tuple[int, ...],
    times: Any = None,
    labels: Labels | None = None,
    name: str = "truth",
) -> Float[Array, "... state"]:
    """`truth` with the shape of an estimate that has these times and labels."""
    layout = None if labels is None else labels.layout
    if layout is not None and not hasattr(truth, "iloc"):
        truth = with_times_of_series(truth)
        rows = layout.flatten_either(truth, f"`{name}`", None)
        own = times_of(truth) if len(shape) == 2 else None
        truth = rows if own is None else Observations(own, rows, ())
    elif layout is not None and truth.ndim == 2 and labels_of(truth.columns) is not None:
        order = Entries(layout, layout, is_identity=True).order_of_labels(truth.columns)
        truth = truth if order is None else truth.iloc[:, order]
    if labels is not None and len(shape) == 2:
        truth = _aligned(truth, times, labels, name)
    values = to_float(truth, name)
    if shape not in (values.shape, (*values.shape, 1)):
        raise ArgumentError(
            f"`{name}` must have the estimate's shape, {shape}, but has shape {values.shape}."
        )
    return values.reshape(shape)


def matching_data(ys: Any, shape: tuple[int, ...], times: Any, labels: Labels) -> Array:
    """Observations with the shape of the predictions of a run that has these times and labels."""
    ys = ys.padded() if isinstance(ys, Network) else ys
    if hasattr(ys, "coords") and labels.layout is not None:
        ys = _in_states_order(ys, shape, labels.layout, labels.observation_names is not None)
    of_data = Labels(labels.observation_names, dates=labels.dates, calendar=labels.calendar)
    return matching(as_observed(ys, labels), shape, times, of_data, "ys")


def as_observed(ys: Any, labels: Labels) -> Any:
    """A table as `assimilate` would order it, for a run that had no table, such as a forecast."""
    if labels.observation_names is not None or labels.observed is None:
        return ys
    variables = labels.names or names_in(labels.layout)
    given = unpack(ys, known=variables)
    columns = in_models_order(given, variables, labels.observed)
    return (
        ys if columns is given else Observations(given.times, columns.values, columns.names or ())
    )


def _in_states_order(ys: Any, shape: tuple[int, ...], layout: Layout, is_named: bool) -> Any:
    """xarray data as the run took them. A result knows the state's labels, but not the operator."""
    if is_field(ys):
        ys = beside(ys, layout.fields, "`ys`")
        is_whole = layout.is_one_array and ys.ndim - 1 == len(layout.leaves[0].shape)
    else:
        is_whole = set(ys.data_vars) == set(layout.stretches)
        ys = ys.map(lambda array: beside(array, layout.fields, "`ys`"))
    if is_whole and not is_named and shape[-1] == layout.size:
        return Observations(times_of(ys), layout.flatten(ys, "`ys`", 1), ())
    return ys


def _aligned(truth: Any, times: Any, labels: Labels, name: str) -> Any:
    columns = unpack(truth, known=labels.names)
    if columns.values is truth and columns.times is None:
        return truth
    values = to_numpy(columns.values, name)
    given = [each.casefold() for each in columns.names or ()]
    needed = [each.casefold() for each in (labels.variables if given else None) or ()]
    order = order_of_names(labels.variables or (), columns.names or ()) if needed else None
    if order is not None:
        values = values.reshape(len(values), -1)[:, order]
    elif any(a in needed and a != b for a, b in zip(given, needed, strict=False)):
        raise ArgumentError(
            f"`{name}` has the columns {given[:10]}, but the variables are {needed[:10]}."
        )
    theirs, ours = own_times(columns), labels.as_dates()
    if ours is None and not is_traced(times) and as_dates(theirs, name) is None:
        ours = np.asarray(times)
    if theirs is None or ours is None or is_dated(theirs) != is_dated(ours):
        return values
    if calendar_of(theirs) != calendar_of(ours):
        raise ArgumentError(f"`{name}` has its own dates, but in another calendar than the run's.")
    rows = _rows_at(ours, theirs)
    if rows.min() >= 0:
        return values[rows]
    if is_dated(ours) or rows.max() >= 0:
        raise ArgumentError(f"`{name}` has its own times, but no row for {ours[rows.argmin()]}.")
    return values  # numbers on another clock, or labels that are no times


def _rows_at(wanted: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The row of each wanted time, or -1. Numbers may differ by rounding."""
    slack: Any = 0
    if is_dated(wanted):
        wanted, times = to_ticks(wanted), to_ticks(times)
    else:
        slack = 1e-3 * np.diff(np.unique(times)).min(initial=1.0)
    order = np.argsort(times)
    rows = order[np.minimum(np.searchsorted(times[order], wanted - slack), times.size - 1)]
    return np.where(np.abs(times[rows] - wanted) <= slack, rows, -1)
