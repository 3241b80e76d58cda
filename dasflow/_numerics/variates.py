"""Poisson, gamma and Student's draws that stay right at large parameters.

JAX accepts or rejects a draw by a difference of terms as large as the parameter, for counts always
in float32. Before rounding spoils that, an expansion around a normal draw has become exact enough.
"""

import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .keys import fold_in, split_key

# From here on, the expansions' distribution functions are right to 1e-5.
_LARGE = 1e3


def poisson(key: PRNGKeyArray, rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """Counts as floats, which no integer type limits. A negative rate counts as zero."""
    rate = jnp.maximum(lax.stop_gradient(rate), 0)
    is_small = rate <= _LARGE
    small = jr.poisson(_as_threefry(key), jnp.where(is_small, rate, 0)).astype(rate.dtype)
    z, root = _normal(key, rate), jnp.sqrt(rate)
    # The Cornish-Fisher expansion of the quantile, whose whole part is kept out of the rounding.
    offset = root * z + (2 + z**2) / 6 - z * (2 + z**2) / (72 * root)
    whole = jnp.floor(rate)
    large = jnp.where(jnp.isinf(rate), rate, whole + jnp.floor(rate - whole + offset))
    return jnp.where(is_small, small, large)


def log_unit_gamma(
    key: PRNGKeyArray, k: Float[Array, "..."], like: Float[Array, "..."]
) -> Float[Array, "..."]:
    """Logarithms of gamma draws of mean 1 and shape k. At a small k the draws would underflow."""
    k = k.astype(like.dtype)
    is_small = k <= _LARGE
    small, large = jnp.where(is_small, k, 1), jnp.where(is_small, _LARGE, k)
    # Wilson and Hilferty's approximation: the cube root is normal.
    of_large = 3 * jnp.log1p(_normal(key, like) / (3 * jnp.sqrt(large)) - 1 / (9 * large))
    of_small = jr.loggamma(key, small, like.shape, like.dtype) - jnp.log(small)
    return jnp.where(is_small, of_small, of_large)


def student(
    key: PRNGKeyArray, nu: Float[Array, "..."], like: Float[Array, "..."]
) -> Float[Array, "..."]:
    """Draws of the standard t distribution with `nu` degrees of freedom."""
    normal_key, gamma_key = split_key(key)
    z = jr.normal(normal_key, like.shape, like.dtype)
    return z * jnp.exp(-log_unit_gamma(gamma_key, nu / 2, like) / 2)


def _normal(key: PRNGKeyArray, like: Float[Array, "..."]) -> Float[Array, "..."]:
    """Apart from what JAX draws with the same key, which it splits into one part for each entry."""
    return jr.normal(fold_in(key, 2**31 - 1), like.shape, like.dtype)


def _as_threefry(key: PRNGKeyArray) -> PRNGKeyArray:
    """JAX draws counts with no other kind of key."""
    if jr.key_impl(key) == "threefry2x32":
        return key
    return jr.wrap_key_data(jr.bits(key, (2,), jnp.uint32), impl="threefry2x32")
