"""A record in the form that the driver scans."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._errors import ArgumentError
from ..._jax.trees import built, is_traced, replace
from ..._model.model import Model
from ..._model.schedule import Schedule
from ..._model.timing import timetable
from ..._timeline.interval import Interval
from .record import Record
from .result import RunState, clock_of


class Cycles(eqx.Module):
    """The inputs of a run. Every leaf but those of `table` has a leading time axis.

    No array holds NaN, so `jax_debug_nans` stops only at a fault.

    Attributes:
        values: the observations, with zero in the gaps.
        seen: which entries were observed, or None if all were.
        numbers: counted from the start of the first call, across resumptions.
        table: the pieces that the schedule's spans point into.
        repeats: which cycles follow an analysis at the same time, or None if none does.
    """

    schedule: Schedule
    values: Float[Array, "time obs"]
    seen: Bool[Array, "time obs"] | None
    numbers: Int[Array, " time"]
    truth: Float[Array, "time state"] | None = None
    table: Interval | None = None
    repeats: Bool[Array, " time"] | None = None

    @property
    def ys(self) -> Float[Array, "time obs"]:
        """The observations with NaN in the gaps."""
        return self.values if self.seen is None else jnp.where(self.seen, self.values, jnp.nan)

    def rows(self, positions: Int[Array, " row"]) -> "Cycles":
        """Some of the cycles."""
        rows = jax.tree.map(lambda x: jnp.asarray(x)[positions], replace(self, table=None))
        return replace(rows, table=self.table)


def make_cycles(
    model: Model, record: Record, state: RunState | None = None, lag: int = 0
) -> tuple[Cycles, Float[Array, "time+1 3"]]:
    """The cycles of a run from the model's start or from `state`, and their clocks.

    `lag` is the filter's `looks_back`. So many earlier clocks come first.
    """
    start = None if state is None else clock_of(state)
    if start is not None and start.size != 3 * (lag + 1):
        raise ArgumentError(
            f"`state` does not fit this filter: it is from one with a lag of "
            f"{start.size // 3 - 1}, "
            f"and this one's is {lag}."
        )
    schedule, table, clocks = timetable(model, record.times, start, record.inputs, lag)
    schedule = replace(schedule, sites=record.sites)
    numbers: Any = np.arange(record.times.size, dtype=np.int32)
    if state is not None:
        numbers = numbers + state.cycles
    xp: Any = np if isinstance(record.values, np.ndarray) else jnp
    values, seen = record.values, ~xp.isnan(record.values)
    repeats = _repeats(schedule.intervals.duration, seen.any(axis=1))
    if xp is np and seen.all():
        seen = None
    else:
        values = xp.where(seen, values, 0)
    cycles = built(
        Cycles,
        schedule=schedule,
        values=values,
        seen=seen,
        numbers=numbers,
        truth=record.truth,
        table=table,
        repeats=repeats,
    )
    return cycles, clocks


def _repeats(durations: Any, is_observed: Any) -> Any:
    if not is_traced(durations) and durations[1:].all():
        return None
    rows = jnp.arange(durations.size)
    first_of_time = lax.cummax(jnp.where(durations > 0, rows, 0))
    latest_analysis = lax.cummax(jnp.where(is_observed, rows, -1))
    return jnp.append(-1, latest_analysis[:-1]) >= first_of_time


def in_one_structure(each: list[Cycles]) -> list[Cycles]:
    """Records of one length, with loops and tables that are long enough for any of them."""
    if any(cycles.repeats is not None for cycles in each):
        never = np.zeros(each[0].numbers.size, bool)
        each = [c if c.repeats is not None else replace(c, repeats=never) for c in each]
    places: list[Callable[[Any], Interval]] = [lambda c: c.schedule.intervals]
    looks_back = each[0].schedule.recent is not None
    places += [lambda c: c.schedule.recent[0]] * looks_back
    if each[0].table is not None:
        places += [lambda c: c.schedule.recent[1].loop] * looks_back
        places += [lambda c: c.schedule.span.loop, lambda c: c.table]
        rows = max(c.table.start.size for c in each if c.table is not None)
        each = [replace(c, table=jax.tree.map(lambda x: _padded(x, rows), c.table)) for c in each]
    for place in places:
        if len({(place(c).steps is None, place(c).max_steps) for c in each}) > 1:
            most = max(place(cycles).max_steps for cycles in each)
            each = [eqx.tree_at(place, c, _with_room(place(c), most)) for c in each]
    return each


def _padded(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.minimum(np.arange(count), len(rows) - 1)]


def _with_room(intervals: Interval, most: int) -> Interval:
    steps = np.broadcast_to(intervals.count, intervals.start.shape).astype(np.int32)
    return replace(intervals, steps=steps, max_steps=most)
