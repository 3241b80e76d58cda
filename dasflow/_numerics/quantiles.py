"""Quantiles of mixtures, by bisection."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arguments.values import setting
from .._errors import ArgumentError
from .._jax.trees import is_traced


def at_levels(q: Any, quantile: Callable[[Any], Array]) -> Array:
    """`quantile(level)` for a user's level, or for each of several along a first axis."""
    levels = setting(q, "q", ndim=(0, 1))
    if not is_traced(levels) and not ((levels > 0) & (levels < 1)).all():
        raise ArgumentError(f"`q` must lie between 0 and 1, such as 0.95, but got {q}.")
    return quantile(levels) if levels.ndim == 0 else jax.vmap(quantile)(levels)


def invert(
    cdf: Callable[[Array], Array],
    level: Any,
    weights: Float[Array, " point"],
    centres: Float[Array, "point n"],
    variances: Float[Array, "#point n"],
) -> Float[Array, " n"]:
    """The least x at which each entry's `cdf` reaches `level`. The mixture shows where to look."""
    middle = weights @ centres
    scale = jnp.sqrt(weights @ (variances + (centres - middle) ** 2))

    def is_outside(reach: Array) -> Array:
        return (
            (reach > 0)
            & jnp.isfinite(reach)
            & ((cdf(middle - reach) >= level) | (cdf(middle + reach) < level))
        )

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        between = (low + high) / 2
        is_reached = cdf(between) >= level
        return jnp.where(is_reached, low, between), jnp.where(is_reached, between, high)

    reach = lax.while_loop(
        lambda reach: jnp.any(is_outside(reach)),
        lambda reach: jnp.where(is_outside(reach), 4 * reach, reach),
        4 * scale,
    )
    halvings = jnp.finfo(scale.dtype).nmant + 4
    return lax.fori_loop(0, halvings, halve, (middle - reach, middle + reach))[1]
