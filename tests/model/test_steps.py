"""Steps of a given length, random transitions, dynamics of the user's own, and repeated times."""

import warnings

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from judges import assert_unbiased
from numpy.testing import assert_allclose

import dasflow as df

KEY, NOISE, START = jr.key(0), df.Observation(noise=1.0), df.Gaussian(1.0, 0.0)
SKIPPING = np.array([1.0, 2, 12, 13])
MEAN, VARIANCE = 0.9**SKIPPING, (1 - 0.81**SKIPPING) / 0.19


@pytest.mark.parametrize(
    "dynamics",
    [
        df.Linear(0.9, 1.0, dt=1),
        df.Linear(lambda t, dt: 0.9**dt, lambda t, dt: (1 - 0.81**dt) / 0.19),
        df.Map(lambda t, x, *, dt: 0.9**dt * x, 1.0, dt=1),
    ],
)
@pytest.mark.parametrize("filter", [df.Kalman(), df.GridFilter(-14, 14, 281)])
def test_a_gap_takes_its_steps(dynamics, filter):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = df.forecast(filter, df.Model(dynamics, NOISE, START), SKIPPING)
    tolerance = 1e-12 if isinstance(filter, df.Kalman) else 0.005  # the grid widens its prior
    assert_allclose([result.mean[:, 0], result.variance[:, 0]], [MEAN, VARIANCE], atol=tolerance)


def test_members_get_each_steps_noise_also_at_traced_times():
    model = df.Model(df.Linear(0.9, 1.0, dt=1), NOISE, START)
    run = jax.jit(
        lambda ts: df.forecast(df.EnKF(4000), model, ts, key=KEY).state.estimate.particles
    )
    assert_unbiased((run(SKIPPING) - MEAN[-1]) ** 2, VARIANCE[-1])


@pytest.mark.parametrize("dynamics", [df.Linear(0.9, 1.0), df.Map(lambda t, x, dt=1: x)])
def test_uneven_times_that_the_model_ignores_are_reported(dynamics):
    with pytest.warns(UserWarning, match="before t = 12 is 10.*`dt=`"):
        df.forecast(df.Kalman(), df.Model(dynamics, NOISE, START), SKIPPING)


def test_calendar_months_are_whole_steps_and_other_fractions_are_refused():
    model = df.Model(df.Linear(2.0, dt=1), NOISE, START, "2023-01-01", time_unit="month")
    months = pd.to_datetime(["2023-02-01", "2023-03-01", "2023-09-01"])
    assert_allclose(df.forecast(df.Kalman(), model, months).mean[:, 0], [2, 4, 256])
    with pytest.raises(df.ArgumentError, match="1.5 steps of `dt` = 1"):
        df.forecast(df.Kalman(), df.Model(model.dynamics, NOISE, START), [1.5])


def test_a_binomial_transition_has_its_law_and_needs_members():
    def deaths(t, x, key):
        return {"alive": jr.binomial(key, x["alive"], 0.8)}

    model = df.Model(df.Map(deaths, dt=1), NOISE, df.Gaussian({"alive": 50}, 0))
    alive = df.forecast(df.ParticleFilter(4000), model, [3], key=KEY).state.estimate.particles[
        "alive"
    ]
    assert_unbiased(alive, 50 * 0.512)
    assert_unbiased((alive - 25.6) ** 2, 50 * 0.512 * 0.488)
    for filter in (df.ExtendedKalman(), df.GridFilter(0, 60)):
        with pytest.raises(df.ArgumentError, match="draw random numbers.*ParticleFilter"):
            df.forecast(filter, model, [3])


class Relaxation(df.Dynamics):
    def advance(self, particles, interval, key):
        target = interval.at().u[0]
        return {"a": target + (particles["a"] - target) * jnp.exp(-interval.duration)}


@pytest.mark.parametrize("filter", [df.ExtendedKalman(), df.EnKF(2)])
def test_dynamics_of_the_users_own_get_structure_and_inputs(filter):
    inputs = df.Inputs([0, 1, 2], [0, 1, 1])
    model = df.Model(Relaxation(), NOISE, df.Gaussian({"a": 1.0}, 0), inputs=inputs)
    exact = 1 + (np.exp(-1) - 1) * np.exp(-1)
    assert_allclose(df.forecast(filter, model, [2], key=KEY).mean["a"], exact)


@pytest.mark.parametrize("filter", [df.ExtendedKalman(1.2), df.ETKF(5, 1.2)])
def test_observations_at_one_time_equal_one_joint_observation(filter):
    def run(observation, ts, ys):
        model = df.Model(df.Linear(0.9), observation, df.Gaussian(0.0, 1.0))
        return df.assimilate(filter, model, ts, ys, key=KEY)

    apart = run(NOISE, [1, 1, 2, 2], [0.5, 1.5, np.nan, -1])
    joint = run(df.Observation([[1.0], [1.0]], 1.0), [1, 2], [[0.5, 1.5], [np.nan, -1]])
    assert_allclose([apart.mean[1::2], apart.variance[1::2]], [joint.mean, joint.variance])
    assert_allclose(apart.log_likelihood, joint.log_likelihood)
