"""The background check, against tail probabilities from scipy."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dasflow as df

KEY, TS = jr.key(0), np.arange(1.0, 101.0)
WHITE = np.random.default_rng(0).normal(size=100)


def white(noise, threshold=3.0):
    observation = df.Observation(noise=noise, reject_beyond=threshold)
    return df.Model(df.Linear(0.0), observation, df.Gaussian(0.0, 1.0))


def test_rejecting_all_the_data_gains_nothing():
    narrow = df.assimilate(df.Kalman(), white(1e-8), TS, WHITE)
    assert narrow.rejected.all()
    assert_allclose(narrow.log_likelihood, stats.norm.logpdf(WHITE, 0, 1e-4).sum())
    losses = [df.loss(df.Kalman(), white(noise), TS, WHITE) for noise in (1e-8, 1e-4, 1e-2, 1.0)]
    assert np.all(np.diff(losses) < 0)


def test_a_fit_ignores_gross_outliers():
    ys = np.where(TS % 25 == 0, 9999.0, WHITE)
    tuned = df.tune(
        df.Kalman(), white(2.0, 5.0), TS, ys, params=["model.observation.noise"], progress=False
    )
    # Each outlier's term pulls the variance up, as one degree of freedom less would.
    assert_allclose(tuned.model.observation.noise, np.sum(ys[ys < 99] ** 2) / (96 - 4), rtol=1e-3)


@pytest.mark.parametrize("filter", [df.SqrtEnKF(20), df.ParticleFilter(20)])
def test_a_value_whose_square_overflows_leaves_the_gradient_finite(filter, float32):
    def loss(noise):
        model = df.Model(
            df.Linear(0.9, 1.0),
            df.Observation(noise=noise, reject_beyond=5.0),
            df.Gaussian(0.0, 1.0),
        )
        return df.loss(filter, model, TS[:3], [0.1, 1e30, 0.3], key=KEY)

    assert np.isfinite(jax.value_and_grad(loss)(1.0)).all()


OWN_POISSON = df.LogDensity(
    jax.scipy.stats.poisson.logpmf, lambda rate, key: jr.poisson(key, rate).astype(rate.dtype)
)
LAWS = {
    "Poisson": (df.Poisson(), None, stats.poisson(0.03), [0, 1, 2, 3, 4, 9]),
    "own": (OWN_POISSON, None, stats.poisson(0.03), [0, 1, 2, 5, 9]),
    "Student": (df.StudentT(2), 1.0, stats.t(2, 0.03), [0, 30, -900, 9999, -9999]),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_value_is_judged_by_its_tail(name, float32):
    likelihood, noise, law, ys = LAWS[name]
    observation = df.Observation(noise=noise, likelihood=likelihood, reject_beyond=5.0)
    model = df.Model(df.Linear(1.0), observation, df.Gaussian(0.03, 0.0))
    result = df.assimilate(df.ParticleFilter(50), model, TS[: len(ys)], ys, key=KEY)
    tails = np.minimum(law.cdf(ys), law.sf(np.array(ys) - 1e-6))
    assert_array_equal(result.rejected[:, 0], tails < stats.norm.sf(5))


def test_a_few_members_do_not_reject_what_lies_just_beyond_them():
    observation = df.Observation(noise=1e-4, reject_beyond=4.0)
    found = df.analyse(
        df.SqrtEnKF(3), jnp.array([-1.0, 0, 1]), observation, 2.0, key=KEY, return_diagnostics=True
    )[1]
    assert not found["rejected"].any()


@pytest.mark.parametrize(
    ("filter", "lag"),
    [
        (df.Kalman(), None),
        (df.SqrtEnKF(50), None),
        (df.SqrtEnKF(50), 1),
        (df.ParticleFilter(50), 1),
    ],
)
def test_a_smoother_rejects_what_its_filter_does(filter, lag):
    observation = df.Observation([[1.0, -1.0]], 0.01, reject_beyond=3.0)
    model = df.Model(df.Linear(1.0, 1e-4), observation, df.Gaussian([0, 0], [[1, 0.99], [0.99, 1]]))
    smoothed = df.smooth(filter, model, [1, 2], [3.0, 0.1], key=KEY, lag=lag)
    assert_array_equal(smoothed.rejected[:, 0], [True, False])
