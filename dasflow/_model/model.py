"""The model: dynamics, observation and prior."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._distributions.base import Distribution
from .._numerics.arguments import instance, is_traced, setting, to_numpy
from .._numerics.covariance import as_covariance
from .._numerics.trees import cast, floats_as_arrays, replace
from .dynamics import Dynamics
from .observation import Observation
from .quadratic import Quadratic, check_quadratic


class _KnownTime(eqx.Module):
    """A start time kept out of the array leaves, where float32 would round it."""

    value: float = eqx.field(static=True)


class Model(eqx.Module):
    """A dynamical system and how it is observed.

    Runs use the floating-point type of the prior's mean.

    Args:
        dynamics: an `ODE`, `SDE`, `Map` or `Linear`.
        observation: an `Observation`.
        prior: the distribution of the state at `t0`.
        t0: the start time. An observation at `t0` gets no forecast.
    """

    dynamics: Dynamics
    observation: Observation
    prior: Distribution
    _t0: Any

    def __init__(
        self, dynamics: Dynamics, observation: Observation, prior: Distribution, t0: Any = 0.0
    ):
        self.dynamics = instance(dynamics, "dynamics", Dynamics, "ODE(drift, dt)")
        self.observation = instance(observation, "observation", Observation, "Observation(noise=1)")
        self.prior = instance(prior, "prior", Distribution, "Gaussian(mean, cov)")
        setting(t0, "t0")
        self._t0 = t0 if is_traced(t0) else _KnownTime(float(to_numpy(t0, "t0")))
        drift = getattr(dynamics, "drift", None)
        if isinstance(drift, Quadratic) and not is_traced((drift, t0, prior.mean, prior.variance)):
            check_quadratic(drift, self.t0, prior.mean, prior.variance)

    @property
    def t0(self) -> Any:
        """The start time."""
        return self._t0.value if isinstance(self._t0, _KnownTime) else self._t0


def blank_state(model: Model) -> Float[Array, " state"]:
    """Zeros with the shape and type of the model's state."""
    return jnp.zeros_like(model.prior.mean)


def dtype_of(model: Model) -> Any:
    """The floating-point type that runs of this model use."""
    leaf = next(x for x in jax.tree.leaves(model.prior) if eqx.is_inexact_array(x))
    return jax.dtypes.canonicalize_dtype(leaf.dtype)


def for_compiling(model: Model) -> Model:
    """The model without what would force a recompilation: Python floats and the start time."""
    return floats_as_arrays(replace(model, _t0=_KnownTime(0.0)))


def factorised(model: Model) -> Model:
    """The model in its run's type, with constant covariances factorised once for all cycles."""
    model = cast(model, dtype_of(model))
    state, dynamics, observation = blank_state(model), model.dynamics, model.observation
    if eqx.is_array(dynamics.noise):
        noise = as_covariance(dynamics.noise, state.size, "dynamics.noise")
        dynamics = replace(dynamics, noise=noise)
    if eqx.is_array(observation.noise):
        size = observation.size(state)
        noise = as_covariance(observation.noise, size, "observation.noise", definite=True)
        observation = replace(observation, noise=noise)
    return replace(model, dynamics=dynamics, observation=observation)
