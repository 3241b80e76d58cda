"""Independent answers in plain NumPy and SciPy, and tolerances from sampling error."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp


def kalman_update(mean, cov, H, R, y):
    """The textbook posterior mean and covariance, and log p(y)."""
    S = H @ cov @ H.T + R
    K = np.linalg.solve(S, H @ cov).T
    evidence = stats.multivariate_normal.logpdf(y, H @ mean, S)
    return mean + K @ (y - H @ mean), cov - K @ H @ cov, evidence


def mixture_update(weights, means, covs, H, R, y):
    """The posterior weights, means and covariances, and log p(y)."""
    parts = [kalman_update(m, P, H, R, y) for m, P in zip(means, covs, strict=True)]
    means, covs, evidence = map(np.array, zip(*parts, strict=True))
    joint = np.log(weights) + evidence
    return np.exp(joint - logsumexp(joint)), means, covs, logsumexp(joint)


def random_cov(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T / n + 0.3 * np.eye(n)


def assert_unbiased(samples, expected, sigmas=4.5):
    """The mean of independent `samples` (first axis) is within its own sampling error of
    `expected`, at the Student-t level that matches `sigmas` of a Gaussian."""
    samples = np.asarray(samples)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    level = stats.t.isf(stats.norm.sf(sigmas), len(samples) - 1)
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - expected), level * error + 1e-12)


def central_difference(fn, x, step=1e-6):
    return (fn(x + step) - fn(x - step)) / (2 * step)


def sliced_distance(a, b, directions=50):
    """The mean Wasserstein-1 distance between two samples along fixed random directions."""
    lines = np.random.default_rng(0).normal(size=(directions, np.shape(a)[1]))
    lines /= np.linalg.norm(lines, axis=1, keepdims=True)
    levels = (np.arange(1000) + 0.5) / 1000
    quantiles = [np.quantile(np.asarray(x) @ lines.T, levels, axis=0) for x in (a, b)]
    return np.abs(quantiles[0] - quantiles[1]).mean()


def draw_mixture(rng, weights, means, covs, count):
    picks = rng.choice(len(weights), count, p=weights)
    white = rng.normal(size=(count, np.shape(means)[1], 1))
    return np.asarray(means)[picks] + (np.linalg.cholesky(covs)[picks] @ white)[..., 0]


def gaspari_cohn(r):
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    far = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r + 1e-300)
    return np.where(r < 1, near, np.where(r < 2, far, 0))
