"""Matérn's correlation, and its repair where distances wrap around."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Matern(NamedTuple):
    """A correlation with a length and a smoothness of 0.5, 1.5, 2.5 or infinity."""

    length: Float[Array, ""]
    smoothness: float

    def __call__(self, distances: np.ndarray) -> Array:
        r = distances.astype(self.length.dtype) / self.length
        if self.smoothness == math.inf:
            return jnp.exp(-(r**2) / 2)
        r = math.sqrt(2 * self.smoothness) * r
        return jnp.exp(-r) * {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[self.smoothness]

    def across(self, distances: np.ndarray, wavenumbers: Float[Array, " axis"]) -> Array:
        """The correlation along further axes, of the part that has these wavenumbers along some.

        Matérn's correlation is a mixture of Gaussians whose squared lengths follow a gamma law.
        The wavenumbers update that law, and the trapezoid rule in its logarithm sums the mixture.
        """
        if self.smoothness == math.inf:
            return self(distances)
        dtype, scales = self.length.dtype, np.exp(np.arange(-12, 4, 0.5))
        weights = scales ** (self.smoothness + wavenumbers.size / 2) * np.exp(-scales)
        rate = 2 * self.smoothness / self.length**2 + jnp.sum(wavenumbers**2)
        exponents = (distances[..., None] ** 2 / (4 * scales)).astype(dtype)
        return jnp.sum((weights / weights.sum()).astype(dtype) * jnp.exp(-rate * exponents), -1)


def nearest_valid(correlation: Float[Array, "cell cell"]) -> Float[Array, "cell cell"]:
    """A symmetric matrix less its negative eigenvalues, with a unit diagonal."""
    valid = _positive_part(correlation)
    scale = jax.lax.rsqrt(jnp.diagonal(valid))
    return valid * jnp.outer(scale, scale)


@jax.custom_jvp
def _positive_part(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    values, vectors = jnp.linalg.eigh(matrix)
    return matrix - (vectors * jnp.minimum(values, 0)) @ vectors.T


@_positive_part.defjvp
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A ring's eigenvalues come in equal pairs, where the derivative of `eigh` is infinite.
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(primals[0]))
    kept, sizes = jnp.maximum(values, 0), jnp.abs(values)
    totals = sizes[:, None] + sizes
    slopes = (kept[:, None] + kept) / jnp.where(totals > 0, totals, 1)
    change = vectors @ (slopes * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return _positive_part(primals[0]), change
