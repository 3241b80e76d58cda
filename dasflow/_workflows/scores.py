"""Scores of a run's means and variances."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._errors import ArgumentError
from .._numerics.arguments import size, to_float
from .._numerics.factors import safe_sqrt


def rmse(result: Any, truth: Any, *, burn_in: int = 0) -> Float[Array, ""]:
    """The time mean of the root-mean-square error over the variables.

    Args:
        result: a `Result`, or anything with a (time, state) `.mean`.
        truth: the true states.
        burn_in: the number of cycles at the start to leave out.
    """
    error = result.mean - matching(truth, result.mean)
    return time_mean(safe_sqrt(jnp.mean(error**2, axis=-1)), burn_in)


def matching(truth: Any, mean: Float[Array, "... state"]) -> Float[Array, "... state"]:
    """`truth` with the shape and type of `mean`."""
    values = to_float(truth, "truth")
    if values.shape != mean.shape and (*values.shape, 1) != mean.shape:
        raise ArgumentError(
            f"`truth` must have the estimate's shape, {mean.shape}, but has shape {values.shape}."
        )
    return values.reshape(mean.shape).astype(mean.dtype)


def time_mean(values: Float[Array, " time"], burn_in: int) -> Float[Array, ""]:
    """The mean over the cycles after the burn-in."""
    if size(burn_in, "burn_in", minimum=0) >= values.shape[-1]:
        raise ArgumentError(f"`burn_in` must be below the {values.shape[-1]} cycles of the run.")
    return jnp.mean(values[..., int(burn_in) :], axis=-1)
