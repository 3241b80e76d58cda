"""Cut a run's intervals at the times of its inputs, so that no solver steps across a jump."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.trees import replace
from .inputs import Series
from .interval import Interval, Line, loop_of


class Pieces(eqx.Module):
    """The parts of one interval, inside each of which no input jumps.

    Attributes:
        loop: takes one step for each.
    """

    loop: Interval

    @abc.abstractmethod
    def piece(self, whole: Interval, table: Any, index: Any) -> Interval:
        """One of them, with its inputs."""


class Listed(Pieces):
    """Pieces that were cut on the host: rows of a table that the whole run shares."""

    first: Int[Array, ""]

    def piece(self, whole: Interval, table: Interval, index: Any) -> Interval:
        return jax.tree.map(lambda column: jnp.asarray(column)[self.first + index], table)


class Held(Pieces):
    """An interval with one input throughout. Each discrete step is a piece, as in `Listed`."""

    u: Float[Array, "..."]
    is_discrete: bool = eqx.field(static=True)

    def piece(self, whole: Interval, table: None, index: Any) -> Interval:
        whole = replace(whole, inputs=Line(self.u, None))
        return whole.step(jnp.asarray(index)) if self.is_discrete else whole


def held(intervals: Interval, u: Float[Array, "time ..."], is_discrete: bool) -> Held:
    """The pieces of intervals that each have their own input."""
    loop = intervals if is_discrete else replace(intervals, steps=None, max_steps=1)
    return Held(loop, u, is_discrete)


def cut_at_knots(
    series: Series, edges: np.ndarray, intervals_of: Callable[[np.ndarray, np.ndarray], Interval]
) -> tuple[Listed, Interval]:
    """For continuous dynamics: the pieces and their table, with a piece from each time or knot."""
    inner = series.knots[(series.knots > edges[0]) & (series.knots < edges[-1])]
    inner = inner[~np.isin(inner, edges)]
    starts = np.sort(np.concatenate([edges[:-1], inner]), kind="stable")
    ends = np.append(starts[1:], edges[-1])
    counts = 1 + np.diff(np.searchsorted(inner, edges))
    return _listed(counts), replace(intervals_of(starts, ends), inputs=series.over(starts, ends))


def step_starts(edges: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The time at which each of the equal steps begins."""
    cycle = np.repeat(np.arange(counts.size), counts)
    within = np.arange(cycle.size) - (np.cumsum(counts) - counts)[cycle]
    return edges[cycle] + within * (np.diff(edges) / counts)[cycle]


def one_for_each_step(
    series: Series, edges: np.ndarray, counts: np.ndarray, dtype: Any
) -> tuple[Listed, Interval]:
    """For discrete dynamics, whose steps read the inputs where they begin."""
    starts: Any = step_starts(edges, counts)
    lengths: Any = np.repeat(np.diff(edges) / counts, counts)
    line = series.over(starts, starts)._replace(slope=None)
    return _listed(counts), Interval(starts.astype(dtype), lengths.astype(dtype), None, 1, line)


def _listed(counts: np.ndarray) -> Listed:
    zeros: Any = np.zeros(counts.size, np.float32)
    first: Any = (np.cumsum(counts) - counts).astype(np.int32)
    return Listed(Interval(zeros, zeros, *loop_of(counts)), first)
