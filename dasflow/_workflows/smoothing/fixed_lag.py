"""The fixed-lag ensemble smoother."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._distributions.ensemble import Ensemble
from ..._filters.base import Filter, Info
from ..._filters.ensemble import EnsembleFilter, plain_ensemble
from ..._measurements.measurement import Measurement
from ..._model.model import Model
from ..._model.transition import Transition
from ..._numerics.trees import replace
from ..running.result import Result


class FixedLag(Filter):
    """An ensemble filter on the state and its last `lag` values, side by side, newest first."""

    filter: EnsembleFilter
    lag: int = eqx.field(static=True)

    def init(self, model: Model, *, key: PRNGKeyArray) -> Ensemble:
        state = plain_ensemble(self.filter, model, key, "`smooth`")
        return state.with_particles(jnp.tile(state.particles, self.lag + 1))

    def forecast(self, state: Ensemble, transition: Transition, *, key: PRNGKeyArray) -> Ensemble:
        new = self.filter.forecast(self._present(state), transition, key=key).particles
        return state.with_particles(jnp.hstack([new, state.particles[:, : -new.shape[1]]]))

    def analyse(
        self, state: Ensemble, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[Ensemble, Info]:
        forecast = self._present(state)
        n = forecast.particles.shape[1]
        inflated, earlier = self.filter.before_update(forecast, measurement, key=key)
        joint = state.with_particles(state.particles.at[:, :n].set(inflated.particles))
        joint, info = self.filter.for_copies(self.lag + 1).update(
            joint, measurement.through(lambda x: x[:n]), key=key
        )
        relaxed, info = self.filter.after_update(forecast, self._present(joint), earlier, info)
        return joint.with_particles(joint.particles.at[:, :n].set(relaxed.particles)), info

    def smoothed(self, result: Result) -> Result:
        """This filter's result, with each time's moments taken from its latest analysis."""
        now = jnp.arange(result.mean.shape[0])
        later = jnp.minimum(now + self.lag, jnp.where(result.ok, now[-1], result.failed_at - 1))
        later = jnp.maximum(later, now)

        def latest(values: Float[Array, "time copies*state"]) -> Float[Array, "time state"]:
            return values.reshape(now.size, self.lag + 1, -1)[later, later - now]

        return replace(result, mean=latest(result.mean), variance=latest(result.variance))

    def _present(self, state: Ensemble) -> Ensemble:
        return state.with_particles(jnp.split(state.particles, self.lag + 1, axis=1)[0])
