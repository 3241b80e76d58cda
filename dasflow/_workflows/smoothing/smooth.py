"""Estimate each state from later observations too."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._distributions.ensemble import Ensemble
from ..._distributions.gaussian import FactoredGaussian
from ..._errors import ArgumentError
from ..._filters.base import Filter, Info
from ..._filters.ensemble import EnsembleFilter, plain_ensemble
from ..._filters.exact.kalman import SquareRootKalman
from ..._measurements.measurement import Measurement
from ..._model.model import Model, factorised, for_compiling
from ..._model.transition import Transition
from ..._numerics.arguments import size
from ..._numerics.factors import triangularise
from ..._numerics.precision import full_precision
from ..._numerics.stepping import Interval
from ..._numerics.trees import replace, select
from ..running.assimilate import assimilate
from ..running.keeping import Save
from ..running.record import check_pair, make_cycles
from ..running.result import Result


def smooth(
    filter: Filter,
    model: Model,
    ts: Any,
    ys: Any = None,
    *,
    key: PRNGKeyArray | None = None,
    lag: int | None = None,
    throw: bool = True,
    progress: bool = False,
) -> Result:
    """Like `assimilate`, but each mean and variance also uses later observations.

    `Kalman` gives the exact Rauch-Tung-Striebel smoother, and the extended filters its linearised
    form. `result.states` then holds the smoothed Gaussians. An ensemble filter analyses its last
    `lag` ensembles together with the present one, of which it inflates only the present.

    Args:
        filter: a Kalman filter or an ensemble filter.
        model: the system and how it is observed.
        ts: the observation times.
        ys: the observations.
        key: a PRNG key.
        lag: for an ensemble filter, how many later observations each estimate uses.
        throw: as in `assimilate`.
        progress: show a progress bar.
    """
    check_pair(filter, model)
    options: dict[str, Any] = {"key": key, "throw": throw, "progress": progress}
    if isinstance(filter, SquareRootKalman) and lag is None:
        result = assimilate(filter, model, ts, ys, save=Save(states=True), **options)
        intervals = make_cycles(model, ts, ys)[0].schedule.intervals
        states = _backward_pass(for_compiling(model), intervals, result.states)
        return replace(result, mean=states.mean, variance=states.variance, states=states)
    if not isinstance(filter, EnsembleFilter) or lag is None:
        raise ArgumentError(
            "`smooth` needs a Kalman filter without `lag`, or an ensemble filter with one, but got "
            f"{type(filter).__name__} and lag={lag}."
        )
    lag = size(lag, "lag")
    result = assimilate(FixedLag(filter, lag), model, ts, ys, **options)
    now = jnp.arange(result.mean.shape[0])
    later = jnp.minimum(now + lag, jnp.where(result.ok, now[-1], result.failed_at - 1))
    later = jnp.maximum(later, now)

    def latest(values: Float[Array, "time copies*state"]) -> Float[Array, "time state"]:
        return values.reshape(now.size, lag + 1, -1)[later, later - now]

    return replace(result, mean=latest(result.mean), variance=latest(result.variance))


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
        filter, forecast = self.filter, self._present(state)
        n = forecast.particles.shape[1]
        inflated, extra = filter._inflate(forecast, measurement, key)
        if filter.localisation is not None:
            filter = replace(
                filter, localisation=replace(filter.localisation, _copies=self.lag + 1)
            )
        joint = state.with_particles(state.particles.at[:, :n].set(inflated.particles))
        joint, info = filter.update(joint, measurement.through(lambda x: x[:n]), key=key)
        relaxed = filter._relax(forecast, self._present(joint)).particles
        return joint.with_particles(joint.particles.at[:, :n].set(relaxed)), filter._report(
            info, extra
        )

    def _present(self, state: Ensemble) -> Ensemble:
        return state.with_particles(jnp.split(state.particles, self.lag + 1, axis=1)[0])


@eqx.filter_jit
@full_precision
def _backward_pass(
    model: Model, intervals: Interval, filtered: FactoredGaussian
) -> FactoredGaussian:
    """The Rauch-Tung-Striebel recursion in square-root form."""
    dynamics = factorised(model).dynamics

    def step(later: FactoredGaussian, inputs: tuple[FactoredGaussian, Interval]) -> tuple[Any, Any]:
        now, transition = inputs[0], Transition(dynamics, inputs[1])

        def from_a_point(x: Array) -> tuple[Array, FactoredGaussian]:
            moved = transition.linearised(FactoredGaussian(x, jnp.zeros_like(now.factor)))
            return moved.mean, moved

        # Regress the present on the next state, over the rows of their joint factor.
        J, moved = jax.jacrev(from_a_point, has_aux=True)(now.mean)
        ahead = jnp.concatenate([now.factor @ J.T, moved.factor])
        here = jnp.concatenate([now.factor, jnp.zeros_like(moved.factor)])
        squares = jnp.sum(ahead**2, axis=0)
        scale = jnp.sqrt(jnp.where(squares > 0, squares, 1))
        G = jnp.linalg.pinv(ahead / scale) @ here / scale[:, None]
        factor = triangularise(jnp.concatenate([here - ahead @ G, later.factor @ G]))
        smoothed = FactoredGaussian(now.mean + (later.mean - moved.mean) @ G, factor)
        smoothed = select(jnp.isfinite(later.mean).all(), smoothed, now)  # a failed run ends here
        return smoothed, smoothed

    last, earlier = (jax.tree.map(lambda x, i=i: x[i], filtered) for i in (-1, slice(-1)))
    inputs = earlier, jax.tree.map(lambda x: x[1:], intervals)
    smoothed = lax.scan(step, last, inputs, reverse=True)[1]
    return jax.tree.map(lambda all, one: jnp.concatenate([all, one[None]]), smoothed, last)
