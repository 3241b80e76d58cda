"""Keep a filter's members inside bounds."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jaxtyping import Array, Float, PRNGKeyArray

from .._distributions.ensemble import Ensemble
from .._errors import ArgumentError
from .._measurements.measurement import Measurement
from .._model.model import Model
from .._model.transition import Transition
from .._numerics.arguments import instance, is_traced, to_float
from .base import Filter, Info
from .ensemble import EnsembleFilter, plain_ensemble


class Bounded(Filter):
    """Runs a filter's analysis on the logarithms or logits of the state, so it stays in bounds.

    The model and the results keep their own units. A member that the prior or the model's noise
    puts outside a bound is reflected back in. Settings of the inner filter that have units, such as
    additive inflation or a climate, apply to the logarithms.

    Args:
        filter: an ensemble filter.
        low: a scalar, or one bound for each variable. -inf leaves a variable open on that side.
        high: the same for the upper side.
    """

    filter: EnsembleFilter
    low: Float[Array, "..."]
    high: Float[Array, "..."]

    def __init__(self, filter: EnsembleFilter, low: Any = 0.0, high: Any = np.inf):
        self.filter = instance(filter, "filter", EnsembleFilter, "EnKF(members=40)")
        self.low, self.high = to_float(low, "low"), to_float(high, "high")
        shapes = {self.low.shape, self.high.shape} - {()}
        if len(shapes) > 1 or not (is_traced((low, high)) or np.all(np.less(self.low, self.high))):
            raise ArgumentError(f"`low` must be below `high` everywhere, but got {low} and {high}.")

    @property
    def members(self) -> int:
        """The ensemble size."""
        return self.filter.members

    @property
    def is_weighted(self) -> bool:
        """Whether the members carry weights."""
        return self.filter.is_weighted

    def init(self, model: Model, *, key: PRNGKeyArray) -> Ensemble:
        return self._reflected(plain_ensemble(self.filter, model, key, "`Bounded`"))

    def forecast(self, state: Ensemble, transition: Transition, *, key: PRNGKeyArray) -> Ensemble:
        return self._reflected(self.filter.forecast(state, transition, key=key))

    def analyse(
        self, state: Ensemble, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[Ensemble, Info]:
        low, high, has_low, has_high = self._sides(state)
        x, limits = self._reflected(state).particles, jnp.finfo(state.particles.dtype)

        def log_gap(gap: Array, is_there: Array) -> Array:
            # A member on the bound would be an outlier at -inf. It goes next to the nearest other.
            nearest = jnp.min(jnp.where(gap > 0, gap, jnp.inf), axis=0)
            smallest = jnp.where(jnp.isfinite(nearest), nearest / 2, limits.tiny**0.5)
            return jnp.log(jnp.where(is_there, jnp.maximum(gap, smallest), 1))

        logit = log_gap(x - low, has_low) - log_gap(high - x, has_high)

        def to_state(z: Array) -> Array:
            is_one_sided = has_low != has_high
            gap = jnp.exp(jnp.where(is_one_sided, jnp.where(has_low, z, -z), 0))
            between = jnp.where(has_low, low + (high - low) * sigmoid(z), z)
            return jnp.where(is_one_sided, jnp.where(has_low, low + gap, high - gap), between)

        free = state.with_particles(jnp.where(has_low | has_high, logit, x))
        posterior, info = self.filter.analyse(free, measurement.through(to_state), key=key)
        info = {name: value for name, value in info.items() if name not in ("mean", "variance")}
        info |= {"paths": to_state(info["paths"])} if "paths" in info else {}
        return posterior.with_particles(to_state(posterior.particles)), info

    def _sides(self, state: Ensemble) -> tuple[Array, Array, Array, Array]:
        """The bounds with zero where there is none, and which are there."""
        shape = state.particles.shape[1:]
        if {self.low.shape, self.high.shape} - {(), shape}:
            raise ArgumentError(
                f"`low` and `high` must be scalars or have the state's shape, {shape}."
            )
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        return jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0), has_low, has_high

    def _reflected(self, state: Ensemble) -> Ensemble:
        (low, high, has_low, has_high), x = self._sides(state), state.particles
        x = jnp.where(has_low & (x < low), 2 * low - x, x)
        x = jnp.where(has_high & (x > high), 2 * high - x, x)
        inside = jnp.clip(x, self.low, self.high)
        return state.with_particles(jnp.where(jnp.isfinite(state.particles), inside, jnp.nan))
