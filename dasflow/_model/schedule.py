"""From observation times to intervals and step counts.

Known times are differenced in float64 on the host, so Unix seconds work in float32 runs. A *clock*
keeps a time exactly in any precision, as three floats that sum to it.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arguments.values import to_numpy
from .._errors import ArgumentError, Status
from .._jax.trees import built, is_traced, replace
from .._timeline.interval import Interval, Moment, loop_of
from .._timeline.pieces import Span
from .dynamics.base import Dynamics
from .dynamics.transition import Transition

_ABSURD_STEPS = 10**7
# Equal times in float32 are taken as meant if the other gaps span this many representable numbers.
_CLEAR_GAP = 64


class Schedule(eqx.Module):
    """The cycles of a run. Every leaf has a leading time axis.

    Attributes:
        status: faults in traced times, which no check could refuse.
        span: where the dynamics take inputs, each interval's pieces.
        inputs: where the observation takes inputs, their row at each time.
        sites: those of a network that moves.
        recent: for a filter that looks back, the intervals and spans up to each, newest first.
    """

    times: Float[Array, " time"]
    intervals: Interval
    status: Int[Array, " time"] | None
    span: Span | None = None
    inputs: Float[Array, "time ..."] | None = None
    sites: Any = None
    recent: tuple[Interval, Span | None] | None = None

    @property
    def moment(self) -> Moment:
        """That of one cycle's observation."""
        return Moment(self.times, self.inputs, self.intervals.duration, sites=self.sites)

    def transition(self, dynamics: Dynamics, table: Interval | None) -> Transition:
        """That of one cycle."""
        return Transition(dynamics, self.intervals, self.span, table, _recent=self.recent)

    def looking_back(self, lag: int) -> "Schedule":
        """Without its first `lag` cycles, which live on in `recent`."""
        rows = np.arange(lag, self.times.size)[:, None] - np.arange(lag + 1)
        recent = jax.tree.map(lambda x: x[rows], (self.intervals, self.span))
        return replace(jax.tree.map(lambda x: x[lag:], self), recent=recent)


def as_times(ts: Any) -> Any:
    """`ts` as a vector: a NumPy array if its values are known."""
    times = jnp.atleast_1d(jnp.asarray(ts)) if is_traced(ts) else np.atleast_1d(to_numpy(ts, "ts"))
    if times.ndim != 1 or times.size == 0:
        raise ArgumentError(
            f"`ts` must be a vector of one or more times, but has shape {times.shape}."
        )
    return times


def to_clock(t: Any) -> Float[Array, "... 3"]:
    """Times as clocks."""
    xp: Any = jnp if is_traced(t) else np
    rest = jnp.asarray(t) if is_traced(t) else np.asarray(t, float)
    parts = []
    for _ in range(3):
        parts.append(rest.astype(jax.dtypes.canonicalize_dtype(float)))
        rest = rest - parts[-1].astype(rest.dtype)
    return xp.stack(parts, axis=-1)


def from_clock(clock: Float[Array, "... 3"]) -> Any:
    """The time on a clock, in float64 if it is known."""
    return clock.sum(axis=-1) if is_traced(clock) else np.asarray(clock, float).sum(axis=-1)


def relative_error(times: Any) -> float:
    """That of rounding to the type of these times."""
    return float(jnp.finfo(times.dtype).eps) if jnp.issubdtype(times.dtype, jnp.floating) else 0.0


def make_schedule(
    dynamics: Dynamics,
    start: Float[Array, "... 3"],
    times: Any,
    dtype: Any,
    *,
    resumed: bool = False,
    leeway: float = 0.0,
) -> tuple[Schedule, Float[Array, "time+1 3"]]:
    """The schedule from the clock `start` through `times`, and the clocks of all of them.

    With several clocks in `start`, it begins with the cycles between those.
    `leeway` is the part of a step by which an interval may miss a whole number of them.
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
    durations = xp.diff(clocks, axis=0).sum(axis=-1) if traced else np.diff(edges)

    # A first time that equals the start up to its own rounding is the start.
    rounding = relative_error(times) * xp.abs(edges[1:])
    is_first = xp.arange(durations.size) == len(start) - 1
    at_start = is_first & (not resumed) & (xp.abs(durations) <= rounding / 2)
    durations = xp.where(at_start, 0, durations)
    if len(start) > 1:  # a run that goes on from these clocks must find no time between them
        is_before = xp.arange(len(clocks))[:, None] < len(start)
        clocks = xp.where(is_before & at_start.any(), clocks[len(start)], clocks)

    intervals = intervals_of(dynamics, edges[:-1], durations, rounding, dtype)
    is_whole = _is_whole(dynamics, durations, rounding, leeway)
    if not traced:
        for k in np.flatnonzero(~is_whole)[:1]:
            raise ArgumentError(
                f"Going from t = {edges[k]:.12g} to {edges[k + 1]:.12g} takes "
                f"{durations[k] / dynamics.longest_step:.4g} steps of `dt` = "
                f"{dynamics.longest_step:g}, which is no whole number. Check `dt` and the model's "
                "`t0`, or leave out `dt=` and let the functions take a parameter `dt`."
            )
        return built(
            Schedule, times=edges[1:].astype(dtype), intervals=intervals, status=None
        ), clocks

    is_repeat = (
        ~is_first & (durations == 0) & (_CLEAR_GAP * rounding < jnp.max(durations[1:], initial=0))
    )
    is_good = ((durations > 0) | at_start | is_repeat) & is_whole
    status = jnp.where(is_good, Status.OK.value, Status.BAD_TIMES.value)
    status = jnp.where(intervals.count > intervals.max_steps, Status.TOO_MANY_STEPS.value, status)
    return Schedule(edges[1:].astype(dtype), intervals, status.astype(jnp.int32)), clocks


def intervals_of(
    dynamics: Dynamics, starts: Any, durations: Any, rounding: Any, dtype: Any
) -> Interval:
    """These stretches of time, each with the steps that the dynamics take in it."""
    dt, xp = dynamics.longest_step, jnp if is_traced(durations) else np
    starts, lengths = starts.astype(dtype), durations.astype(dtype)
    if dt is None:
        return built(Interval, start=starts, duration=lengths, steps=None, max_steps=1)
    # Rounding in the times must not add a step.
    slack = dt / 2 if dynamics.is_discrete else xp.minimum(4 * rounding + 1e-6 * durations, dt / 10)
    needed = xp.maximum(xp.ceil((durations - slack) / dt), 1)
    if xp is jnp:
        return Interval(
            starts, lengths, needed.astype(jnp.int32), getattr(dynamics, "max_steps", 4096)
        )
    worst = int(needed.argmax())
    if needed[worst] > _ABSURD_STEPS:
        raise ArgumentError(
            f"Going from t = {starts[worst]:g} to {starts[worst] + durations[worst]:g} takes "
            f"{int(needed[worst]):,} steps of `dt` = {dt:g}. Check `dt`, the unit of `ts`, and the "
            "model's `t0`."
        )
    steps, most = loop_of(needed, matter=durations > 0)
    return built(Interval, start=starts, duration=lengths, steps=steps, max_steps=most)


def _is_whole(dynamics: Dynamics, durations: Any, rounding: Any, leeway: float) -> Any:
    """Whether each interval takes a whole number of steps, where it must."""
    dt, xp = dynamics.longest_step, jnp if is_traced(durations) else np
    if dt is None or not dynamics.is_discrete:
        return xp.ones(durations.shape, bool)
    steps = xp.where(durations > 0, xp.maximum(xp.round(durations / dt), 1), 0)
    return xp.abs(durations - steps * dt) <= (leeway + 1e-3) * dt + 4 * rounding


def _check_order(times: np.ndarray) -> None:
    if not np.isfinite(times).all():
        index = np.flatnonzero(~np.isfinite(times))[0]
        raise ArgumentError(f"`ts` must be finite, but ts[{index}] is {times[index]}.")
    gaps = np.diff(times)
    if (gaps > 0).all():
        return
    usual = np.median(gaps[gaps > 0]) if (gaps > 0).any() else 1.0
    is_rounded = (gaps == 0) & (_CLEAR_GAP * np.spacing(np.abs(times[1:])) > usual)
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
