import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dasflow as df
from dasflow._distributions.predictions import Predictions

KEY, KEEP, LEVELS = jr.key(0), df.Save(predictions=True), np.array([0.05, 0.5, 0.9])


def test_a_gaussian_prediction_its_scores_its_plot_and_its_file(tmp_path):
    model = df.Model(df.Linear(0.5, 1.0), df.Observation(2.0, 3.0), df.Gaussian(4.0, 0.0))
    result, exact = df.forecast(df.Kalman(), model, [1, 2]), stats.norm([4, 2], np.sqrt([7, 8]))
    assert_allclose(result.predictions.quantile(LEVELS)[..., 0], exact.ppf(LEVELS[:, None]))
    assert_allclose(result.quantile(0.9)[:, 0], stats.norm.ppf(0.9, [2, 1], np.sqrt([1, 1.25])))
    scores, z = df.scores.predictive(result, [np.nan, 7.0]), 5 / 8**0.5
    crps = 8**0.5 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    expected = {"rmse": 5, "crps": crps, "coverage": 0, "log_density": exact.logpdf(7)[1]}
    assert scores == pytest.approx(expected, rel=1e-3)
    lines = df.plot.predictions(result, ys=[1, 7], ax=Figure().subplots()).lines
    assert_allclose([line.get_ydata() for line in lines], [[4, 2], [1, 7]])
    df.save(result, tmp_path / "a.nc")
    assert_array_equal(
        df.load(tmp_path / "a.nc").predictions.quantile(0.3), result.predictions.quantile(0.3)
    )


def test_two_modes_keep_their_quantiles():
    prior = df.GaussianMixture([0.3, 0.7], [-5, 5], 1.0)
    model = df.Model(df.Linear(1.0), df.Observation(noise=1.0), prior)
    save = df.Save(predictions=True, states=True)
    for filter, error in [
        (df.GaussianSum(), 1e-6),
        (df.GridFilter(-12, 12, 481), 1e-3),
        (df.EnKF(20_000), 0.12),
    ]:
        # With members the level has a standard error of 0.0025, over a density of 0.085.
        result = df.assimilate(filter, model, [1], [np.nan], key=KEY, save=save)
        assert_allclose([result.predictions.quantile(0.15), result.quantile(0.15)], -5, atol=error)
    with pytest.warns(UserWarning, match="as Gaussian"):
        df.assimilate(df.GaussianSum(), model, [1], [0.0]).quantile(0.5)


@pytest.mark.parametrize(
    ("options", "law"),
    [
        ({"likelihood": df.Poisson()}, stats.poisson),
        ({"likelihood": df.NegativeBinomial(2.0)}, lambda m: stats.nbinom(2, 2 / (2 + m))),
        ({"likelihood": df.StudentT(4), "noise": 9.0}, lambda m: stats.t(4, m, 3)),
    ],
)
def test_other_likelihoods_equal_scipys_mixture(options, law):
    means = np.array([2.0, 9.0])
    model = df.Model(df.Linear(1.0), df.Observation(**options), df.Ensemble(means))
    predictions = df.assimilate(
        df.ParticleFilter(2), model, [0], [4], key=KEY, save=KEEP
    ).predictions
    assert_allclose(predictions.variance, law(means).var().mean() + means.var())
    found = np.ravel(predictions.quantile(LEVELS))[:, None]
    assert np.all(law(means).cdf(found + 1e-6).mean(1) >= LEVELS)
    assert np.all(law(means).cdf(found - 1e-6).mean(1) < LEVELS)
    x = np.arange(-200, 400, 0.01) + 0.005
    crps = np.sum((law(means).cdf(x[:, None]).mean(1) - (x >= 4)) ** 2) * 0.01
    assert_allclose(predictions.crps([[4.0]]), crps, rtol=2e-3)


def test_draws_are_not_scored_as_a_density():
    normal = df.LogDensity(jax.scipy.stats.norm.logpdf, lambda x, key: x + jr.normal(key, x.shape))
    model = df.Model(df.Linear(1.0), df.Observation(likelihood=normal), df.Gaussian(1.0, 0.0))
    run = df.forecast(df.ParticleFilter(10), model, [1], key=KEY, save=KEEP)
    with pytest.warns(UserWarning, match="only points have no density"):
        scores = df.scores.predictive(run, [1.0])
    assert np.isnan(scores["log_density"]) and scores["coverage"] == 1
    assert np.isnan(jax.jit(lambda ys: run.predictions.log_prob(ys))(np.ones((1, 1))))


def test_a_likelihood_of_the_users_own_is_predicted_by_draws():
    laplace = df.LogDensity(
        lambda y, x: -jnp.abs(y - x), lambda x, key: x + jr.laplace(key, x.shape)
    )
    model = df.Model(df.Linear(1.0), df.Observation(likelihood=laplace), df.Gaussian(1.0, 0.0))
    found = df.forecast(df.ParticleFilter(10), model, [1], key=KEY, save=KEEP).predictions.quantile(
        0.75
    )
    assert_allclose(stats.laplace.cdf(found, 1), 0.75, atol=4.5 * (0.75 * 0.25 / 1000) ** 0.5)


@pytest.mark.parametrize(
    ("likelihood", "law"),
    [
        (None, lambda m: stats.norm(m, 3)),
        (df.Poisson, stats.poisson),
        (lambda: df.NegativeBinomial(20.0), lambda m: stats.nbinom(20, 20 / (20 + m))),
        (lambda: df.StudentT(30), lambda m: stats.t(30, m, 3)),
    ],
)
def test_both_tails_hold_the_value_itself_and_do_not_cancel(likelihood, law, float32):
    weights, means = np.array([0.25, 0.75]), np.array([[20.0], [25.0]])
    ys = np.array([0.0, 22.0, 55.0, np.nan])
    parts = (weights, np.tile(means, 4), np.full((1, 4), 9.0))
    one = Predictions(*map(jnp.asarray, parts), likelihood and likelihood(), None)
    below, above = jax.jit(Predictions._tails)(one, ys)
    assert_allclose(below, [*weights @ law(means).cdf(ys[:3]), 1], rtol=1e-4)
    assert_allclose(above, [*weights @ law(means).sf(ys[:3] - 1e-9), 1], rtol=1e-4)
