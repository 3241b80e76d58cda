"""Likelihoods that are not Gaussian, in filters that need pseudo-observations for them."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from catalogue import CASES, TIMES, YS, problem
from judges import central_difference
from numpy.testing import assert_allclose
from scipy import stats

import dasflow as df
from dasflow._compat import enable_x64

KEY = jr.key(0)
UNIT = stats.zscore(np.random.default_rng(0).normal(size=(20, 1)), ddof=1)
STUDENT = df.StudentT(3.0)


def log_rate(y, predicted):
    return y * predicted - jnp.exp(predicted) - jax.scipy.special.gammaln(y + 1)


@pytest.mark.parametrize(
    ("likelihood", "noise", "y", "log_density"),
    [
        (STUDENT, 1.0, 6.0, lambda y, x: stats.t.logpdf(y, 3, x)),
        (STUDENT, 1e-4, 6.5, lambda y, x: stats.t.logpdf(y, 3, x, 1e-2)),
        (STUDENT, 1.0, 60.0, lambda y, x: stats.t.logpdf(y, 3, x)),
        (df.Poisson(), None, 9.0, stats.poisson.logpmf),
        (df.Poisson(), None, 200.0, stats.poisson.logpmf),
        (df.LogDensity(log_rate), None, 900.0, lambda y, x: stats.poisson.logpmf(y, np.exp(x))),
    ],
    ids=["broad", "narrow", "outlier", "count", "far count", "narrow in other units"],
)
@pytest.mark.parametrize("bits", [32, 64])
def test_one_entry_gets_the_moments_and_evidence_of_bayes_rule(
    likelihood, noise, y, log_density, bits
):
    x = np.linspace(1e-3, 30, 300_001)
    joint = np.exp(stats.norm.logpdf(x, 5) + log_density(y, x))
    mean = np.average(x, weights=joint)
    variance = np.average((x - mean) ** 2, weights=joint)
    with enable_x64(bits == 64):
        observation = df.Observation(noise=noise, likelihood=likelihood)
        posterior, info = df.analyse(
            df.SqrtEnKF(20), 5 + UNIT, observation, [y], key=KEY, return_diagnostics=True
        )
        assert_allclose(posterior.mean, mean, atol=2e-3 * np.sqrt(variance))
        assert_allclose(posterior.variance, min(variance, 1), rtol=5e-3)
    assert_allclose(info["log_likelihood"], np.log(np.trapezoid(joint, x)), atol=2e-3)


@pytest.mark.parametrize(
    "name",
    [
        "EnKF",
        "LETKF",
        "AGM",
        "EGMF",
        "MollifiedEnKF",
        "RankHistogram",
        "MixtureFilter-local",
        "GMMDO",
    ],
)
def test_a_gaussian_given_as_a_density_changes_nothing(name):
    density = df.LogDensity(lambda y, predicted: jax.scipy.stats.norm.logpdf(y, predicted, 0.7))
    base = problem(CASES[name])
    plain, pseudo = (
        df.assimilate(
            CASES[name].make(1.0), df.Model(base.dynamics, o, base.prior), TIMES, YS, key=KEY
        )
        for o in (df.Observation(noise=0.49), df.Observation(likelihood=density))
    )
    assert_allclose(pseudo.mean, plain.mean, atol=1e-4)
    assert_allclose(pseudo.log_likelihoods, plain.log_likelihoods, atol=1e-4)


def test_gradient_by_the_members_and_the_likelihood():
    def outcome(scale):
        observation = df.Observation(noise=scale, likelihood=df.StudentT(3 * scale))
        posterior, info = df.analyse(
            df.SqrtEnKF(20),
            scale * UNIT + scale,
            observation,
            [2.0],
            key=KEY,
            return_diagnostics=True,
        )
        return info["log_likelihood"] + jnp.sum(posterior.particles**2)

    assert_allclose(jax.grad(outcome)(1.1), central_difference(outcome, 1.1), rtol=1e-4)


def test_many_entries_do_not_collapse_the_mixture_filter():
    e = df.experiments.non_gaussian_lorenz96(300, "outliers")
    truth, ys = e.data(key=KEY)
    result = df.assimilate(df.MixtureFilter(60), e.model, e.ts, ys, key=KEY)
    assert df.scores.rmse(result, truth, burn_in=100) < 0.5  # the data's own error is 2.4


class Whitening(df.ParticleFilter):
    def update(self, prior, measurement, *, key):
        return df.SqrtEnKF(self.members).update(prior, measurement, key=key)


class Weighting(df.SqrtEnKF):
    def update(self, prior, measurement, *, key):
        each = jax.vmap(measurement.log_likelihood)(prior.particles)
        return prior, {"log_likelihood": jax.nn.logsumexp(each) - np.log(self.members)}


def test_a_subclass_gets_the_errors_that_its_own_update_needs():
    x, counts = np.linspace(1, 9, 20), df.Observation(likelihood=df.Poisson())

    def found(filter):
        return df.analyse(filter, x, counts, [3], key=jr.key(0), return_diagnostics=True)[1]

    assert_allclose(found(Whitening(20))["mean"], found(df.SqrtEnKF(20))["mean"])
    assert_allclose(found(Weighting(20))["log_likelihood"], np.log(stats.poisson.pmf(3, x).mean()))
