import dataclasses

import jax.random as jr
import numpy as np
import pytest
from judges import mixture_update
from numpy.testing import assert_allclose

import dasflow as df

KEY = jr.key(0)
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(30, 3)), np.array([0.5, -1.0])
H = RNG.normal(size=(2, 3))
OBSERVATION = df.Observation(H, 1.5)


def first_cycle(filter, x=X, observation=OBSERVATION, y=Y):
    model = df.Model(df.Linear(1.0), observation, df.Ensemble(x))
    return df.assimilate(filter, model, [0.0], [y], key=KEY)


def test_one_cycle_equals_the_papers_equations():
    kernels = [0.5**2 * np.cov(X.T, bias=True)] * 30
    w, means, covs, evidence = mixture_update(
        np.full(30, 1 / 30), X, kernels, H, 1.5 * np.eye(2), Y
    )
    alpha = 1 / np.sum(w**2) / 30
    w = alpha * w + (1 - alpha) / 30
    result = first_cycle(df.AGM(30, 0.5))
    assert_allclose(result.diagnostics["alpha"], alpha)
    assert_allclose(result.log_likelihood, evidence)
    assert_allclose(result.mean[0], w @ means)
    assert_allclose(result.variance[0], np.diagonal(covs[0] + np.cov(means.T, aweights=w, ddof=0)))


def test_reduces_to_the_particle_filter():
    agm, particle = first_cycle(df.AGM(30, 0.0, 1.0)), first_cycle(df.ParticleFilter(30))
    assert_allclose(agm.mean, particle.mean)
    assert_allclose(agm.log_likelihood, particle.log_likelihood)
    distances = np.abs(agm.state.estimate.particles[:, None] - X).sum(axis=-1)
    assert_allclose(distances.min(axis=1), 0, atol=1e-12)


def test_reduces_to_the_enkf():
    # The paper's covariance divides by N, and the EnKF's by N - 1.
    agm = df.AGM(30, np.sqrt(30 / 29), 0.0, perturb=True, resampler=df.Systematic())
    ours, enkf = (df.analyse(f, X, OBSERVATION, Y, key=KEY) for f in (agm, df.EnKF(30)))
    assert_allclose(ours.particles, enkf.particles)


@pytest.mark.parametrize(("members", "n", "m"), [(12, 3, 2), (5, 8, 7)])
@pytest.mark.parametrize("shrink", [False, True])
def test_carried_kernels_equal_a_gaussian_sum(members, n, m, shrink):
    rng = np.random.default_rng(1)
    x, ys = rng.normal(size=(members, n)), rng.normal(size=(4, m))
    dynamics = df.Linear(np.linalg.qr(rng.normal(size=(n, n)))[0])
    observation = df.Observation(rng.normal(size=(m, n)), 8.0)
    centres = x.mean(0) + (np.sqrt(0.75) if shrink else 1) * (x - x.mean(0))
    kernels = df.GaussianMixture(np.ones(members), centres, [np.cov(x.T, bias=True) / 4] * members)

    def run(filter, prior):
        return df.assimilate(filter, df.Model(dynamics, observation, prior), range(4), ys, key=KEY)

    agm = run(df.AGM(members, 0.5, 1.0, threshold=0, shrink=shrink), df.Ensemble(x))
    exact = run(df.GaussianSum(), kernels)
    assert not agm.diagnostics["resampled"].any()
    assert_allclose(agm.mean, exact.mean, atol=1e-8)
    assert_allclose(agm.variance, exact.variance, atol=1e-8)
    assert_allclose(agm.log_likelihood, exact.log_likelihood)


@pytest.mark.parametrize("n", [3, 50])
def test_matched_members_have_the_posterior_moments(n):
    x = np.random.default_rng(2).normal(size=(30, n))
    observation = df.Observation(df.Select([0, 1]), 1.0)
    result = first_cycle(df.AGM(30, 0.7, match_moments=True), x, observation)
    members = np.asarray(result.state.estimate.particles)
    assert_allclose(members.mean(0), result.mean[0], atol=1e-9)
    assert_allclose(members.var(0), result.variance[0], rtol=1e-6)
    assert_allclose(result.variance, first_cycle(df.AGM(30, 0.7), x, observation).variance)


def test_lorenz96_against_table_2_and_without_resampling():
    experiment = dataclasses.replace(df.experiments.stordal_lorenz96(1000), burn_in=200)
    truth, ys = experiment.data(key=KEY)

    def score(filter, key=KEY):
        result = df.assimilate(filter, experiment.model, experiment.ts, ys, key=key)
        return df.scores.rmse(result, truth, burn_in=experiment.burn_in)

    assert score(df.AGM(100, 0.7)) == pytest.approx(0.294, rel=0.12)
    # It loses track at a random time, which may lie beyond one short run.
    assert any(score(df.AGM(100, 0.4), key) > 1 for key in jr.split(KEY, 8))
    assert score(df.AGM(100, 0.8, threshold=0)) < 1  # only the guard resamples
