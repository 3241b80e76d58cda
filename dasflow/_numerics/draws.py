"""Random numbers that are the same in float32 and float64 runs.

They come from JAX's own generator, Threefry, as `keys` writes it out.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax.memory import check_memory
from .factors import gram_root
from .keys import threefry


@functools.partial(jax.jit, static_argnums=1)
def _unit(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Float32 draws from the open interval (0, 1). Draw i does not depend on how many are made."""
    words = jr.key_data(key) if jr.key_data(key).shape == (2,) else jr.bits(key, (2,), jnp.uint32)
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    # The other counter word keeps these draws apart from those of `split` and `fold_in`.
    x, y = threefry(words, jnp.full_like(counters, 0x5EED), counters)
    bits = lax.optimization_barrier(x ^ y).reshape(shape)
    return ((bits >> 9).astype(jnp.float32) + 0.5) * 2.0**-23


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
    """Uniform draws between 0 and 1."""
    return _unit(key, shape).astype(dtype)


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
    """Standard normal draws. As with float32 draws in `jax.random`, none lies beyond 5.3."""
    needed = math.prod(shape) * np.dtype(dtype).itemsize
    check_memory(needed, f"A random array of shape {shape}", "Use fewer members or draws.")
    draws = math.sqrt(2) * lax.erf_inv(2 * _unit(key, shape) - 1)
    # The barrier stops XLA from recomputing the draws inside each operation that reads them.
    return lax.optimization_barrier(draws).astype(dtype)


def correlated(
    key: PRNGKeyArray, count: int, factor: Float[Array, "rank state"]
) -> Float[Array, "count state"]:
    """Draws from N(0, FᵀF), using no more random numbers than the smaller side of F needs."""
    rank, state = factor.shape
    root = gram_root(factor) if rank > state else factor
    return normal(key, (count, root.shape[0]), factor.dtype) @ root


def orthonormal(key: PRNGKeyArray, rows: int, columns: int, dtype: Any) -> Float[Array, "r c"]:
    """A uniformly distributed matrix with orthonormal columns."""
    q, r = jnp.linalg.qr(normal(key, (rows, columns), dtype))
    return q * jnp.sign(jnp.diagonal(r))
