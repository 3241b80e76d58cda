"""A Kalman update of rows of a covariance factor that needs the gain and no matrix root."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._measurements.measurement import Measurement
from ..._numerics.factors import safe_sqrt
from ..._numerics.gain import Gain
from ..local.localisation import Localisation
from ..local.series import Problem, solve_for_gain
from .features import ratio


class Solved(NamedTuple):
    """For the gain K, a factor F of the forecast's covariance, and its whitened observation S.

    Attributes:
        increment: K d.
        pulled: S Kᵀ, what the whole gain takes from each row.
        noise: the diagonal of K R Kᵀ, the part of the analysis variance that the data bring.
    """

    increment: Float[Array, " state"]
    pulled: Float[Array, "row state"]
    noise: Float[Array, " state"]

    def removed(self, F: Float[Array, "row state"]) -> Float[Array, " state"]:
        """The variance that the analysis takes away."""
        return jnp.maximum(jnp.sum(self.pulled * F, axis=0), 0)

    def share(self, F: Float[Array, "row state"]) -> Float[Array, " state"]:
        """The h for which F - h S Kᵀ has the Kalman variance of each variable.

        For one observation it is that of Whitaker and Hamill (2002), Monthly Weather Review 130.
        """
        return 1 / (1 + safe_sqrt(jnp.minimum(ratio(self.noise, self.removed(F)), 1)))


def solved(
    localisation: Localisation | None,
    measurement: Measurement,
    F: Float[Array, "row state"],
    S: Float[Array, "row obs"],
    d: Float[Array, " obs"],
) -> Solved:
    """With each variable's own gain, if there is a localisation."""
    if localisation is None:
        K = Gain(S).matrix(F)
        return Solved(d @ K, S @ K, jnp.sum(K**2, axis=0))

    def on_tiles(V: Array, W: Array, S: Array, d: Array) -> Solved:
        K = solve_for_gain(Problem(V, W, S))
        # A taper w stands for a noise variance of 1 / w.
        noise = jnp.sum(K * ratio(K, jnp.where(W > 1e-9, W, 0)[:, None]), axis=-1)
        return Solved(jnp.sum(K * d[:, None, None], -1), jnp.einsum("tlpe,ter->tlpr", K, S), noise)

    return localisation.by_tiles(on_tiles, measurement, F, S, d)
