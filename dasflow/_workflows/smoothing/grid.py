"""The exact smoother on a grid.

With p the filtered mass, T the forecast and s' the next smoothed mass, s = p Tᵀ(s' / Tp). The
forecast is linear in the mass, so reverse-mode differentiation applies Tᵀ.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array

from ..._distributions.grid import GridDensity
from ..._filters.exact.grid import GridFilter
from ..._jax.precision import full_precision
from ..._jax.shards import on_each_shard
from ..._jax.trees import cast, replace
from ..._model.boundary import factorised, for_compiling
from ..._model.model import Model, dtype_of
from ..._model.schedule import Schedule
from ..running.cycles import Cycles, make_cycles
from ..running.record import Record
from ..running.result import Result


def smoothed_on_grid(filter: GridFilter, model: Model, record: Record, result: Result) -> Result:
    """The result of a run that saved its states, with the smoothed densities in their place."""
    cycles = make_cycles(model, record)[0]
    states = _backward_pass(filter, for_compiling(model, record.inputs), cycles, result.states)
    return replace(result, mean=states.mean, variance=states.variance, states=states)


@on_each_shard
@eqx.filter_jit
@full_precision
def _backward_pass(
    filter: GridFilter, model: Model, cycles: Cycles, filtered: GridDensity
) -> GridDensity:
    dynamics, cycles = factorised(model).dynamics, cast(cycles, dtype_of(model))

    def step(later: Array, inputs: tuple[GridDensity, Schedule]) -> tuple[Array, GridDensity]:
        state, onward = inputs
        transition = onward.transition(dynamics, cycles.table)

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

    onward = jax.tree.map(lambda x: jnp.roll(x, -1, axis=0), cycles.schedule)
    nothing = jnp.full_like(filtered.probabilities[0], jnp.inf)
    return lax.scan(step, nothing, (filtered, onward), reverse=True)[1]
