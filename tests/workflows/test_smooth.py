import jax
import jax.random as jr
import numpy as np
import pytest
from judges import central_difference, random_cov
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import dasflow as df

KEY, RNG = jr.key(0), np.random.default_rng(0)
A, H, R = 0.5 * RNG.normal(size=(3, 3)), RNG.normal(size=(2, 3)), random_cov(RNG, 2)
YS = RNG.normal(size=(8, 2))
YS[2], YS[4, 0] = np.nan, np.nan


def model_with(Q):
    return df.Model(df.Linear(A, Q), df.Observation(H, R), df.Gaussian(np.ones(3), 2.0))


@pytest.mark.parametrize("Q", [random_cov(RNG, 3), np.diag([1.0, 0, 0]), np.zeros((3, 3))])
def test_rts_equals_statsmodels(Q):
    judge = KalmanSmoother(
        2, 3, design=H, obs_cov=R, transition=A, selection=np.eye(3), state_cov=Q
    )
    judge.bind(YS.copy())
    judge.initialize_known(np.ones(3), 2 * np.eye(3))
    exact, ours = judge.smooth(), df.smooth(df.Kalman(), model_with(Q), range(8), YS)
    assert_allclose(ours.mean, exact.smoothed_state.T, atol=1e-7)
    assert_allclose(ours.states.cov, exact.smoothed_state_cov.T, atol=1e-7)


@pytest.mark.parametrize("filter", [df.SqrtEnKF(4000), df.ParticleFilter(40_000)])
def test_fixed_lag_smoother_equals_rts_on_the_record_up_to_the_lag(filter):
    model = model_with(np.eye(3))
    ours = df.smooth(filter, model, range(8), YS, key=KEY, lag=2)
    for k in range(8):
        exact = df.smooth(
            df.Kalman(), model, range(8), np.where(np.arange(8)[:, None] > k + 2, np.nan, YS)
        )
        # Three analyses each add sampling error.
        error = 4.5 * np.sqrt(3 / 4000)
        assert np.all(np.abs(ours.mean[k] - exact.mean[k]) < error * exact.variance[k] ** 0.5)
        assert_allclose(ours.variance[k], exact.variance[k], rtol=2**0.5 * error)


def test_local_smoother_beats_its_filter():
    e = df.experiments.lorenz96(300)
    truth, ys = e.data(key=KEY)
    arguments = e.filters["letkf"], e.model, e.ts, ys
    filtered, smoothed = df.assimilate(*arguments, key=KEY), df.smooth(*arguments, key=KEY, lag=5)
    assert df.scores.rmse(smoothed, truth) < 0.9 * df.scores.rmse(filtered, truth)


def test_lag_goes_with_an_ensemble():
    with pytest.raises(ValueError, match="ensemble filter with one"):
        df.smooth(df.EnKF(5), model_with(1.0), range(8), YS, key=KEY)


def test_cycles_before_a_failure_are_still_smoothed():
    observation = df.Observation(H, lambda t: R * (1 - 2 * (t == 6)))
    broken = df.Model(df.Linear(A, 1.0), observation, df.Gaussian(np.ones(3), 2.0))
    result = df.smooth(df.Kalman(), broken, range(8), YS, throw=False)
    assert_allclose(result.mean[:6], df.smooth(df.Kalman(), model_with(1.0), range(6), YS[:6]).mean)


@pytest.mark.parametrize("prior_variance", [1e6, 1e7, 1e10])
def test_float32_smooths_a_seasonal_model_from_a_wide_prior(prior_variance, float32):
    season = np.eye(6, k=-1) - np.eye(6, 1)
    A, H = block_diag([[1, 1], [0, 1]], season), np.array([[1.0, 0, 1, 0, 0, 0, 0, 0]])
    Q, t = np.array([1e-4, 1e-6, 1e-4, 0, 0, 0, 0, 0]), np.arange(100)
    ys = 3 + 0.02 * t + np.sin(2 * np.pi * t / 7) + 0.1 * np.random.default_rng(0).normal(size=100)
    judge = KalmanSmoother(
        1, 8, design=H, obs_cov=[[0.01]], transition=A, selection=np.eye(8), state_cov=np.diag(Q)
    )
    judge.bind(ys.copy())
    judge.initialize_diffuse()  # the limit of a wide prior
    exact = judge.smooth()
    variance = np.diagonal(exact.smoothed_state_cov)
    model = df.Model(
        df.Linear(A, Q), df.Observation(H, 0.01), df.Gaussian(np.zeros(8), prior_variance)
    )
    if prior_variance > 1e7:
        with pytest.warns(UserWarning, match="prior.*too wide for float32"):
            df.smooth(df.Kalman(), model, t, ys)
        return
    ours = df.smooth(df.Kalman(), model, t, ys)
    assert_allclose(ours.variance, variance, rtol=0.005)
    assert np.all(np.abs(ours.mean - exact.smoothed_state.T) < 0.01 * np.sqrt(variance))


def test_gradient_of_the_smoother_and_going_on_from_it():
    def smoothed(q):
        result = df.smooth(df.Kalman(), model_with(q * np.array([1, 0, 0])), range(8), YS)
        return result.mean[1, 2] + result.variance[2, 1]

    assert_allclose(jax.grad(smoothed)(0.7), central_difference(smoothed, 0.7), rtol=1e-5)
    first = df.smooth(df.Kalman(), model_with(1.0), range(6), YS[:6])
    rest = df.assimilate(df.Kalman(), model_with(1.0), [6, 7], YS[6:], state=first.state)
    assert_allclose(rest.mean, df.assimilate(df.Kalman(), model_with(1.0), range(8), YS).mean[6:])
