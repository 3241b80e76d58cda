"""Likelihoods and bounds under which a Gaussian forecast of the observation would mislead."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from judges import central_difference
from numpy.testing import assert_allclose
from scipy import stats

import dasflow as df

KEY, N = jr.key(0), 400
# Evenly spaced in probability, so that the forecast itself has no sampling error.
UNIT = stats.zscore(stats.norm.ppf((np.arange(N) + 0.5) / N), ddof=1)
GRID = np.linspace(-9, 9, 180_001)


def posterior(log_likelihood, of=lambda z: z):
    """The mean, the variance and the log evidence of `of(z)`, for a standard normal z."""
    mass = np.exp(stats.norm.logpdf(GRID) + log_likelihood) * (GRID[1] - GRID[0])
    mean = np.average(of(GRID), weights=mass)
    return mean, np.average((of(GRID) - mean) ** 2, weights=mass), np.log(mass.sum())


def analysed(filter, members, observation, y):
    found, info = df.analyse(filter, members, observation, y, key=KEY, return_diagnostics=True)
    return found.mean, found.variance, info["log_likelihood"]


VOLATILE = df.Observation(lambda t, x: 0 * x, lambda t, x: jnp.exp(x))
AT_ZERO = df.Localisation(5.0, [0.0], [0.0])


@pytest.mark.parametrize(
    "filter",
    [
        df.MixtureFilter(N),
        df.SqrtEnKF(N),
        df.EnKF(N),
        df.LETKF(N, localisation=AT_ZERO),
        df.EGMF(N, df.EM(1)),
        df.RankHistogram(N),
    ],
    ids=lambda filter: type(filter).__name__,
)
def test_the_size_of_an_error_tells_of_the_state(filter, float32):
    mean, variance, evidence = posterior(stats.norm.logpdf(5, 0, np.exp(GRID / 2)))
    ours = analysed(filter, UNIT, VOLATILE, 5.0)
    # The filters that weight or perturb have about 30 members that count.
    error = 1e-2 if isinstance(filter, df.SqrtEnKF | df.LETKF | df.EGMF) else 4.5 / 30**0.5
    assert_allclose(ours[0], mean, atol=error * variance**0.5 / 2)
    assert_allclose(ours[1], variance, rtol=error)
    assert_allclose(ours[2], evidence, atol=error)


@pytest.mark.parametrize("likelihood", [None, df.StudentT(4.0)], ids=["Gaussian", "Student"])
def test_a_level_and_its_volatility_are_both_learned_and_a_gap_is_left_out(likelihood):
    members = (
        np.linalg.qr(stats.zscore(np.random.default_rng(0).normal(size=(N, 2))))[0] * (N - 1) ** 0.5
    )
    observation = df.Observation(
        lambda t, x: jnp.array([x[0], x[1]]), lambda t, x: jnp.exp(x[::-1]), likelihood=likelihood
    )
    level, size = np.meshgrid(GRID[::200], GRID[::200], indexing="ij")
    errors = stats.norm if likelihood is None else stats.t(4)
    mass = (
        stats.norm.pdf(level)
        * stats.norm.pdf(size)
        * errors.pdf((3 - level) / np.exp(size / 2))
        / np.exp(size / 2)
    )
    ours = analysed(df.ETKF(N), members, observation, [3.0, np.nan])
    assert_allclose(ours[0], [np.average(x, weights=mass) for x in (level, size)], atol=2e-3)
    assert_allclose(ours[2], np.log(mass.sum() * 0.02**2), atol=2e-3)


@pytest.mark.parametrize(
    "filter",
    [df.LookBack(df.SqrtEnKF(N), 1, 2), df.IEnKS(N, adaptive=None)],
    ids=["LookBack", "IEnKS"],
)
def test_filters_that_look_back_learn_the_volatility(filter):
    model = df.Model(df.Linear(1.0), VOLATILE, df.Ensemble(UNIT))
    mean, variance, evidence = posterior(stats.norm.logpdf(5, 0, np.exp(GRID / 2)))
    result = df.assimilate(filter, model, [1], [5.0], key=KEY)
    assert_allclose(result.mean[0], mean, atol=0.2 * variance**0.5)  # each pass is an approximation
    assert_allclose(result.log_likelihood, evidence, atol=0.2)


def test_gradient_through_noise_that_depends_on_the_state():
    def mean(scale):
        observation = df.Observation(noise=lambda t, x: 0.2 + scale * x**2)
        return analysed(df.SqrtEnKF(20), scale + UNIT[10::20], observation, 2.5)[0][0]

    assert_allclose(jax.jit(jax.grad(mean))(0.8), central_difference(mean, 0.8), rtol=1e-3)


def with_extra_zeros(y, rate):
    counts = (
        jnp.log(0.8) + jax.scipy.special.xlogy(y, rate) - rate - jax.scipy.special.gammaln(y + 1)
    )
    return jnp.where(y == 0, jnp.logaddexp(jnp.log(0.2), counts), counts)


@pytest.mark.parametrize(("rate", "spread", "y"), [(7, 0.5, 0), (100, 1.0, 0), (7, 0.5, 60)])
def test_a_density_sees_only_rates_that_the_operator_can_give(rate, spread, y, float32):
    observation = df.Observation(
        lambda t, x: rate * jnp.exp(x), likelihood=df.LogDensity(with_extra_zeros)
    )
    log_likelihood = np.log(
        0.2 * (y == 0) + 0.8 * stats.poisson.pmf(y, rate * np.exp(spread * GRID)) + 1e-300
    )
    mean, variance, evidence = posterior(log_likelihood, lambda z: spread * z)
    ours = analysed(df.SqrtEnKF(N), spread * UNIT, observation, float(y))
    assert_allclose(ours[0], mean, atol=0.05 * spread)
    assert_allclose(ours[2], evidence, atol=0.3)


def test_a_skewed_ensemble_gives_a_density_no_rates_beyond_its_members():
    observation, rates = (
        df.Observation(likelihood=df.LogDensity(with_extra_zeros)),
        7 * np.exp(UNIT / 2),
    )
    mean = posterior(
        np.log(0.2 + 0.8 * np.exp(-7 * np.exp(GRID / 2))), lambda z: 7 * np.exp(z / 2)
    )[0]
    assert_allclose(
        analysed(df.SqrtEnKF(N), rates, observation, 0.0)[0], mean, atol=0.05 * rates.std()
    )


@pytest.mark.parametrize(("width", "centre"), [(0.05, 0.0), (0.002, 0.3)])
def test_a_density_with_two_peaks_keeps_both(width, centre, float32):
    density = df.LogDensity(lambda y, p: jax.scipy.stats.norm.logpdf(y, p**2, width))
    mean, variance, evidence = posterior(
        stats.norm.logpdf(1, (centre + GRID) ** 2, width), lambda z: centre + z
    )
    ours = analysed(df.SqrtEnKF(N), centre + UNIT, df.Observation(likelihood=density), 1.0)
    assert_allclose(np.hstack(ours), [mean, variance, evidence], atol=5e-3)


FLOWS = 0.06 * np.exp(UNIT)
FLOODS = {
    "fixed": (df.Observation(noise=0.209**2), lambda q: stats.norm.logpdf(2.09, q, 0.209)),
    "relative": (
        df.Observation(noise=lambda t, q: (0.1 * q) ** 2),
        lambda q: stats.norm.logpdf(2.09, q, 0.1 * q),
    ),
    "Student": (
        df.Observation(noise=0.1**2, likelihood=df.StudentT(30.0)),
        lambda q: stats.t.logpdf(2.09, 30, q, 0.1),
    ),
}


@pytest.mark.parametrize("name", FLOODS)
def test_a_bounded_filter_meets_a_flood(name, float32):
    observation, log_likelihood = FLOODS[name]
    mean = posterior(log_likelihood(0.06 * np.exp(GRID)), lambda z: 0.06 * np.exp(z))[0]
    ours = analysed(df.Bounded(df.SqrtEnKF(N), low=0), FLOWS, observation, 2.09)
    assert_allclose(ours[0], mean, atol=0.209)


def test_a_flood_does_not_explode_in_the_wrappers():
    model, filter = (
        df.Model(df.Linear(1.0), FLOODS["fixed"][0], df.Ensemble(FLOWS)),
        df.Bounded(df.SqrtEnKF(N)),
    )
    mean = posterior(FLOODS["fixed"][1](0.06 * np.exp(GRID)), lambda z: 0.06 * np.exp(z))[0]
    lagged = df.smooth(filter, model, [1, 2], [np.nan, 2.09], key=KEY, lag=1)
    back = df.assimilate(df.LookBack(filter, 1, 1), model, [1], [2.09], key=KEY)
    assert_allclose([*lagged.mean[:, 0], back.mean[0, 0]], mean, atol=0.209)


def test_clipping_analyses_in_the_models_own_units():
    observation, members = df.Observation(noise=0.5), np.clip(UNIT, 0, 2)
    plain = df.analyse(df.ETKF(N), members, observation, -0.5, key=KEY).particles
    filter = df.Bounded(df.ETKF(N), 0, 2, clip=True)
    assert plain.min() < 0
    assert_allclose(
        df.analyse(filter, members, observation, -0.5, key=KEY).particles, np.clip(plain, 0, 2)
    )
    model = df.Model(df.Map(lambda t, x: x - 1), observation, df.Ensemble(members))
    ahead = df.forecast(filter, model, [1], key=KEY).state.estimate.particles
    assert_allclose(ahead[:, 0], np.clip(members - 1, 0, 2))


@pytest.mark.parametrize("y", [0.01, 0.06, 0.3])
def test_a_relative_error_of_a_skewed_flow_is_one_of_its_logarithm(y, float32):
    flows = 0.06 * np.exp(GRID)
    mean, _, evidence = posterior(
        stats.norm.logpdf(y, flows, 0.1 * flows), lambda z: 0.06 * np.exp(z)
    )
    ours = analysed(df.Bounded(df.SqrtEnKF(N), low=0), FLOWS, FLOODS["relative"][0], y)
    assert_allclose(ours[0], mean, rtol=0.05)  # half of the posterior's spread
    assert_allclose(ours[2], evidence, atol=0.3)
