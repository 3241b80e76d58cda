"""Inflation objects, likelihoods, bounds and parameters in the state."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import dasflow as df

KEY = jr.key(0)
X = np.random.default_rng(0).normal(size=(30, 2))
UNIT = df.Observation(noise=1.0)


def analysis(inflation, x=X, observation=UNIT, y=(0.5, 0.0)):
    return df.analyse(df.ETKF(len(x), inflation), x, observation, y, key=KEY)


def test_inflation_objects_follow_their_formulas():
    plain, before = analysis(1.0), df.Ensemble(X)
    assert_allclose(analysis(df.Multiplicative(1.2)).particles, analysis(1.2).particles)
    relaxed = analysis(df.RelaxToPriorSpread(0.3))
    assert_allclose(relaxed.variance**0.5, 0.3 * before.variance**0.5 + 0.7 * plain.variance**0.5)
    blended = analysis(df.RelaxToPriorPerturbations(0.3))
    assert_allclose(blended.particles, plain.mean + 0.3 * before.anomalies + 0.7 * plain.anomalies)
    added = analysis(df.Additive([1.0, 4.0]), np.zeros((4000, 2)), df.Observation(noise=1e12))
    assert_allclose(added.variance, [1, 4], rtol=4.5 * np.sqrt(2 / 4000))
    with pytest.raises(ValueError, match="redraws"):
        df.AGM(10, inflation=df.RelaxToPriorPerturbations(0.5))


@pytest.mark.parametrize("y", [1.0, 4.0, 12.0])
def test_adaptive_inflation_equals_quadrature_over_its_prior(y):
    filter, x = df.ETKF(30, df.AdaptiveInflation(10.0)), X[:, :1]
    _, info = df.analyse(filter, x, UNIT, y, key=KEY, return_diagnostics=True)

    def moment(power):
        def joint(f):
            prior = (1 - 1e-5) * stats.invgamma.pdf(f, 5, scale=5)
            prior += 1e-5 * stats.loguniform.pdf(f, 1, 400)
            return f**power * prior * stats.norm.pdf(y, x.mean(), np.sqrt(1 + f * x.var(ddof=1)))

        return integrate.quad(joint, 0, 400, epsabs=0, points=[1])[0]

    assert_allclose(info["log_likelihood"], np.log(moment(0)), atol=1e-2)
    assert_allclose(info["inflation"] ** 2, min(moment(1) / moment(0), 4), rtol=1e-2)


@pytest.mark.parametrize(
    ("observation", "log_pdf"),
    [
        (
            df.Observation(noise=0.25, likelihood=df.StudentT(3)),
            lambda y, x: stats.t.logpdf(y, 3, x, 0.5),
        ),
        (
            df.Observation(lambda t, x: jnp.exp(x), likelihood=df.Poisson()),
            lambda y, x: stats.poisson.logpmf(y, np.exp(x)),
        ),
        (
            df.Observation(likelihood=df.LogDensity(lambda y, x: -jnp.abs(y - x) - np.log(2))),
            stats.laplace.logpdf,
        ),
    ],
)
def test_other_likelihoods_with_a_missing_entry(observation, log_pdf):
    model, x = (
        df.Model(df.Linear(1.0), observation, df.Gaussian([0, 0], 1.0)),
        np.linspace(-7, 7, 2801),
    )
    joint = np.exp(log_pdf(2, x) + stats.norm.logpdf(x)) * (x[1] - x[0])
    for filter in (
        df.GridFilter(-7, 7, [401, 41]),
        df.ParticleFilter(4000),
        df.MixtureFilter(4000),
    ):
        result = df.assimilate(filter, model, [0], [[2, np.nan]], key=KEY)
        # At least a quarter of the members count, and the variances are at most 1.
        tolerance = 4.5 / np.sqrt(1000) if filter.is_random else 1e-3
        assert_allclose(result.mean[0], [x @ joint / joint.sum(), 0], atol=tolerance)
        assert_allclose(result.log_likelihood, np.log(joint.sum()), atol=2 * tolerance)
    with pytest.raises(ValueError, match="needs Gaussian observation errors"):
        df.assimilate(df.ExtendedKalman(), model, [0], [[2, 1]], key=KEY)


def test_simulated_counts_have_the_poisson_variance():
    model = df.Model(df.Linear(1.0), df.Observation(likelihood=df.Poisson()), df.Gaussian(3.0, 0.0))
    ys = df.simulate(model, range(4000), key=KEY)[1]
    assert_allclose([ys.mean(), ys.var()], 3, atol=4.5 * np.sqrt(21 / 4000))


def test_bounded_analysis_is_the_plain_one_on_logarithms_and_logits():
    z = np.random.default_rng(0).normal(size=(30, 4))

    def to_state(z):
        return jnp.stack(
            [
                jnp.exp(z[..., 0]),
                1 + 2 / (1 + jnp.exp(-z[..., 1])),
                5 - jnp.exp(-z[..., 2]),
                z[..., 3],
            ],
            -1,
        )

    filter = df.Bounded(df.ETKF(30), [0, 1, -np.inf, -np.inf], [np.inf, 3, 5, np.inf])
    y = [-3.0, 9.0, 9.0, 1.0]
    bounded = df.analyse(filter, to_state(z), UNIT, y, key=KEY).particles
    plain = analysis(1.0, z, df.Observation(lambda t, z: to_state(z), 1.0), y).particles
    assert_allclose(bounded, to_state(plain))
    assert np.all((bounded > filter.low) & (bounded < filter.high))


def test_augmented_linear_model_equals_one_written_by_hand():
    drift = df.systems.CosineWell(0.0)
    model = df.Model(df.SDE(drift, 0.5, dt=0.1), UNIT, df.Gaussian(3.0, 1.0))
    augmented = df.augment(model, {"model.dynamics.drift.tilt": df.Gaussian(0.1, 0.2)}, walk=0.01)
    by_hand = df.Model(
        df.SDE(lambda t, z: jnp.array([drift(t, z[0]) - z[1], 0]), [0.5, 0.1], dt=0.1),
        df.Observation(df.Select([0]), 1.0),
        df.Gaussian([3.0, 0.1], [1.0, 0.2]),
    )
    ours, theirs = (
        df.assimilate(df.ExtendedKalman(), m, [1, 2, 3], [2, 4, 3]) for m in (augmented, by_hand)
    )
    assert_allclose(ours.mean, theirs.mean)
    assert_allclose(ours.variance, theirs.variance)


def test_forcing_is_estimated_with_the_state():
    e = df.experiments.lorenz96(300)
    _, ys = e.data(key=KEY)
    model = df.Model(e.model.dynamics, e.model.observation, df.Gaussian(e.model.prior.mean, 1.0))
    model = df.augment(model, {"model.dynamics.drift.forcing": df.Gaussian(6.0, 4.0)})
    result = df.assimilate(df.SqrtEnKF(60, 1.02), model, e.ts, ys, key=KEY)
    assert abs(result.mean[-1, -1] - 8) < 4.5 * result.variance[-1, -1] ** 0.5 < 0.5


def test_a_member_on_the_bound_is_no_outlier():
    filter, x = df.Bounded(df.ETKF(30)), np.exp(X[:, 0])
    on, near = (
        df.analyse(filter, [first, *x[1:]], UNIT, 2.0, key=KEY) for first in (0, x[1:].min() / 2)
    )
    assert_allclose(on.particles, near.particles)


def test_augmenting_keeps_modes_and_independence():
    def joint(prior, parameter):
        model = df.Model(df.Linear(1.0), UNIT, prior)
        return df.augment(model, {"model.dynamics.matrix": parameter}).prior

    mixture = joint(df.GaussianMixture([1, 1], [-4, 4], 1.0), df.Gaussian(1.0, 0.1))
    assert_allclose(mixture.means, [[-4, 1], [4, 1]])
    line = df.Ensemble(np.linspace(0, 1, 400))
    assert abs(np.corrcoef(joint(line, line).sample(400, key=KEY).T)[0, 1]) < 4.5 / 20
