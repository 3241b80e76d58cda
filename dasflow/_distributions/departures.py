"""How far each column of a weighted sample is from a Gaussian."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

# Sarle's coefficient (skewness² + 1) / kurtosis is 1/3 for a Gaussian and 5/9 for a flat density.
_TWO_PEAKS = 0.55
# It is raised by this over the effective sample size, against chance.
_MARGIN = 4.0

Columns = Float[Array, " column"]


def standard_moments(
    values: Float[Array, "point column"], weights: Float[Array, "point column"], blur: Any = 0.0
) -> tuple[Columns, Columns]:
    """The skewness and the kurtosis, of points with Gaussian noise of variance `blur`.

    A constant has a Gaussian's.
    """
    weights = jnp.broadcast_to(weights, values.shape)

    def mean(x: Array) -> Array:
        return jnp.einsum("pc,...pc->...c", weights, x)

    z = values - values[0]
    z -= mean(z)
    variance = mean(z**2) + blur
    z *= lax.rsqrt(jnp.where(variance > 0, variance, 1))
    second, third, fourth = mean(jnp.stack([z**2, z**3, z**4]))
    return third, 3 + fourth - 3 * second**2


def has_peaks(skewness: Columns, kurtosis: Columns, size: Any) -> Bool[Array, " column"]:
    """Whether a sample of this effective size shows several."""
    return skewness**2 + 1 > (_TWO_PEAKS + _MARGIN / size) * kurtosis


def departure(skewness: Columns, kurtosis: Columns) -> Columns:
    """The statistic of Jarque and Bera (1980) for one point."""
    return skewness**2 / 6 + (kurtosis - 3) ** 2 / 24
