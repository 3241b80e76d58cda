"""New members for a localised mixture filter."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._distributions.kernels import KernelMixture
from ..._numerics.factors import safe_sqrt
from ..._numerics.gain import Gain


def with_local_moments(
    A: Float[Array, "member n"], Y: Float[Array, "member obs"], posterior: KernelMixture
) -> Float[Array, "member n"]:
    """The LETKF's anomalies, moved and scaled to the posterior's mean and variance.

    Draws from each variable's own mixture would not fit together with its neighbours'.
    """
    anomalies = Gain(Y / math.sqrt(A.shape[0] - 1)).shrink_symmetric(A)
    variance = jnp.sum(anomalies**2, axis=0) / (A.shape[0] - 1)
    ratio = jnp.sum(posterior.unbiased_factor**2, axis=0) / jnp.where(variance > 0, variance, 1)
    return posterior.mean + anomalies * safe_sqrt(ratio)
