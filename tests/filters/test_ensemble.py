"""Ensemble filters against exact ones."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from catalogue import repaired_agm
from judges import assert_unbiased, central_difference, kalman_update, random_cov
from numpy.testing import assert_allclose

import dasflow as df

KEY = jr.key(0)
TS, YS = np.arange(1.0, 5.0), np.array([1.2, 0.3, np.nan, 1.0])
GAUSSIAN = df.Gaussian([0.5, 0.0], [[2.0, 0.5], [0.5, 1.0]])
BIMODAL = df.GaussianMixture([0.4, 0.6], [[-2, 0], [2, 1]], 0.3)


def linear(prior, noise=0.2):
    return df.Model(df.Linear([[0.9, 0.2], [-0.2, 0.9]], noise), df.Observation([1, 0], 2.0), prior)


def summary(result):
    return jnp.concatenate([result.mean[-1], result.variance[-1], result.log_likelihood[None]])


@pytest.mark.parametrize(
    ("make", "prior"),
    [
        (df.EnKF, GAUSSIAN),
        (df.SqrtEnKF, GAUSSIAN),
        (df.ETKF, GAUSSIAN),
        (lambda n: df.AGM(n, 0.8, 1.0, shrink=True, match_moments=True), GAUSSIAN),
        (lambda n: df.AGM(n, 0.5 * n ** (-1 / 3), 1.0), BIMODAL),
        (df.ParticleFilter, BIMODAL),
        (lambda n: df.ParticleFilter(n, threshold=1, proposal=df.OptimalProposal()), BIMODAL),
    ],
)
def test_converges_to_the_exact_filter(make, prior):
    exact = summary(df.assimilate(df.GaussianSum(), linear(prior), TS, YS))

    def errors(members):
        run = lambda key: summary(df.assimilate(make(members), linear(prior), TS, YS, key=key))  # noqa: E731
        return np.asarray(jax.vmap(run)(jr.split(KEY, 24)) - exact)

    few, many = errors(100), errors(6400)
    assert_unbiased(many, 0)
    assert np.linalg.norm(many) < np.linalg.norm(few) / 4  # √64 = 8 is expected


@pytest.mark.parametrize(("members", "n", "m"), [(12, 3, 2), (5, 8, 9)])
@pytest.mark.parametrize(
    "make", [df.SqrtEnKF, df.ETKF, lambda n, x: df.SqrtEnKF(n, x, rotate=True), df.EnKF]
)
def test_one_analysis_has_the_kalman_moments(make, members, n, m):
    rng = np.random.default_rng(0)
    x, H, R = rng.normal(size=(members, n)), rng.normal(size=(m, n)), random_cov(rng, m)
    y = rng.normal(size=m)
    posterior = df.analyse(make(members, 1.1), x, df.Observation(H, R), y, key=KEY)
    mean, cov, _ = kalman_update(x.mean(0), 1.21 * np.cov(x.T), H, R, y)
    assert_allclose(posterior.mean, mean, atol=1e-10)
    if make is not df.EnKF:
        assert_allclose(posterior.cov, cov, atol=1e-10)


def test_etkf_gradient_with_more_members_than_observations():
    def spread(x):
        particles = df.assimilate(
            df.ETKF(10, x), linear(GAUSSIAN), TS, YS, key=KEY
        ).state.estimate.particles
        return jnp.sum(jnp.sin(particles))

    assert_allclose(jax.grad(spread)(1.1), central_difference(spread, 1.1), rtol=1e-6)


@pytest.mark.parametrize(
    "filter",
    [df.ExtendedKalman(), df.SqrtEnKF(2000), df.ParticleFilter(2000), df.AGM(2000, 0.1, 1)],
)
def test_angles_meet_across_the_cut(filter):
    wrapped = df.Observation(lambda t, x: (x + 180) % 360 - 180, 4.0, period=360)
    model = df.Model(df.Linear(1.0), wrapped, df.Gaussian(179.0, 4.0))
    result = df.assimilate(filter, model, [1.0], [-179.0], key=KEY)
    assert result.mean[0, 0] == pytest.approx(180, abs=4.5 * 2 / np.sqrt(1000))


@pytest.mark.parametrize(
    "filter",
    [df.EnKF(20), df.SqrtEnKF(20), df.ETKF(20), df.ParticleFilter(20), repaired_agm(1, 20)],
)
def test_20_000_observations_form_no_square_matrix(filter):
    n = 20_000
    model = df.Model(df.Linear(0.9, 1.0), df.Observation(noise=1.0), df.Gaussian(np.zeros(n), 1.0))
    run = jax.jit(lambda ys: df.assimilate(filter, model, [1, 2], ys, key=KEY).mean)
    compiled = run.lower(np.zeros((2, n))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 40 * 8 * 20 * n
    assert np.isfinite(compiled(np.zeros((2, n)))).all()


def test_particle_gradient_is_right_on_average():
    def log_likelihood(variance, filter, key):
        model = eqx.tree_at(lambda m: m.observation.noise, linear(BIMODAL), variance)
        return df.assimilate(filter, model, TS, YS, key=key).log_likelihood

    exact = jax.grad(log_likelihood)(2.0, df.GaussianSum(), None)
    filter = df.ParticleFilter(2000, threshold=1)
    slopes = jax.vmap(lambda key: jax.grad(log_likelihood)(2.0, filter, key))(jr.split(KEY, 60))
    assert_unbiased(slopes, exact)


@pytest.mark.parametrize(
    "filter",
    [df.ETKF(20), df.MixtureFilter(20, 1.0, inflation=1.0), df.GMMDO(20, 19, df.EM(1))],
    ids=repr,
)
def test_one_precise_entry_among_vague_ones_in_float32(filter, float32):
    x = 1e3 * np.random.default_rng(0).normal(size=(20, 30))
    noise = np.where(np.arange(30) == 0, 1e-4, 1e6)
    posterior = df.analyse(filter, x, df.Observation(noise=noise), np.zeros(30), key=jr.key(0))
    P = np.cov(x.T)
    exact = np.diag(P - P @ np.linalg.solve(P + np.diag(noise), P))
    # GMM-DO draws its 20 members afresh.
    tolerance = 4.5 * np.sqrt(2 / 19) if isinstance(filter, df.GMMDO) else 0.05
    assert_allclose(posterior.variance, exact, rtol=tolerance)
