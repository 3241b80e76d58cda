"""Counts and Student's t over the whole range of their parameters, judged by SciPy."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import dasflow as df
from dasflow._compat import enable_x64
from dasflow._distributions.predictions import Predictions

LEVELS = np.array([1e-12, 1e-4, 0.05, 0.5, 0.95, 1 - 1e-4, 1 - 1e-12])
# The logarithm of 1e-12 is -28, with a dozen roundings. In float64 the quadrature sets the limit.
ROUNDING = {False: 28 * 12 * 2.0**-23, True: 1e-7}


def single(values):
    """Numbers that both precisions hold exactly."""
    return np.asarray(values, np.float32).astype(float)


def known(likelihood, centres):
    """The predictions at one time from one member, with a scale of 1."""
    centres = jnp.asarray(centres, float).reshape(1, -1)
    return Predictions(jnp.ones(1), centres, jnp.ones_like(centres), likelihood, None)


def beta_law(y, mean, k):
    """P(Y ≤ y), P(Y ≥ y) and P(Y = y), from whichever of p and 1 - p keeps its digits."""
    p, q = k / (k + mean), mean / (k + mean)
    below = np.where(p < q, special.betainc(k, y + 1, p), special.betaincc(y + 1, k, q))
    above = np.where(p < q, special.betaincc(k, y + 1, p), special.betainc(y + 1, k, q))
    mass = np.where(p < q, stats.beta.pdf(p, k, y + 1), stats.beta.pdf(q, y + 1, k)) * p / (k + y)
    return below, above + mass, mass


def assert_law(predictions, y, expected, x64):
    tolerances = {"rtol": ROUNDING[x64], "atol": 1e-12 * ROUNDING[x64]}
    assert_allclose(predictions.cdf(y), expected[0], **tolerances)
    assert_allclose(np.exp(np.asarray(predictions.log_prob(y), float)), expected[2], **tolerances)
    assert_allclose(predictions._tails(jnp.asarray(y))[1], expected[1], **tolerances)


def counts_around(means, concentrations):
    grid = np.meshgrid(single(means), single(concentrations), [-7, -3, -1, 0, 0.3, 2, 7, 20])
    mean, k, z = map(np.ravel, grid)
    return single(np.floor(np.maximum(mean + z * (1 + np.sqrt(mean + mean**2 / k)), 0))), mean, k


@pytest.mark.parametrize("x64", [False, True])
def test_poisson_probabilities(x64):
    y, mean, _ = counts_around([1e-6, 0.03, 1, 7.5, 40, 1e3, 1e6, 3e7, 3e9], np.inf)
    # SciPy's own Poisson loses its far upper tail at large rates, but this limit of it does not.
    with enable_x64(x64):
        assert_law(known(df.Poisson(), mean), y, beta_law(y, mean, 1e12 * (1 + mean)), x64)


@pytest.mark.parametrize("x64", [False, True])
def test_negative_binomial_probabilities(x64):
    y, mean, k = counts_around([1e-4, 0.5, 5, 300, 1e6, 3e9], [1e-4, 0.05, 1, 10, 1e3, 1e6, 1e10])
    with enable_x64(x64):
        assert_law(known(df.NegativeBinomial(k), mean), y, beta_law(y, mean, k), x64)


@pytest.mark.parametrize("x64", [False, True])
def test_students_probabilities(x64):
    z = single([0, 1e-8, 1e-4, 0.3, 1, 2.5, 7, 50, 9999, 1e10, 1e25])
    z = np.append(z, -z)
    for nu in single([0.1, 1, 2, 4.5, 30, 1e4, 1e8, 1e12]):
        law = stats.t(nu)
        with enable_x64(x64):
            assert_law(known(df.StudentT(nu), 0 * z), z, [law.cdf(z), law.sf(z), law.pdf(z)], x64)


@pytest.mark.parametrize(
    ("mean", "k"), [(0.03, None), (1e6, None), (1e6, 10), (5, 1e6), (1e9, 0.01)]
)
def test_quantiles_of_counts(mean, k, float32):
    likelihood = df.Poisson() if k is None else df.NegativeBinomial(k)
    found = np.asarray(known(likelihood, mean).quantile(LEVELS), float)[:, 0]
    k, slack = k or 1e12 * (1 + mean), 1 + ROUNDING[False]
    before = np.minimum(found - 1, np.nextafter(found.astype(np.float32), 0))
    assert np.all(found == np.round(found))
    for y, sign in ((found, 1), (before, -1)):
        below, at_least, mass = beta_law(np.maximum(y, 0), mean, k)
        ratio = np.where(LEVELS <= 0.5, below / LEVELS, (1 - LEVELS) / (at_least - mass))
        assert np.all((ratio**sign * slack > 1) | (y < 0))


@pytest.mark.parametrize("nu", [0.5, 3, 1e8])
def test_students_quantiles(nu, float32):
    found = known(df.StudentT(nu), 0.0).quantile(LEVELS)[:, 0]
    assert_allclose(found, stats.t.ppf(LEVELS, nu), rtol=ROUNDING[False], atol=2e-7)


@pytest.mark.parametrize(("make", "law"), [(lambda _: None, stats.norm), (df.StudentT, stats.t(3))])
def test_quantiles_in_tiny_units(make, law, float32):
    one = Predictions(jnp.ones(1), jnp.zeros((1, 1)), jnp.full((1, 1), 1e-30), make(3), None)
    assert_allclose(one.quantile(0.9), 1e-15 * law.ppf(0.9), rtol=ROUNDING[False])


@pytest.mark.parametrize("make", [lambda _: None, lambda _: df.Poisson(), df.NegativeBinomial])
def test_tails_are_finite_at_the_edges(make, float32):
    y, centres = np.meshgrid([-np.inf, -1, 0, 0.5, 3e38, np.inf], [-1, 0, 1e-30, 2, 1e30])
    below, above = jax.jit(Predictions._tails)(known(make(2.0), centres), y.ravel())
    assert np.all((below >= 0) & (below <= 1) & (above <= 1) & (below + above > 1 - 1e-6))


def test_a_subclass_keeps_its_own_distribution_function():
    class ZeroInflated(df.Poisson):
        def cdf(self, y, predicted, scale):
            return 0.2 * (y >= 0) + 0.8 * super().cdf(y, predicted, scale)

    found = known(ZeroInflated(), 30.0).quantile([0.1, 0.6])[:, 0]
    assert found.tolist() == [0, stats.poisson.ppf(0.5, 30)]


@pytest.mark.parametrize(
    ("make", "parameter", "mean", "law"),
    [
        *[(lambda _: df.Poisson(), 0, m, stats.poisson(m)) for m in (4, 999, 1001.5, 1e7, 3e9)],
        *[
            (df.NegativeBinomial, k, m, stats.nbinom(k, k / (k + m)))
            for k, m in [(0.05, 5), (10, 1e10), (2e3, 1e5), (1e9, 1e9)]
        ],
        *[(df.StudentT, nu, 0, stats.t(nu)) for nu in (0.05, 3, 1e8)],
    ],
)
def test_draws(make, parameter, mean, law, float32):
    count, likelihood = 200_000, make(parameter)
    draws = likelihood.sample(jnp.full(count, float(mean)), jnp.ones(count), key=jr.key(0))
    edges = single(law.ppf([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]))
    # A float32 draw stands for all the counts that round to it.
    expected = law.cdf(edges + np.spacing(edges.astype(np.float32)) / 2)
    errors = np.mean(np.asarray(draws)[:, None] <= edges, axis=0) - expected
    assert np.all(np.abs(errors) < 4.5 * np.sqrt(expected * (1 - expected) / count))


@pytest.mark.parametrize("rate", [1e7, 3e9])
def test_simulated_counts_have_the_mean_and_variance_of_a_large_rate(rate, float32):
    count, observation = 5000, df.Observation(likelihood=df.Poisson())
    model = df.Model(df.Linear(1.0), observation, df.Gaussian(rate, 0.0))
    z = (np.asarray(df.simulate(model, range(count), key=jr.key(0))[1], float) - rate) / rate**0.5
    assert abs(z.mean()) < 4.5 / count**0.5 and abs(z.var() - 1) < 4.5 * (2 / count) ** 0.5


@pytest.mark.parametrize(("y", "mean", "k"), [(0, 2, 3), (4, 4, 3), (1001000, 1e6, 1e5)])
def test_slopes_of_a_counts_log_probability(y, mean, k, float32):
    def log_prob(mean, k):
        return known(df.NegativeBinomial(k), mean).log_prob(jnp.full(1, y))[0]

    by_mean = k * (y - mean) / (mean * (k + mean))
    by_k = special.psi(y + k) - special.psi(k) - np.log1p(mean / k) + (mean - y) / (k + mean)
    found = jax.grad(log_prob, (0, 1))(float(mean), float(k))
    assert_allclose(np.multiply(found, [mean, k]), [by_mean * mean, by_k * k], atol=1e-5)
