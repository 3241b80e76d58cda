"""The timeline of a single step, from times and inputs that may all be traced."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.trees import Plain
from .clock import advanced, elapsed, from_clock
from .epoch import Epoch
from .inputs import Inputs, times_in
from .interval import Interval
from .knots import Knots, cut_at, knots_of
from .pieces import Pieces, held
from .steps import Stepping
from .timeline import CLEAR_GAP, Timeline, status_of

# Durations are rounded too. A knot within this part of one from its ends is on them.
_SLIVER = 1e-6


class Pace(Plain):
    """How a kernel moves through time.

    Attributes:
        every: the interval that was declared, or None. It fixes the number of steps.
        knots: the model's own inputs.
        most_pieces: the most into which those cut an interval.
        dynamics_take_inputs, observation_takes_inputs: whether they may.
    """

    stepping: Stepping = eqx.field(static=True)
    every: float | None = eqx.field(static=True)
    knots: Knots | None
    most_pieces: int = eqx.field(static=True)
    dynamics_take_inputs: bool = eqx.field(static=True)
    observation_takes_inputs: bool = eqx.field(static=True)

    def arrival(
        self, now: Float[Array, " 3"], given: Float[Array, " 3"] | None, precision: Float[Array, ""]
    ) -> Float[Array, " 3"]:
        """The clock after a step to the time `given`, which may be an exact one rounded."""
        if given is None:
            assert self.every is not None
            return advanced(now, self.every)
        duration, rounding = elapsed(now, given), precision * jnp.abs(given[0])
        clock = jnp.where(jnp.abs(duration) <= rounding / 2, now, given)
        if self.every is None:
            return clock
        is_next = jnp.abs(duration - self.every) <= rounding
        return jnp.where(is_next, advanced(now, self.every), clock)

    def timeline(
        self,
        clocks: Float[Array, "lag+2 3"],
        precision: Float[Array, ""],
        inputs: Float[Array, "lag+1 ..."] | None,
        dtype: Any,
    ) -> Timeline:
        """The cycle between the last two clocks. `inputs` are held over each of the intervals."""
        starts, durations = clocks[:-1], elapsed(clocks[:-1], clocks[1:])
        edges = from_clock(clocks)
        rounding = precision * jnp.maximum(jnp.abs(edges[:-1]), jnp.abs(edges[1:]))
        intervals = self._intervals(edges[:-1], durations, rounding, dtype)
        is_good = self._is_allowed(durations, rounding)
        pieces: Pieces | None = None
        table, row = None, None
        if inputs is not None:
            row = inputs
            if self.dynamics_take_inputs:
                # A row from before the first step may be one that the dynamics cannot take.
                is_used = (durations > 0).reshape(-1, *(1,) * (inputs.ndim - 1))
                pieces = held(
                    intervals, jnp.where(is_used, inputs, inputs[-1]), self.stepping.is_discrete
                )
        elif self.knots is not None:
            table, slack = self.knots, self.knots.slack(rounding) + _SLIVER * durations
            is_good &= self._is_covered(table, clocks, intervals, slack)
            if self.observation_takes_inputs:
                row = jax.vmap(table.at)(clocks[1:], 0 * slack, slack)
            if self.dynamics_take_inputs:
                pieces = cut_at(
                    table, self.stepping, intervals, starts, rounding, slack, self.most_pieces
                )
        status = jnp.max(status_of(intervals, is_good), keepdims=True).repeat(len(starts))
        row = row if self.observation_takes_inputs else None
        whole = Timeline(edges[1:].astype(dtype), intervals, status, pieces, table, row)
        return whole.looking_back(len(starts) - 1).map_rows(lambda x: x[0])

    def is_clear(
        self,
        clocks: Float[Array, "lag+3 3"],
        precision: Float[Array, ""],
        is_first: Bool[Array, ""],
    ) -> Bool[Array, ""]:
        """Whether rounding cannot have made the last two clocks equal, or moved them far.

        The first step may be to the start time itself, however coarse that is.
        """
        durations, rounding = elapsed(clocks[:-1], clocks[1:]), precision * jnp.abs(clocks[-1, 0])
        usual = jnp.maximum(jnp.max(durations), self.every or self.stepping.dt or 1.0)
        # Up to a rounding of 2, whole numbers are exact.
        is_sharp = self.every is not None or rounding <= jnp.maximum(2, durations[-1] / CLEAR_GAP)
        return jnp.where(durations[-1] == 0, is_first | (CLEAR_GAP * rounding < usual), is_sharp)

    def _intervals(self, starts: Array, durations: Array, rounding: Array, dtype: Any) -> Interval:
        if self.every is None:
            return self.stepping.intervals(starts, durations, rounding, dtype)
        steps = int(self.stepping.needed(np.array(self.every), 0.0))
        return Interval(starts.astype(dtype), durations.astype(dtype), None, steps)

    def _is_allowed(self, durations: Array, rounding: Array) -> Bool[Array, " lag+1"]:
        if self.every is None:
            return (
                (durations >= 0)
                & (durations < jnp.inf)
                & self.stepping.is_whole(durations, rounding)
            )
        slack = (
            jnp.minimum(4 * rounding, self.every / 4) + (self.stepping.leeway + 1e-3) * self.every
        )
        return (durations == 0) | (jnp.abs(durations - self.every) <= slack)

    def _is_covered(self, knots: Knots, clocks: Array, intervals: Interval, slack: Array) -> Array:
        """Discrete dynamics read the inputs last where their last step begins."""
        unread: Any = 0.0
        if self.stepping.is_discrete and not self.observation_takes_inputs:
            unread = intervals.step_size.astype(slack.dtype)
        has_start = elapsed(clocks[:-1], knots.clocks[0]) <= slack
        has_end = elapsed(knots.clocks[-1], clocks[1:]) - unread <= slack
        return has_end & (has_start | (not self.dynamics_take_inputs))


def pace_of(
    stepping: Stepping,
    every: float | None,
    inputs: Inputs | None,
    epoch: Epoch,
    dtype: Any,
    takes_inputs: tuple[bool, bool],
) -> Pace:
    """`takes_inputs` is for the dynamics and for the observation."""
    if every is not None:
        edges = np.array([0.0, every])
        stepping.check_whole(edges, edges[1:], 0.0)
        stepping.intervals(edges[:1], edges[1:], 0.0, dtype)  # refuses an absurd number of steps
    if inputs is None:
        return Pace(stepping, every, None, 1, *takes_inputs)
    times = times_in(epoch, inputs).astype(float)
    inside = np.searchsorted(times, times + 1.25 * (every or np.inf)) - np.arange(times.size)
    most = 1 << int(inside.max()).bit_length()  # similar inputs share code
    return Pace(stepping, every, knots_of(inputs, times, dtype), most, *takes_inputs)
