"""Replace the members of a forecast that have blown up."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import log_softmax
from jaxtyping import Array, Int, PRNGKeyArray

from ..._distributions.ensemble import Ensemble
from ..._errors import ArgumentError
from ..._jax.trees import replace
from ..._numerics import draws
from ..._numerics.keys import split_key

# A member this many times larger than the typical one has blown up, even if it is still finite.
_BLOWN_UP = 1e3


def mended(forecast: Any, key: PRNGKeyArray) -> tuple[Ensemble, Int[Array, ""]]:
    """The forecast with each failed member moved between two healthy ones, and their number.

    If half of the members or more have failed it stays as it is, and the run ends.
    """
    if not isinstance(forecast, Ensemble):
        raise ArgumentError("`replace_failed` needs a filter with members, other than GMMDO.")
    x = forecast.particles
    sizes = jnp.max(jnp.abs(lax.stop_gradient(x)), axis=1)
    sizes = jnp.where(jnp.isfinite(sizes), sizes, jnp.inf)
    typical = jnp.sort(sizes)[len(sizes) // 2]
    has_failed = jnp.isinf(sizes) | ((sizes > _BLOWN_UP * typical) & (typical > 0))
    has_failed &= jnp.isfinite(typical)

    pick_key, share_key = split_key(key)
    healthy = jnp.argsort(has_failed, stable=True)
    picks = draws.uniform(pick_key, (2, len(x)), x.dtype) * jnp.sum(~has_failed).astype(x.dtype)
    first, second = healthy[picks.astype(jnp.int32)]
    share = draws.uniform(share_key, (len(x), 1), x.dtype)

    def mend(leaf: Array) -> Array:
        if leaf.shape != x.shape:
            return leaf
        return jnp.where(
            has_failed[:, None], share * leaf[first] + (1 - share) * leaf[second], leaf
        )

    forecast = jax.tree.map(mend, forecast)
    if forecast.log_weights is not None:  # a new member is no draw from the model, so hardly counts
        least = jnp.min(forecast.log_weights) - 30
        forecast = replace(
            forecast, log_weights=log_softmax(jnp.where(has_failed, least, forecast.log_weights))
        )
    return forecast, jnp.sum(has_failed, dtype=jnp.int32)
