"""Angles. A period of 0 marks a plain variable, which these functions leave as it is."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float


def shortest(differences: Float[Array, "... state"], period: Any) -> Float[Array, "... state"]:
    """Less whole turns, so within half a period of zero. A `period` of None has no angles."""
    return differences if period is None else differences - _turns(differences, period)


def nearest_turn(
    x: Float[Array, "... state"], centre: Array, period: Any
) -> Float[Array, "... state"]:
    """The same angles, within half a period of `centre`."""
    return x if period is None else x - _turns(x - centre, period)


def gathered(
    members: Float[Array, "member state"], period: Any, weights: Array | None = None
) -> Float[Array, "member state"]:
    """The same angles around their circular mean, and with their mean within half a period of 0.

    Plain means, variances and regressions of such members take the short way round.
    """
    if period is None:
        return members
    x = lax.stop_gradient(members)
    weights = jnp.ones_like(x[:, 0]) if weights is None else lax.stop_gradient(weights)

    def average(values: Array) -> Array:  # of the members that have not blown up
        own = jnp.where(jnp.isfinite(values), weights[:, None], 0)
        return jnp.sum(jnp.where(own > 0, own * values, 0), axis=0) / jnp.sum(own, axis=0)

    turns = _turns(x - _circular_mean(x, np.asarray(period, x.dtype), average), period)
    return members - (turns + _turns(average(x - turns), period))


def gathered_if_tighter(
    rows: Float[Array, "member obs"], period: Any
) -> Float[Array, "member obs"]:
    """As `gathered` for predicted observations, but only where that brings them closer together."""
    if period is None:
        return rows
    centre = _circular_mean(lax.stop_gradient(rows), period, partial(jnp.mean, axis=0))
    together = centre + shortest(rows - centre, period)
    # Members spread evenly round the circle have no mean, and stay in their state's order.
    is_tighter = jnp.var(together, axis=0) < 0.999 * jnp.var(rows, axis=0)
    mean = jnp.mean(rows, axis=0)
    return jnp.where(is_tighter, together, rows - (mean - shortest(mean, period)))


def _circular_mean(
    x: Float[Array, "member n"], period: Any, average: Callable[[Array], Array]
) -> Float[Array, " n"]:
    """Zero for a plain variable."""
    radians = 2 * np.pi / _divisor(period)
    angle = jnp.arctan2(average(jnp.sin(radians * x)), average(jnp.cos(radians * x)))
    return jnp.where(period > 0, angle / radians, 0)


def _turns(x: Array, period: Any) -> Array:
    """The multiple of the period that is nearest to x."""
    period = period if isinstance(period, jax.Array) else np.asarray(period, x.dtype)
    divisor = _divisor(period)
    return jnp.where(period > 0, jnp.round(lax.stop_gradient(x / divisor)) * divisor, 0)


def _divisor(period: Any) -> Array:
    return jnp.where(period > 0, period, 1)
