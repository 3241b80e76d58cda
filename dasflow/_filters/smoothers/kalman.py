"""The Rauch-Tung-Striebel smoother, in a form that inverts nothing.

Write each filtered state as x = m + z F, with z standard normal. The rotations that make the next
factor also give the last z in terms of the next: z = c + z' B + w C, with new noise w. B and C are
contractions, so the backward pass loses nothing to a wide prior or to a singular covariance,
where the usual gain P Jᵀ P'⁻¹ does.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._distributions.gaussian import FactoredGaussian
from ..._jax.trees import select
from ..._measurements.measurement import Measurement
from ..._model.dynamics.transition import Transition
from ..._model.model import Model
from ..._numerics.factors import rotated_to_top, triangularise
from ..base import Info
from .base import Forward, Smoother


class Linked(NamedTuple):
    """The filtered Gaussian, and the last one's z given this one's."""

    now: FactoredGaussian
    c: Float[Array, " rank"]
    B: Float[Array, "rank rank"]
    C: Float[Array, "rank rank"]

    @property
    def mean(self) -> Float[Array, " state"]:
        return self.now.mean

    @property
    def variance(self) -> Float[Array, " state"]:
        return self.now.variance


class Linking(Smoother):
    """A Kalman filter that keeps what the backward pass needs."""

    filter: Any  # a `SquareRootKalman`

    keeps_states: ClassVar[bool] = True

    def init(self, model: Model, *, key: PRNGKeyArray) -> Linked:
        prior = self.filter.init(model, key=key)
        zeros = jnp.zeros_like(prior.factor)
        return Linked(prior, zeros[0], zeros, zeros)

    def observable(self, state: Linked) -> FactoredGaussian:
        return state.now

    def forecast(self, state: Linked, transition: Transition, *, key: PRNGKeyArray) -> Linked:
        F, n = state.now.factor, state.mean.size
        zeros = jnp.zeros_like(F)

        def from_a_point(x: Array) -> tuple[Array, FactoredGaussian]:
            moved = self.filter.forecast(FactoredGaussian(x, zeros), transition, key=key)
            return moved.mean, moved

        J, moved = jax.jacrev(from_a_point, has_aux=True)(state.mean)
        joint = jnp.block([[F @ J.T, jnp.eye(n, dtype=F.dtype)], [moved.factor, zeros]])
        R = rotated_to_top(joint, n)
        return Linked(FactoredGaussian(moved.mean, R[:n, :n]), zeros[0], R[:n, n:], R[n:, n:])

    def analyse(
        self, state: Linked, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[Linked, Info]:
        n = state.mean.size
        B = state.B / self.filter._inflation_in(measurement)  # which is for the present alone
        joint = FactoredGaussian(
            jnp.concatenate([state.mean, state.c]), jnp.hstack([state.now.factor, B])
        )
        joint, info = self.filter.analyse(joint, measurement.through(lambda x: x[:n]), key=key)
        now = FactoredGaussian(joint.mean[:n], joint.factor[:, :n])
        return Linked(now, joint.mean[n:], joint.factor[:, n:], state.C), info

    def smoothed(self, run: Forward, key: PRNGKeyArray) -> tuple[Array, Array, FactoredGaussian]:
        states = _backward_pass(run.kept)
        return states.mean, states.variance, states

    def last_state(self, state: Linked) -> FactoredGaussian:
        return state.now


def _backward_pass(filtered: Linked) -> FactoredGaussian:
    n, dtype = filtered.c.shape[-1], filtered.c.dtype
    unit = FactoredGaussian(jnp.zeros(n, dtype), jnp.eye(n, dtype=dtype))

    def step(z: FactoredGaussian, state: Linked) -> tuple[Any, FactoredGaussian]:
        F = state.now.factor
        smoothed = FactoredGaussian(state.mean + z.mean @ F, z.factor @ F)
        factor = triangularise(jnp.concatenate([z.factor @ state.B, state.C]))
        earlier = FactoredGaussian(state.c + z.mean @ state.B, factor)
        return select(jnp.isfinite(state.mean).all(), earlier, unit), smoothed  # a failure ends it

    return lax.scan(step, unit, filtered, reverse=True)[1]
