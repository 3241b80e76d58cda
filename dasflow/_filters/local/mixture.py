"""The localised analysis of a mixture of kernels, for `MixtureFilter` and `AGM`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._measurements.measurement import Measurement
from ..._numerics.factors import safe_sqrt
from ..base import Info
from .localisation import Localisation
from .series import Problem, solve


class LocalKernels(NamedTuple):
    """The centres are the anomalies times `pull`, and the covariance theirs times `strength`."""

    pull: Float[Array, ""]
    strength: Float[Array, ""]
    log_weights: Float[Array, " member"]
    info: Info


class LocalPosteriors(NamedTuple):
    """Each variable's own mixture, less the forecast's mean, and members with its two moments."""

    members: Float[Array, "member state"]
    centres: Float[Array, "member state"]
    weights: Float[Array, "member state"]
    within: Float[Array, " state"]  # the kernels' variance


def local_mixture(
    localisation: Localisation,
    measurement: Measurement,
    A: Float[Array, "member state"],
    Y: Float[Array, "member obs"],
    d: Float[Array, " obs"],
    weigh: Callable[[Array, Array], LocalKernels],
    widest: Float[Array, ""] | float = 1.0,
) -> tuple[LocalPosteriors, Info]:
    """The LETKF's anomalies, moved and scaled to the mean and variance of each local posterior.

    Draws from each variable's own mixture would not fit together with its neighbours'.

    Args:
        localisation: says what is near.
        measurement: the observation.
        A: the members less their mean.
        Y: their whitened observed anomalies.
        d: the whitened innovation.
        weigh: gives the posterior's kernels for tapered `Y` and `d`. Weights vary slowly in space,
            so it is called once for each group of neighbours.
        widest: the largest `strength` that it gives.

    Returns:
        Those posteriors, and the means of the kernels' `info`.
    """
    N, group = A.shape[0], localisation.group_size()
    scale = 1 / math.sqrt(N - 1)

    def analyse(V: Array, W: Array, Y: Array, d: Array) -> tuple[LocalPosteriors, Info]:
        roots = safe_sqrt(W.reshape(len(W), -1, group, W.shape[-1]).mean(axis=2))

        def of_tile(roots: Array, Y: Array, d: Array) -> LocalKernels:
            return jax.vmap(lambda root: weigh(Y.T * root, d * root))(roots)

        kernels = jax.tree.map(
            lambda x: jnp.repeat(x, group, axis=1), jax.vmap(of_tile)(roots, Y, d)
        )
        pull, strength = (x[:, None, :, None] for x in (kernels.pull, kernels.strength))
        shrunk, solved, gain = solve(Problem(V, W, scale * Y, kernels.strength), widest)
        # A kernel's Kalman update takes its centre pull a to pull (I + sC)⁻¹ a, plus one shift.
        centres = pull * solved + strength * scale * jnp.einsum("tlpe,te->tlp", gain, d)[..., None]
        weights = jnp.exp(kernels.log_weights)[:, None]
        mean = jnp.sum(weights * centres, axis=-1, keepdims=True)
        between = jnp.sum(weights * (centres - mean) ** 2, axis=-1, keepdims=True)
        between /= jnp.maximum(1 - jnp.sum(weights**2, axis=-1, keepdims=True), 1e-3)
        # a (I + sC)⁻¹ a as a sum of squares, in which nothing cancels.
        residual = jnp.sum(gain**2 / jnp.where(W > 0, W, 1)[:, None], axis=-1, keepdims=True)
        within = strength * (jnp.sum(solved**2, axis=-1, keepdims=True) + strength * residual)
        squares = jnp.sum(shrunk**2, axis=-1, keepdims=True)
        ratio = ((N - 1) * between + within) / jnp.where(squares > 0, squares, 1)
        info = jax.tree.map(
            lambda x: jnp.broadcast_to(x[:, None, :, None], mean.shape), kernels.info
        )
        members, weights = mean + shrunk * safe_sqrt(ratio), jnp.broadcast_to(weights, V.shape)
        return LocalPosteriors(members, centres, weights, within[..., 0] / (N - 1)), info

    found, info = localisation.by_tiles(analyse, measurement, A, Y, d, per_place=N * N // group)
    return found, jax.tree.map(jnp.mean, info)
