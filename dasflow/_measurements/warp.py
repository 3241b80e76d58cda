"""A rising map of each observed entry, under which its forecast is nearly Gaussian.

A rate of exp(x) is skewed and never negative. A Gaussian with its moments would put nodes at
negative rates, and a regression on it would send x far past a large observation. So its quantiles
are mapped to normal scores. Beyond the last member, the map goes by the operator's values for the
ensemble stretched about its mean, which are all values that the operator can give.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.factors import safe_sqrt
from .measurement import Measurement

_INNER_KNOTS = 9
_STRETCHES = 1.2 ** np.arange(1, 13)
# The members are no Gaussian sample if one would have put this many of them beyond the last.
_MISSING_MEMBERS = 8


class Warp(NamedTuple):
    """Straight between its knots.

    Attributes:
        is_used: which entries are mapped. The others stay as they are.
        trusted: the least and the greatest value that the operator is known to give.
    """

    scores: Float[Array, "knot 1"]
    values: Float[Array, "knot obs"]
    is_used: Bool[Array, " obs"]
    trusted: Float[Array, "2 obs"]

    def to_scores(self, values: Float[Array, "... obs"]) -> Float[Array, "... obs"]:
        return jnp.where(self.is_used, _along(values, self.values, self.scores), values)

    def to_values(self, scores: Float[Array, "... obs"]) -> Float[Array, "... obs"]:
        values = jnp.clip(_along(scores, self.scores, self.values), *self.trusted)
        return jnp.where(self.is_used, values, scores)


def warp_of(measurement: Measurement, particles: Float[Array, "member state"]) -> Warp:
    """For entries whose operator bends over these members, or which plainly are not Gaussian."""
    from scipy.special import ndtr, ndtri

    N, dtype = len(particles), particles.dtype
    predicted, centre = measurement.predict_all(particles), jnp.mean(particles, axis=0)
    ranks = np.unique(
        np.round(ndtr(ndtri(0.5 / N) * np.linspace(1, -1, _INNER_KNOTS)) * N - 0.5).astype(int)
    )
    inner, inner_scores = jnp.sort(predicted, axis=0)[ranks], ndtri((ranks + 0.5) / N)

    def extremes(stretch: Array) -> Array:
        values = jax.vmap(measurement.predict)(
            lax.stop_gradient(centre + stretch * (particles - centre))
        )
        values = jnp.where(jnp.isfinite(values), values, inner[0])  # outside the operator's domain
        return jnp.stack([jnp.min(values, axis=0), jnp.max(values, axis=0)])

    # The tails count as fixed, since an operator's derivative may not be finite out there.
    far = lax.stop_gradient(lax.map(extremes, _STRETCHES.astype(dtype)))
    below = jnp.minimum(lax.cummin(far[:, 0]), inner[0])[::-1]
    above = jnp.maximum(lax.cummax(far[:, 1]), inner[-1])
    scores = np.concatenate(
        [inner_scores[0] * _STRETCHES[::-1], inner_scores, inner_scores[-1] * _STRETCHES]
    )

    mean, spread = jnp.mean(predicted, axis=0), safe_sqrt(jnp.var(predicted, axis=0))
    ends = inner[np.array([0, -1])]
    straight = mean + dtype.type(_STRETCHES[-1]) * (ends - mean)
    rounding = 100 * jnp.finfo(dtype).eps * jnp.abs(mean)
    bends = jnp.any(jnp.abs(far[-1] - straight) > 0.01 * spread + rounding, axis=0)
    gap = jnp.min(jnp.abs(ends - mean), axis=0) / jnp.where(spread > 0, spread, 1)
    is_skewed = N * jax.scipy.special.ndtr(-gap) > _MISSING_MEMBERS
    is_used = (bends | is_skewed) & (spread > 0)
    if measurement.period is not None:
        is_used &= measurement.period == 0
    # Under a straight operator, stretched members of a skewed ensemble may be no states at all.
    trusted = jnp.where(bends, jnp.stack([below[0], above[-1]]), ends)
    return Warp(
        jnp.asarray(scores[:, None], dtype), jnp.vstack([below, inner, above]), is_used, trusted
    )


def _along(x: Array, xs: Array, ys: Array) -> Array:
    """Linear interpolation in each column, which stops at the ends. A tie gets its middle."""
    xs, ys = jnp.broadcast_arrays(xs, ys)
    first, last = (
        jnp.sum(passed(x[..., None, :], xs), axis=-2) for passed in (jnp.greater, jnp.greater_equal)
    )
    left, columns = jnp.clip(last - 1, 0, len(xs) - 2), jnp.arange(xs.shape[1])
    step = xs[left + 1, columns] - xs[left, columns]
    share = jnp.clip((x - xs[left, columns]) / jnp.where(step > 0, step, 1), 0, 1)
    between = (1 - share) * ys[left, columns] + share * ys[left + 1, columns]
    middle = (
        ys[jnp.minimum(first, len(xs) - 1), columns] + ys[jnp.maximum(last - 1, 0), columns]
    ) / 2
    return jnp.where(last > first + 1, middle, between)
