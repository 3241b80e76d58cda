"""Gaussian pseudo-observations that act on a forecast as any entry-wise likelihood does.

Take the forecast of one entry of h(x) as N(m, v). Times the likelihood it has a mean and a
variance, found by quadrature, and one Gaussian observation gives the same two. This is one round
of expectation propagation (Minka, 2001).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Float

from .._jax.trees import built
from .._numerics.covariance import normal_log_density
from .measurement import Measurement

_NODES, _ZOOMS = 48, 7
# An outlier should widen the forecast, which no observation does. It gets this precision, in units
# of the forecast's, and still moves the mean.
_LEAST_PRECISION = 1e-3

LogDensity = Callable[[Float[Array, "node obs"]], Float[Array, "node obs"]]


class Pseudo(NamedTuple):
    """A measurement with Gaussian errors, and what to add to its log-likelihood."""

    measurement: Measurement
    correction: Float[Array, ""] | float


def with_gaussian_errors(
    measurement: Measurement,
    particles: Float[Array, "member state"],
    *,
    for_inflation: bool = False,
) -> Pseudo:
    """The measurement itself if its errors are Gaussian, or else its stand-in for these members."""
    if measurement.likelihood is None:
        return Pseudo(measurement, 0.0)
    predicted = measurement.predict_all(particles)
    mean, variance = jnp.mean(predicted, axis=0), jnp.var(predicted, axis=0, ddof=1)
    has_spread = variance > 0
    spread = jnp.sqrt(jnp.where(has_spread, variance, 1))

    # The nodes stay where they are under differentiation. z counts spreads from the mean.
    origin, unit = lax.stop_gradient((mean, spread))

    def log_likelihood(z: Array) -> Array:
        values = measurement.log_densities(origin + jnp.where(has_spread, unit, 0) * z)
        return jnp.where(jnp.isnan(values), -jnp.inf, values)

    nodes, log_widths = lax.stop_gradient(
        _nodes(lambda z: log_likelihood(z) - z**2 / 2, (measurement.y - origin) / unit)
    )
    z = (origin - mean + unit * nodes) / spread
    log_mass = (
        log_likelihood(nodes) + log_widths + normal_log_density(z**2, jnp.log(spread / unit), 1)
    )
    log_evidence = logsumexp(log_mass, axis=0)
    is_possible = log_evidence > -jnp.inf
    weights = jnp.exp(log_mass - jnp.where(is_possible, log_evidence, 0))
    shift = jnp.where(has_spread, jnp.sum(weights * z, axis=0), 0)
    left = jnp.where(is_possible & has_spread, jnp.sum(weights * (z - shift) ** 2, axis=0), 1)

    precision = jnp.maximum(1 / jnp.maximum(left, 1e-12) - 1, _LEAST_PRECISION)
    if for_inflation:  # a far value of next to no precision would favour any factor
        precision = jnp.maximum(precision, jnp.minimum(shift**2 / 4, 0.05))
    innovation, total = shift * (1 + 1 / precision), has_spread + 1 / precision
    own = normal_log_density(innovation**2 / total, jnp.log(spread) + jnp.log(total) / 2, 1)
    stand_in = measurement.with_values(mean + spread * innovation, spread**2 / precision, mean)
    return Pseudo(stand_in, jnp.sum(measurement.masked(log_evidence - own)))


def _nodes(
    log_density: LogDensity, datum: Float[Array, " obs"]
) -> tuple[Float[Array, "node obs"], Float[Array, "node obs"]]:
    """Nodes for the trapezoid rule and their log widths, which are least at the peak."""
    peak, width = _peak(log_density, datum)
    low = jnp.maximum(jnp.minimum(peak, 0) - 7, peak - 20)
    high = jnp.minimum(jnp.maximum(peak, 0) + 7, peak + 20)
    first, last = (jnp.arcsinh((edge - peak) / (2 * width)) for edge in (low, high))
    u = first + (last - first) * _even(0, 1, _NODES, datum)
    return peak + 2 * width * jnp.sinh(u), jnp.log(
        2 * width * jnp.cosh(u) * (last - first) / (_NODES - 1)
    )


def _peak(
    log_density: LogDensity, datum: Float[Array, " obs"]
) -> tuple[Float[Array, " obs"], Float[Array, " obs"]]:
    """The highest point, sought near the forecast and on the way to the datum, and its width."""
    near = jnp.broadcast_to(_even(-6, 6, 13, datum), (13, datum.size))
    trials = jnp.concatenate([near, datum * _even(0.125, 1, 8, datum)])
    best = jnp.argmax(log_density(trials), axis=0)
    peak = jnp.take_along_axis(trials, best[None], axis=0)[0]
    reach = jnp.maximum(jnp.where(best < len(near) - 1, 0, jnp.abs(datum) / 8), 1)

    def zoom(_: Array, search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        peak, reach, width = search
        trials = peak + reach * _even(-1, 1, 7, datum)
        values = log_density(trials)
        is_flat = jnp.maximum(values[0], values[-1]) > jnp.max(values, axis=0) - 1
        peak = jnp.take_along_axis(trials, jnp.argmax(values, axis=0)[None], axis=0)[0]
        return peak, reach / 3, jnp.where(is_flat, width, jnp.minimum(reach / math.e, width))

    peak, _, width = lax.fori_loop(0, _ZOOMS, zoom, (peak, reach, jnp.ones_like(peak)))
    return peak, width


def _even(first: float, last: float, count: int, like: Array) -> Float[Array, "count 1"]:
    return jnp.linspace(first, last, count, dtype=like.dtype)[:, None]


class _Watched(Measurement):
    """A measurement that notes each call of `whiten`, in place of refusing it."""

    calls: list[bool] = eqx.field(static=True)

    def whiten(self, rows: Float[Array, "... obs"]) -> Float[Array, "... obs"]:
        if self.likelihood is None:  # the filter has made Gaussian errors of its own
            return super().whiten(rows)
        self.calls.append(True)
        return rows


def is_whitened_by(use: Callable[[Measurement], Any], measurement: Measurement) -> bool:
    """Whether `use` takes the errors of a measurement as Gaussian. It is traced, and not run."""
    watched = built(_Watched, **vars(measurement), calls=[])
    eqx.filter_eval_shape(lambda: use(watched))
    return bool(watched.calls)
