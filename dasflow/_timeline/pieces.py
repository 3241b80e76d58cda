"""Cut a run's intervals at the times of its inputs, so that no solver steps across a jump."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._jax.trees import replace
from .inputs import Series
from .interval import Interval, loop_of


class Span(eqx.Module):
    """The pieces of one interval, as rows of a table that the whole run shares.

    Attributes:
        first: the row of the first.
        loop: takes one step for each.
    """

    first: Int[Array, ""]
    loop: Interval

    def piece(self, table: Interval, index: Any) -> Interval:
        return jax.tree.map(lambda column: jnp.asarray(column)[self.first + index], table)


def cut_at_knots(
    series: Series, edges: np.ndarray, intervals_of: Callable[[np.ndarray, np.ndarray], Interval]
) -> tuple[Span, Interval]:
    """For continuous dynamics: the spans and the table, with a piece from each time or knot."""
    inner = series.knots[(series.knots > edges[0]) & (series.knots < edges[-1])]
    inner = inner[~np.isin(inner, edges)]
    starts = np.sort(np.concatenate([edges[:-1], inner]), kind="stable")
    ends = np.append(starts[1:], edges[-1])
    counts = 1 + np.diff(np.searchsorted(inner, edges))
    return _span(counts), replace(intervals_of(starts, ends), inputs=series.over(starts, ends))


def step_starts(edges: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The time at which each of the equal steps begins."""
    cycle = np.repeat(np.arange(counts.size), counts)
    within = np.arange(cycle.size) - (np.cumsum(counts) - counts)[cycle]
    return edges[cycle] + within * (np.diff(edges) / counts)[cycle]


def one_for_each_step(
    series: Series, edges: np.ndarray, counts: np.ndarray, dtype: Any
) -> tuple[Span, Interval]:
    """For discrete dynamics, whose steps read the inputs where they begin."""
    starts: Any = step_starts(edges, counts)
    lengths: Any = np.repeat(np.diff(edges) / counts, counts)
    line = series.over(starts, starts)._replace(slope=None)
    return _span(counts), Interval(starts.astype(dtype), lengths.astype(dtype), None, 1, line)


def _span(counts: np.ndarray) -> Span:
    zeros: Any = np.zeros(counts.size, np.float32)
    first: Any = (np.cumsum(counts) - counts).astype(np.int32)
    return Span(first, Interval(zeros, zeros, *loop_of(counts)))
