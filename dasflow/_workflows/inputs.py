"""Check a user's arguments and turn them into the driver's inputs."""

from typing import Any

import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import ArgumentError
from .._filters.base import Filter
from .._model.model import Model, dtype_of
from .._model.schedule import as_times, make_schedule, to_clock
from .._numerics.arguments import instance, is_traced, random_key, to_float
from .driver import Cycles
from .result import RunState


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
    values = to_float(ys, "ys")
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
    model: Model, ts: Any, ys: Any, state: RunState | None = None
) -> tuple[Cycles, Float[Array, "time+1 3"]]:
    """The cycles of a run from the model's start or from `state`, and their clocks."""
    times = as_times(ts)
    values = as_observations(ys, times.size)
    start = to_clock(model.t0) if state is None else state._clock
    schedule, clocks = make_schedule(
        model.dynamics, start, times, dtype_of(model), resumed=state is not None
    )
    numbers: Any = np.arange(times.size, dtype=np.int32) + (0 if state is None else state.cycles)
    has_gaps = is_traced(values) or bool(np.isnan(values).any())
    return Cycles(schedule, values, numbers, has_gaps), clocks
