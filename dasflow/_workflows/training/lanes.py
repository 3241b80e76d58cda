"""One endless run of a filter, a window at a time: on twins drawn as it goes, or on records."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._filters.base import Filter
from ..._jax.trees import Plain, replace, select, zeros_like
from ..._model.flat import FlatModel
from ..._model.simulate import draw_twin
from ..._numerics.keys import fold_in, split_key
from ..cycling.cycle import Carry, first_estimate, starting_from
from ..running.cycles import Cycles
from ..running.driver import Loop, LoopOptions, run_cycles
from ..running.objectives import Objective

# Over a window a gradient fades by about e to this power. Through a chaotic model the far past adds
# mostly noise, and fading does much better than a sharp cut alone.
_FADING = 2.4


class Course(Plain):
    """All that lanes run on.

    Attributes:
        cycles: those of every record, along a first axis and padded to one length.
        lengths: how many cycles of each record train. The others are held out.
    """

    model: FlatModel
    cycles: Cycles
    lengths: Int[Array, " record"]
    objective: Objective
    key: PRNGKeyArray
    window: int = eqx.field(static=True)
    draws_twins: bool = eqx.field(static=True)


class Place(NamedTuple):
    """Where a run stands in a record, and where it ends. Its `number` decides what it draws."""

    record: Int[Array, ""]
    cycle: Int[Array, ""]
    end: Int[Array, ""]
    number: Int[Array, ""]


class Lane(NamedTuple):
    """A run between two windows, with the true state if it is a twin."""

    place: Place
    carry: Carry
    truth: Float[Array, " state"] | None


class Tally(NamedTuple):
    """Sums over cycles. Those of a window that failed are left out.

    Attributes:
        diagnostics: the filter's scalar ones, over the `analyses` cycles that had data.
    """

    loss: Float[Array, ""]
    cycles: Float[Array, ""]
    failures: Float[Array, ""]
    analyses: Float[Array, ""]
    diagnostics: dict[str, Float[Array, ""]]

    def plus(self, other: "Tally") -> "Tally":
        return jax.tree.map(jnp.add, self, other)


def lane_from(filter: Filter, course: Course, place: Place) -> Lane:
    """A run at the model's start."""
    filter_key, truth_key = _keys(course, place)
    truth = course.model.prior.sample(1, key=truth_key)[0] if course.draws_twins else None
    carry = starting_from(first_estimate(filter, course.model, filter_key))
    return Lane(place, jax.tree.map(jnp.asarray, carry), truth)


def run_window(filter: Filter, course: Course, lane: Lane) -> tuple[Lane, Tally]:
    """The next window. Cycles past the run's end count for nothing."""
    place, (filter_key, truth_key) = lane.place, _keys(course, lane.place)
    rows = place.cycle + jnp.arange(course.window, dtype=jnp.int32)
    cycles, truth = _cycles_at(course.cycles, place.record, jnp.minimum(rows, place.end - 1)), None
    if course.draws_twins:
        key = fold_in(truth_key, place.cycle)
        truths, ys = draw_twin(course.model, cycles.timeline, key, lane.truth)
        # A twin that blew up must fail, not pass for missing data.
        cycles = replace(cycles, values=jnp.where(jnp.isfinite(ys), ys, jnp.inf), truth=truths)
        truth = truths[-1]
    fading = max(1 - _FADING / course.window, 0.5)
    keep = LoopOptions(scores={"loss": course.objective}, fading=fading)
    start = Loop(lane.carry, jnp.int32(0))
    end, fields = run_cycles(filter, course.model, start, cycles, filter_key, keep, None)
    moved = Lane(place._replace(cycle=place.cycle + course.window), end.carry, truth)
    return moved, _tally(fields, rows < place.end)


def renewed(filter: Filter, course: Course, lane: Lane, tally: Tally, lanes: int) -> Lane:
    """The lane, or if its run has ended or failed, a new run on the next record that trains."""
    place, records = lane.place, len(course.lengths)
    following = (place.record + lanes + jnp.arange(records, dtype=jnp.int32)) % records
    record = following[jnp.argmax(course.lengths[following] > 0)]
    first = Place(record, 0 * place.cycle, course.lengths[record], place.number + lanes)
    is_over = (place.cycle >= place.end) | (tally.failures > 0)
    return select(is_over, lane_from(filter, course, first), lane)


def run_to_end(filter: Filter, course: Course, lane: Lane) -> tuple[Lane, Tally]:
    """Without gradients. It stops at a failure."""

    def goes_on(both: tuple[Lane, Tally]) -> Bool[Array, ""]:
        return (both[0].place.cycle < both[0].place.end) & (both[1].failures == 0)

    window = jax.jit(lambda lane: run_window(filter, course, lane))  # so that it is traced once

    def one_window(both: tuple[Lane, Tally]) -> tuple[Lane, Tally]:
        lane, tally = window(both[0])
        return lane, both[1].plus(tally)

    return lax.while_loop(goes_on, one_window, (lane, zeros_like(jax.eval_shape(window, lane)[1])))


def _keys(course: Course, place: Place) -> PRNGKeyArray:
    return split_key(fold_in(course.key, place.number))


def _cycles_at(cycles: Cycles, record: Int[Array, ""], rows: Int[Array, " cycle"]) -> Cycles:
    index = 0 if len(cycles.numbers) == 1 else record
    table = jax.tree.map(lambda x: x[index], cycles.timeline.table)
    return cycles.map_rows(lambda x: x[index, rows]).with_table(table)


def _tally(fields: dict, counts: Bool[Array, " cycle"]) -> Tally:
    losses, diagnostics = fields["scores"]["loss"], fields["diagnostics"]
    is_good = jnp.all(jnp.isfinite(losses) | ~counts)
    counts, dtype = counts & is_good, losses.dtype
    has_data = counts & (diagnostics["observed"] > 0)
    sums = {
        name: jnp.sum(jnp.where(has_data, values, 0))
        for name, values in diagnostics.items()
        if values.ndim == 1 and np.issubdtype(values.dtype, np.floating)
    }
    return Tally(
        jnp.sum(jnp.where(counts, losses, 0)),
        jnp.sum(counts).astype(dtype),
        (~is_good).astype(dtype),
        jnp.sum(has_data).astype(dtype),
        sums,
    )
