"""The distribution of observations that are yet to be seen."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._errors import warn
from .._jax.precision import full_precision
from .._jax.trees import is_traced, replace
from .._measurements.likelihoods import Tabulated
from .._measurements.measurement import Measurement
from .._numerics.angles import nearest_turn
from .._numerics.covariance import normal_log_density
from .._numerics.factors import safe_log
from .._numerics.keys import split_key
from .._numerics.quantiles import Level, at_extremes, at_levels, least_reaching, smooth_quantile
from .diffuse import DiffuseGaussian, sharp_product
from .gaussian import Gaussian, factored
from .marginals import as_members, marginals, width_of
from .mixture import factored_mixture

# Where a likelihood can only be drawn from, each entry gets about this many draws.
_DRAWS = 1000


class Predictions(eqx.Module):
    """Each entry of each observation, given the earlier observations, with its noise.

    Each is a mixture over the members of the forecast, before any inflation. Values have the shape
    (time, obs), and missing entries are predicted too.

    Examples:
        >>> e = df.experiments.nile()
        >>> result = df.assimilate(df.Kalman(), e.model, e.ts, e.ys, save=df.Save(predictions=True))
        >>> print(result.predictions.quantile([0.05, 0.95])[:, -1, 0].round(-1))
        [ 580. 1060.]
    """

    _weights: Float[Array, "*time member"]
    _centres: Float[Array, "*time member obs"]
    _variances: Float[Array, "*time #member obs"]  # or with a likelihood, its squared scales
    _likelihood: Tabulated | None
    _period: Float[Array, "*time obs"] | None

    @property
    def mean(self) -> Float[Array, "time obs"]:
        """The means."""
        return self._each(lambda one: one._moments()[0])

    @property
    def variance(self) -> Float[Array, "time obs"]:
        """The variances."""
        return self._each(lambda one: one._moments()[1])

    def quantile(self, q: Any) -> Float[Array, "*level time obs"]:
        """The quantiles of level `q`. Several levels lie along a first axis.

        Those of counts are whole numbers, so their derivatives are zero.
        """
        return at_levels(q, lambda level: self._each(lambda one: one._quantile(level)))

    def cdf(self, ys: Float[Array, "time obs"]) -> Float[Array, "time obs"]:
        """The probability of each value or a lower one."""
        return self._each(lambda one, y: one._cdf(one._nearest_turn(y)), ys)

    def log_prob(self, ys: Float[Array, "time obs"]) -> Float[Array, "time obs"]:
        """The log density, or for counts the log probability, of each value by itself.

        It is NaN, with a warning, for an entry that is predicted by points alone.
        """
        has_points = self._is_by_points.any()
        if not is_traced(has_points) and has_points:
            warn(
                "Predictions that are only points have no density, so it is NaN. They come from a "
                "likelihood of your own, or from noise of zero. Use the CRPS, or "
                "`result.log_likelihoods` for the data that the run was given."
            )
        return self._each(lambda one, y: one._log_prob(one._nearest_turn(y)), ys)

    def errors(self, ys: Float[Array, "time obs"]) -> Float[Array, "time obs"]:
        """The values less the means, by the shortest way round for angles."""
        return self._each(lambda one, y: one._nearest_turn(y) - one._moments()[0], ys)

    def crps(self, ys: Float[Array, "time obs"]) -> Float[Array, "time obs"]:
        """The continuous ranked probability score of each value, by quadrature."""
        return self._each(lambda one, y: one._crps(one._nearest_turn(y)), ys)

    @full_precision
    def _each(self, fn: Callable[..., Array], *rows: Any) -> Array:
        """`fn(one time's predictions, *its rows)` along all leading axes."""
        front, dtype = self._weights.shape[:-1], self._weights.dtype
        inputs = jax.tree.map(jnp.asarray, (self, *(jnp.asarray(row, dtype) for row in rows)))
        if not front:
            return fn(*inputs)
        arrays = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(front) :]), inputs)
        return lax.map(lambda one: fn(*one), arrays).reshape(*front, -1)

    def _moments(self) -> tuple[Array, Array]:
        means, variances = self._centres, self._variances
        if self._likelihood is not None:
            means, variances = self._likelihood.moments(means, jnp.sqrt(variances))
        mean = self._weights @ means
        return mean, self._weights @ (variances + (means - mean) ** 2)

    def _nearest_turn(self, y: Array) -> Array:
        return y if self._period is None else nearest_turn(y, self._moments()[0], self._period)

    def _cdf(self, y: Array) -> Array:
        return jnp.minimum(self._sides(y)[0], 1)

    def _sides(self, y: Array) -> tuple[Array, Array]:
        """P(Y ≤ y) and P(Y > y)."""
        if self._likelihood is None:
            below, above = self._normal_sides(y)
        else:
            below, above = self._likelihood._sides(y, self._centres, self._widths)
        return self._weights @ below, self._weights @ above

    @full_precision
    def _tails(self, y: Float[Array, " obs"]) -> tuple[Float[Array, " obs"], Float[Array, " obs"]]:
        """P(Y ≤ y) and P(Y ≥ y) at one time, with no cancellation. Both are 1 where y is NaN."""
        is_missing, largest = jnp.isnan(y), jnp.finfo(self._centres.dtype).max
        y = self._nearest_turn(jnp.clip(jnp.where(is_missing, 0, y), -largest, largest))
        if self._likelihood is None:
            below, above = self._normal_sides(y)
            above = jnp.where(self._variances > 0, above, y <= self._centres)
        else:
            below, above = self._likelihood._tails(y, self._centres, self._widths)
        below, above = (jnp.minimum(self._weights @ each, 1) for each in (below, above))
        return jnp.where(is_missing, 1, below), jnp.where(is_missing, 1, above)

    def _normal_sides(self, y: Array) -> tuple[Array, Array]:
        """Each member's P(Y ≤ y) and P(Y > y)."""
        z, has_spread = (y - self._centres) / self._widths, self._variances > 0
        return (
            jnp.where(has_spread, ndtr(z), y >= self._centres),
            jnp.where(has_spread, ndtr(-z), y < self._centres),
        )

    def _log_prob(self, y: Array) -> Array:
        width = self._widths
        if self._likelihood is None:
            each = normal_log_density(((y - self._centres) / width) ** 2, jnp.log(width), 1)
        else:
            each = self._likelihood.log_density(y, self._centres, width)
        total = logsumexp(safe_log(self._weights)[:, None] + each, axis=0)
        return jnp.where(self._is_by_points, jnp.nan, total)

    @property
    def _is_by_points(self) -> Bool[Array, "*time obs"]:
        return (self._variances == 0).all(axis=-2) & (self._likelihood is None)

    @property
    def _widths(self) -> Array:
        """Exact however small the units. Only a point is given a width, to divide by."""
        has_spread = self._variances > 0
        exact = jnp.sqrt(jnp.where(has_spread, self._variances, 1))
        return jnp.where(has_spread, exact, width_of(self._variances))

    @property
    def _counts(self) -> bool:
        return self._likelihood is not None and self._likelihood.is_count

    def _quantile(self, level: Level) -> Array:
        if self._counts:
            return jnp.round(least_reaching(self._sides, level, self._centres[0]))
        found = smooth_quantile(self._sides, level, self._centres[0])
        if self._likelihood is not None:
            return found
        return at_extremes(found, level, self._weights, self._centres, self._variances)

    def _crps(self, y: Array) -> Array:
        """∫ (F(x) - [x ≥ y])² dx, on nodes that crowd around the median."""
        levels = (1e-5, 0.25, 0.5, 0.75, 1 - 1e-5)
        low, first, median, third, high = at_levels(levels, self._quantile)
        scale = jnp.maximum(third - first, 1 if self._counts else (high - low) / 1e3)
        scale = jnp.where(scale > 0, scale, 1)
        start, stop = (jnp.arcsinh((end - median) / scale) for end in (low, high))
        nodes = median + scale * jnp.sinh(jnp.linspace(start, stop, 200))
        nodes = jnp.sort(jnp.vstack([jnp.round(nodes) if self._counts else nodes, y]), axis=0)
        middles = (nodes[1:] + nodes[:-1]) / 2
        heights = lax.map(self._cdf, middles) - (middles >= y)
        total = jnp.sum(heights**2 * jnp.diff(nodes, axis=0), axis=0)
        return jnp.where(jnp.isnan(y), y, jnp.where(jnp.isinf(high), jnp.inf, total))


def predictions_of(forecast: Any, measurement: Measurement, key: PRNGKeyArray) -> Predictions:
    """What the forecast predicts for every entry of one observation."""
    if isinstance(forecast, DiffuseGaussian):
        proper = predictions_of(forecast._proper, measurement, key)
        H = lax.stop_gradient(jax.jacfwd(measurement.predict)(forecast.mean))
        is_unknown = sharp_product(forecast._flat, H.T).any(axis=0)
        return replace(proper, _variances=jnp.where(is_unknown, jnp.inf, proper._variances))
    likelihood, members = measurement.likelihood, as_members(forecast)
    if members is None:
        mixture = factored_mixture(forecast if hasattr(forecast, "cov") else _diagonal(forecast))
        weights, states = mixture.weights, mixture.means

        def spread(mean: Array, factor: Array) -> Array:
            return jnp.sum(
                jax.vmap(jax.linearize(measurement.predict, mean)[1])(factor) ** 2, axis=0
            )

        centres, within = measurement.predict_all(states), jax.vmap(spread)(states, mixture.factors)
    else:
        weights, states = members.weights, members.particles
        centres = measurement.predict_all(states)
        within = members.kernel_variance_of(centres)[None]
        if likelihood is None:  # as in the filters, a sample's variance is the unbiased one
            mean, rest = weights @ centres, 1 - jnp.sum(weights**2)
            is_sample = (marginals(forecast).gap > 0) & (rest > 1e-3)
            centres = mean + (centres - mean) / jnp.sqrt(jnp.where(is_sample, rest, 1))
    noise = measurement.variances_at(states)
    period = measurement.period
    period = None if period is None else jnp.broadcast_to(period, measurement.y.shape)
    if likelihood is None:
        return Predictions(weights, centres, within + noise, None, period)
    if isinstance(likelihood, Tabulated):
        return Predictions(weights, centres, noise, likelihood, period)
    copies = -(-_DRAWS // len(centres))
    scales = jnp.tile(jnp.broadcast_to(jnp.sqrt(noise), centres.shape), (copies, 1))

    def drawn(x: Array, centre: Array, scale: Array, key: PRNGKeyArray) -> Array:
        own: Any = measurement._for_state(x).likelihood
        return own.sample(centre, scale, key=key)

    states, centres = jnp.tile(states, (copies, 1)), jnp.tile(centres, (copies, 1))
    draws = jax.vmap(drawn)(states, centres, scales, split_key(key, len(scales)))
    return Predictions(jnp.tile(weights, copies) / copies, draws, 0 * noise[:1], None, period)


def _diagonal(state: Any) -> Any:
    """A state of the user's own, of which only the moments are known."""
    return factored(Gaussian(state.mean, state.variance))
