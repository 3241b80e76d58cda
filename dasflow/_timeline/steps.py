"""How many steps some dynamics take over a stretch of time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._errors import ArgumentError
from .._jax.trees import built, is_traced
from .interval import Interval, loop_of

_ABSURD_STEPS = 10**7
# Calendar months differ from their mean length by less than this part.
UNEVEN = 0.11


class Stepping(NamedTuple):
    """All that the timeline needs to know of the dynamics.

    Attributes:
        dt: the longest step, or None for one step over any interval.
        is_discrete: whether an interval must take a whole number of steps.
        max_steps: the most steps in an interval whose length is traced.
        leeway: the part of a step by which an interval may miss a whole number of them.
    """

    dt: float | None
    is_discrete: bool
    max_steps: int
    leeway: float

    def needed(self, durations: Any, rounding: Any) -> Any:
        """The number of steps for each duration. `rounding` in the times must not add one."""
        dt, xp = self.dt, jnp if is_traced(durations) else np
        if dt is None:
            return xp.ones_like(durations)
        slack = dt / 2 if self.is_discrete else xp.minimum(4 * rounding + 1e-6 * durations, dt / 10)
        return xp.maximum(xp.ceil((durations - slack) / dt), 1)

    def is_whole(self, durations: Any, rounding: Any) -> Any:
        """Whether each duration takes a whole number of steps, where it must."""
        dt, xp = self.dt, jnp if is_traced(durations) else np
        if dt is None or not self.is_discrete:
            return xp.ones(durations.shape, bool)
        steps = xp.where(durations > 0, xp.maximum(xp.round(durations / dt), 1), 0)
        return xp.abs(durations - steps * dt) <= (self.leeway + 1e-3) * dt + 4 * rounding

    def intervals(self, starts: Any, durations: Any, rounding: Any, dtype: Any) -> Interval:
        """These stretches of time, each with its steps."""
        starts, lengths = starts.astype(dtype), durations.astype(dtype)
        if self.dt is None:
            return built(Interval, start=starts, duration=lengths, steps=None, max_steps=1)
        needed = self.needed(durations, rounding)
        if is_traced(durations):
            return Interval(starts, lengths, needed.astype(jnp.int32), self.max_steps)
        worst = int(needed.argmax())
        if needed[worst] > _ABSURD_STEPS:
            raise ArgumentError(
                f"Going from t = {starts[worst]:g} to {starts[worst] + durations[worst]:g} takes "
                f"{int(needed[worst]):,} steps of `dt` = {self.dt:g}. Check `dt`, the unit of "
                "`ts`, and the model's `t0`."
            )
        steps, most = loop_of(needed, matter=durations > 0)
        return built(Interval, start=starts, duration=lengths, steps=steps, max_steps=most)

    def check_whole(self, edges: np.ndarray, durations: np.ndarray, rounding: Any) -> None:
        """Refuse known intervals that take no whole number of steps."""
        for k in np.flatnonzero(~self.is_whole(durations, rounding))[:1]:
            raise ArgumentError(
                f"Going from t = {edges[k]:.12g} to {edges[k + 1]:.12g} takes "
                f"{durations[k] / self.dt:.4g} steps of `dt` = {self.dt:g}, which is no whole "
                "number. Check `dt` and the model's `t0`, or leave out `dt=` and let the functions "
                "take a parameter `dt`."
            )
