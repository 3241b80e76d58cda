"""Whether a prior's members are too far from Gaussian to be updated as if they were."""

import numpy as np
from jaxtyping import Float

from .frame import Frame
from .swarm import Swarm

# A departure must be beyond chance, and large enough to matter however many members show it.
# A Gaussian sample's Kolmogorov distance, times the root of its size, hardly ever reaches this.
_KOLMOGOROV = 1.7
_SKEWNESS, _KURTOSIS = 0.5, 0.9
# The tests by moments are approximate, and fail a Gaussian sample more often than this.
_LEVEL = 1e-5
_FEWEST = 20
# Two draws are one if they agree to so many decimals of a standard deviation.
_DIGITS = 7


def doubt_of_prior(frame: Frame) -> str | None:
    """By each parameter's own draws, and by the skewness of all together."""
    if frame.is_gaussian:
        return None
    points = Swarm(frame, frame.start).points
    # Draws from a smaller or a weighted ensemble repeat, and then count as fewer.
    copies = np.unique(frame.start.round(_DIGITS), axis=0, return_counts=True)[1]
    count, varying = len(points) ** 2 / np.sum(copies**2), np.flatnonzero(np.ptp(points, axis=0))
    for index in varying[_are_not_gaussian(points[:, varying], count)][:1]:
        return (
            f"the prior of parameter {index} is far from Gaussian, but is updated as if it were. "
            "Use its logarithm or logit, or a GaussianMixture as from `fit_mixture`"
        )
    if _is_skewed(frame.start, count):
        return (
            "the prior's parameters are together far from Gaussian, but are updated as if they "
            "were. Use independent ones, or a GaussianMixture as from `fit_mixture`"
        )
    return None


def _are_not_gaussian(points: Float[np.ndarray, "member n"], count: float) -> np.ndarray:
    """By the Kolmogorov distance, and by the moments test of D'Agostino and Pearson (1973)."""
    from scipy import stats

    N, n = points.shape
    standard = (points - points.mean(axis=0)) / points.std(axis=0)
    ranks = (np.arange(N)[:, None] + 0.5) / N
    gaps = np.abs(stats.norm.cdf(np.sort(standard, axis=0)) - ranks).max(axis=0)
    is_far = gaps > _KOLMOGOROV / np.sqrt(count)
    if N < _FEWEST:
        return is_far
    is_sure = stats.normaltest(standard).statistic * count / N > stats.chi2.isf(_LEVEL / n, 2)
    is_large = (abs(stats.skew(standard)) > _SKEWNESS) | (abs(stats.kurtosis(standard)) > _KURTOSIS)
    return is_far | (is_sure & is_large)


def _is_skewed(white: Float[np.ndarray, "member z"], count: float) -> bool:
    """By the test of Mardia (1970), which sees a bend or a spread that depends on the others."""
    from scipy.stats import chi2

    N, n = white.shape
    # The sum of all squared third moments, one slice of them at a time.
    size = sum(np.sum(((white.T * column) @ white / N) ** 2) for column in white.T)
    freedom = n * (n + 1) * (n + 2) / 6
    is_sure = count * size / 6 > chi2.isf(_LEVEL, freedom)
    return bool(is_sure and size - 6 * freedom / count > _SKEWNESS**2)
