"""Intervals from profiles that run to a bound, in float32, judged by dense likelihoods."""

import jax.random as jr
import numpy as np
import pytest
from fitting import VARIANCES, fit
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dasflow as df

pytestmark = pytest.mark.usefixtures("float32")
KEY, WANDER = jr.key(0), VARIANCES[1]
WHITE = np.random.default_rng(0).normal(size=(4, 60))


def log_density(ys, cov):
    return -(np.linalg.slogdet(2 * np.pi * cov)[1] + ys @ np.linalg.solve(cov, ys)) / 2


def exact_upper_end(ys):
    """Of the 95% interval for the variance of a local level's steps, from the differences of ys."""
    second = 2 * np.eye(59) - np.eye(59, k=1) - np.eye(59, k=-1)

    def profile(wander):
        def loss(noise):
            return -log_density(np.diff(ys), noise * second + wander * np.eye(59))

        return optimize.minimize_scalar(loss, bounds=(0.01, 5)).fun

    lowest = optimize.minimize_scalar(profile, bounds=(0, 1), options={"xatol": 1e-8})
    limit = lowest.fun + stats.chi2.ppf(0.95, 1) / 2
    return optimize.brentq(lambda x: profile(x) - limit, lowest.x, 5)


@pytest.mark.filterwarnings("ignore:`tune` ended on a bound")
@pytest.mark.parametrize("ys", WHITE)
@pytest.mark.parametrize("start", [1.0, 1e-30])
def test_the_interval_of_a_variance_at_zero(ys, start):
    model = df.Model(df.Linear(1.0, start), df.Observation(noise=1.0), df.Gaussian(0.0, 1e4))
    profile = fit(model, range(60), ys, VARIANCES, burn_in=1).profile(WANDER)
    with pytest.warns(UserWarning, match="runs on to its bound"):
        assert_allclose(profile.interval(), [0, exact_upper_end(ys)], rtol=0.02)


@pytest.mark.filterwarnings("ignore:`tune`", "ignore:The profile")
def test_the_interval_of_a_variance_at_zero_on_a_rough_likelihood():
    def model(wander):
        prior = df.Gaussian(0.0, wander)
        return df.Model(df.Linear(0.0, wander), df.Observation(noise=1.0), prior)

    ys, members = 0.9 * WHITE[0] / np.mean(WHITE[0] ** 2) ** 0.5, 1000
    options = {"bounds": {"wander": (0, None)}, "key": KEY}
    tuned = fit(model, range(60), ys, {"wander": 1.0}, df.SqrtEnKF(members), **options)

    def drop(wander):
        return 30 * (np.log1p(wander) + 0.81 / (1 + wander) - 0.81) - stats.chi2.ppf(0.95, 1) / 2

    low, high = tuned.profile("wander").interval()
    # Each forecast's mean errs by √(wander / members), and each log-likelihood by y times that.
    assert low == 0 and abs(drop(high)) < 4.5 * (60 * high / members) ** 0.5
