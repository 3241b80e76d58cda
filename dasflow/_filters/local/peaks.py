"""Give each variable with several peaks the shape of its own local posterior.

The members keep their order in each variable, and with it how the variables go together. That is
the anamorphosis of Farchi and Bocquet (2018), Nonlinear Processes in Geophysics 25(4).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._distributions.departures import has_peaks, standard_moments
from ..._distributions.weights import running_shares
from ..._numerics import draws
from ..._numerics.factors import safe_sqrt
from ..._numerics.keys import split_key
from .mixture import LocalPosteriors

# Two peaks stay below this if the smaller has a sixth of the weight. A few stray members do not.
_MOST_KURTOSIS = 4.2


def peaked(
    points: Float[Array, "member state"], weights: Array, blur: Any = 0.0
) -> tuple[Bool[Array, " state"], Bool[Array, ""]]:
    """Which variables have several peaks, and whether chance cannot explain them all."""
    points, weights, blur = lax.stop_gradient((points, weights, blur))
    moments, size = standard_moments(points, weights, blur), 1 / jnp.sum(weights**2, axis=0)
    chances = 1 + math.log(points.shape[1])
    is_sure = has_peaks(*moments, size / chances) & (moments[1] < _MOST_KURTOSIS)
    return has_peaks(*moments, size), jnp.any(is_sure)


def reshaped(
    posteriors: LocalPosteriors, which: Bool[Array, " state"], key: PRNGKeyArray
) -> Float[Array, "member state"]:
    """The members, with those variables at their posteriors' quantiles."""
    members, centres, weights, within = posteriors
    (N, n), dtype = members.shape, members.dtype
    level_key, noise_key = split_key(key)
    levels = (jnp.arange(N, dtype=dtype)[:, None] + draws.uniform(level_key, (n,), dtype)) / N
    values = jax.vmap(_quantiles, 1, 1)(centres, weights, levels)
    values += safe_sqrt(within) * draws.normal(noise_key, (N, n), dtype)
    ranks = jnp.argsort(jnp.argsort(lax.stop_gradient(members), axis=0), axis=0)
    return jnp.where(which, jnp.take_along_axis(jnp.sort(values, axis=0), ranks, axis=0), members)


def _quantiles(centres: Array, weights: Array, levels: Array) -> Float[Array, " member"]:
    """Each centre's weight lies evenly around it, as far out as its nearer neighbour is.

    So copies part, and none lands in a gap between peaks.
    """
    order = jnp.argsort(centres)
    centres, weights = centres[order], weights[order]
    gaps = jnp.diff(centres)
    widths = jnp.minimum(jnp.concatenate([gaps[:1], gaps]), jnp.concatenate([gaps, gaps[-1:]]))
    ends = running_shares(weights)
    picks = jnp.searchsorted(ends, levels, method="scan_unrolled")
    along = lax.stop_gradient((ends[picks] - levels) / jnp.maximum(weights[picks], 1e-30))
    values = centres[picks] + (0.5 - jnp.clip(along, 0, 1)) * widths[picks]
    # Picks have no derivative, so that of the weights acts on the mean.
    mean = weights @ lax.stop_gradient(centres)
    return values + (mean - lax.stop_gradient(mean))
