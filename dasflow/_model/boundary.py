"""Turn a user's model into the one that filters see, whose states are flat vectors."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._distributions.structured import flat_of
from .._errors import ArgumentError
from .._jax.trees import cast, floats_as_arrays, is_traced, remembered, replace
from .._numerics.covariance import as_covariance
from .model import Model, blank_state, dtype_of, frame_of, located_observation, without_clock
from .observing.interpolate import Interpolate, Sites
from .observing.network import Network


class _RowShape(eqx.Module):
    """All that compiled code needs of a model's inputs. Their values come with the cycles."""

    row_shape: tuple[int, ...] = eqx.field(static=True)


def for_compiling(model: Model, inputs: Any = None) -> Model:
    """The model without what would force a recompilation: Python floats, times and names.

    Args:
        model: the user's model.
        inputs: those of a record, in place of the model's own.
    """
    return _stripped(model if inputs is None else replace(model, inputs=inputs))


@remembered
def _stripped(model: Model) -> Model:
    inputs = model.inputs
    stripped = without_clock(
        model,
        names=None,
        observation=located_observation(model),
        inputs=None if inputs is None else _RowShape(inputs.row_shape),
    )
    return floats_as_arrays(stripped)


def flattened(model: Model) -> Model:
    """The model in its run's type, with flat states.

    Its functions get the extras that they take.
    """
    frame = frame_of(model)
    flat = replace(
        model,
        dynamics=model.dynamics.flattened(frame),
        observation=located_observation(model).flattened(frame),
        prior=flat_of(model.prior),
    )
    return cast(flat, dtype_of(model))


def factorised(model: Model) -> Model:
    """The same, with constant covariances factorised once for all cycles."""
    model = flattened(model)
    state, dynamics = blank_state(model), model.dynamics
    if eqx.is_array(dynamics.noise):
        noise = as_covariance(dynamics.noise, state.size, "dynamics.noise")
        dynamics = replace(dynamics, noise=noise)
    return replace(model, dynamics=dynamics, observation=model.observation.factorised(state))


def sites_for(model: Model, network: Network) -> Sites:
    """Where a network's rows lie in the model's field, at each time."""
    observation = flattened(model).observation
    operator = observation.operator
    if not isinstance(operator, Interpolate) or "sites" not in operator.needs:
        raise ArgumentError(
            "A `Network` needs the operator `Interpolate(domain)`, without `places` of its own."
        )
    noise = model.observation.noise
    if network.errors is None and not is_traced(noise) and (noise is None or not np.any(noise)):
        raise ArgumentError("The network has no `errors`, so the observation needs a `noise`.")
    layers = jax.eval_shape(lambda x: operator.values(x[0], x), blank_state(model)).shape[0]
    return operator.sites_of(network, layers)


def observation_size(model: Model) -> int:
    """The number of entries in each of its observations."""
    return flattened(model).observation.size(blank_state(model))
