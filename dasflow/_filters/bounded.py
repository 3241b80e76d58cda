"""Keep a filter's members inside bounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jaxtyping import Array, Float, PRNGKeyArray

from .._arguments.values import instance, to_float
from .._distributions.ensemble import Ensemble
from .._errors import ArgumentError
from .._jax.trees import is_traced
from .._measurements.measurement import Measurement
from .._model.dynamics.transition import Transition
from .._model.model import Model
from .base import Filter, Info
from .ensemble import EnsembleFilter, plain_ensemble

States = Float[Array, "... state"]


class Bounds(NamedTuple):
    """The change from states to logarithms or logits, and back. With None it changes nothing."""

    low: Float[Array, "..."] | None = None
    high: Float[Array, "..."] | None = None

    def reflected(self, x: States) -> States:
        """With what lies outside mirrored back in."""
        if self.low is None:
            return x
        low, high, has_low, has_high = self._sides(x)
        inside = jnp.where(has_low & (x < low), 2 * low - x, x)
        inside = jnp.where(has_high & (inside > high), 2 * high - inside, inside)
        return jnp.where(jnp.isfinite(x), jnp.clip(inside, self.low, self.high), jnp.nan)

    def to_free(self, particles: Float[Array, "member state"]) -> Float[Array, "member state"]:
        if self.low is None:
            return particles
        low, high, has_low, has_high = self._sides(particles)
        x, limits = self.reflected(particles), jnp.finfo(particles.dtype)

        def log_gap(gap: Array, is_there: Array) -> Array:
            # A member on the bound would be an outlier at -inf. It goes next to the nearest other.
            nearest = jnp.min(jnp.where(gap > 0, gap, jnp.inf), axis=0)
            smallest = jnp.where(jnp.isfinite(nearest), nearest / 2, limits.tiny**0.5)
            return jnp.log(jnp.where(is_there, jnp.maximum(gap, smallest), 1))

        logit = log_gap(x - low, has_low) - log_gap(high - x, has_high)
        return jnp.where(has_low | has_high, logit, x)

    def to_state(self, z: States) -> States:
        if self.low is None:
            return z
        low, high, has_low, has_high = self._sides(z)
        is_one_sided = has_low != has_high
        gap = jnp.exp(jnp.where(is_one_sided, jnp.where(has_low, z, -z), 0))
        between = jnp.where(has_low, low + (high - low) * sigmoid(z), z)
        return jnp.where(is_one_sided, jnp.where(has_low, low + gap, high - gap), between)

    def _sides(self, x: States) -> tuple[Array, Array, Array, Array]:
        """The bounds with zero where there is none, and which are there."""
        assert self.low is not None and self.high is not None
        if {self.low.shape, self.high.shape} - {(), x.shape[-1:]}:
            raise ArgumentError(
                f"`low` and `high` must be scalars or have the state's shape, {x.shape[-1:]}."
            )
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        return jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0), has_low, has_high


class Bounded(Filter):
    """Runs a filter's analysis on the logarithms or logits of the state, so it stays in bounds.

    The model and the results keep their own units. A member that the prior or the model's noise
    puts outside a bound is reflected back in. Settings of the inner filter that have units, such as
    additive inflation or a climate, apply to the logarithms.

    Args:
        filter: an ensemble filter. To look back too, put `LookBack` around `Bounded`.
        low: a scalar, or one bound for each variable. -inf leaves a variable open on that side.
        high: the same for the upper side.
    """

    filter: EnsembleFilter
    low: Float[Array, "..."]
    high: Float[Array, "..."]

    def __init__(self, filter: EnsembleFilter, low: Any = 0.0, high: Any = np.inf):
        if isinstance(filter, Filter) and filter.looks_back:
            raise ArgumentError("`Bounded` goes inside: LookBack(Bounded(filter, low, high)).")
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
        return first_members(self, model, key, "`Bounded`")

    def forecast(self, state: Ensemble, transition: Transition, *, key: PRNGKeyArray) -> Ensemble:
        return self._reflected(self.filter.forecast(state, transition, key=key))

    def analyse(
        self, state: Ensemble, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[Ensemble, Info]:
        bounds = Bounds(self.low, self.high)
        free = state.with_particles(bounds.to_free(state.particles))
        posterior, info = self.filter.analyse(free, measurement.through(bounds.to_state), key=key)
        info = without_moments(info)
        info |= {"paths": bounds.to_state(info["paths"])} if "paths" in info else {}
        return posterior.with_particles(bounds.to_state(posterior.particles)), info

    def _reflected(self, state: Ensemble) -> Ensemble:
        return state.with_particles(Bounds(self.low, self.high).reflected(state.particles))


def unwrapped(filter: EnsembleFilter | Bounded) -> tuple[EnsembleFilter, Bounds]:
    """The filter that analyses, and the bounds that it works in."""
    if isinstance(filter, Bounded):
        return filter.filter, Bounds(filter.low, filter.high)
    return filter, Bounds()


def first_members(
    filter: EnsembleFilter | Bounded, model: Model, key: PRNGKeyArray, user: str
) -> Ensemble:
    """`plain_ensemble`, inside any bounds."""
    inner, bounds = unwrapped(filter)
    start = plain_ensemble(inner, model, key, user)
    return start.with_particles(bounds.reflected(start.particles))


def without_moments(info: Info) -> Info:
    """For a wrapper whose state is not the one that was analysed."""
    return {name: value for name, value in info.items() if name not in ("mean", "variance")}
