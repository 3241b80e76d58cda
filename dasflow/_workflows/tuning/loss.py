"""A run's loss, with a windowed gradient whose memory does not grow with the record."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._errors import Status
from ..._filters.base import Filter
from ..._model.model import Model, for_compiling
from ..._numerics.arguments import size
from ..._numerics.trees import floats_as_arrays
from ..running.driver import Carry, Cycles, first_estimate, run_cycles, starting_from
from ..running.keeping import Save
from ..running.objectives import LOSSES, Objective, objective_of
from ..running.record import check_burn_in, check_pair, key_for, make_cycles, records_of


class Run(NamedTuple):
    """Everything that a loss can be differentiated by."""

    filter: Filter
    model: Model
    cycles: Cycles
    objective: Objective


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
) -> Float[Array, ""]:
    """The mean of an objective over the cycles, as `tune` minimises it. Infinite if a run fails.

    Under `jax.grad` the filter's state is held fixed at the start of each window, and only one
    window is ever stored. Forward mode is not defined: `assimilate(window=)` has it, for
    solvers with fixed steps.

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
    """
    runs = plan_runs(filter, model, ts, ys, truth, key, objective, burn_in, repeats)
    window = None if window is None else size(window, "window")
    return jnp.sum(
        jnp.stack([share * _compiled(run, key, window, int(burn_in)) for run, key, share in runs])
    )


def plan_runs(
    filter: Filter,
    model: Model,
    ts: Any,
    ys: Any,
    truth: Any,
    key: Any,
    objective: Any,
    burn_in: int,
    repeats: int,
) -> list[tuple[Run, PRNGKeyArray, float]]:
    """Each run of a loss with its key, and its share of the cycles."""
    check_pair(filter, model)
    key, objective = (
        key_for(filter, key),
        objective_of(objective, "objective", LOSSES, truth is not None),
    )
    records = [
        make_cycles(model, *record[:2], truth=record[2])[0] for record in records_of(ts, ys, truth)
    ]
    records *= size(repeats, "repeats")
    counts = [check_burn_in(burn_in, cycles.numbers.size) for cycles in records]
    setup = floats_as_arrays(filter), for_compiling(model)
    return [
        (
            Run(*setup, cycles, objective),
            jr.fold_in(key, index + 2**30) if index else key,
            count / sum(counts),
        )
        for index, (cycles, count) in enumerate(zip(records, counts, strict=True))
    ]


@eqx.filter_custom_vjp
def windowed_loss(
    run: Run, key: PRNGKeyArray, window: int | None, burn_in: int
) -> Float[Array, ""]:
    total = run.cycles.numbers.size
    return _window_loss(run, None, jnp.arange(total), key, burn_in)[0]


@windowed_loss.def_fwd
def _forward(
    perturbed: Run, run: Run, key: PRNGKeyArray, window: int | None, burn_in: int
) -> tuple[Float[Array, ""], Run]:
    """Differentiate the windows one after another, and keep only the sum of their gradients."""
    free, fixed = eqx.partition(run, perturbed)
    total = run.cycles.numbers.size
    length = total if window is None else min(window, total)

    @functools.partial(jax.value_and_grad, has_aux=True)
    def one(free: Run, carry: Carry, positions: Array) -> tuple[Array, Carry]:
        return _window_loss(eqx.combine(free, fixed), carry, positions, key, burn_in)

    def add(sums: tuple[Carry, Run], positions: Array) -> tuple[tuple[Carry, Run], Array]:
        (value, carry), gradient = one(free, sums[0], positions)
        return (carry, jax.tree.map(jnp.add, sums[1], gradient)), value

    blank = starting_from(first_estimate(run.filter, run.model, key))
    positions = jnp.arange(-(-total // length) * length).reshape(-1, length)
    (_, gradient), values = lax.scan(add, jax.tree.map(jnp.zeros_like, (blank, free)), positions)
    return jnp.sum(values), gradient


@windowed_loss.def_bwd
def _backward(gradient: Run, cotangent: Array, *_: Any) -> Run:
    return jax.tree.map(lambda leaf: cotangent.astype(leaf.dtype) * leaf, gradient)


_compiled: Callable[..., Array] = eqx.filter_jit(lambda *arguments: windowed_loss(*arguments))


def _window_loss(
    run: Run, carry: Carry | None, positions: Array, key: PRNGKeyArray, burn_in: int
) -> tuple[Float[Array, ""], Carry]:
    filter, model, cycles, objective = run
    total = cycles.numbers.size

    def fresh() -> Carry:
        return starting_from(first_estimate(filter, model, key))

    start = fresh() if carry is None else lax.cond(positions[0] == 0, fresh, lambda: carry)
    # The last window is filled up with copies of the last cycle, which count for nothing.
    part = jax.tree.map(lambda x: jnp.asarray(x)[jnp.minimum(positions, total - 1)], cycles)
    end, fields = run_cycles(
        filter, model, start, part, key, save=Save(), scores={"loss": objective}
    )
    counts = (positions >= burn_in) & (positions < total)
    value = jnp.sum(jnp.where(counts, fields["scores"]["loss"], 0)) / (total - burn_in)
    is_good = (end.status == Status.OK.value) | (end.completed >= total)
    return jnp.where(is_good, value, jnp.inf), end
