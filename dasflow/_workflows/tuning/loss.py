"""A run's loss, with a windowed gradient whose memory does not grow with the record."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._arguments.values import size
from ..._filters.base import Filter
from ..._jax.shards import on_each_shard
from ..._jax.threads import one_blas_thread
from ..._model.boundary import for_compiling
from ..._model.model import Model
from ..running.arguments import check_burn_in, check_pair, key_for, largest_side
from ..running.cycles import Cycles, make_cycles
from ..running.driver import Carry, first_estimate, run_cycles, starting_from
from ..running.keeping import Save
from ..running.objectives import LOSSES, Objective, objective_of
from ..running.preparing import prepared
from ..running.record import Record, as_records
from ..running.timed_scores import check_scores_clock


class Run(NamedTuple):
    """One term of a loss, which is weighted by its `share` of all the cycles."""

    filter: Filter
    model: Model
    cycles: Cycles
    objective: Objective
    key: PRNGKeyArray
    share: Any


def loss(
    filter: Filter,
    model: Model,
    ts: Any,
    ys: Any = None,
    *,
    key: PRNGKeyArray | None = None,
    objective: str | Objective = "likelihood",
    truth: Any = None,
    window: int | None = 20,
    burn_in: int = 0,
    repeats: int = 1,
    inputs: Any = None,
) -> Float[Array, ""]:
    """The mean of an objective over the cycles, as `tune` minimises it. Infinite if a run fails.

    Under `jax.grad` the filter's state is held fixed at the start of each window, and only one
    window is ever stored.

    Args:
        filter: the filter.
        model: the model.
        ts: the observation times, or a list with those of each record.
        ys: the observations. Several records are a list of matrices, or a 3-D array.
        key: a PRNG key.
        objective: "likelihood" (minus the log-likelihood), "rmse", "crps", or a function of a
            `Cycle`.
        truth: the true states, arranged like `ys`, for the objectives that need them.
        window: the number of cycles that a gradient reaches back. None gives the exact gradient.
        burn_in: the number of cycles at the start of each record to leave out.
        repeats: run each record with this many keys.
        inputs: `Inputs` in place of the model's, or a list with those of each record.
    """
    check_pair(filter, model)
    records = as_records(model, ts, ys, truth, inputs)
    runs = plan_runs(filter, model, records, key, objective, burn_in, repeats)
    window = None if window is None else size(window, "window")
    with one_blas_thread(largest_side(filter, model)):
        terms = [_compiled(run, window, int(burn_in)) for run in runs]
        return jax.block_until_ready(jnp.sum(jnp.stack(terms)))


def plan_runs(
    filter: Filter,
    model: Model,
    records: list[Record],
    key: Any,
    objective: Any,
    burn_in: int,
    repeats: int,
    *,
    is_fixed: bool = True,
) -> list[Run]:
    """The runs of a loss: all the records, and then all again for each further repeat."""
    key = key_for(filter, key)
    objective = objective_of(objective, "objective", LOSSES, records[0].truth is not None)
    for record in records:
        check_scores_clock({"objective": objective}, filter, model, record, key)
    all_cycles = [
        make_cycles(model, record, lag=filter.looks_back)[0] for record in records
    ] * size(repeats, "repeats")
    counts = [check_burn_in(burn_in, cycles.numbers.size) for cycles in all_cycles]
    filter, model = (
        prepared(filter, model, records, is_fixed=is_fixed),
        for_compiling(model, records[0].inputs),
    )
    runs = []
    for index, (cycles, count) in enumerate(zip(all_cycles, counts, strict=True)):
        own_key = jr.fold_in(key, index + 2**30) if index else key
        runs.append(Run(filter, model, cycles, objective, own_key, count / sum(counts)))
    return runs


def windowed_loss(run: Run, window: int | None, burn_in: int) -> Float[Array, ""]:
    """The run's term of the loss."""
    positions, blank = _windows(run, window), blank_carry(run)
    # This brings out the values that the user's functions close over, so they get gradients too.
    one_window = eqx.filter_closure_convert(
        lambda carry, positions: _window_loss(run, carry, positions, burn_in), blank, positions[0]
    )
    return run.share * _sum_of_windows(one_window, blank, positions)


def exact_loss(run: Run, window: int | None, burn_in: int) -> Float[Array, ""]:
    """The same with the exact gradient, which stores one window and the start of each other."""
    positions = _windows(run, window)

    def one_window(carry: Carry, positions: Array) -> tuple[Carry, Array]:
        return _window_loss(run, carry, positions, burn_in)[::-1]

    step = one_window if len(positions) == 1 else jax.checkpoint(one_window, prevent_cse=False)
    return run.share * jnp.sum(lax.scan(step, blank_carry(run), positions)[1])


def blank_carry(run: Run) -> Carry:
    """Zeros in the shape of what one cycle hands to the next."""
    shapes = eqx.filter_eval_shape(_start, run)
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def _windows(run: Run, window: int | None) -> Int[Array, "window cycle"]:
    total = run.cycles.numbers.size
    length = total if window is None else min(window, total)
    return jnp.arange(-(-total // length) * length, dtype=jnp.int32).reshape(-1, length)


_compiled = on_each_shard(eqx.filter_jit(windowed_loss))


@eqx.filter_custom_jvp
def _sum_of_windows(one_window: Any, blank: Carry, positions: Array) -> Float[Array, ""]:
    return jnp.sum(lax.scan(lambda *inputs: one_window(*inputs)[::-1], blank, positions)[1])


@_sum_of_windows.def_jvp
def _sum_of_windows_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate the windows one after another, and keep only the sum of their gradients."""
    one_window, blank, positions = primals
    is_perturbed = jax.tree.map(lambda _, t: t is not None, one_window, tangents[0])
    free, fixed = eqx.partition(one_window, is_perturbed)

    @functools.partial(jax.value_and_grad, has_aux=True)
    def differentiated(free: Any, carry: Carry, positions: Array) -> tuple[Array, Carry]:
        return eqx.combine(free, fixed)(carry, positions)

    def add(sums: tuple[Carry, Any], positions: Array) -> tuple[tuple[Carry, Any], Array]:
        carry, so_far = sums
        (value, carry), gradient = differentiated(free, carry, positions)
        return (carry, jax.tree.map(jnp.add, so_far, gradient)), value

    (_, gradient), values = lax.scan(add, (blank, jax.tree.map(jnp.zeros_like, free)), positions)
    slopes = jax.tree.map(
        lambda g, t: jnp.sum(g * t).real.astype(values.dtype), gradient, tangents[0]
    )
    return jnp.sum(values), sum(jax.tree.leaves(slopes), jnp.zeros((), values.dtype))


def _start(run: Run) -> Carry:
    return starting_from(first_estimate(run.filter, run.model, run.key))


def _window_loss(
    run: Run, carry: Carry, positions: Int[Array, " cycle"], burn_in: int
) -> tuple[Float[Array, ""], Carry]:
    total = run.cycles.numbers.size
    start = lax.cond(positions[0] == 0, lambda: _start(run), lambda: carry)
    # The last window is filled up with copies of the last cycle, which count for nothing.
    part = run.cycles.rows(jnp.minimum(positions, total - 1))
    end, fields = run_cycles(
        run.filter, run.model, start, part, run.key, save=Save(), scores={"loss": run.objective}
    )
    counts = (positions >= burn_in) & (positions < total)
    value = jnp.sum(jnp.where(counts, fields["scores"]["loss"], 0)) / (total - burn_in)
    return jnp.where(end.is_ok | (end.completed >= total), value, jnp.inf), end
