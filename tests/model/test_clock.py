"""Every time that a user gives or reads is on the model's clock, or the run says why not."""

import diffrax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dasflow as df

KEY, UNIX = jr.key(0), 1.7e9
NOISE, PRIOR = df.Observation(noise=1.0), df.Gaussian(0.0, 1.0)


def pulse(t, x):
    return -0.2 * x + jnp.where((t >= 5.3) & (t < 5.35), 200.0, 0.0)


@pytest.mark.parametrize("filter", [df.Kalman(), df.EnKF(2), df.GMMDO(3, 1, df.EM(1))])
@pytest.mark.parametrize("times", [{"jump_ts": [5.3, 5.35]}, {"step_ts": [5.3, 5.32, 5.35]}])
def test_a_controller_stops_at_times_on_the_models_clock(filter, times):
    controller = diffrax.PIDController(rtol=1e-7, atol=1e-7, **times)
    ode = df.ODE(pulse, 4.0, diffrax.Tsit5(), stepsize_controller=controller)
    model = df.Model(ode, NOISE, df.Gaussian([0.0, 0.0], 0.0))
    exact = 1000 * (1 - np.exp(-0.01)) * np.exp(-0.2 * (np.array([8, 12]) - 5.35))
    assert_allclose(df.forecast(filter, model, [4, 8, 12], key=KEY).mean[:, 0], [0, *exact], 1e-4)


def test_dt_limits_the_steps_of_a_controller_with_jumps(float32):
    controller = diffrax.PIDController(rtol=1e-5, atol=1e-5, jump_ts=[1.0])
    ode = df.ODE(pulse, 0.02, diffrax.Tsit5(), stepsize_controller=controller)
    truth, _ = df.simulate(df.Model(ode, NOISE, df.Gaussian(0.0, 0.0)), [8.0], key=KEY)
    assert_allclose(truth, 5.857, rtol=1e-3)


def late(t):
    return jnp.where(t - UNIX > 30, 100.0, 1.0)


@pytest.mark.parametrize(
    ("dynamics", "observation", "name"),
    [
        (df.Linear(1.0, 0.1), df.Observation(noise=late), "noise"),
        (df.Linear(1.0, 0.1), df.Observation(lambda t, x: late(t) * x, 1.0), "operator"),
        (df.Linear(late), NOISE, "matrix"),
        (df.Map(lambda t, x: x, late), NOISE, "noise"),
        (df.ODE(lambda t, x: late(t) - x, 1.0), NOISE, "drift"),
        (df.SDE(lambda t, x: -x, lambda t, x: late(t), 1.0), NOISE, "diffusion"),
    ],
)
def test_a_function_that_reads_a_coarse_time_is_refused(dynamics, observation, name, float32):
    model = df.Model(dynamics, observation, df.Gaussian(0.0, 1.0), t0=UNIX)
    ts = UNIX + np.array([20, 40, 60])
    for run in (
        lambda: df.assimilate(df.Kalman(), model, ts, [0, 5, 5]),
        lambda: df.loss(df.Kalman(), model, ts, [0, 5, 5]),
        lambda: df.simulate(model, ts, key=KEY),
    ):
        with pytest.raises(df.ArgumentError, match=f"`{name}` uses its `t`.*jax_enable_x64"):
            run()


def test_float64_gives_the_right_result_at_such_times():
    model = df.Model(df.Linear(1.0, 0.1), df.Observation(noise=late), PRIOR, t0=UNIX)
    result = df.assimilate(df.Kalman(), model, UNIX + np.array([20, 40, 60]), [0, 5, 5])
    assert_allclose(result.mean[:, 0], [0, 0.031, 0.067], atol=5e-4)


def test_a_score_that_reads_a_coarse_time_is_refused(float32):
    model = df.Model(df.Linear(1.0), NOISE, df.Gaussian(0.0, 1.0), t0=UNIX)
    with pytest.raises(df.ArgumentError, match="`objective` uses its `t`"):
        df.loss(df.Kalman(), model, UNIX + np.arange(3), np.ones(3), objective=lambda c: late(c.t))


def test_lone_analyses_and_slight_rounding(float32):
    with pytest.raises(df.ArgumentError, match="`noise` uses its `t`"):
        df.Gaussian(0.0, 1.0).condition(df.Observation(noise=late), 5.0, t=UNIX + 40)
    hourly = df.Model(df.Linear(late), NOISE, df.Gaussian(0.0, 1.0), t0=UNIX)
    with pytest.warns(UserWarning, match="`matrix` uses its `t`"):
        df.forecast(df.Kalman(), hourly, UNIX + 3600 * np.arange(6))


def test_values_too_far_from_zero_for_float32_are_reported(float32):
    with pytest.warns(UserWarning, match="The prior holds 1e.09 ± 1,.*Subtract"):
        df.Model(df.Linear(1.0), NOISE, df.Gaussian(1e9, 1.0))
    model = df.Model(df.Linear(1.0), df.Observation(noise=1e-4), df.Gaussian(0.0, 1e12))
    with pytest.warns(UserWarning, match="`ys` holds 1000000 ± 0.01"):
        df.assimilate(df.Kalman(), model, [1.0], [1e6])
