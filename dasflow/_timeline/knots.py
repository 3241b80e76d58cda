"""Look inputs up at traced times, as a kernel's step must. `Series` does so at known ones."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.trees import Plain, replace
from .clock import elapsed, to_clock
from .inputs import Inputs
from .interval import Interval, Line
from .pieces import Pieces
from .steps import Stepping


class Knots(Plain):
    """Inputs on a model's clock.

    Attributes:
        clocks: their times.
        gap: the shortest time between two of them.
    """

    clocks: Float[Array, "knot 3"]
    values: Float[Array, "knot ..."]
    gap: Float[Array, ""]
    is_held: bool = eqx.field(static=True)

    def slack(self, rounding: Float[Array, "..."]) -> Float[Array, "..."]:
        """A time this close to a knot is on it."""
        return jnp.minimum(4 * rounding + 1e-9 * self.gap, self.gap / 100)

    def last_before(self, start: Float[Array, " 3"], offset: Float[Array, ""]) -> Int[Array, ""]:
        """The last knot up to `offset` after `start`, or -1. Clocks need a search of their own."""
        count = len(self.clocks)

        def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = (low + high + 1) // 2
            is_before = (elapsed(start, self.clocks[middle]) <= offset) | (low == high)
            return jnp.where(is_before, middle, low), jnp.where(is_before, high, middle - 1)

        bounds = jnp.int32(-1), jnp.int32(count - 1)
        return lax.fori_loop(0, count.bit_length(), halve, bounds)[0]

    def line(
        self, row: Int[Array, ""], start: Float[Array, " 3"], offset: Array, reach: Array
    ) -> Line:
        """The inputs from `offset` after `start`, where knot `row` is in force, up to `reach`."""
        if self.is_held:
            return Line(self.values[row], None)
        since = elapsed(self.clocks[row], start)
        # The next row may hold a gap, so it is read only if it is needed.
        later = jnp.minimum(row + (since + reach > 0), len(self.clocks) - 1)
        span = jnp.where(later > row, elapsed(self.clocks[row], self.clocks[later]), 1)
        slope = (self.values[later] - self.values[row]) / span.astype(self.values.dtype)
        return Line(self.values[row] + (since + offset).astype(slope.dtype) * slope, slope)

    def at(self, start: Float[Array, " 3"], offset: Array, slack: Array) -> Float[Array, "..."]:
        """The row at `offset` after `start`."""
        row = self.last_before(start, offset + slack)
        return self.line(row, start, offset, offset - slack).start


def knots_of(inputs: Inputs, times: np.ndarray, dtype: Any) -> Knots:
    """From inputs, and their times on the model's clock."""
    gap = np.diff(times).min(initial=np.inf if times.size > 1 else 1.0)
    clocks = jnp.asarray(to_clock(times))
    values = jnp.asarray(inputs.values, dtype)
    return Knots(clocks, values, jnp.asarray(gap, clocks.dtype), inputs.between == "hold")


class AtKnots(Pieces):
    """Pieces that are found as the run goes.

    Attributes:
        start: the interval's clock.
        first: the knot in force there.
        rounding: that of its times.
        slack: a time this close to a knot is on it.
    """

    start: Float[Array, " 3"]
    first: Int[Array, ""]
    rounding: Float[Array, ""]
    slack: Float[Array, ""]
    stepping: Stepping = eqx.field(static=True)

    def piece(self, whole: Interval, table: Knots, index: Any) -> Interval:
        slack, time = self.slack, self.start.dtype
        if self.stepping.is_discrete:
            offset = whole.step_times(jnp.asarray(index))[0].astype(time)
            u = table.at(self.start, offset, slack)
            return replace(whole.step(jnp.asarray(index)), inputs=Line(u, None))
        row, is_last = self.first + index, index == self.loop.count - 1
        begin = jnp.where(index == 0, 0, elapsed(self.start, table.clocks[row]))
        end = jnp.where(
            is_last, whole.duration.astype(time), elapsed(self.start, table.clocks[row + 1])
        )
        stepping = self.stepping._replace(max_steps=whole.max_steps)
        starts = whole.start + begin.astype(whole.start.dtype)
        piece = stepping.intervals(starts, end - begin, self.rounding, whole.start.dtype)
        return replace(piece, inputs=table.line(row, self.start, begin, end - slack))


def cut_at(
    knots: Knots,
    stepping: Stepping,
    intervals: Interval,
    starts: Float[Array, "time 3"],
    rounding: Float[Array, " time"],
    slack: Float[Array, " time"],
    most: int,
) -> AtKnots:
    """The pieces of intervals that begin at these clocks, and have at most `most` of them."""
    first, loop = jax.vmap(knots.last_before)(starts, slack), intervals
    if not stepping.is_discrete:
        last = jax.vmap(knots.last_before)(starts, intervals.duration.astype(slack.dtype) - slack)
        loop = replace(intervals, steps=jnp.maximum(last - first, 0) + 1, max_steps=most)
    return AtKnots(loop, starts, first, rounding, slack, stepping)
