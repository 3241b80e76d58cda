"""Random numbers that are the same in float32 and float64 runs."""

from typing import Any

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray

from .factors import gram_root


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
    """Standard normal draws, made in float32 (so none lies beyond 5.5) and then converted."""
    return jr.normal(key, shape, jnp.float32).astype(dtype)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
    """Uniform draws on [0, 1), made in float32 and then converted."""
    return jr.uniform(key, shape, jnp.float32).astype(dtype)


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
