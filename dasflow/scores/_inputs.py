"""Line up a run with its truth."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arguments.values import size
from .._distributions.marginals import Moments
from .._distributions.structured import Structured
from .._errors import ArgumentError
from .._jax.precision import full_precision
from .._numerics.angles import nearest_turn
from .._workflows.running.result import Result, labels_of, thinning_of
from .._workflows.running.truth import matching


def after(
    burn_in: int, values: Float[Array, "time ..."], every: int = 1
) -> Float[Array, "time ..."]:
    """The rows after the burn-in, of values kept for every n-th cycle."""
    first = -(-size(burn_in, "burn_in", minimum=0) // every)
    if first >= values.shape[0]:
        raise ArgumentError(f"`burn_in` is {burn_in}, which leaves none of the run's cycles.")
    return values[first:]


def flat_pair(estimate: Any, truth: Any) -> tuple[Any, Float[Array, "... state"]]:
    """A run or one distribution with flat states, and `truth` arranged like its mean."""
    if isinstance(estimate, Result):
        flat, labels = estimate.flat, labels_of(estimate)
        truth = matching(truth, flat.mean.shape, estimate.times, labels)
        return flat, nearest_turn(truth, flat.mean, labels.period)
    if isinstance(estimate, Structured):
        estimate, truth = estimate.flat, estimate.layout.flatten_either(truth, "`truth`")
    return estimate, matching(truth, estimate.mean.shape)


@full_precision
def each_cycle(
    score: Callable[[Any, Array], Array], estimate: Any, truth: Any, burn_in: int
) -> Float[Array, "time ..."]:
    """`score(state, truth)` for the cycles of a run, or for one distribution."""
    estimate, truth = flat_pair(estimate, truth)
    truth = truth.astype(estimate.mean.dtype)
    if not isinstance(estimate, Result):
        return score(estimate, truth)[None]
    states, every = estimate.states, thinning_of(estimate)
    if states is None:
        states, every = Moments(estimate.mean, estimate.variance), 1
    inputs = jax.tree.map(jnp.asarray, (states, truth[::every]))
    return after(burn_in, lax.map(lambda pair: score(*pair), inputs), every)
