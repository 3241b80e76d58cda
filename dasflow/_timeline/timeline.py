"""From observation times to the intervals between them.

Known times are differenced in float64 on the host, and a bad one is refused. Traced ones are
differenced as clocks, and a bad one gives its cycle a status.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._errors import ArgumentError, Status
from .._jax.trees import Plain, built, is_traced, replace
from .clock import elapsed, from_clock, relative_error, to_clock
from .interval import Interval, Moment
from .pieces import Pieces
from .steps import Stepping

# Equal times in float32 are taken as meant if the other gaps span this many representable numbers.
CLEAR_GAP = 64


class Timeline(Plain):
    """When cycles happen. Each leaf but the table's has a leading time axis, or none for one cycle.

    Attributes:
        times: those of the observations.
        intervals: those that lead up to them.
        status: faults in traced times, which no check could refuse.
        pieces: where the dynamics take inputs, how each interval is cut.
        table: what the pieces of all cycles are looked up in.
        inputs: where the observation takes inputs, their row at each time.
        sites: those of a network that moves.
        recent: for a filter that looks back, the intervals and pieces up to each, newest first.
    """

    times: Float[Array, "*time"]
    intervals: Interval
    status: Int[Array, "*time"] | None = None
    pieces: Pieces | None = None
    table: Any = None
    inputs: Float[Array, "..."] | None = None
    sites: Any = None
    recent: tuple[Interval, Pieces | None] | None = None

    @property
    def moment(self) -> Moment:
        """That of one cycle's observation."""
        return Moment(self.times, self.inputs, self.intervals.duration, sites=self.sites)

    def map_rows(self, fn: Callable[[Any], Any]) -> "Timeline":
        """With `fn` applied to each array that has the time axis."""
        return replace(jax.tree.map(fn, replace(self, table=None)), table=self.table)

    def looking_back(self, lag: int) -> "Timeline":
        """Without its first `lag` cycles, which live on in `recent`."""
        if lag == 0:
            return self
        rows = np.arange(lag, self.times.size)[:, None] - np.arange(lag + 1)
        recent = jax.tree.map(lambda x: x[rows], (self.intervals, self.pieces))
        return replace(self.map_rows(lambda x: x[lag:]), recent=recent)


def timeline_through(
    stepping: Stepping, start: Float[Array, "... 3"], times: Any, dtype: Any, *, resumed: bool
) -> tuple[Timeline, Float[Array, "time+1 3"]]:
    """The cycles from the clock `start` through `times`, and the clocks of all of them.

    With several clocks in `start`, it begins with the cycles between those.
    """
    traced = is_traced(start) or is_traced(times)
    xp: Any = jnp if traced else np
    start = start.reshape(-1, 3)
    if not is_traced(times):
        _check_order(times)
    if not traced:
        _check_start(float(from_clock(start[-1])), times, resumed)
    clocks = xp.concatenate([xp.asarray(start), to_clock(times)])
    edges = from_clock(clocks)
    durations = elapsed(clocks[:-1], clocks[1:]) if traced else np.diff(edges)

    # A first time that equals the start up to its own rounding is the start.
    rounding = relative_error(times) * xp.abs(edges[1:])
    is_first = xp.arange(durations.size) == len(start) - 1
    at_start = is_first & (not resumed) & (xp.abs(durations) <= rounding / 2)
    durations = xp.where(at_start, 0, durations)
    if len(start) > 1:  # a run that goes on from these clocks must find no time between them
        is_before = xp.arange(len(clocks))[:, None] < len(start)
        clocks = xp.where(is_before & at_start.any(), clocks[len(start)], clocks)

    intervals, status = stepping.intervals(edges[:-1], durations, rounding, dtype), None
    if traced:
        is_clear = CLEAR_GAP * rounding < jnp.max(durations[1:], initial=0)
        is_repeat = ~is_first & (durations == 0) & is_clear
        is_good = ((durations > 0) | at_start | is_repeat) & stepping.is_whole(durations, rounding)
        status = status_of(intervals, is_good)
    else:
        stepping.check_whole(edges, durations, rounding)
    timeline = built(Timeline, times=edges[1:].astype(dtype), intervals=intervals, status=status)
    return timeline, clocks


def status_of(intervals: Interval, is_good: Bool[Array, " time"]) -> Int[Array, " time"]:
    """That of traced intervals."""
    status = jnp.where(is_good, Status.OK.value, Status.BAD_TIMES.value)
    is_too_long = intervals.count > intervals.max_steps
    return jnp.where(is_too_long, Status.TOO_MANY_STEPS.value, status).astype(jnp.int32)


def _check_order(times: np.ndarray) -> None:
    if not np.isfinite(times).all():
        index = np.flatnonzero(~np.isfinite(times))[0]
        raise ArgumentError(f"`ts` must be finite, but ts[{index}] is {times[index]}.")
    gaps = np.diff(times)
    if (gaps > 0).all():
        return
    usual = np.median(gaps[gaps > 0]) if (gaps > 0).any() else 1.0
    is_rounded = (gaps == 0) & (CLEAR_GAP * np.spacing(np.abs(times[1:])) > usual)
    for k in np.flatnonzero((gaps < 0) | is_rounded)[:1]:
        hint = " If float32 rounded them, pass a NumPy float64 array." if is_rounded[k] else ""
        raise ArgumentError(
            f"`ts` must be increasing, but ts[{k}] = {times[k]} is followed by "
            f"ts[{k + 1}] = {times[k + 1]}.{hint}"
        )


def _check_start(start: float, times: np.ndarray, resumed: bool) -> None:
    if resumed and float(times[0]) <= start:
        raise ArgumentError(
            f"`ts` must begin after the time of `state`, {start}, but ts[0] = {times[0]}."
        )
    if times[0] < times.dtype.type(start):
        raise ArgumentError(
            f"`ts` must not begin before the model's `t0` = {start}, but ts[0] = {times[0]}."
        )
