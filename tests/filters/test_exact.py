import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from judges import kalman_update, mixture_update, random_cov
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import dasflow as df
from dasflow._compat import enable_x64


def test_nile_figures():
    nile = df.experiments.nile()
    result = df.assimilate(df.Kalman(), nile.model, nile.ts, nile.ys)
    assert result.log_likelihood == pytest.approx(-641.5856, abs=1e-4)
    assert result.mean[-1, 0] == pytest.approx(798.370, abs=1e-3)
    assert result.variance[-1, 0] == pytest.approx(4032.158, abs=1e-3)


@pytest.mark.parametrize(("n", "m"), [(4, 2), (2, 5)])
def test_equals_statsmodels_with_gaps_and_time_varying_matrices(n, m):
    rng, T = np.random.default_rng(n), 30
    A, H = 0.5 * rng.normal(size=(T, n, n)), rng.normal(size=(T, m, n))
    R = np.stack([random_cov(rng, m) for _ in range(T)])
    G, mean, cov = rng.normal(size=(n, 1)), rng.normal(size=n), random_cov(rng, n)
    ys = np.where(rng.random((T, m)) < 0.3, np.nan, rng.normal(size=(T, m)))
    ys[5] = np.nan

    def at(matrices):
        return lambda t: jnp.asarray(matrices)[t.astype(int)]

    observation = df.Observation(lambda t, x: at(H)(t) @ x, at(R))
    model = df.Model(df.Linear(at(A), noise=G @ G.T), observation, df.Gaussian(mean, cov))
    ours = df.assimilate(
        df.Kalman(), model, np.arange(T), ys, save=df.Save(cov=True, forecast=True)
    )

    judge = KalmanFilter(m, n, selection=np.eye(n), state_cov=G @ G.T)
    judge.bind(ys)
    judge.transition, judge.design, judge.obs_cov = (np.moveaxis(x, 0, -1) for x in (A, H, R))
    judge.initialize_known(mean, cov)
    theirs = judge.filter()
    assert_allclose(ours.mean, theirs.filtered_state.T, atol=1e-9)
    assert_allclose(ours.forecast_mean, theirs.predicted_state.T[:-1], atol=1e-9)
    assert_allclose(ours.cov, np.moveaxis(theirs.filtered_state_cov, -1, 0), atol=1e-9)
    assert_allclose(ours.log_likelihoods, theirs.llf_obs, atol=1e-9)


def test_gaussian_sum_equals_the_recursion_by_hand():
    rng = np.random.default_rng(0)
    weights, means = np.array([0.2, 0.8]), rng.normal(size=(2, 3))
    covs, A, H = np.stack([random_cov(rng, 3), np.eye(3)]), random_cov(rng, 3), np.eye(2, 3)
    ys, prior = rng.normal(size=(4, 2)), df.GaussianMixture(weights, means, covs)
    model = df.Model(df.Linear(A, 0.1), df.Observation(H, 2.0), prior)
    result, total = df.assimilate(df.GaussianSum(), model, [1, 2, 3, 4], ys), 0
    for y in ys:
        forecast = means @ A.T, A @ covs @ A.T + 0.1 * np.eye(3)
        weights, means, covs, evidence = mixture_update(weights, *forecast, H, 2 * np.eye(2), y)
        total += evidence
    assert_allclose(result.state.estimate.weights, weights)
    assert_allclose(result.mean[-1], weights @ means)
    assert_allclose(result.log_likelihood, total)


def test_extended_kalman_on_a_nonlinear_ode_and_operator():
    model = df.Model(
        df.ODE(lambda t, x: -(x**2), 0.01),
        df.Observation(lambda t, x: x**3, 0.1),
        df.Gaussian(2.0, 0.3),
    )
    result = df.assimilate(df.ExtendedKalman(), model, [1.0], [0.5])
    # x(1) = x / (1 + x), so the forecast is 2/3 and its derivative 1/9.
    x, H = np.array([2 / 3]), np.array([[3 * (2 / 3) ** 2]])
    mean, cov, evidence = kalman_update(x, np.array([[0.3 / 81]]), H, 0.1, 0.5 - x**3 + H @ x)
    assert_allclose([*result.mean[0], *result.variance[0]], [*mean, *cov[0]], rtol=1e-6)
    assert_allclose(result.log_likelihood, evidence, rtol=1e-6)


def test_kalman_on_an_sde_has_the_ornstein_uhlenbeck_variance():
    sde = df.SDE(lambda t, x: -x, 2.0, 0.01, df.RK4())
    model = df.Model(sde, df.Observation(noise=1.0), df.Gaussian(1.0, 0.0))
    variance = df.forecast(df.Kalman(), model, [0.4, 1.0]).variance[:, 0]
    assert_allclose(variance, 2 * (1 - np.exp([-0.8, -2])), rtol=1e-4)


@pytest.mark.parametrize("filter", [df.Kalman(), df.EnKF(20), df.SqrtEnKF(20), df.ETKF(20)])
def test_vague_prior_and_precise_sensor_for_10_000_cycles_in_float32(filter):
    def run():
        dynamics = df.Linear([[1, 1], [0, 0.9]], noise=[0, 1e-6])
        model = df.Model(dynamics, df.Observation([1, 0], 1e-4), df.Gaussian([0, 0], 1e6))
        ys = 0.01 * np.random.default_rng(0).normal(size=10_000)
        return df.assimilate(filter, model, np.arange(10_000), ys, key=jr.key(0))

    exact = run()
    with enable_x64(False):
        single = run()
    assert single.variance.dtype == np.float32 and np.all(single.variance > 0)
    # The first cycles cancel five digits of the seven, and a variance is a square.
    assert_allclose(single.variance[:20], exact.variance[:20], rtol=0.1)
    assert_allclose(single.variance[200:], exact.variance[200:], rtol=1e-2)


def test_gradient_of_the_float32_form_equals_float64s():
    def log_likelihood(noise):
        observation = df.Observation([[1.0, 0.5, 0.0], [0.0, 1.0, 0.3]], noise)
        model = df.Model(df.Linear(0.9, 0.3), observation, df.Gaussian(np.ones(3), 2.0))
        return df.assimilate(df.Kalman(), model, [1, 2], [[1, np.nan], [0.5, 2]]).log_likelihood

    exact = jax.grad(log_likelihood)(0.7), jax.hessian(log_likelihood)(0.7)
    with enable_x64(False):
        single = jax.grad(log_likelihood)(0.7), jax.hessian(log_likelihood)(0.7)
    np.testing.assert_allclose(single, exact, rtol=1e-4)
