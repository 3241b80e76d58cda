"""Coordinates without units in the space that an ensemble spans."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.factors import contrasts, from_contrasts
from .._numerics.spectra import principal_axes
from .ensemble import Ensemble
from .fitting import standard_scale


class Subspace(eqx.Module):
    """Members as x = origin + z @ basis, where each coordinate of z has unit variance.

    With at most `dimensions` variables, z is the standardised state and `basis` a diagonal. With
    more, z holds the principal components of the standardised state, from the largest down.
    """

    origin: Float[Array, " state"]
    basis: Float[Array, "*k state"]
    z: Float[Array, "member k"]

    def __init__(self, ensemble: Ensemble, dimensions: int):
        N, n = ensemble.particles.shape
        self.origin, scale = ensemble.mean, standard_scale(ensemble)
        A = ensemble.anomalies / scale
        if n <= dimensions:
            self.basis, self.z = scale, A
            return
        if n < N:
            variances, axes = principal_axes(A.T @ A / (N - 1))
            is_real = variances > n * jnp.finfo(A.dtype).eps * variances[0]
            self.z = A @ jnp.where(is_real, axes / jnp.sqrt(jnp.where(is_real, variances, 1)), 0)
        else:
            rows = contrasts(A)
            self.z = math.sqrt(N - 1) * from_contrasts(principal_axes(rows @ rows.T)[1])
        self.basis = self.z.T @ ensemble.anomalies / (N - 1)

    def displacement(self, dz: Float[Array, "... k"]) -> Float[Array, "... state"]:
        """The change of state for a change of coordinates."""
        return dz * self.basis if self.basis.ndim == 1 else dz @ self.basis

    def to_state(self, z: Float[Array, "... k"]) -> Float[Array, "... state"]:
        return self.origin + self.displacement(z)
