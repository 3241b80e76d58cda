"""A record in the form that the driver scans."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.trees import Plain, built, is_traced, replace
from ..._model.model import Model, epoch_of
from ..._model.timing import timeline_of
from ..._timeline.interval import Interval
from ..._timeline.timeline import Timeline
from ..cycling.cycle import Observed
from ..cycling.state import RunState, clocks_of
from .record import Record


class Cycles(Plain):
    """The inputs of a run. Every leaf but the timeline's table has a leading time axis.

    No array holds NaN, so `jax_debug_nans` stops only at a fault.

    Attributes:
        values: the observations, with zero in the gaps.
        seen: which entries were observed, or None if all were.
        numbers: counted from the start of the first call, across resumptions.
        may_repeat: whether two cycles may share a time.
    """

    timeline: Timeline
    values: Float[Array, "time obs"]
    seen: Bool[Array, "time obs"] | None
    numbers: Int[Array, " time"]
    truth: Float[Array, "time state"] | None
    may_repeat: bool = eqx.field(static=True)

    @property
    def observed(self) -> Observed:
        """The data of one cycle."""
        y = self.values if self.seen is None else jnp.where(self.seen, self.values, jnp.nan)
        return Observed(y, self.seen is not None, self.may_repeat)

    def with_table(self, table: Any) -> "Cycles":
        return replace(self, timeline=replace(self.timeline, table=table))

    def map_rows(self, fn: Callable[[Any], Any]) -> "Cycles":
        """With `fn` applied to each array that has the time axis."""
        return jax.tree.map(fn, self.with_table(None)).with_table(self.timeline.table)


def make_cycles(
    model: Model, record: Record, state: RunState | None = None, lag: int = 0
) -> tuple[Cycles, Float[Array, "time+1 3"]]:
    """The cycles of a run from the model's start or from `state`, and their clocks.

    `lag` is the filter's `looks_back`. So many earlier clocks come first.
    """
    start = None if state is None else clocks_of(state, lag, epoch_of(model).origin)
    timeline, clocks = timeline_of(model, record.times, start, record.inputs, lag)
    numbers: Any = np.arange(record.times.size, dtype=np.int32)
    xp: Any = np if isinstance(record.values, np.ndarray) else jnp
    seen, durations = ~xp.isnan(record.values), timeline.intervals.duration
    is_complete = xp is np and seen.all()
    cycles = built(
        Cycles,
        timeline=replace(timeline, sites=record.sites),
        values=record.values if is_complete else xp.where(seen, record.values, 0),
        seen=None if is_complete else seen,
        numbers=numbers if state is None else numbers + state.cycles,
        truth=record.truth,
        may_repeat=is_traced(durations) or not durations[1:].all(),
    )
    return cycles, clocks


def in_one_structure(each: list[Cycles]) -> list[Cycles]:
    """Records of one length, with loops and tables that are long enough for any of them."""
    may_repeat, first = any(cycles.may_repeat for cycles in each), each[0].timeline
    each = [replace(cycles, may_repeat=may_repeat) for cycles in each]
    places: list[Callable[[Any], Interval]] = [lambda c: c.timeline.intervals]
    looks_back = first.recent is not None
    places += [lambda c: c.timeline.recent[0]] * looks_back
    if first.table is not None:
        places += [lambda c: c.timeline.recent[1].loop] * looks_back
        places += [lambda c: c.timeline.pieces.loop, lambda c: c.timeline.table]
        rows = max(c.timeline.table.start.size for c in each)
        each = [
            c.with_table(jax.tree.map(lambda x: _padded(x, rows), c.timeline.table)) for c in each
        ]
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
