"""The fixed-lag ensemble smoother."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._distributions.ensemble import Ensemble
from ..._filters.base import Filter, Info
from ..._filters.bounded import Bounded, first_members, unwrapped, without_moments
from ..._filters.ensemble import EnsembleFilter
from ..._jax.trees import replace
from ..._measurements.measurement import Measurement
from ..._model.dynamics.transition import Transition
from ..._model.model import Model
from ..running.result import Result


class FixedLag(Filter):
    """An ensemble filter on the state and its last `lag` values, side by side, newest first."""

    filter: EnsembleFilter | Bounded
    lag: int = eqx.field(static=True)

    def init(self, model: Model, *, key: PRNGKeyArray) -> Ensemble:
        state = first_members(self.filter, model, key, "`smooth`")
        return state.with_particles(jnp.tile(state.particles, self.lag + 1))

    def forecast(self, state: Ensemble, transition: Transition, *, key: PRNGKeyArray) -> Ensemble:
        new = self.filter.forecast(self.observable(state), transition, key=key).particles
        return state.with_particles(jnp.hstack([new, state.particles[:, : -new.shape[1]]]))

    def analyse(
        self, state: Ensemble, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[Ensemble, Info]:
        filter, bounds = unwrapped(self.filter)
        free = self._each(bounds.to_free, state)
        forecast, seen = self.observable(free), measurement.through(bounds.to_state)
        n = forecast.particles.shape[1]
        inflated, earlier = filter.before_update(forecast, seen, key=key)
        joint = free.with_particles(free.particles.at[:, :n].set(inflated.particles))
        joint, info = filter.for_copies(self.lag + 1).condition(
            joint, seen.through(lambda x: x[:n]), key=key
        )
        relaxed, info = filter.after_update(forecast, self.observable(joint), earlier, info)
        joint = joint.with_particles(joint.particles.at[:, :n].set(relaxed.particles))
        info = without_moments(info) if isinstance(self.filter, Bounded) else info
        return self._each(bounds.to_state, joint), info

    def smoothed(self, result: Result) -> Result:
        """This filter's result, with each time's moments taken from its latest analysis."""
        moments = (x.reshape(len(x), self.lag + 1, -1) for x in (result.mean, result.variance))
        return from_latest(result, *moments)

    def _each(self, change: Callable[[Array], Array], state: Ensemble) -> Ensemble:
        copies = state.particles.reshape(state.members, self.lag + 1, -1)
        return state.with_particles(jax.vmap(change, 1, 1)(copies).reshape(state.members, -1))

    def observable(self, state: Ensemble) -> Ensemble:
        return state.with_particles(jnp.split(state.particles, self.lag + 1, axis=1)[0])


def from_latest(
    result: Result, means: Float[Array, "time age state"], variances: Float[Array, "time age state"]
) -> Result:
    """The result with each time's moments from the last cycle that still has them."""
    now, lag = jnp.arange(means.shape[0]), means.shape[1] - 1
    later = jnp.minimum(now + lag, jnp.where(result.ok, now[-1], result.failed_at - 1))
    later = jnp.maximum(later, now)
    return replace(result, mean=means[later, later - now], variance=variances[later, later - now])
