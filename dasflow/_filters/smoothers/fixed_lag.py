"""Smoothers that use a fixed number of later observations."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._distributions.ensemble import Ensemble
from ..._measurements.measurement import Measurement
from ..._model.dynamics.transition import Transition
from ..._model.model import Model
from ..base import Filter, Info
from ..joint import without_moments
from .base import Forward, Smoother


class FixedLag(Smoother):
    """An ensemble filter on the state and its last `lag` values, side by side, newest first."""

    filter: Any  # an `EnsembleFilter`, which may be `Bounded`
    lag: int = eqx.field(static=True)

    def init(self, model: Model, *, key: PRNGKeyArray) -> Ensemble:
        state = self.filter._as_wrapped.first_members(model, key, "`smooth`")
        return state.with_particles(jnp.tile(state.particles, self.lag + 1))

    def forecast(self, state: Ensemble, transition: Transition, *, key: PRNGKeyArray) -> Ensemble:
        new = self.filter.forecast(self.observable(state), transition, key=key).particles
        return state.with_particles(jnp.hstack([new, state.particles[:, : -new.shape[1]]]))

    def analyse(
        self, state: Ensemble, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[Ensemble, Info]:
        wrapped, present = self.filter._as_wrapped, self.observable(state)
        earlier = self._each(wrapped.bounds.to_free, state).particles[
            :, present.particles.shape[1] :
        ]

        def update(inflated: Ensemble, seen: Measurement) -> tuple[Ensemble, Info]:
            return wrapped.condition(inflated, earlier, seen, key)

        joint, info = wrapped.analyse(present, measurement, key, update)
        info = info if wrapped.bounds.low is None else without_moments(info)
        return self._each(wrapped.bounds.to_state, joint), info

    def smoothed(self, run: Forward, key: PRNGKeyArray) -> tuple[Array, Array, None]:
        mean, variance = (x.reshape(len(x), self.lag + 1, -1) for x in (run.mean, run.variance))
        return _from_latest(mean, run.last), _from_latest(variance, run.last), None

    def _each(self, change: Callable[[Array], Array], state: Ensemble) -> Ensemble:
        copies = state.particles.reshape(state.members, self.lag + 1, -1)
        return state.with_particles(jax.vmap(change, 1, 1)(copies).reshape(state.members, -1))

    def observable(self, state: Ensemble) -> Ensemble:
        return state.with_particles(jnp.split(state.particles, self.lag + 1, axis=1)[0])


def _trail(state: Any) -> Float[Array, "lag 2 state"]:
    return state.trail


class Trailing(Smoother):
    """A filter that looks back, whose state has the moments of the earlier states anyway."""

    filter: Filter

    kept: ClassVar = staticmethod(_trail)

    def smoothed(self, run: Forward, key: PRNGKeyArray) -> tuple[Array, Array, None]:
        present = jnp.stack([run.mean, run.variance], axis=1)[:, None]
        moments = _from_latest(jnp.concatenate([present, run.kept], axis=1), run.last)
        return moments[:, 0], moments[:, 1], None


def _from_latest(
    by_age: Float[Array, "time age ..."], last: Int[Array, ""]
) -> Float[Array, "time ..."]:
    """Each time's values from the last good cycle that still has them."""
    now, lag = jnp.arange(by_age.shape[0], dtype=last.dtype), by_age.shape[1] - 1
    later = jnp.maximum(jnp.minimum(now + lag, last), now)
    return by_age[later, later - now]
