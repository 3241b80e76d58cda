"""Gaussian pseudo-observations that act on a forecast as any entry-wise likelihood does.

Take the forecast of one entry of h(x) as N(m, v). Times the likelihood it has a mean and a
variance, found by quadrature, and one Gaussian observation gives the same two. This is one round
of expectation propagation (Minka, 2001).

Noise that depends on the state tells about the state by its size. The part of its log variance
that h(x) does not explain is then a second Gaussian variable, with a pseudo-observation of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float

from .._jax.trees import built, replace
from .._numerics.covariance import Diagonal, normal_log_density
from .likelihoods import Tabulated
from .measurement import Measurement
from .quadrature import nodes_for
from .warp import warp_of

# An outlier should widen the forecast, which no observation does. It gets this precision, in units
# of the forecast's, and still moves the mean.
_LEAST_PRECISION = 1e-3
# The likelihood is broad in the log variance, which a large error puts far above its forecast.
_SIZE_NODES = np.linspace(-6, 9, 41)
# So far may a log variance lie from its mean, so that float32 holds the variance.
_MOST_LOG = 30.0

Entries = Float[Array, " obs"]


class Pseudo(NamedTuple):
    """A measurement with Gaussian errors, and what to add to its log-likelihood."""

    measurement: Measurement
    correction: Float[Array, ""] | float


class _Forecast(NamedTuple):
    """The moments of a quantity over the members, for each entry. A `spread` of 0 is held as 1."""

    mean: Entries
    spread: Entries
    has_spread: Bool[Array, " obs"]

    @classmethod
    def of(cls, values: Float[Array, "member obs"], least: Any = 0.0) -> "_Forecast":
        variance = jnp.var(values, axis=0, ddof=1)
        has_spread = variance > least
        return cls(
            jnp.mean(values, axis=0), jnp.sqrt(jnp.where(has_spread, variance, 1)), has_spread
        )

    def at(self, z: Array) -> Array:
        """The value that lies `z` spreads from the mean."""
        return self.mean + jnp.where(self.has_spread, self.spread, 0) * z

    def observation(self, weights: Array, z: Array, for_inflation: bool) -> tuple[Entries, ...]:
        """The value and the variance that give the moments of `z`, and that value's log density."""
        axes = tuple(range(weights.ndim - 1))
        is_informed = self.has_spread & (jnp.sum(weights, axes) > 0)
        shift = jnp.where(is_informed, jnp.sum(weights * z, axes), 0)
        left = jnp.where(is_informed, jnp.sum(weights * (z - shift) ** 2, axes), 1)
        precision = jnp.maximum(1 / jnp.maximum(left, 1e-12) - 1, _LEAST_PRECISION)
        if for_inflation:  # a far value of next to no precision would favour any factor
            precision = jnp.maximum(precision, jnp.minimum(shift**2 / 4, 0.05))
        innovation, total = (
            shift * (1 + 1 / precision),
            self.has_spread.astype(shift.dtype) + 1 / precision,
        )
        own = normal_log_density(
            innovation**2 / total, jnp.log(self.spread) + jnp.log(total) / 2, 1
        )
        return self.mean + self.spread * innovation, self.spread**2 / precision, own


class _Size(NamedTuple):
    """The noise's log variance: `slope` times an entry's distance from `centre`, plus a rest."""

    centre: Entries
    slope: Entries
    rest: _Forecast

    def rest_of(self, entries: Array, variances: Array) -> Array:
        return jnp.log(variances) - self.slope * (entries - self.centre)

    def variances(self, entries: Array) -> Float[Array, "node size obs"]:
        """At these entries, and at each node of the rest."""
        rests = self.rest.at(jnp.asarray(_SIZE_NODES[:, None], entries.dtype))
        logs = rests + self.slope * (entries - self.centre)
        return jnp.exp(jnp.clip(logs, self.rest.mean - _MOST_LOG, self.rest.mean + _MOST_LOG))


def with_gaussian_errors(
    measurement: Measurement,
    particles: Float[Array, "member state"],
    *,
    for_inflation: bool = False,
) -> Pseudo:
    """The measurement itself if its errors are Gaussian, or else its stand-in for these members."""
    if measurement.is_gaussian:
        return Pseudo(measurement, 0.0)
    measurement, particles = measurement._of_observed(particles)
    # Our own likelihoods have one peak, and a meaning for any prediction.
    is_known = measurement.likelihood is None or isinstance(measurement.likelihood, Tabulated)
    warp = None
    if measurement._errors.is_warped or measurement._errors.of_state is not None or not is_known:
        warp = warp_of(measurement, particles)
    to_scores, to_values = (lambda h: h,) * 2 if warp is None else (warp.to_scores, warp.to_values)
    predicted = measurement.predict_all(particles)
    entries = to_scores(predicted)
    forecast = _Forecast.of(entries)
    size = _size_of(entries, forecast, measurement.variances_at(particles))

    # The nodes stay where they are under differentiation. They count spreads from the mean.
    fixed = lax.stop_gradient(forecast)

    def log_likelihoods(nodes: Array) -> Float[Array, "node size obs"]:
        scores = fixed.at(nodes)[:, None]
        variances = None if size is None else size.variances(scores)
        values = measurement.log_densities(to_values(scores), variances)
        return jnp.where(jnp.isnan(values), -jnp.inf, values) + _log_size_weights(size, nodes.dtype)

    nodes, log_widths = lax.stop_gradient(
        nodes_for(
            lambda z: lax.stop_gradient(logsumexp(log_likelihoods(z), axis=1)) - z**2 / 2,
            lax.stop_gradient((to_scores(measurement.y) - fixed.mean) / fixed.spread),
            has_one_peak=is_known and warp is None and size is None,
        )
    )
    z = ((fixed.mean - forecast.mean + fixed.spread * nodes) / forecast.spread)[:, None]
    z = jnp.where(forecast.has_spread, z, nodes[:, None])
    log_prior = log_widths[:, None] + normal_log_density(
        z**2, jnp.log(forecast.spread / fixed.spread), 1
    )
    log_mass = log_likelihoods(nodes) + log_prior
    log_evidence = logsumexp(log_mass, axis=(0, 1))
    weights = jnp.exp(log_mass - jnp.where(log_evidence > -jnp.inf, log_evidence, 0))

    y, variance, own = forecast.observation(weights, z, for_inflation)
    stand_in = measurement.with_values(y, variance, jnp.mean(predicted, axis=0))
    if warp is not None:
        stand_in = replace(stand_in, operator=_composed(to_scores, stand_in.operator))
    if for_inflation:  # which may be of other members than those observed
        stand_in = stand_in.predicting(particles)
    elif size is not None:
        y, variance, of_size = size.rest.observation(
            weights, jnp.asarray(_SIZE_NODES[:, None], y.dtype), False
        )
        stand_in, own = _with_sizes(stand_in, measurement, size, y, variance), own + of_size
    return Pseudo(stand_in, jnp.sum(measurement.masked(log_evidence - own)))


def _size_of(entries: Array, forecast: _Forecast, variances: Array) -> _Size | None:
    """From the noise's variances for each member, or None if there is one row for all."""
    if len(variances) == 1:
        return None
    logs, deviations = jnp.log(variances), entries - forecast.mean
    slope = jnp.sum(deviations * (logs - jnp.mean(logs, axis=0)), axis=0) / (
        (len(logs) - 1) * forecast.spread**2
    )
    # What is left of a log variance that the entry decides is rounding.
    rest = _Forecast.of(logs - slope * deviations, least=1e-6)
    return _Size(forecast.mean, slope, rest)


def _log_size_weights(size: _Size | None, dtype: Any) -> Any:
    if size is None:
        return 0.0
    weights = np.exp(-(_SIZE_NODES**2) / 2)
    return np.log(weights / weights.sum())[:, None].astype(dtype)


def _composed(
    outer: Callable[[Array], Array], operator: Callable[..., Array]
) -> Callable[..., Array]:
    return lambda t, x: outer(jnp.ravel(operator(t, x)))


def _with_sizes(
    stand_in: Measurement, given: Measurement, size: _Size, y: Entries, variance: Entries
) -> Measurement:
    """With a second entry behind all the first ones, at the same place, for each noise's size."""

    def operator(t: Array, x: Array) -> Array:
        entries = jnp.ravel(stand_in.operator(t, x))
        return jnp.concatenate([entries, size.rest_of(entries, given.variances_at(x[None])[0])])

    def twice(rows: Any) -> Any:
        return jnp.concatenate([rows, rows])

    variables, places = stand_in.variables, stand_in.places
    both = replace(
        stand_in,
        y=jnp.concatenate([stand_in.y, stand_in.masked(y)]),
        operator=operator,
        seen=None if stand_in.seen is None else twice(stand_in.seen),
        variables=None if variables is None else (*variables, *variables),
        places=None if places is None else places._replace(offsets=twice(places.offsets)),
    )
    noise = Diagonal(jnp.concatenate([stand_in.noise.variance, variance]))
    return both.with_noise(noise)._with_errors(has_sizes=True)


class _Watched(Measurement):
    """A measurement that notes each call of `whiten`, in place of refusing it."""

    calls: list[bool] = eqx.field(static=True)

    def whiten(self, rows: Float[Array, "... obs"]) -> Float[Array, "... obs"]:
        if self.is_gaussian:  # the filter has made Gaussian errors of its own
            return super().whiten(rows)
        self.calls.append(True)
        return rows


def is_whitened_by(use: Callable[[Measurement], Any], measurement: Measurement) -> bool:
    """Whether `use` takes the errors of a measurement as Gaussian. It is traced, and not run."""
    watched = built(_Watched, **vars(measurement), calls=[])
    eqx.filter_eval_shape(lambda: use(watched))
    return bool(watched.calls)
