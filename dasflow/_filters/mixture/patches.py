"""Small Gaussians that together cover a distribution of any shape, and how to cut them out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import log_softmax, softmax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._distributions.resampling import Systematic
from ..._numerics import draws
from ..._numerics.factors import lower_inverse, semidefinite_root
from ..._numerics.keys import split_key

# Patches go where the weights to this power are, so that a faint mode keeps one of its own.
_TEMPER = 0.6
# A point's first shares fall off with its squared distance from each seed, over the mean of those.
_FIRST_SHARPNESS = 3.0
# EM's responsibilities are raised to this power. Patches that overlap less are smaller.
_SHARPNESS = 2.0
# Members are few, so each counts in several patches. These stand in for the last two.
_FIRST_MEMBER_SHARPNESS, _MEMBER_SHARPNESS = 0.5, 0.4
# A patch of this many points has its covariance pulled half of the most that it can be. That most
# is this part of the way to that of the draws' old patches, or to that of a typical one of members.
_FEW_POINTS, _PULL_OF_DRAWS, _PULL_OF_MEMBERS = 2.0, 0.4, 0.3
# Lower log weights are raised to this, so that every patch has points.
_FAINTEST = -60.0

Points = Float[Array, "point n"]
Shares = Float[Array, "patch point"]


class Patches(NamedTuple):
    """A mixture whose component k is a function of z ~ N(0, I), with mean `centres[k]`.

    That function is z F, for the patch's factor F, plus a parabola along each of some `axes`, which
    the model's dynamics have bent. A patch with no `bends` is a Gaussian.
    """

    log_weights: Float[Array, " patch"]
    centres: Float[Array, "patch n"]
    factors: Float[Array, "patch n n"]
    axes: Float[Array, "patch n n"]
    bends: Float[Array, "patch n n"]

    @classmethod
    def gaussian(cls, log_weights: Array, centres: Array, factors: Array) -> "Patches":
        return cls(log_weights, centres, factors, jnp.zeros_like(factors), jnp.zeros_like(factors))

    def at(self, z: Float[Array, "patch point n"]) -> Float[Array, "patch point n"]:
        squares = (z @ self.axes.mT) ** 2 - jnp.sum(self.axes**2, axis=2)[:, None]
        return self.centres[:, None] + z @ self.factors + squares @ self.bends

    @property
    def mean(self) -> Float[Array, " n"]:
        # Counted from one centre, so that the weights' rounding does not act on a large offset.
        origin = lax.stop_gradient(self.centres[jnp.argmax(self.log_weights)])
        return origin + jnp.exp(self.log_weights) @ (self.centres - origin)

    @property
    def factor(self) -> Float[Array, "rank n"]:
        """A factor of the whole mixture's covariance, if it has no bends."""
        rows = jnp.concatenate([self.factors, (self.centres - self.mean)[:, None]], axis=1)
        return (jnp.exp(self.log_weights / 2)[:, None, None] * rows).reshape(-1, rows.shape[2])

    def sample(self, count: int, key: PRNGKeyArray) -> Float[Array, "count n"]:
        """Draws from patches with no bends, in mirrored pairs."""
        pick_key, noise_key = split_key(key)
        # In order along one line, the patches of a mode share their rounding to whole members.
        centres = lax.stop_gradient((self.centres - self.mean) / _lengths(self.factor))
        farthest = centres[jnp.argmax(jnp.exp(self.log_weights) * jnp.sum(centres**2, axis=1))]
        order = jnp.argsort(centres @ farthest)
        picks = order[Systematic()(jnp.exp(self.log_weights[order]), count, key=pick_key)]
        half = draws.normal(noise_key, (-(-count // 2), centres.shape[1]), centres.dtype)
        z = jnp.stack([half, -half], axis=1).reshape(-1, centres.shape[1])[:count]
        return self.centres[picks] + jnp.einsum("ma,mab->mb", z, self.factors[picks])


def cut_draws(
    points: Float[Array, "patch point n"],
    log_weights: Float[Array, "patch point"],
    covariances: Float[Array, "patch n n"],
    metric: Float[Array, "n n"],
    count: int,
    key: PRNGKeyArray,
) -> Patches:
    """New patches for weighted draws from old ones. They have the draws' mean.

    Args:
        points: the draws from each old patch.
        log_weights: their weights.
        covariances: about how far each old patch's draws spread.
        metric: patches are made short in |x @ metric|.
        count: the number of new patches.
        key: a PRNG key.
    """
    old, _, n = points.shape
    points, log_weights = points.reshape(-1, n), _floored(log_weights.ravel())

    def fitted(log_shares: Shares) -> Patches:
        log_masses, within, centres, own = _moments(points, log_weights, log_shares)
        parents = jnp.tensordot(within.reshape(count, old, -1).sum(axis=2), covariances, 1)
        return _widened(log_masses, within, centres, own, parents, _PULL_OF_DRAWS)

    distances = _seeded_distances(points, log_weights, metric, count, key)
    first = fitted(log_softmax(-_FIRST_SHARPNESS * distances, axis=0))
    return fitted(_responsibilities(first, points, _SHARPNESS))


def kept_whole(
    points: Float[Array, "patch point n"],
    log_weights: Float[Array, "patch point"],
    covariances: Float[Array, "patch n n"],
) -> Patches:
    """The same with one new patch for each old one."""
    floored = _floored(log_weights.ravel()).reshape(log_weights.shape)
    each = jax.vmap(lambda x, w: _moments(x, w, jnp.zeros_like(w)[None]))(points, floored)
    log_masses, within, centres, own = (x[:, 0] for x in each)
    return _widened(log_masses, within, centres, own, covariances, _PULL_OF_DRAWS)


def cut_members(
    members: Points, log_weights: Array, metric: Float[Array, "n n"], count: int, key: PRNGKeyArray
) -> Patches:
    """Overlapping patches for the neighbourhoods of weighted members."""
    log_weights = _floored(log_weights)

    def fitted(log_shares: Shares) -> Patches:
        log_masses, within, centres, own = _moments(members, log_weights, log_shares)
        typical = jnp.tensordot(softmax(log_masses), own, 1)
        return _widened(log_masses, within, centres, own, typical, _PULL_OF_MEMBERS)

    distances = _seeded_distances(members, log_weights, metric, count, key)
    first = fitted(log_softmax(-_FIRST_MEMBER_SHARPNESS * distances, axis=0))
    return fitted(_responsibilities(first, members, _MEMBER_SHARPNESS))


def tempered(log_weights: Float[Array, " point"]) -> Float[Array, " point"]:
    """How much attention each point gets."""
    return softmax(_TEMPER * lax.stop_gradient(log_weights))


def spreads_of(points: Points, weights: Float[Array, " point"]) -> Float[Array, " n"]:
    """Each variable's standard deviation, or 1 for a constant. It has no derivative."""
    deviations = points - points[0]
    return _lengths(jnp.sqrt(weights)[:, None] * (deviations - weights @ deviations))


def _lengths(factor: Float[Array, "rank n"]) -> Float[Array, " n"]:
    squares = lax.stop_gradient(jnp.einsum("ra,ra->a", factor, factor))
    return jnp.sqrt(jnp.where(squares > 0, squares, 1))


def _floored(log_weights: Float[Array, " point"]) -> Float[Array, " point"]:
    return jnp.maximum(log_weights - lax.stop_gradient(jnp.max(log_weights)), _FAINTEST)


def _seeded_distances(
    points: Points, log_weights: Array, metric: Array, count: int, key: PRNGKeyArray
) -> Shares:
    """Squared distances from seeds picked as by k-means++, over the typical one to the nearest."""
    attention = tempered(log_weights)
    places = lax.stop_gradient((points - points[jnp.argmax(attention)]) @ metric).T

    def seed(nearest: Array, level: Array) -> tuple[Array, Array]:
        below = jnp.cumsum(attention * jnp.minimum(nearest, 1e6))
        chosen = jnp.minimum(jnp.sum(below < level * below[-1]), len(below) - 1)
        distances = jnp.sum((places - places[:, chosen, None]) ** 2, axis=0)
        return jnp.minimum(nearest, distances), distances

    levels = draws.uniform(key, (count,), points.dtype)
    nearest, distances = lax.scan(seed, jnp.full_like(attention, jnp.inf), levels)
    return distances / jnp.maximum(attention @ nearest, 1e-12)


def _moments(
    points: Points, log_weights: Array, log_shares: Shares
) -> tuple[Array, Shares, Array, Array]:
    """Each patch's log mass, its points' weights within it, its mean and its covariance."""
    joint = log_shares + log_weights
    largest = lax.stop_gradient(jnp.max(joint, axis=1))
    within = jnp.exp(joint - largest[:, None])
    totals = within @ jnp.ones_like(log_weights)
    within /= totals[:, None]
    # A second look at the mean, from close by, takes out the rounding of the first.
    origins = lax.stop_gradient(points[0] + within @ (points - points[0]))
    deviations = points.T - origins[:, :, None]
    shifts = jnp.einsum("kp,kap->ka", within, deviations)
    deviations -= shifts[:, :, None]
    covariances = (within[:, None] * deviations) @ deviations.mT
    return largest + jnp.log(totals), within, origins + shifts, covariances


def _widened(
    log_masses: Array, within: Shares, centres: Array, own: Array, other: Array, most: float
) -> Patches:
    """With the covariance of a patch of few points pulled towards the `other`."""
    points = 1 / lax.stop_gradient(jnp.einsum("kp,kp->k", within, within))
    pull = most * _FEW_POINTS / (_FEW_POINTS + points)
    factors = jax.vmap(semidefinite_root)(own + pull[:, None, None] * (other - own))
    return Patches.gaussian(log_softmax(log_masses), centres, factors)


def _responsibilities(patches: Patches, points: Points, sharpness: float) -> Shares:
    """Logarithms, with no derivative: how a distribution is cut up should not matter to it."""
    (log_weights, centres, factors, *_), points = lax.stop_gradient((patches, points))
    is_constant = jnp.diagonal(factors, axis1=1, axis2=2) == 0
    scales = jnp.finfo(points.dtype).eps * spreads_of(centres, jnp.exp(log_weights))
    factors += jax.vmap(jnp.diag)(jnp.where(is_constant, scales, 0))
    inverses = jax.vmap(lower_inverse)(factors.mT)
    distances = jnp.sum((inverses @ (points.T - centres[:, :, None])) ** 2, axis=1)
    log_heights = log_weights + jnp.sum(jnp.log(jnp.diagonal(inverses, axis1=1, axis2=2)), axis=1)
    return log_softmax(
        sharpness * (log_heights[:, None] - jnp.minimum(distances, 1e30) / 2), axis=0
    )
