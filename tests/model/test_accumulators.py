"""`reset=`, densities that see the state, and the random numbers of a `Map`'s members."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import dasflow as df
from dasflow._compat import enable_x64
from dasflow._numerics.fusing import with_fused_draws

KEY = jr.key(0)
TS, YS = np.array([1.0, 2.0, 2.0, 4.0]), np.array([2.2, np.nan, 1.5, 4.1])


def counting(**options):
    """The total gathers an unknown, constant rate at two steps for each unit of time."""
    step = df.Map(lambda t, x: {"rate": x["rate"], "total": x["total"] + x["rate"]}, dt=0.5)
    prior = df.Gaussian({"rate": 0.8, "total": 7.0}, {"rate": 0.25, "total": 1.0})
    return df.Model(step, df.Observation(df.Select("total"), 0.5), prior, **options)


@pytest.mark.parametrize(
    "filter, tolerance",
    [
        (df.Kalman(), 1e-9),
        (df.UnscentedKalman(), 1e-9),
        (df.ParticleFilter(40_000), 5 * 0.15 / 10_000**0.5),
    ],
)
def test_an_accumulator_starts_each_interval_at_zero(filter, tolerance):
    steps, seen = np.array([2, 2, 4]), YS[[0, 2, 3]]
    rate = (0.8 / 0.25 + steps @ seen / 0.5) / (1 / 0.25 + steps @ steps / 0.5)
    result = df.assimilate(filter, counting(reset="total"), TS, YS, key=KEY)
    assert_allclose(result.mean["rate"][-1], rate, atol=tolerance)
    assert_allclose(result.mean["total"], np.array([2, 2, 2, 4]) * result.mean["rate"])


@pytest.mark.parametrize("filter", [df.Kalman(), df.UnscentedKalman(), df.SqrtEnKF(20)])
def test_smoothing_and_simulating_follow_it(filter):
    model = counting(reset=["total"])
    smoothed, truth = df.smooth(filter, model, TS, YS, key=KEY), df.simulate(model, TS, key=KEY)[0]
    for path in (smoothed.mean, truth):
        assert_allclose(path["total"], np.array([2, 2, 2, 4]) * path["rate"][-1], rtol=1e-5)


def test_what_cannot_be_reset_is_refused():
    with pytest.raises(df.ArgumentError, match="totals"):
        counting(reset="totals")
    with pytest.raises(df.ArgumentError, match="reset"):
        df.assimilate(df.GridFilter([-3, -9], [4, 14], 20), counting(reset="total"), TS, YS)


def test_a_density_sees_the_whole_state():
    def density(y, predicted, x):
        return jax.scipy.stats.norm.logpdf(y, predicted, x["width"])

    members = {"level": np.array([0.0, 1.0, 2.0]), "width": np.array([0.5, 1.0, 3.0])}
    observation = df.Observation(df.Select("level"), likelihood=df.LogDensity(density))
    model = df.Model(df.Linear(1.0), observation, df.Ensemble(members))
    result = df.assimilate(df.ParticleFilter(3), model, [1.0], [0.7], key=KEY)
    each = norm.pdf(0.7, members["level"], members["width"])
    assert_allclose(result.log_likelihood, np.log(each.mean()))
    assert_allclose(result.mean["width"], each @ members["width"] / each.sum())
    with pytest.raises(df.ArgumentError, match="ParticleFilter"):
        df.assimilate(df.EnKF(3), model, [1.0], [0.7], key=KEY)


@pytest.mark.parametrize("bits", [32, 64])
def test_fused_draws_are_jaxs_own(bits):
    def step(x, key):
        first, second, third = jr.split(jr.fold_in(key, 3), 3)
        return x + jr.uniform(first, (2,)), jr.normal(second), jr.poisson(third, 4.0)

    with enable_x64(bits == 64):
        x, keys = jnp.zeros((5, 2)), jr.split(KEY, 5)
        fused = jax.jit(jax.vmap(lambda x, key: with_fused_draws(step, x, key)))(x, keys)
        for found, wanted in zip(fused, jax.jit(jax.vmap(step))(x, keys), strict=True):
            assert_array_equal(found, wanted)


def test_a_second_forecast_of_a_kernel_warns_that_it_starts_anew(recwarn):
    kernel = df.kernel(df.Kalman(), counting(reset="total"))
    halfway = kernel.forecast(kernel.init(), 1.0)
    after_gap = kernel.forecast(kernel.step(halfway, 1.0, np.nan)[0], 2.0)
    assert not recwarn
    with pytest.warns(UserWarning, match="totals of the one before are lost"):
        state = kernel.forecast(halfway, 2.0)
    assert_allclose([state.estimate.mean["total"], after_gap.estimate.mean["total"]], 2 * 0.8)
