import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import dasflow as df

KEY, RNG = jr.key(0), np.random.default_rng(0)
X, W = RNG.normal(size=(7, 2)), RNG.dirichlet(np.ones(7))


def test_crps_and_energy_score_with_weights_equal_their_definitions():
    ensemble, truth = df.Ensemble(X, W), np.array([0.3, -2.0])

    def energy(x, truth):
        return W @ cdist(x, [truth])[:, 0] - W @ cdist(x, x) @ W / 2

    assert_allclose(df.scores.energy_score(ensemble, truth), energy(X, truth))
    assert_allclose(
        df.scores.crps(ensemble, truth), np.mean([energy(X[:, [i]], truth[[i]]) for i in (0, 1)])
    )
    assert_allclose(df.scores.effective_size(ensemble), 1 / np.sum(W**2))


def test_crps_of_a_mixture_equals_quadrature():
    def cdf(x):
        return 0.3 * stats.norm.cdf(x, -2, 0.5) + 0.7 * stats.norm.cdf(x, 1, 1)

    exact = (
        integrate.quad(lambda x: cdf(x) ** 2, -20, 0.4)[0]
        + integrate.quad(lambda x: (1 - cdf(x)) ** 2, 0.4, 20)[0]
    )
    assert_allclose(
        df.scores.crps(df.GaussianMixture([0.3, 0.7], [-2, 1], [0.25, 1]), [0.4]), exact
    )


def test_rank_histogram_counts_the_rank():
    truth = np.array([0.3, -9.0])
    counts = np.bincount((truth > X).sum(axis=0), minlength=8) / 2
    assert_allclose(df.scores.rank_histogram(df.Ensemble(X), truth, 8), counts, atol=1e-12)


def test_marginal_kl_of_gaussians_and_of_weighted_members():
    p, q = df.Gaussian(0.0, 1.0), df.Gaussian(1.0, 4.0)
    exact = np.log(2) + (1 + 1) / 8 - 0.5
    assert_allclose(df.scores.marginal_kl(p, q), exact, rtol=1e-6)
    x = np.linspace(-8, 8, 20_001)
    assert_allclose(df.scores.marginal_kl(df.Ensemble(x, stats.norm.pdf(x)), q), exact, rtol=0.04)


def test_marginal_kl_beyond_the_references_last_member():
    members = df.Ensemble(stats.norm.ppf((np.arange(2000) + 0.5) / 2000))
    exact = (9 - 1) / 2 - np.log(3)
    assert abs(df.scores.marginal_kl(df.Gaussian(0.0, 9.0), members) - exact) < np.log(2000) / 2


@pytest.mark.parametrize("filter", [df.Kalman(), df.ParticleFilter(500)])
def test_an_exact_filter_is_calibrated(filter):
    """The state is independent from cycle to cycle, so the errors are binomial."""
    model, ts = (
        df.Model(df.Linear(0.0, 1.0), df.Observation(noise=2.0), df.Gaussian(0.0, 1.0)),
        np.arange(1, 3001),
    )
    truth, ys = df.simulate(model, ts, key=KEY)
    result = df.assimilate(
        filter, model, ts, ys, key=KEY, save=df.Save(states=True, innovations=True)
    )
    error = 4.5 / np.sqrt(3000)
    assert_allclose(df.scores.coverage(result, truth, 0.8), 0.8, atol=0.4 * error)
    assert_allclose(df.scores.rank_histogram(result, truth, 5), 0.2, atol=0.4 * error)
    assert_allclose(df.scores.spread(result), np.sqrt(2 / 3), rtol=0.01)
    assert_allclose(df.scores.crps(result, truth), np.sqrt(2 / 3 / np.pi), rtol=error)
    found = df.scores.innovations(result)
    assert_allclose(
        np.ravel([found[k] for k in ("mean", "mean_square", "autocorrelation")]),
        [0, 1, 0],
        atol=1.5 * error,
    )


def test_a_grid_is_scored_as_exact_and_fresh_kernels_as_a_sample():
    model = df.Model(df.Linear(1.0), df.Observation(noise=1.0), df.Gaussian(0.0, 1.0))
    grid = df.forecast(df.GridFilter(-10, 10), model, [0]).state.estimate
    assert abs(df.scores.marginal_kl(grid, model.prior)) < 1e-4
    assert (
        df.scores.coverage(grid, [2.05], 0.95) == 0 and df.scores.coverage(grid, [1.85], 0.95) == 1
    )
    members = df.Ensemble(X[:, 0], W)
    assert_allclose(
        *(df.scores.marginal_kl(model.prior, e) for e in (members, df.KernelEnsemble(members)))
    )
