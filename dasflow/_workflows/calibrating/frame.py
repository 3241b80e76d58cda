"""Coordinates z in which a prior's members have the mean 0 and the covariance I."""

from typing import Any, NamedTuple

import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._distributions.gaussian import FactoredGaussian, Gaussian
from ..._distributions.mixture import FactoredMixture, GaussianMixture, factored_mixture
from ..._numerics import draws

# Some members must be left over to show what a regression misses, and to stand in for failed ones.
# All directions are kept while they number this part of the members, and else the second part.
_WHOLE, _FITTED = 0.88, 0.7


class Frame(NamedTuple):
    """Member i at z is `origins[i] + z @ axes`.

    Attributes:
        origins: the prior's mean, plus each member's draw in the directions that `axes` leave out.
        start: the prior's members.
        log_weight: that of this component of the prior.
        is_cut: whether any direction is left out.
        is_gaussian: whether the members are known to be a Gaussian's.
    """

    origins: Float[np.ndarray, "member n"]
    axes: Float[np.ndarray, "z n"]
    start: Float[np.ndarray, "member z"]
    log_weight: float
    is_cut: bool
    is_gaussian: bool


def frames_of(prior: Any, members: int, key: PRNGKeyArray) -> list[Frame]:
    """One for each component of a mixture, and otherwise one."""
    kinds = Gaussian | FactoredGaussian | GaussianMixture | FactoredMixture
    is_mixture = isinstance(prior, GaussianMixture | FactoredMixture)
    if not is_mixture and not (isinstance(prior, kinds) and prior.mean.size < members):
        return [
            _frame(np.asarray(prior.sample(members, key=key), float), 0.0, isinstance(prior, kinds))
        ]
    mixture, frames = factored_mixture(prior), []
    for k in np.flatnonzero(mixture.weights):
        mean, factor = (np.asarray(x[k], float) for x in (mixture.means, mixture.factors))
        white = np.asarray(
            draws.normal(jr.fold_in(key, k), (members, len(factor)), np.float32), float
        )
        white -= white.mean(axis=0)
        if len(factor) < members:  # so the members have the prior's moments, with no sampling error
            white = np.linalg.qr(white)[0] * np.sqrt(members - 1)
        frames.append(_frame(mean + white @ factor, float(mixture.log_weights[k]), True))
    return frames


def _frame(points: Float[np.ndarray, "member n"], log_weight: float, is_gaussian: bool) -> Frame:
    N, anomalies = len(points), points - points.mean(axis=0)
    anomalies *= np.ptp(points, axis=0) > 0
    spreads = np.linalg.norm(anomalies, axis=0)
    basis, lengths, _ = np.linalg.svd(anomalies / np.where(spreads > 0, spreads, 1), False)
    whole = int(np.sum(lengths > 1e-6 * lengths[0]))
    rank = whole if whole <= _WHOLE * N - 3 else int(_FITTED * (N - 3))
    start = basis[:, :rank] * np.sqrt(N - 1)
    axes = start.T @ anomalies / (N - 1)
    return Frame(points - start @ axes, axes, start, log_weight, rank < whole, is_gaussian)
