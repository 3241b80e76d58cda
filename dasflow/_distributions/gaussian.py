"""The Gaussian distribution, by its covariance or by a factor of it."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arguments.values import COVARIANCE, Range, random_key, setting, size, to_float
from .._errors import ArgumentError
from .._jax.precision import full_precision
from .._jax.trees import is_split, is_traced, replace
from .._measurements.measurement import Measurement
from .._numerics import draws
from .._numerics.covariance import (
    Covariance,
    as_covariance,
    check_size,
    covariance_setting,
    normal_log_density,
    without_infinities,
)
from .._numerics.factors import covariance_of, triangularise
from .._numerics.gain import Gain
from .._structures.by_name import by_name, text_labels
from .._structures.layout import Layout, flat_covariance
from .base import Observes, as_points
from .structured import Structurable


class _Infinite(NamedTuple):
    """Traced variances, of which some were seen to be infinite before they were flattened."""

    values: Float[Array, " state"]


class Gaussian(Structurable):
    """A Gaussian distribution.

    Args:
        mean: a vector, or a scalar for a one-dimensional state. An array of another shape, an
            xarray field or a pytree of them makes the distribution `Structured`.
        cov: the covariance of the flat state as a scalar, a diagonal or a matrix, whose form
            `.cov` keeps. Or variances in the structure of `mean`, where a scalar fills a leaf.
            An infinite variance makes a prior diffuse, for `Kalman` and `ExtendedKalman`.

    Examples:
        >>> posterior = df.Gaussian(0.0, 1.0).condition(df.Observation(noise=1.0), 2.0)
        >>> print(posterior.mean.round(2), posterior.variance.round(2))
        [1.] [0.5]
    """

    mean: Float[Array, " state"]
    cov: Float[Array, "..."]
    _is_diffuse: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    states_argument: ClassVar = "mean", 0

    @classmethod
    def flat_arguments(cls, given: dict[str, Any], layout: Layout) -> dict[str, Any]:
        flat = flat_covariance(given.get("cov"), layout, "`cov`")
        is_hidden = is_traced(flat) and _has_infinity(given.get("cov"))
        return given | {"cov": _Infinite(flat) if is_hidden else flat}

    def __init__(self, mean: Any, cov: Any):
        self.mean = setting(mean, "mean", ndim=(0, 1)).reshape(-1)
        self._is_diffuse = isinstance(cov, _Infinite) or _has_infinity(cov)
        cov = cov.values if isinstance(cov, _Infinite) else cov
        given = _diffuse_setting(cov) if self._is_diffuse else covariance_setting(cov, "cov")
        given = given.astype(self.mean.dtype)
        self.cov = by_name(given, text_labels(cov), text_labels(mean), "`cov`")
        check_size(self.cov, self.mean.size, "cov")

    def ranges(self) -> dict[str, Range]:
        return {"cov": COVARIANCE}

    def _covariance(self) -> Covariance:
        refuse_diffuse(self)
        return as_covariance(self.cov, self.mean.size, "cov")

    @property
    def variance(self) -> Float[Array, " state"]:
        """The variance of each variable."""
        variances = jnp.diagonal(self.cov) if self.cov.ndim == 2 else self.cov
        check_size(self.cov, self.mean.size, "cov")
        return jnp.broadcast_to(variances, (self.mean.size,))

    @full_precision
    def sample(self, n: int, *, key: PRNGKeyArray) -> Float[Array, "n state"]:
        """Draw `n` states."""
        return self.mean + self._covariance().sample(size(n, "n"), random_key(key, "`sample`"))

    @full_precision
    def log_prob(self, x: Any) -> Float[Array, "..."]:
        """The log density at one state, or at each row of `x`."""
        cov = self._covariance()
        distance = jnp.sum(cov.whiten(as_points(x, self.mean) - self.mean) ** 2, axis=-1)
        return normal_log_density(distance, cov.half_log_det, self.mean.size)

    @full_precision
    def condition(self, observation: Observes, y: Any, *, t: Any = 0.0) -> "Gaussian":
        """The posterior given `y`. A nonlinear operator is linearised at the mean."""
        posterior, _ = factored(self).update(observation.measure(y, self.mean, t=t))
        return replace(self, mean=posterior.mean, cov=posterior.cov)


class FactoredGaussian(Structurable):
    """A Gaussian with covariance FᵀF: the Kalman filter's state, and a low-rank prior.

    Args:
        mean: the mean.
        factor: F, with one row for each direction of uncertainty.

    Examples:
        >>> print(df.FactoredGaussian([0.0, 0.0], factor=[[1.0, 2.0]]).cov)
        [[1. 2.]
         [2. 4.]]
    """

    mean: Float[Array, " state"]
    factor: Float[Array, "rank state"]

    states_argument: ClassVar = "mean", 0

    @classmethod
    def flat_arguments(cls, given: dict[str, Any], layout: Layout) -> dict[str, Any]:
        return given | {"factor": layout.flatten_either(given.get("factor"), "`factor`", 1)}

    def __init__(self, mean: Any, factor: Any):
        self.mean = setting(mean, "mean", ndim=(0, 1)).reshape(-1)
        self.factor = setting(factor, "factor", ndim=(2,)).astype(self.mean.dtype)
        if self.factor.shape[1] != self.mean.size:
            raise ArgumentError(
                f"`factor` must have one column for each of the {self.mean.size} variables, but "
                f"has shape {self.factor.shape}."
            )

    @property
    def variance(self) -> Float[Array, " state"]:
        """The variance of each variable."""
        return jnp.sum(self.factor**2, axis=-2)

    @property
    @full_precision
    def cov(self) -> Float[Array, "state state"]:
        """The covariance matrix."""
        return covariance_of(self.factor)

    @full_precision
    def sample(self, n: int, *, key: PRNGKeyArray) -> Float[Array, "n state"]:
        """Draw `n` states."""
        return self.mean + draws.correlated(random_key(key, "`sample`"), size(n, "n"), self.factor)

    @full_precision
    def update(self, measurement: Measurement) -> tuple["FactoredGaussian", Float[Array, ""]]:
        """The Kalman analysis in square-root form, and log p(y)."""
        S, d = measurement.linearised(self.mean, self.factor)
        gain = Gain(S, always_qr=True)
        mean, factor = self.mean + gain.increment(d, self.factor), gain.shrink(self.factor)
        return replace(self, mean=mean, factor=factor), measurement.log_evidence(gain, d)


def factored(distribution: Any) -> FactoredGaussian:
    """The Gaussian with the mean and covariance of `distribution`, with a square factor."""
    refuse_diffuse(distribution)
    mean = distribution.mean
    if isinstance(distribution, FactoredGaussian) and len(distribution.factor) >= mean.size:
        # Its covariance would lose half the digits of a thin direction.
        factor = distribution.factor
        return FactoredGaussian(mean, factor if len(factor) == mean.size else triangularise(factor))
    return FactoredGaussian(mean, as_covariance(distribution.cov, mean.size, "cov").factor)


def is_diffuse(distribution: Any) -> bool:
    """Whether it may have infinite variances."""
    return getattr(distribution, "_is_diffuse", False)


def refuse_diffuse(distribution: Any) -> None:
    if is_diffuse(distribution):
        raise ArgumentError(
            "The prior has infinite variances, so it can be neither drawn from nor used here. "
            "Only Kalman and ExtendedKalman start from a diffuse prior. Give it finite variances, "
            "or give `simulate` an `initial` state."
        )


def _has_infinity(cov: Any) -> bool:
    """Among the numbers that are known, such as the first of `[np.inf, traced]`."""
    known = [np.asarray(x) for x in jax.tree.leaves(cov) if not (is_traced(x) or is_split(x))]
    return any(x.dtype.kind == "f" and np.isposinf(x).any() for x in known)


def _diffuse_setting(value: Any) -> Float[Array, "..."]:
    cov = to_float(value, "cov")
    if cov.ndim == 2 and len(cov) == len(cov.T) and not is_traced(cov):
        rows = np.asarray(cov)[np.isinf(np.diagonal(cov))]
        if np.count_nonzero(rows) > len(rows):
            raise ArgumentError("In `cov`, a variable of infinite variance has no covariances.")
    covariance_setting(without_infinities(cov), "cov")
    return cov
