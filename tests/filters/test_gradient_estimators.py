"""Where a gradient is only an estimator, its mean over keys is near the exact gradient."""

import jax
import jax.random as jr
import numpy as np
import pytest
from judges import assert_unbiased

import dasflow as df

TIMES, YS = np.arange(1, 5), np.array([0.3, 1.5, -0.4, 0.9])
MEMBERS = 2000


def log_likelihood(rate, filter, key):
    model = df.Model(df.Linear(rate, 0.5), df.Observation(noise=0.5), df.Gaussian(0.5, 1.0))
    return df.assimilate(filter, model, TIMES, YS, key=key).log_likelihood


@pytest.mark.parametrize(
    "filter",
    [
        df.ParticleFilter(MEMBERS, threshold=1.0),
        df.AGM(MEMBERS, 0.1, 1.0, shrink=True),
        df.MixtureFilter(MEMBERS, inflation=1.0),
        df.GMMDO(MEMBERS, 1, df.BIC(2)),
        df.MaximumEntropy(MEMBERS, df.GaussianMixture([1], [0], 4.0)),
    ],
    ids=lambda filter: type(filter).__name__,
)
def test_mean_gradient_is_the_kalman_filters(filter):
    gradient = jax.grad(log_likelihood)
    estimates = jax.vmap(lambda key: gradient(0.8, filter, key))(jr.split(jr.key(0), 24))
    assert_unbiased(estimates, gradient(0.8, df.Kalman(), None))
