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

from .._errors import ArgumentError, Status
from .._numerics.arguments import is_traced, to_numpy
from .._numerics.stepping import Interval
from .._numerics.trees import replace
from .dynamics import Dynamics
from .ode import Differential

_ABSURD_STEPS = 10**7


class Schedule(eqx.Module):
    """The cycles of a run. Every leaf has a leading time axis."""

    times: Float[Array, " time"]
    intervals: Interval
    status: Int[Array, " time"] | None  # faults in traced times, which no check could refuse

    def with_room_for(self, steps: int) -> "Schedule":
        """The same, in the structure of any schedule whose intervals take at most these steps."""
        own: Any = self.intervals.steps
        own = np.full(self.times.shape, self.intervals.max_steps, np.int32) if own is None else own
        return replace(self, intervals=replace(self.intervals, steps=own, max_steps=steps))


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


def make_schedule(
    dynamics: Dynamics, start: Float[Array, " 3"], times: Any, dtype: Any, *, resumed: bool = False
) -> tuple[Schedule, Float[Array, "time+1 3"]]:
    """The schedule from the clock `start` through `times`, and the clocks of all of them."""
    traced = is_traced((start, times))
    xp: Any = jnp if traced else np
    if not is_traced(times):
        _check_order(times)
    if not traced:
        _check_start(float(from_clock(start)), times, resumed)
    clocks = xp.concatenate([xp.asarray(start)[None], to_clock(times)])
    edges = from_clock(clocks)
    durations = xp.diff(clocks, axis=0).sum(axis=-1) if traced else np.diff(edges)

    # A first time that equals the start up to its own rounding is the start.
    eps = jnp.finfo(times.dtype).eps if jnp.issubdtype(times.dtype, jnp.floating) else 0.0
    rounding = float(eps) * xp.abs(edges[1:])
    is_first = xp.arange(times.size) == 0
    at_start = is_first & (not resumed) & (xp.abs(durations) <= rounding / 2)
    durations = xp.where(at_start, 0, durations)

    status = xp.where((durations > 0) | at_start, Status.OK.value, Status.BAD_TIMES.value)
    steps, max_steps = None, 1
    if isinstance(dynamics, Differential) and dynamics.stepsize_controller is None:
        # Rounding in the times must not add a step.
        slack = xp.minimum(4 * rounding + 1e-6 * durations, dynamics.dt / 10)
        needed = xp.maximum(xp.ceil((durations - slack) / dynamics.dt), 1)
        if traced:
            steps, max_steps = needed.astype(jnp.int32), dynamics.max_steps
            status = jnp.where(needed > max_steps, Status.TOO_MANY_STEPS.value, status)
        else:
            steps, max_steps = _known_steps(needed, durations, edges, dynamics.dt)
    intervals = Interval(edges[:-1].astype(dtype), durations.astype(dtype), steps, max_steps)
    faults = status.astype(jnp.int32) if traced else None
    return Schedule(edges[1:].astype(dtype), intervals, faults), clocks


def _known_steps(
    needed: np.ndarray, durations: np.ndarray, edges: np.ndarray, dt: float
) -> tuple[Any, int]:
    worst = int(needed.argmax())
    most = int(needed[worst])
    if most > _ABSURD_STEPS:
        raise ArgumentError(
            f"Going from t = {edges[worst]:g} to {edges[worst + 1]:g} takes {most:,} steps of "
            f"`dt` = {dt:g}. Check `dt`, the unit of `ts`, and the model's `t0`."
        )
    if (needed[durations > 0] == most).all():
        return None, most
    return needed.astype(np.int32), 1 << (most - 1).bit_length()  # similar records share code


def _check_order(times: np.ndarray) -> None:
    if not np.isfinite(times).all():
        index = np.flatnonzero(~np.isfinite(times))[0]
        raise ArgumentError(f"`ts` must be finite, but ts[{index}] is {times[index]}.")
    (bad,) = np.nonzero(np.diff(times) <= 0)
    if bad.size:
        k = bad[0]
        rounded = times.dtype == np.float32 and times[k] == times[k + 1]
        hint = " If float32 rounded them, pass a NumPy float64 array." if rounded else ""
        raise ArgumentError(
            f"`ts` must be strictly increasing, but ts[{k}] = {times[k]} is followed by "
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
