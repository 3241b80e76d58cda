"""A Gaussian that is infinitely wide in some directions, and its exact update.

It is x = m + z F + w D, with z standard normal and a flat prior on w. Given w that is an ordinary
Gaussian, and its innovations are a regression on w (de Jong, 1991). The regression is kept apart
for good. Merging it into m and F would lose every digit while the data hardly show w.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._errors import ArgumentError
from .._jax.loops import either
from .._jax.precision import full_precision
from .._jax.trees import built, is_traced, replace
from .._measurements.measurement import Measurement
from .._numerics.covariance import as_covariance, normal_log_density, without_infinities
from .._numerics.factors import covariance_of, lower_inverse, rotated_to_top
from .base import Distribution
from .gaussian import FactoredGaussian, Gaussian
from .rotating import joint_of, rotated, with_noise_apart

# Beside the largest of its kind, a number this small is the rounding of a zero, such as sin π.
_ROUND_OFF = 1e-12
# Unit columns that depend on each other more closely than this lose their fit in float32.
_TOO_CLOSE = 1e-4


class Coefficients(NamedTuple):
    """What the data have told of w.

    Attributes:
        rows: [R, b], where R w + b is standard normal.
        mean, factor: those of w. They say nothing along the `flat` rows.
        log_evidence: the logarithm of that density's integral over the other directions.
    """

    rows: Float[Array, "n n+1"]
    mean: Float[Array, " n"]
    factor: Float[Array, "n n"]
    flat: Float[Array, "n n"]
    log_evidence: Float[Array, ""]


class DiffuseGaussian(Distribution):
    """A Kalman filter's state from a diffuse prior.

    Attributes:
        given: the Gaussian at w = 0.
        slopes: D.
    """

    given: FactoredGaussian
    slopes: Float[Array, "n state"]
    coefficients: Coefficients

    @property
    @full_precision
    def mean(self) -> Float[Array, " state"]:
        """It says nothing of a variable that is still unknown."""
        return self.given.mean + (self.coefficients.mean[..., None, :] @ self.slopes)[..., 0, :]

    @property
    def variance(self) -> Float[Array, " state"]:
        """Infinite for a variable that is still unknown."""
        return jnp.where(self._is_unknown, jnp.inf, self._proper.variance)

    @property
    @full_precision
    def cov(self) -> Float[Array, "state state"]:
        """The covariance matrix, with infinite entries along unknown directions."""
        flat = covariance_of(self._flat)
        return jnp.where(flat == 0, self._proper.cov, jnp.copysign(jnp.inf, flat))

    def sample(self, n: int, *, key: PRNGKeyArray) -> Float[Array, "n state"]:
        """Draw `n` states, once the data have fixed every variable."""
        check_known(self._is_unknown)
        return jnp.where(self._is_unknown, jnp.nan, self._proper.sample(n, key=key))

    @full_precision
    def update(
        self, measurement: Measurement, around: Float[Array, " n"] | None = None
    ) -> tuple["DiffuseGaussian", Float[Array, ""]]:
        """The exact analysis and log p(y). The operator is linearised at w = `around`, or 0."""
        (measurement, noise), F, D = with_noise_apart(measurement), self.given.factor, self._living
        point = self.given.mean if around is None else self.given.mean + around @ D
        seen, d = measurement.linearised(point, jnp.concatenate([F, D]))
        regressors = _without_round_off(seen[len(F) :], D)
        d = d if around is None else d + around @ regressors
        step = rotated(joint_of(point, F, seen[: len(F)], d, noise), measurement)
        white = jnp.vstack([-regressors, d]) @ step.whitening
        moved = jnp.vstack([D, self.given.mean]) + white @ step.gain

        rows = rotated_to_top(jnp.concatenate([self.coefficients.rows, white.T]), len(D))
        found = coefficients_of(rows[: len(D)])
        rest = jnp.sum(rows[len(D) :, -1] ** 2)
        log_likelihood = normal_log_density(rest, step.half_log_det, measurement.count)
        log_likelihood += found.log_evidence - self.coefficients.log_evidence
        given = FactoredGaussian(moved[-1], step.factor)
        return replace(self, given=given, slopes=moved[:-1], coefficients=found), log_likelihood

    @property
    def _living(self) -> Float[Array, "n state"]:
        """The slopes, less those that have decayed unseen so far that a square would underflow."""
        is_tiny = jnp.max(jnp.abs(self.slopes), axis=1) < _faintest(self.slopes)
        is_unseen = ~jnp.any(self.coefficients.rows[:, :-1] != 0, axis=0)
        return jnp.where((is_tiny & is_unseen)[:, None], 0, self.slopes)

    @property
    @full_precision
    def _flat(self) -> Float[Array, "n state"]:
        """Rows that span the directions which the data have not fixed."""
        rows = sharp_product(*lax.stop_gradient((self.coefficients.flat, self.slopes)))
        largest = jnp.max(jnp.abs(rows), axis=-1, keepdims=True)
        return jnp.where(jnp.abs(rows) > _ROUND_OFF * largest, rows, 0)

    @property
    def _is_unknown(self) -> Bool[Array, " state"]:
        return jnp.any(self._flat != 0, axis=-2)

    @property
    @full_precision
    def _proper(self) -> FactoredGaussian:
        rows = [self.given.factor, self.coefficients.factor @ self.slopes]
        return built(FactoredGaussian, mean=self.mean, factor=jnp.concatenate(rows, axis=-2))


def is_blurred(estimate: object, observed: Int[Array, " cycle"]) -> bool:
    """Whether it is diffuse, and float32 cannot tell apart the coefficients that data have touched.

    The first few `observed` entries leave combinations open as a matter of course.
    """
    if not isinstance(estimate, DiffuseGaussian) or estimate.slopes.dtype != np.float32:
        return False
    rows = np.asarray(estimate.coefficients.rows[:, :-1], float)
    if np.sum(observed) <= 3 * len(rows) or not (rows.any() and np.isfinite(rows).all()):
        return False
    rows = rows[:, rows.any(axis=0)]
    return bool(np.linalg.svd(rows / np.linalg.norm(rows, axis=0))[1][-1] < _TOO_CLOSE)


def diffuse_of(prior: Gaussian, width: Float[Array, ""] | float) -> DiffuseGaussian:
    """From one with infinite variances. Given w those are `width`², which changes no result."""
    n, dtype = prior.mean.size, prior.mean.dtype
    D = jnp.diag((prior.variance == jnp.inf).astype(dtype))
    factor = as_covariance(without_infinities(prior.cov), n, "cov").factor + width * D
    identity = jnp.eye(n, dtype=dtype)
    zeros = jnp.zeros((n, n + 1), dtype)
    unknown = Coefficients(zeros, zeros[:, 0], identity, identity, zeros[0, 0])
    return DiffuseGaussian(FactoredGaussian(prior.mean, factor), D, unknown)


def coefficients_of(rows: Float[Array, "n n+1"]) -> Coefficients:
    """Least squares, in which each direction that the rows leave open is pinned at zero."""
    n, lengths = len(rows), lax.stop_gradient(jnp.linalg.norm(rows[:, :-1], axis=0))
    is_unseen = lengths == 0
    scales, unseen = jnp.where(is_unseen, 1, lengths), jnp.diag(is_unseen.astype(rows.dtype))
    R = jnp.where(is_unseen, 0, rows[:, :-1] / scales)
    null = _null_rows(lax.stop_gradient(jnp.concatenate([R, unseen])))
    pins = unseen + null.T @ null

    system = jnp.block([[R, rows[:, -1:]], [pins, jnp.zeros_like(rows[:, -1:])]])
    solved = rotated_to_top(system, n, has_full_rank=True)
    W = lower_inverse(solved[:n, :n].T)
    # The pins have unit length in scaled units, and the evidence is over the user's own.
    lifted = (null @ W.T @ W / scales).T, jnp.diag((~null.any(axis=1)).astype(rows.dtype))
    stretch = rotated_to_top(jnp.concatenate(lifted), n, has_full_rank=True)
    sizes = jnp.concatenate([jnp.diagonal(solved)[:n], jnp.diagonal(stretch), scales])
    log_evidence = -jnp.sum(solved[n:, n] ** 2) / 2 - jnp.sum(jnp.log(jnp.abs(sizes)))
    flat = jnp.where(jnp.abs(pins) > _cancelled(rows), pins, 0) / scales
    return Coefficients(rows, -solved[:n, n] @ W / scales, W / scales, flat, log_evidence)


def _without_round_off(
    regressors: Float[Array, "n obs"], slopes: Float[Array, "n state"]
) -> Float[Array, "n obs"]:
    """With zero for each that is negligible in its entry, for the size of its own slopes."""
    sizes = jnp.max(jnp.abs(slopes), axis=1, keepdims=True)
    shares = jnp.abs(regressors) / jnp.where(sizes > 0, sizes, 1)
    is_zero = shares <= _ROUND_OFF * jnp.max(shares, axis=0)
    return regressors - lax.stop_gradient(jnp.where(is_zero, regressors, 0))


def _null_rows(R: Float[Array, "rows n"]) -> Float[Array, "n n"]:
    """Zeros, and an orthonormal row for each way in which R's unit columns depend on each other."""

    def by_svd() -> Array:
        _, lengths, axes = jnp.linalg.svd(R, full_matrices=False)
        return jnp.where(lengths[:, None] < jnp.finfo(R.dtype).eps ** 0.7, axes, 0)

    is_clear = jnp.all(jnp.abs(jnp.diagonal(jnp.linalg.qr(R, mode="r"))) > 0.03)
    return either(is_clear, lambda: jnp.zeros_like(R[: R.shape[1]]), by_svd)


def check_known(is_unknown: Bool[Array, "... state"]) -> None:
    """Refuse to draw what has no distribution."""
    if not is_traced(is_unknown) and is_unknown.any():
        variables = sorted(set(jnp.nonzero(is_unknown)[-1].tolist()))
        raise ArgumentError(
            f"The variables {variables[:12]} cannot be drawn, since the data have not fixed them "
            "and their prior is diffuse. Give them a finite variance."
        )


def check_fixed(prior: DiffuseGaussian) -> None:
    """As a model's prior it would be read by its moments."""
    is_open = prior._is_unknown.any()
    if not is_traced(is_open) and is_open:
        raise ArgumentError(
            "This `prior` is the estimate of a run whose data have not yet fixed every variable. "
            "Keep that run's prior, and go on with `state=`."
        )


def sharp_product(A: Float[Array, "rows n"], B: Float[Array, "n k"]) -> Float[Array, "rows k"]:
    """A B, with zeros where its terms cancel. A remnant would count as infinitely wide."""
    return jnp.where(jnp.abs(A @ B) > _cancelled(A) * (jnp.abs(A) @ jnp.abs(B)), A @ B, 0)


def _cancelled(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** 0.5


def _faintest(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny) ** (1 / 3)
