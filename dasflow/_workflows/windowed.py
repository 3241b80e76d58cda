"""A run's loss and its windowed gradient, in memory that does not grow with the record."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import Status
from .driver import Carry, Cycles, first_estimate, run_cycles, starting_from
from .parameters import Setup
from .save import Save


def loss_and_gradient(
    setup_at: Callable[[Any], Setup],
    free: Any,
    cycles: Cycles,
    key: PRNGKeyArray,
    *,
    window: int | None,
    burn_in: int,
) -> tuple[Float[Array, ""], Any]:
    """The mean negative log-likelihood per cycle, and its gradient with the state held fixed
    at the start of each window. The loss is infinite if the run fails.

    Windows are differentiated one after another, so only one is ever stored.
    """
    total = cycles.numbers.size
    length = total if window is None else min(window, total)
    positions = jnp.arange(-(-total // length) * length).reshape(-1, length)

    def window_loss(free: Any, carry: Carry, positions: Array) -> tuple[Array, Carry]:
        filter, model = setup_at(free)
        carry = lax.cond(
            positions[0] == 0,
            lambda: starting_from(first_estimate(filter, model, key)),
            lambda: carry,
        )
        # The last window is filled up with copies of the last cycle, which count for nothing.
        part = jax.tree.map(lambda x: jnp.asarray(x)[jnp.minimum(positions, total - 1)], cycles)
        carry, fields = run_cycles(filter, model, carry, part, key, save=Save())
        counts = (positions >= burn_in) & (positions < total)
        loss = -jnp.sum(jnp.where(counts, fields["log_likelihoods"], 0)) / (total - burn_in)
        return loss, carry

    def add_window(sums: tuple[Carry, Any], positions: Array) -> tuple[tuple[Carry, Any], Array]:
        carry, gradient = sums
        (loss, carry), part = jax.value_and_grad(window_loss, has_aux=True)(free, carry, positions)
        return (carry, jax.tree.map(jnp.add, gradient, part)), loss

    blank = starting_from(jax.tree.map(jnp.zeros_like, first_estimate(*setup_at(free), key)))
    start = (blank, jax.tree.map(jnp.zeros_like, free))
    (carry, gradient), losses = lax.scan(add_window, start, positions)
    finished = (carry.status == Status.OK.value) | (carry.completed >= total)
    return jnp.where(finished, jnp.sum(losses), jnp.inf), gradient
