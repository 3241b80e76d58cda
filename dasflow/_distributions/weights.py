"""Normalised weights, held as logarithms so that none underflows."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Float

from .._errors import ArgumentError
from .._numerics.arguments import NON_NEGATIVE, is_traced, setting
from .._numerics.factors import safe_log


def log_weights_of(weights: Any, count: int, of: str) -> Float[Array, " count"]:
    """A user's weights, checked and normalised, as logarithms."""
    weights = setting(weights, "weights", NON_NEGATIVE, ndim=(1,))
    if weights.size != count:
        raise ArgumentError(f"`weights` has {weights.size} entries, but there are {count} {of}.")
    if not is_traced(weights) and not np.asarray(weights).any():
        raise ArgumentError("`weights` must have a positive sum, but all are zero.")
    return safe_log(weights / jnp.sum(weights))


def reweight(
    log_weights: Float[Array, " n"], log_likelihoods: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """Bayes' rule on a finite set: the posterior log weights, and log p(y)."""
    joint = log_weights + log_likelihoods
    # Subtract the largest first: beside a huge value, the normalising constant would round away.
    largest = jnp.max(joint)
    total = logsumexp(joint - largest)
    return joint - largest - total, largest + total


def effective_size(log_weights: Float[Array, "... n"]) -> Float[Array, "..."]:
    """The effective sample size 1 / Σ w²."""
    return 1 / jnp.sum(jnp.exp(2 * log_weights), axis=-1)
