"""The steps of expectation-maximisation, on standardised samples.

Samples are columns here, so that every sum over them runs along the last axis.
"""

from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._jax.loops import while_loop
from .._numerics import draws
from .._numerics.covariance import normal_log_density
from .._numerics.factors import lower_inverse, safe_log, semidefinite_root
from .weights import running_shares

# Raw moments are used while they lose less than this part of a variance to cancellation.
_MOST_CANCELLATION = 1e-3


class Components(NamedTuple):
    """A mixture's parameters. An unused component has weight zero."""

    log_weights: Float[Array, " k"]
    means: Float[Array, "k n"]
    covs: Float[Array, "k n n"]


class Samples(eqx.Module):
    """Weighted samples, and the E and M steps on them (Reich, eqs. 40 and 41).

    With many components each step is one matrix product with the `features` x_i x_j. That form
    cancels for a tight cluster far from the origin, and the steps then centre each component.
    """

    x: Float[Array, "n sample"]
    weights: Float[Array, " sample"]
    features: Float[Array, "pair sample"] | None
    pooling: Float[Array, ""]
    covariance: str = eqx.field(static=True)

    def __init__(self, x: Array, weights: Array, components: int, pooling: Array, covariance: str):
        self.x, self.weights, self.pooling, self.covariance = x, weights, pooling, covariance
        n = x.shape[0]
        rows, columns = np.triu_indices(n)
        pays = n * components >= 32 and n <= 4 * components
        self.features = jnp.concatenate([x[rows] * x[columns], x]) if pays else None

    def seeds(self, components: int, key: PRNGKeyArray) -> Float[Array, "k sample"]:
        """Squared distances to greedy k-means++ centres (Arthur and Vassilvitskii, 2007)."""
        x, weights = lax.stop_gradient((self.x, self.weights))

        def pick(nearest: Array, u: Array) -> tuple[Array, Array]:
            total = running_shares(weights * jnp.where(jnp.isinf(nearest), 1, nearest))
            candidates = x[:, jnp.argmax(total > u[:, None], axis=1)]
            distances = jnp.sum((x - candidates.T[:, :, None]) ** 2, axis=1)
            left = jnp.minimum(nearest, distances) @ weights
            # The first centre is any sample, so that restarts differ.
            distance = distances[jnp.where(jnp.isinf(nearest[0]), 0, jnp.argmin(left))]
            return jnp.minimum(nearest, distance), distance

        far = jnp.full_like(weights, jnp.inf)
        return lax.scan(
            pick, far, draws.uniform(key, (components, 2 + int(np.log(components))), x.dtype)
        )[1]

    def split(self, components: Components, new: Int[Array, ""]) -> Float[Array, "k sample"]:
        """Responsibilities in which component `new` takes one half of the widest component."""
        log_weights, means, covs = components = lax.stop_gradient(components)
        spread = jnp.exp(log_weights)[:, None] * _diagonals(covs)
        widest, axis = jnp.unravel_index(jnp.argmax(spread), spread.shape)
        responsibilities = lax.stop_gradient(self.expect(components)[0])
        half = jnp.where(self.x[axis] > means[widest, axis], responsibilities[widest], 0)
        return responsibilities.at[widest].add(-half).at[new].add(half)

    def maximise(self, responsibilities: Float[Array, "k sample"]) -> Components:
        """The M step, with each covariance pulled towards the components' average."""
        mass = responsibilities * self.weights
        n, eps = self.x.shape[0], jnp.finfo(mass.dtype).eps
        shares = jnp.sum(mass, axis=1)
        shares = jnp.where(shares > eps, shares, 0)
        divisor = jnp.where(shares > 0, shares, 1)[:, None]

        def centred(means: Array) -> Array:
            offsets = self.x - means[:, :, None]
            return _outer_sum(offsets * mass[:, None], offsets) / divisor[:, :, None]

        if self.features is None:
            means = jnp.sum(mass[:, None] * self.x, axis=-1) / divisor
            covs = centred(means)
        else:
            moments = mass @ self.features.T / divisor
            means, second = moments[:, -n:], moments[:, _pair_index(n)]
            rounding = 2 * (n + 2) * eps * _diagonals(second)
            raw = second - means[:, :, None] * means[:, None] + jax.vmap(jnp.diag)(rounding)
            lost = rounding > _MOST_CANCELLATION * _diagonals(raw)
            is_tight = eqxi.unvmap_any(jnp.any(lost & (shares[:, None] > 0)))
            covs = lax.cond(is_tight, centred, lambda _: raw, means)

        pooled = jnp.tensordot(shares, covs, 1)
        pull = jnp.where(shares > 0, self.pooling / (divisor[:, 0] + self.pooling), 1)
        pull = jnp.ones_like(pull) if self.covariance == "tied" else pull
        covs += pull[:, None, None] * (pooled - covs)
        identity = jnp.eye(n, dtype=covs.dtype)
        covs = covs * identity if self.covariance == "diagonal" else covs
        # Standardised samples cannot tell a variance below this from zero.
        return Components(safe_log(shares), means, covs + (2 * eps) ** 2 * identity)

    def expect(self, components: Components) -> tuple[Float[Array, "k sample"], Float[Array, ""]]:
        """The E step: the responsibilities, and the mean log-likelihood."""
        log_weights, means, covs = components
        n, eps = self.x.shape[0], jnp.finfo(means.dtype).eps
        whitening = jax.vmap(lambda cov: lower_inverse(semidefinite_root(cov).T))(covs)

        def centred() -> Array:
            return jnp.sum(_apply(whitening, self.x - means[:, :, None]) ** 2, axis=1)

        def expanded(features: Any = self.features) -> Array:
            precision = whitening.mT @ whitening
            pull = jnp.einsum("kij,kj->ki", precision, means)
            rows, columns = np.triu_indices(n)
            twice = np.where(rows == columns, 1, 2).astype(means.dtype)
            coefficients = jnp.concatenate([precision[:, rows, columns] * twice, -2 * pull], axis=1)
            return coefficients @ features + jnp.sum(pull * means, axis=1, keepdims=True)

        if self.features is None:
            distance = centred()
        else:
            lost = eps * jnp.sum((whitening * means[:, None]) ** 2, axis=(1, 2))
            is_tight = eqxi.unvmap_any(jnp.any(lost > _MOST_CANCELLATION))
            distance = lax.cond(is_tight, centred, expanded)
        half_log_det = -jnp.sum(jnp.log(_diagonals(whitening)), axis=1, keepdims=True)
        joint = log_weights[:, None] + normal_log_density(distance, half_log_det, n)
        largest = lax.stop_gradient(jnp.max(joint, axis=0))
        # The floor keeps denormal numbers, which are slow, out of the M step.
        density = jnp.exp(joint - largest)
        density = jnp.where(density > eps**2, density, 0)
        total = jnp.sum(density, axis=0)
        return density * (1 / total), jnp.sum(self.weights * (largest + jnp.log(total)))

    def iterate(
        self, start: Components, iterations: int, tolerance: Float[Array, ""]
    ) -> tuple[Components, Float[Array, ""]]:
        """EM until the mean log-likelihood gains less than `tolerance`, and its last value."""

        def step(carry: tuple[Components, Array, Array]) -> tuple[Components, Array, Array]:
            components, before, _ = carry
            responsibilities, now = self.expect(components)
            return self.maximise(responsibilities), now, jnp.abs(now - before) >= tolerance

        first = start, jnp.array(-jnp.inf, self.x.dtype), jnp.array(True)
        return while_loop(lambda carry: carry[2], step, first, iterations)[:2]


def nearest(
    distances: Float[Array, "... k sample"], used: Int[Array, ""] | int
) -> Float[Array, "... k sample"]:
    """Responsibilities that give each sample to the nearest of the first `used` centres."""
    index = jnp.arange(distances.shape[-2], dtype=jnp.int32)[:, None]
    winner = lax.argmin(jnp.where(index < used, distances, jnp.inf), distances.ndim - 2, jnp.int32)
    return (index == winner[..., None, :]).astype(distances.dtype)


def _diagonals(matrices: Float[Array, "k n n"]) -> Float[Array, "k n"]:
    return jnp.diagonal(matrices, axis1=1, axis2=2)


def _pair_index(n: int) -> np.ndarray:
    """Where the product x_i x_j stands among the features."""
    index = np.zeros((n, n), int)
    index[np.triu_indices(n)] = np.arange(n * (n + 1) // 2)
    return np.maximum(index, index.T)


# In very few dimensions, elementwise products are faster than batches of tiny matrix products.


def _apply(matrices: Float[Array, "k n n"], x: Float[Array, "k n s"]) -> Float[Array, "k n s"]:
    if x.shape[1] > 3:
        return matrices @ x
    return sum((matrices[:, :, j, None] * x[:, None, j] for j in range(x.shape[1])), 0 * x)


def _outer_sum(a: Float[Array, "k n s"], b: Float[Array, "k n s"]) -> Float[Array, "k n n"]:
    return a @ b.mT if a.shape[1] > 3 else jnp.sum(a[:, :, None] * b[:, None], axis=-1)
