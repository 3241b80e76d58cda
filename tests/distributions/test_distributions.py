import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from judges import assert_unbiased, kalman_update, mixture_update, random_cov
from numpy.testing import assert_allclose
from scipy import stats

import dasflow as df

RNG = np.random.default_rng(0)
MEANS, COVS = RNG.normal(size=(2, 3)), np.stack([random_cov(RNG, 3), random_cov(RNG, 3)])
H, R, Y = RNG.normal(size=(2, 3)), random_cov(RNG, 2), RNG.normal(size=2)
MIXTURE = df.GaussianMixture([3, 7], MEANS, COVS)


@pytest.mark.parametrize(
    ("cov", "dense"), [(2, 2 * np.eye(3)), ([1, 2, 3], np.diag([1, 2, 3])), (COVS[0], COVS[0])]
)
def test_gaussian_density_and_posterior(cov, dense):
    gaussian = df.Gaussian(MEANS[0], cov)
    assert_allclose(
        gaussian.log_prob(MEANS), stats.multivariate_normal.logpdf(MEANS, MEANS[0], dense)
    )
    posterior = gaussian.condition(df.Observation(H, R), Y)
    mean, cov, _ = kalman_update(MEANS[0], dense, H, R, Y)
    assert_allclose(posterior.mean, mean)
    assert_allclose(posterior.cov, cov)


def test_mixture_density_and_posterior():
    densities = [stats.multivariate_normal.pdf(H, m, P) for m, P in zip(MEANS, COVS, strict=True)]
    assert_allclose(MIXTURE.log_prob(H), np.log(np.dot([0.3, 0.7], densities)))
    posterior = MIXTURE.condition(df.Observation(H, R), Y)
    expected = mixture_update([0.3, 0.7], MEANS, COVS, H, R, Y)
    for ours, theirs in zip((posterior.weights, posterior.means, posterior.covs), expected):  # noqa: B905
        assert_allclose(ours, theirs)


@pytest.mark.parametrize(
    "distribution", [df.Gaussian(MEANS[0], COVS[0]), df.FactoredGaussian(MEANS[0], H), MIXTURE]
)
def test_samples_have_the_stated_moments(distribution):
    x = np.asarray(distribution.sample(20_000, key=jr.key(0)) - distribution.mean)
    assert_unbiased(x, 0)
    assert_unbiased(x[:, :, None] * x[:, None, :], distribution.cov)
    assert_allclose(distribution.variance, np.diagonal(distribution.cov))


def test_weights_stay_finite_far_from_every_mode(float32):
    prior = df.GaussianMixture([0.5, 0.5], [-1, 1], 0.1)
    assert_allclose(prior.condition(df.Observation(noise=0.1), 1000).weights, [0, 1])


def test_large_diagonal_is_never_made_dense():
    gaussian = df.Gaussian(np.zeros(300_000), 2.0)  # dense, it would take 720 GB
    assert np.isfinite(gaussian.log_prob(gaussian.sample(1, key=jr.key(0)))).all()


@pytest.mark.parametrize("weights", [None, np.arange(1.0, 9.0)])
def test_ensemble_moments_equal_numpy(weights):
    x = np.random.default_rng(1).normal(size=(8, 3))
    ensemble = df.Ensemble(x, weights)
    assert_allclose(ensemble.mean, np.average(x, axis=0, weights=weights))
    assert_allclose(ensemble.cov, np.cov(x.T, aweights=weights))


@pytest.mark.parametrize("resampler", [df.Multinomial(), df.Systematic(), df.Residual()])
def test_resampling_is_unbiased_and_never_picks_a_zero_weight(resampler):
    weights = jnp.array([0.0, 0.46, 0.03, 0.0, 0.2, 0.31, 0.0])
    picks = jax.vmap(lambda key: resampler(weights, 10, key=key))(jr.split(jr.key(0), 4000))
    counts = (np.asarray(picks)[:, :, None] == np.arange(7)).sum(axis=1)
    assert np.all(counts.sum(axis=1) == 10) and not counts[:, [0, 3, 6]].any()
    assert_unbiased(counts, 10 * weights)
    if not isinstance(resampler, df.Multinomial):
        assert np.all(counts >= np.floor(10 * weights - 1e-9))
