"""The exact smoother on a grid.

With p the filtered mass, T the forecast and s' the next smoothed mass, s = p Tᵀ(s' / Tp). The
forecast is linear in the mass, so reverse-mode differentiation applies Tᵀ.
"""

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array

from ..._distributions.grid import GridDensity
from ..._filters.exact.grid import GridFilter
from ..._jax.compiling import compiled
from ..._jax.trees import cast, replace
from ..._model.dynamics.transition import transition_of
from ..._model.flat import FlatModel, flat_model
from ..._model.model import Model, dtype_of
from ..._timeline.timeline import Timeline
from ..running.cycles import make_cycles
from ..running.record import Record
from ..running.result import Result


def smoothed_on_grid(filter: GridFilter, model: Model, record: Record, result: Result) -> Result:
    """The result of a run that saved its states, with the smoothed densities in their place."""
    cycles = make_cycles(model, record)[0]
    states = _backward_pass(
        filter, flat_model(model, record.inputs), cycles.timeline, result.states
    )
    return replace(result, mean=states.mean, variance=states.variance, states=states)


@compiled
def _backward_pass(
    filter: GridFilter, model: FlatModel, timeline: Timeline, filtered: GridDensity
) -> GridDensity:
    dynamics, timeline = model.dynamics, cast(timeline, dtype_of(model))

    def step(later: Array, inputs: tuple[GridDensity, Timeline]) -> tuple[Array, GridDensity]:
        state, onward = inputs
        transition = transition_of(dynamics, replace(onward, table=timeline.table))

        def forecast(mass: Array) -> Array:
            moved = filter.forecast(replace(state, probabilities=mass), transition, key=jr.key(0))
            return moved.probabilities

        predicted, transposed = jax.vjp(forecast, state.probabilities)
        ratio = later / jnp.where(predicted > 0, predicted, 1)
        # Tᵀ leaves a constant as it is, but the derivative of a normalised forecast drops it.
        mass = state.probabilities * jnp.maximum(1 + transposed(ratio - 1)[0], 0)
        has_later = jnp.isfinite(later).all()  # not at the end, nor before a failure
        mass = jnp.where(has_later, mass / jnp.sum(mass), state.probabilities)
        return mass, replace(state, probabilities=mass)

    onward = jax.tree.map(lambda x: jnp.roll(x, -1, axis=0), replace(timeline, table=None))
    nothing = jnp.full_like(filtered.probabilities[0], jnp.inf)
    return lax.scan(step, nothing, (filtered, onward), reverse=True)[1]
