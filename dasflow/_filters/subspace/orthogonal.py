"""The dynamically orthogonal (DO) equations of Sapsis and Lermusiaux (2009).

For members x = x̄ + φX, with orthonormal rows X, C = E[φᵀφ] and the drift F:

    dx̄/dt = E[F]      dφ/dt = (F - E[F]) Xᵀ      dX/dt = C⁻¹ E[φᵀF] (I - XᵀX)

F is split into its linearisation at the mean and a remainder, and only the remainder meets the
regularised C⁻¹. A linear model is therefore exact, and a mode without variance follows the
tangent-linear model towards the fastest growing direction.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._distributions.low_rank import LowRankEnsemble, centred
from ..._jax.trees import replace
from ..._model.dynamics.ode import Differential
from ..._model.dynamics.sde import SDE
from ..._numerics import draws
from ..._numerics.factors import lower_inverse, safe_sqrt
from ..._numerics.keys import fold_in
from ..._numerics.spectra import principal_axes
from ..._solvers.rk4 import RK4
from ..._solvers.stepping import solve_fixed
from ..._timeline.interval import Interval

Drift = Callable[[Array], Array]

# C gets this part of its trace added to its diagonal before it is inverted.
_REGULARISATION = 1e-6
# The products of this many members' coefficients fit in a processor's cache.
_MEMBERS_AT_ONCE = 500


class Remainder(NamedTuple):
    """What the DO equations need of R = F(x̄ + φX) - F(x̄) - φ (X Jᵀ)."""

    mean: Float[Array, " state"]  # E[R]
    correlation: Float[Array, "mode state"]  # E[φᵀR]
    projection: Float[Array, "member mode"]  # R Xᵀ


def remainder_by_members(drift: Drift, state: LowRankEnsemble) -> Remainder:
    """For any drift, from every member's full field."""
    phi, (centre, tangent) = state.coefficients, jax.linearize(drift, state.mean)
    R = jax.vmap(drift)(state.particles) - centre - phi @ jax.vmap(tangent)(state.modes)
    return Remainder(jnp.mean(R, axis=0), phi.T @ R / phi.shape[0], R @ state.modes.T)


def remainder_by_moments(drift: Drift, state: LowRankEnsemble) -> Remainder:
    """For a quadratic drift, R = Σ_{i ≤ j} φ_i φ_j Q_ij needs only s (s + 1) / 2 fields."""
    X, phi = state.modes, state.coefficients
    (N, s), (i, j) = phi.shape, np.triu_indices(X.shape[0])

    def second_derivative(a: Array, b: Array) -> Array:
        return jax.jvp(lambda x: jax.jvp(drift, (x,), (a,))[1], (state.mean,), (b,))[1]

    Q = jax.vmap(second_derivative)(X[i], X[j] * np.where(i == j, 0.5, 1).astype(X.dtype)[:, None])
    XQ, batch = X @ Q.T, min(N, _MEMBERS_AT_ONCE)

    def add(third: Array, phi: Array) -> tuple[Array, Array]:
        products = jnp.concatenate([phi[k] * phi[k:] for k in range(s)])
        return third + products @ phi.T, (XQ @ products).T

    batches = jnp.pad(phi, ((0, -N % batch), (0, 0))).reshape(-1, batch, s).mT
    third, projection = lax.scan(add, jnp.zeros_like(XQ.T), batches)
    return Remainder((phi.T @ phi)[i, j] / N @ Q, third.T / N @ Q, projection.reshape(-1, s)[:N])


def tendency(drift: Drift, state: LowRankEnsemble, is_quadratic: bool) -> LowRankEnsemble:
    """The time derivatives of the mean, the modes and the coefficients."""
    X, phi = state.modes, state.coefficients
    centre, tangent = jax.linearize(drift, state.mean)
    linear = jax.vmap(tangent)(X)
    R = (remainder_by_moments if is_quadratic else remainder_by_members)(drift, state)
    C = phi.T @ phi / phi.shape[0]
    floor = max(_REGULARISATION, 50 * float(jnp.finfo(C.dtype).eps)) * jnp.trace(C)
    identity = jnp.eye(C.shape[0], dtype=C.dtype)
    W = lower_inverse(jnp.linalg.cholesky(C + jnp.where(floor > 0, floor, 1) * identity))
    turning = linear + W.T @ (W @ R.correlation)
    d_phi = phi @ (linear @ X.T) + R.projection - R.mean @ X.T
    return LowRankEnsemble(centre + R.mean, turning - (turning @ X.T) @ X, d_phi)


class DOForecast(eqx.Module):
    """A model's DO equations, for states divided by `scale`."""

    dynamics: Differential
    scale: Float[Array, "..."]
    truncation: Float[Array, ""] | None

    def advance(
        self, state: LowRankEnsemble, interval: Interval, key: PRNGKeyArray
    ) -> LowRankEnsemble:
        """The state at the interval's end, on its principal axes."""
        dynamics = self.dynamics

        def step(index: Int[Array, ""], state: LowRankEnsemble) -> LowRankEnsemble:
            one = interval.step(index)
            moved = _orthonormalised(self._drift(state, one))
            if isinstance(dynamics, SDE):
                kicks = self._kicks(dynamics, state, moved.modes, one, fold_in(key, index))
                moved = centred(moved.mean, moved.modes, moved.coefficients + kicks)
            return moved if self.truncation is None else self._on_principal_axes(moved)

        return self._on_principal_axes(interval.repeat(step, state))

    def _drift(self, state: LowRankEnsemble, step: Interval) -> LowRankEnsemble:
        dynamics = self.dynamics
        is_quadratic = getattr(dynamics.drift, "is_quadratic", False)

        def field(s: Any, state: LowRankEnsemble, _: Any) -> LowRankEnsemble:
            def drift(x: Array) -> Array:
                return dynamics.velocity(dynamics.moment(step, s), x * self.scale) / self.scale

            return tendency(drift, state, is_quadratic)

        if isinstance(dynamics, SDE) and not isinstance(dynamics.solver, diffrax.Euler):
            return solve_fixed(RK4(), diffrax.ODETerm(field), state, step)
        return dynamics.solve(diffrax.ODETerm(field), state, step)

    def _kicks(
        self, sde: SDE, state: LowRankEnsemble, X: Array, step: Interval, key: PRNGKeyArray
    ) -> Float[Array, "member mode"]:
        """The part of one step's noise G dW that lies in the subspace."""
        N, root_h, x = (
            state.coefficients.shape[0],
            safe_sqrt(step.duration),
            state.mean * self.scale,
        )
        t = step.at()
        G = sde.amplitude(t, x)
        if sde.has_additive_noise(x):
            seen = (X / self.scale) @ G if G.ndim == 2 else X / self.scale * G
            return root_h * draws.correlated(key, N, seen.T)

        def kick(x: Array, dW: Array) -> Array:
            G = sde.amplitude(t, x)
            return G @ dW if G.ndim == 2 else G * dW

        x, dW = state.particles * self.scale, root_h * draws.normal(key, (N, G.shape[-1]), x.dtype)
        x += sde.noise_position(x.dtype) * jax.vmap(kick)(x, dW)
        return jax.vmap(kick)(x, dW) @ (X / self.scale).T

    def _on_principal_axes(self, state: LowRankEnsemble) -> LowRankEnsemble:
        """Sort the modes by variance. Keep those above `truncation` and one more, free to grow."""
        variances, axes = principal_axes(state.coefficients.T @ state.coefficients)
        phi = state.coefficients @ axes
        if self.truncation is not None:
            is_large = variances >= self.truncation * variances[0]
            phi = jnp.where(jnp.pad(is_large[:-1], (1, 0), constant_values=True), phi, 0)
        return replace(state, modes=axes.T @ state.modes, coefficients=phi)


def _orthonormalised(state: LowRankEnsemble) -> LowRankEnsemble:
    """The same members, without the drift from orthonormality that a time step leaves."""
    L = jnp.linalg.cholesky(state.modes @ state.modes.T)
    return centred(state.mean, lower_inverse(L) @ state.modes, state.coefficients @ L)
