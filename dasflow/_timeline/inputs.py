"""Measured inputs: rain, a thermostat's setting, a tide."""

import os
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments.values import to_data, to_numpy
from .._data.calendar import as_dates, as_text, calendar_of, from_ticks, is_dated, to_ticks, zone_of
from .._data.names import Names, is_frame, labels_of, names_of
from .._data.read import read_observations
from .._data.tables import unpack
from .._errors import ArgumentError
from .._jax.trees import is_traced, replace
from .._structures.by_name import text_labels
from .._structures.fields import is_field, time_dim
from .._structures.frozen import Frozen
from .._structures.layout import Layout
from .epoch import Epoch
from .input_labels import Block, Header, blocks_of
from .interval import Line


class Inputs(eqx.Module):
    """A known series that drives a model. Functions with a parameter `u` get its present row.

    Solvers stop at each of its times. It must cover the run, and have no gap where it is used.
    A row of xarray fields is flat, with the cells in the order of the state's coordinates.

    Args:
        times: increasing numbers or dates. In place of both `times` and `values`, give a
            DataFrame, a DataArray, the result of `read_observations` or a file's path.
        values: one row for each time. A vector gives rows of one entry, `u[0]`.
        between: "hold" keeps a value from its own time up to the next. "linear" interpolates.
        names: the columns' names, by which a record's inputs are matched to the model's. A table
            brings its own.

    Examples:
        >>> rain = df.Inputs([0, 1, 2], [3.0, 1.0, 0.0])
        >>> dynamics = df.ODE(lambda t, x, u: u, dt=1.0)
        >>> model = df.Model(dynamics, df.Observation(noise=1.0), df.Gaussian(8, 0), inputs=rain)
        >>> print(df.simulate(model, [1, 2], key=jr.key(0))[0].ravel().round(2))
        [11. 12.]
    """

    values: Float[Array, "time ..."]
    between: str = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    _times: Frozen = eqx.field(static=True)
    _calendar: str | None = eqx.field(static=True, repr=False)
    _zone: str | None = eqx.field(static=True, repr=False)
    _blocks: tuple[Block, ...] = eqx.field(static=True, repr=False)
    _numbers: Names = eqx.field(static=True, repr=False)  # a table's labels that are no text

    def __init__(
        self,
        times: Any,
        values: Any = None,
        between: Literal["hold", "linear"] = "hold",
        *,
        names: Any = None,
    ):
        if between not in ("hold", "linear"):
            raise ArgumentError(f"`between` must be 'hold' or 'linear', but got {between!r}.")
        if isinstance(times, str | os.PathLike) and values is None:
            times = read_observations(times)
        table = unpack(times) if values is None else unpack(values, alongside=True)
        if values is None and table.times is None:
            raise ArgumentError("`Inputs` needs `values`, or a table with its own times.")
        when = table.times if values is None else times
        given = _as_increasing(when)
        self._calendar, self._zone = calendar_of(given), zone_of(when)
        self._times = Frozen(given if self._calendar is None else to_ticks(given))
        rows: Any = to_data(table.values, "values")
        if rows.shape[:1] != self.times.shape:
            raise ArgumentError(
                f"`values` must have one row for each of the {self.times.size} times, but has "
                f"shape {rows.shape}."
            )
        rows = rows.copy() if isinstance(rows, np.ndarray) else rows  # its owner may change it
        self.values, self.between = rows[:, None] if rows.ndim == 1 else rows, between
        self.names = table.names if names is None else names_of(np.atleast_1d(names))
        data, self._blocks = times if values is None else values, ()
        is_numbered = self.names is None and is_frame(data)
        self._numbers = names_of(labels_of(data.columns)) if is_numbered else None
        if hasattr(data, "coords"):
            self._blocks = blocks_of(data, time_dim(data), self.values.shape[1])
        if names is not None and not any(map(_is_on_numbers, self._blocks)):
            self._blocks = ()  # `names` take the place of their labels

    @property
    def times(self) -> np.ndarray:
        """The times as they were given: numbers or dates."""
        stored = self._times.values
        return stored if self._calendar is None else from_ticks(stored, self._calendar)

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of `u`."""
        return self.values.shape[1:]


def _is_on_numbers(block: Block) -> bool:
    return any(c.values.values.dtype.kind in "fiu" for c in block.field.coordinates)


def times_in(epoch: Epoch, inputs: Inputs) -> np.ndarray:
    """Their times on a model's clock."""
    epoch.check_zone(inputs._zone, "inputs")
    return epoch.times(inputs.times, "inputs")


def header_of(inputs: Inputs | None) -> Header | None:
    if inputs is None:
        return None
    names = inputs.names or inputs._numbers
    fits = names and len(names) == inputs.row_shape[0]
    return Header(names if fits else None, inputs._blocks, inputs._numbers is not None)


def in_order(inputs: Any, own: Inputs | None, layout: Layout | None) -> Any:
    """`inputs` with their columns ordered as `own`'s are, and any fields as the state's cells."""
    header = header_of(inputs) if isinstance(inputs, Inputs) else None
    if header is None:
        return inputs
    fields = () if layout is None else layout.fields
    order, header = header.matched(None if own is inputs else header_of(own), fields, "`inputs`")
    if order is None:
        return inputs
    labels = {"_numbers" if header.is_numbered else "names": header.names or inputs.names}
    return replace(inputs, values=inputs.values[:, order], _blocks=header.blocks, **labels)


def row_in_order(u: Any, own: Header | None, layout: Layout | None) -> Any:
    """The same for one row, if it has labels."""
    fields = () if layout is None else layout.fields
    if hasattr(u, "iloc") and u.ndim == 1:
        is_numbered = not all(isinstance(name, str) for name in u.index)
        header, values = Header(text_labels(u), (), is_numbered), to_numpy(u, "u")
    elif is_field(u) and u.ndim:
        is_numbered = u[u.dims[0]].dtype.kind not in "OUS"
        blocks = blocks_of(u.drop_vars("time", errors="ignore").expand_dims("time"), "time", u.size)
        header, values = Header(text_labels(u), blocks, is_numbered), u.values
    else:
        return u
    order, header = header.matched(own, fields, "`u`")
    values = values if order is None else values.ravel()[order]
    # The model's own rows are flat. Without them, a field keeps its axes.
    if own is not None and own.blocks:
        return values.ravel()
    return values.reshape(header.blocks[0].shape) if header.blocks else values


def _as_increasing(times: Any) -> np.ndarray:
    if is_traced(times):
        raise ArgumentError(
            "The `times` of inputs must be known before tracing: use a NumPy array."
        )
    array = as_dates(times, "times")
    if array is None:
        is_duration = getattr(getattr(times, "dtype", None), "kind", None) == "m"
        array = np.asarray(times) if is_duration else to_numpy(times, "times")
    if array.ndim != 1 or array.size == 0:
        raise ArgumentError(f"`times` must be a vector, but has shape {array.shape}.")
    for k in np.flatnonzero(~(array[1:] > array[:-1]))[:1]:
        raise ArgumentError(
            f"The `times` of inputs must increase, but {array[k]} is followed by {array[k + 1]}."
        )
    return array


class Series:
    """Inputs on a model's clock.

    Attributes:
        knots: their times. One that differs from a time of the run by rounding is moved onto it.
    """

    def __init__(self, inputs: Inputs, knots: np.ndarray, landmarks: np.ndarray, eps: float):
        self._inputs = inputs
        eps = max(eps, float(np.finfo(knots.dtype).eps))
        knots = knots.astype(float)
        gap = np.diff(knots).min(initial=np.inf if knots.size > 1 else 1.0)
        slack = np.minimum(4 * eps * np.abs(knots) + 1e-9 * gap, gap / 100)
        nearest = landmarks[
            np.minimum(np.searchsorted(landmarks, knots - slack), landmarks.size - 1)
        ]
        self.knots = np.where(np.abs(nearest - knots) <= slack, nearest, knots)

    def at(self, times: np.ndarray) -> Float[Array, "time ..."]:
        """The rows at these times."""
        return self.over(times, times).start

    def over(self, starts: np.ndarray, ends: np.ndarray) -> Line:
        """The inputs over stretches of time that have no knot inside."""
        self._check_cover(starts.min(), ends.max())
        rows = np.searchsorted(self.knots, starts, "right") - 1
        if self._inputs.between == "hold":
            return Line(self._rows(rows), None)
        later = np.where(ends > self.knots[rows], rows + 1, rows)
        span = np.where(later > rows, self.knots[later] - self.knots[rows], 1)
        first, change = self._rows(rows), self._rows(later) - self._rows(rows)

        def times_change(factors: np.ndarray) -> Any:
            return factors.reshape(-1, *(1,) * (change.ndim - 1)).astype(change.dtype) * change

        return Line(
            first + times_change((starts - self.knots[rows]) / span), times_change(1 / span)
        )

    def _rows(self, rows: np.ndarray) -> Any:
        inputs = self._inputs
        if is_traced(inputs.values):
            return jnp.asarray(inputs.values)[rows]
        values = np.asarray(inputs.values)[rows]
        for row, column in np.argwhere(~np.isfinite(values.reshape(len(rows), -1)))[:1]:
            name = repr(inputs.names[column]) if inputs.names else f"u[{column}]"
            raise ArgumentError(
                f"The input {name} has no finite value at {self._shown(rows[row])}, which the run "
                "needs. Fill the gap, or leave that row out to hold or interpolate across it."
            )
        return values

    def _check_cover(self, first: float, last: float) -> None:
        if self.knots[0] <= first and last <= self.knots[-1]:
            return
        names = self._inputs.names
        side = "before" if first < self.knots[0] else "after"
        needed = first if first < self.knots[0] else last
        raise ArgumentError(
            f"The inputs{f' {list(names)[:5]}' if names else ''} cover {self._shown(0)} to "
            f"{self._shown(-1)}, but the run needs them {side} that, at t = {needed:.12g}. Extend "
            "them, or change `ts` or the model's `t0`."
        )

    def _shown(self, row: int) -> str:
        given, time = self._inputs.times, f"t = {self.knots[row]:.12g}"
        return f"{as_text(given[[row]])[0]} ({time})" if is_dated(given) else time
