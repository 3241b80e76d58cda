import jax
import jax.random as jr
import numpy as np
import pytest
from judges import assert_unbiased, central_difference, gaspari_cohn, kalman_update
from numpy.testing import assert_allclose

import dasflow as df

KEY = jr.key(0)
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(10, 12)).cumsum(axis=1), RNG.normal(size=6)
EVERY_OTHER = df.Observation(df.Select(range(0, 12, 2)), 0.5)


def ring(radius, **options):
    return df.Localisation(radius, range(12), period=12, **options)


@pytest.mark.parametrize("kind", [df.LETKF, df.SqrtEnKF, df.EnKF])
def test_each_variable_gets_the_kalman_update_with_tapered_precision(kind):
    def analyse(key):
        return df.analyse(kind(10, localisation=ring(2.0)), X, EVERY_OTHER, Y, key=key)

    posterior = analyse(KEY)
    variances = np.array(
        [analyse(jr.key(seed)).variance for seed in range(200 * (kind is df.EnKF))]
    )
    for i in range(12):
        rho = gaspari_cohn(np.abs((np.arange(0, 12, 2) - i + 6) % 12 - 6) / 2)
        H, R = np.eye(12)[::2][rho > 0], np.diag(0.5 / rho[rho > 0])
        mean, cov, _ = kalman_update(X.mean(axis=0), np.cov(X.T), H, R, Y[rho > 0])
        assert_allclose(posterior.mean[i], mean[i], atol=1e-10)
        if kind is not df.EnKF:
            assert_allclose(posterior.variance[i], cov[i, i])
            continue
        # Its perturbations have the true noise, not the tapered one. On average they leave:
        P = np.cov(X.T)
        gain = np.linalg.solve(H @ P @ H.T + R, H @ P[i])
        kept = np.eye(12)[i] - gain @ H
        assert_unbiased(variances[:, i], kept @ P @ kept + 0.5 * gain @ gain)


@pytest.mark.parametrize(
    "make",
    [
        lambda **options: df.ContinuousEnKF(10, steps=8, **options),
        lambda **options: df.AGM(10, **options),
        lambda **options: df.EGMF(10, df.EM(1), **options),
        lambda **options: df.MixtureFilter(10, 1.0, 0.5, inflation=1.0, **options),
    ],
)
def test_far_observations_do_nothing_and_a_wide_radius_is_global(make):
    def mean(y, **options):
        _, info = df.analyse(make(**options), X, EVERY_OTHER, y, key=KEY, return_diagnostics=True)
        return info["mean"]

    assert_allclose(mean(Y, localisation=ring(1e6)), mean(Y), atol=1e-4)
    alone = np.where(np.arange(6) == 0, Y, np.nan)
    change = mean(alone, localisation=ring(1.0)) - X.mean(axis=0)
    assert np.abs(change[2:-1]).max() < 1e-9 < np.abs(change[np.array([-1, 0, 1])]).min()


def test_neighbour_lists_in_three_dimensions_equal_the_full_table():
    sites, stations = RNG.uniform(0, 10, (1500, 3)), RNG.uniform(0, 10, (200, 3))
    x, y = RNG.normal(size=(6, 1500)), RNG.normal(size=200)
    observation = df.Observation(lambda t, x: x[:200], 1.0)
    options = {"period": [10, 0, 0], "taper": df.GaussianTaper()}
    listed, full = (
        df.analyse(
            df.LETKF(
                6, localisation=df.Localisation(0.5, sites, stations, max_radius=most, **options)
            ),
            x,
            observation,
            y,
            key=KEY,
        )
        for most in (None, 100.0)
    )
    assert_allclose(listed.particles, full.particles, atol=1e-10)


def test_gradient_by_the_radius():
    def spread(radius):
        return df.analyse(
            df.LETKF(10, localisation=ring(radius)), X, EVERY_OTHER, Y, key=KEY
        ).variance.sum()

    assert_allclose(jax.grad(spread)(2.0), central_difference(spread, 2.0), rtol=1e-6)


@pytest.mark.parametrize("kind", [df.LETKF, df.EnKF, df.KalmanBucy, df.MixtureFilter])
def test_memory_is_linear_in_the_state(kind):
    n = 20_000
    filter = kind(10, localisation=df.Localisation(2.0, range(n), period=n))
    step = jax.jit(lambda f, x: df.analyse(f, x, df.Observation(noise=1.0), x[0], key=KEY))
    used = step.lower(filter, np.zeros((10, n))).compile().memory_analysis().temp_size_in_bytes
    assert used < 8 * n * n / 10


@pytest.mark.parametrize(
    ("observation", "localisation", "message"),
    [
        (df.Observation(np.eye(12)[:6], 1.0), ring(2.0), "needs `observed`"),
        (df.Observation(df.Select(range(6)), np.eye(6)), ring(2.0), "uncorrelated"),
        (EVERY_OTHER, df.Localisation(2.0, range(11)), "11 places"),
    ],
)
def test_mismatches_are_named(observation, localisation, message):
    with pytest.raises(ValueError, match=message):
        df.analyse(df.LETKF(10, localisation=localisation), X, observation, Y, key=KEY)


def test_learned_taper_passes_through_its_weights():
    taper = df.LearnedTaper([0.9, 0.2, 0.4])
    assert_allclose(taper(np.array([0, 0.5, 0.75, 1.5, 2, 9])), [1, 0.9, 0.55, 0.4, 0, 0])
    knots = np.linspace(0, 2, 9)
    assert_allclose(df.LearnedTaper(7)(knots), df.GaspariCohn()(knots), atol=1e-12)
