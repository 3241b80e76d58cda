"""Check a user's arguments and turn them into the driver's inputs."""

from typing import Any

import equinox as eqx
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._errors import ArgumentError
from ..._filters.base import Filter
from ..._model.model import Model, blank_state, dtype_of, model_times, schedule_for
from ..._numerics.arguments import instance, is_traced, random_key, size, to_data, to_float
from .driver import Cycles
from .result import RunState
from .tables import unpack


def check_pair(filter: Filter, model: Model) -> None:
    instance(filter, "filter", Filter, "EnKF(members=40)")
    instance(model, "model", Model, "Model(dynamics, observation, prior)")


def key_for(filter: Filter, key: Any) -> PRNGKeyArray:
    """The user's key. A filter that draws nothing may go without."""
    if key is None and not filter.is_random:
        return jr.key(0)
    return random_key(key, f"`{type(filter).__name__}`")


def as_observations(ys: Any, count: int) -> Float[Array, "time obs"]:
    """`ys` as a float matrix with `count` rows."""
    values = to_data(ys, "ys")
    if values.ndim < 2 and (count == 1 or values.size == count):
        values = values.reshape(count, -1)
    if values.ndim != 2 or values.shape[0] != count:
        transposed = " It looks transposed." if values.shape[1:] == (count,) else ""
        raise ArgumentError(
            f"`ys` must have shape (time, obs), with one row for each of the {count} times in "
            f"`ts`, but has shape {values.shape}.{transposed}"
        )
    if not is_traced(values) and np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise ArgumentError(f"`ys[{row}, {column}]` is infinite. Mark a missing entry with NaN.")
    return values


def make_cycles(
    model: Model, ts: Any, ys: Any, state: RunState | None = None, *, truth: Any = None
) -> tuple[Cycles, Float[Array, "time+1 3"]]:
    """The cycles of a run from the model's start or from `state`, and their clocks."""
    ts, ys, _ = unpack(ts, ys, model)
    times = model_times(model, ts)
    values = as_observations(ys, times.size)
    model.observation.check_values(values, dtype_of(model), "ys")
    schedule, clocks = schedule_for(model, times, None if state is None else state._clock)
    numbers: Any = np.arange(times.size, dtype=np.int32) + (0 if state is None else state.cycles)
    has_gaps = is_traced(values) or bool(np.isnan(values).any())
    if truth is not None:
        truth = matching(truth, (times.size, blank_state(model).size))
    return Cycles(schedule, values, numbers, has_gaps, truth), clocks


def matching(truth: Any, shape: tuple[int, ...]) -> Float[Array, "... state"]:
    """`truth` with the estimate's shape."""
    values = to_float(truth, "truth")
    if shape not in (values.shape, (*values.shape, 1)):
        raise ArgumentError(
            f"`truth` must have the estimate's shape, {shape}, but has shape {values.shape}."
        )
    return values.reshape(shape)


def records_of(ts: Any, ys: Any, truth: Any) -> list[tuple[Any, Any, Any]]:
    """The times, observations and truth of each record, for one record or several."""
    is_list = isinstance(ys, list | tuple) and len(ys) > 0
    has_own_times = isinstance(ts, list | tuple) and len(ts) > 0 and np.ndim(ts[0]) == 1
    is_stack = np.ndim(ys[0]) == 2 if is_list else eqx.is_array(ys) and ys.ndim == 3
    if not (has_own_times or is_stack):
        return [(ts, ys, truth)]
    if ys is None:
        raise ArgumentError("`ts` holds several records' times, so `ys` must hold their values.")
    columns = (
        ts if has_own_times else [ts] * len(ys),
        ys,
        [None] * len(ys) if truth is None else truth,
    )
    if len({len(column) for column in columns}) > 1:
        raise ArgumentError(
            f"`ts` and `truth` must have one entry for each of the {len(ys)} records."
        )
    return list(zip(*columns, strict=True))


def check_burn_in(burn_in: int, cycles: int) -> int:
    """The number of cycles that count."""
    if size(burn_in, "burn_in", minimum=0) >= cycles:
        raise ArgumentError(
            f"`burn_in` must be below the {cycles} cycles of `ts`, but got {burn_in}."
        )
    return cycles - int(burn_in)
