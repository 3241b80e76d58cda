"""Quantiles under JAX's transformations, judged by closed forms and differences of SciPy's."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dasflow as df

KEY, LEVELS = jr.key(0), np.array([0.05, 0.5, 0.9])
SAVE = df.Save(predictions=True, states=True)


def unobserved(filter, prior, **observation):
    model = df.Model(df.Linear(1.0), df.Observation(**observation), prior)
    return df.assimilate(filter, model, [0], [np.nan], key=KEY, save=SAVE)


def differences(fn, x):
    return np.transpose([(fn(x + h) - fn(x - h)) / 2e-5 for h in 1e-5 * np.eye(len(x))])


def test_gaussian_quantiles_and_their_slopes(float32):
    def quantiles(x):
        result = unobserved(df.Kalman(), df.Gaussian(x[0], x[1]), noise=3.0)
        return jnp.ravel(jnp.stack([result.quantile(LEVELS), result.predictions.quantile(LEVELS)]))

    def exact(x):
        return stats.norm.ppf(LEVELS, x[0], np.sqrt([[x[1]], [x[1] + 3]])).ravel()

    x = np.array([1.0, 2.0])
    assert_allclose(jax.jit(quantiles)(x), exact(x), rtol=1e-5)
    assert_allclose(jax.jit(jax.jacrev(quantiles))(x), differences(exact, x), atol=1e-5)


def test_a_traced_level_has_two_derivatives_and_gives_nan_if_it_is_no_probability():
    result = unobserved(df.Kalman(), df.Gaussian(0.0, 1.0), noise=1.0)

    def quantile(q):
        return result.quantile(q)[0, 0]

    z = stats.norm.ppf(0.9)
    assert_allclose(jax.jit(jax.grad(jax.grad(quantile)))(0.9), z / stats.norm.pdf(z) ** 2)
    assert np.isnan(jax.vmap(quantile)(jnp.array([0.0, 1.5]))).all()


def test_a_mixtures_quantile_moves_with_its_weights():
    def quantile(x):
        prior = df.GaussianMixture(jnp.stack([x[0], 1 - x[0]]), jnp.stack([-1.0, x[1]]), 1.0)
        return unobserved(df.GaussianSum(), prior, noise=1.0).quantile(0.6)[0, 0]

    def exact(x):
        return optimize.brentq(
            lambda y: stats.norm.cdf(y, [-1, x[1]]) @ [x[0], 1 - x[0]] - 0.6, -9, 9
        )

    x = np.array([0.3, 2.0])
    assert_allclose(jax.jit(jax.grad(quantile))(x), differences(exact, x), rtol=1e-6)


def test_an_ensembles_quantile_moves_with_the_member_on_it(float32):
    def quantiles(members):
        result = unobserved(df.EnKF(5), df.Ensemble(members), noise=1.0)
        return result.quantile([0.1, 0.25, 0.55, 0.99])[:, 0, 0]

    members, on = jnp.array([3.0, -1e4, 0.0, 7.0, 1e-3]), np.array([1, 2, 4, 3])
    assert_allclose(jax.jit(quantiles)(members), members[on])
    assert_allclose(jax.jit(jax.jacrev(quantiles))(members), np.eye(5)[on], atol=1e-6)


def test_students_quantiles_move_with_all_three_parameters(float32):
    def quantiles(x):
        options = {"likelihood": df.StudentT(x[0]), "noise": x[2] ** 2}
        result = unobserved(df.ParticleFilter(2), df.Ensemble(jnp.full(2, x[1])), **options)
        return result.predictions.quantile(LEVELS)[:, 0, 0]

    x = np.array([3.0, 1.0, 2.0])
    expected = differences(lambda x: stats.t.ppf(LEVELS, *x), x)
    assert_allclose(jax.jit(jax.jacrev(quantiles))(x), expected, atol=1e-4)


def test_a_counts_quantile_stands_still():
    def quantile(rate):
        result = unobserved(df.ParticleFilter(2), df.Ensemble(rate), likelihood=df.Poisson())
        return result.predictions.quantile(0.9)[0, 0]

    value, slope = jax.jit(jax.value_and_grad(quantile))(jnp.full(2, 7.0))
    assert value == stats.poisson.ppf(0.9, 7) and not slope.any()


def test_a_known_level_is_checked_under_jit():
    result = unobserved(df.Kalman(), df.Gaussian(0.0, 1.0), noise=1.0)
    with pytest.raises(df.ArgumentError, match="between 0 and 1"):
        jax.jit(lambda: result.quantile(95))()
