"""Exact observations, noise that depends on the state, counts and the background check."""

import jax
import jax.random as jr
import numpy as np
import pytest
from judges import assert_unbiased, central_difference
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import dasflow as df

KEY = jr.key(0)


def arma(phi, theta=0.4):
    matrix, kick = jax.numpy.array([[phi, 1], [0, 0]]), np.array([1, theta])
    dynamics = df.Linear(matrix, np.outer(kick, kick))
    return df.Model(dynamics, df.Observation(df.Select([0]), 0.0), df.Gaussian([0, 0], [2.0, 1.0]))


@pytest.mark.parametrize("filter", [df.Kalman(), df.GaussianSum()])
def test_arma_equals_statsmodels(filter):
    ys, ts = np.random.default_rng(0).normal(size=30), np.arange(30)
    ys[7] = np.nan
    judge = SARIMAX(ys, order=(1, 0, 1))
    judge.initialize_known(np.zeros(2), np.diag([2.0, 1.0]))
    exact = judge.smooth([0.7, 0.4, 1.0])
    result = df.assimilate(filter, arma(0.7), ts, ys, save=df.Save(predictions=True))
    assert_allclose(result.log_likelihood, exact.llf)
    assert_allclose(result.predictions.variance[:, 0], exact.forecasts_error_cov[0, 0])
    slope = jax.grad(lambda phi: df.assimilate(filter, arma(phi), ts, ys).log_likelihood)(0.7)
    assert_allclose(
        slope, central_difference(lambda phi: judge.loglike([phi, 0.4, 1.0]), 0.7), 1e-5
    )
    if isinstance(filter, df.Kalman):
        assert_allclose(
            df.smooth(filter, arma(0.7), ts, ys).mean, exact.smoothed_state.T, atol=1e-7
        )


def test_an_exact_observation_needs_a_forecast_with_variance():
    model = df.Model(df.Linear(1.0), df.Observation([1.0, 0.3], 0.0), df.Gaussian([0, 0], 1.0))
    with pytest.raises(df.RunError, match="index 1 .*exact observation"):
        df.assimilate(df.Kalman(), model, [1, 2], [1.0, 2.0])


def test_noise_that_depends_on_the_state():
    observation = df.Observation(noise=lambda t, x: 0.1 + x**2)
    model = df.Model(df.Linear(1.0), observation, df.Gaussian(1.0, 0.5))
    x = np.linspace(-6, 8, 2001)
    weights = stats.norm.pdf(x, 1, 0.5**0.5) * stats.norm.pdf(0.3, x, (0.1 + x**2) ** 0.5)
    exact = df.assimilate(df.GridFilter(-6, 8, 701), model, [0], [0.3])
    assert_allclose(exact.mean, np.average(x, weights=weights), rtol=1e-6)
    # The extended filter takes the noise at its mean.
    extended = df.assimilate(df.ExtendedKalman(), model, [0], [0.3])
    assert_allclose(extended.mean, 1 + 0.5 / (0.5 + 1.1) * (0.3 - 1))
    truth, ys = df.simulate(
        df.Model(df.Linear(0.5, 1.0), observation, model.prior), range(3000), key=KEY
    )
    assert_unbiased((ys - truth) ** 2 / (0.1 + truth**2), 1)


@pytest.mark.parametrize("mean", [0.3, 40.0, 3e5])
def test_count_densities_equal_scipys_in_float32_too(mean, float32):
    ys, means = np.round(mean + np.array([-0.5, 0, 3]) * mean**0.5).clip(0), np.full(3, mean, "f")
    for ours, theirs in [
        (df.Poisson(), stats.poisson(means.astype(float))),
        (df.NegativeBinomial(2.5), stats.nbinom(2.5, 2.5 / (2.5 + mean))),
        (df.NegativeBinomial(1e6), stats.nbinom(1e6, 1e6 / (1e6 + mean))),
    ]:
        assert_allclose(ours.log_density(ys.astype("f"), means, 1), theirs.logpmf(ys), atol=1e-3)


def test_negative_binomial_draws_have_their_variance():
    observation = df.Observation(likelihood=df.NegativeBinomial(2.0))
    ys = df.simulate(
        df.Model(df.Linear(1.0), observation, df.Gaussian(3.0, 0.0)), range(4000), key=KEY
    )[1]
    assert_unbiased((ys - 3) ** 2, 3 + 9 / 2)


@pytest.mark.parametrize("filter", [df.Kalman(), df.EnKF(20)])
def test_the_background_check_sets_outliers_aside_and_reports_them(filter):
    def run(ys, **options):
        observation = df.Observation(noise=[[1, 0.5], [0.5, 1]], **options)
        model = df.Model(df.Linear(0.9, 0.3), observation, df.Gaussian([0, 0], 1.0))
        return df.assimilate(filter, model, [1, 2, 3], ys, key=KEY, save=df.Save(predictions=True))

    ys = np.array([[0.5, 0.1], [99.0, -0.4], [0.2, 0.3]])
    checked, clean = run(ys, reject_beyond=4), run(np.where(ys > 50, np.nan, ys))
    assert np.array_equal(checked.rejected, ys > 50)
    assert_allclose(checked.mean, clean.mean)
    assert_allclose(checked.log_likelihoods[:2], run(ys).log_likelihoods[:2])
    edge, distance = 4 * clean.predictions.variance[1, 0] ** 0.5, 99 - clean.predictions.mean[1, 0]
    assert_allclose(
        checked.diagnostics["robust_log_likelihood"].sum() - clean.log_likelihood,
        stats.norm.logsf(4) + stats.pareto.logpdf(distance, 1, scale=edge),
    )
