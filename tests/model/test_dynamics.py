import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from judges import assert_unbiased
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dasflow as df

KEY = jr.key(0)
TS = np.array([0.0, 0.3, 0.35, 1.0])
PID = diffrax.PIDController(rtol=1e-8, atol=1e-8)


def path(dynamics, start, ts=TS):
    model = df.Model(dynamics, df.Observation(noise=1.0), df.Gaussian(start, 0.0))
    return df.simulate(model, ts, key=KEY)[0]


def members_at_one(dynamics, start, members=4000):
    model = df.Model(dynamics, df.Observation(noise=1.0), df.Gaussian(start, 0.0))
    return np.asarray(df.forecast(df.EnKF(members), model, [1.0], key=KEY).state.estimate.particles)


def forced(t, x):
    return jnp.stack([x[1], jnp.cos(3 * t) - jnp.sin(x[0])])


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"dt": 0.01}, 1e-8),
        ({"dt": 0.05, "solver": diffrax.Tsit5()}, 1e-8),
        ({"dt": 1.0, "solver": diffrax.Dopri5(), "stepsize_controller": PID}, 1e-7),
        ({"dt": 1.0, "solver": diffrax.Kvaerno3()}, 1e-4),
    ],
)
def test_ode_equals_scipy_at_irregular_times(options, tolerance):
    exact = solve_ivp(forced, (0, 1), [1.0, 0.0], t_eval=TS, rtol=1e-11, atol=1e-11).y.T
    assert_allclose(path(df.ODE(forced, **options), [1.0, 0.0]), exact, atol=tolerance)


def test_rounded_times_add_no_step_and_traced_times_take_the_same_steps():
    euler = df.ODE(lambda t, x: -x, 0.1, diffrax.Euler())
    ts = 0.1 * np.arange(1, 2001, dtype=np.float32)
    assert_allclose(np.log(path(euler, 1.0, ts)[-1]), 2000 * np.log(0.9), rtol=1e-6)
    assert_allclose(jax.jit(lambda ts: path(euler, 1.0, ts))(TS), path(euler, 1.0))


@pytest.mark.parametrize("options", [{}, {"solver": diffrax.Tsit5(), "stepsize_controller": PID}])
def test_gradient_through_irregular_or_adaptive_steps(options):
    slope = jax.grad(lambda a: path(df.ODE(lambda t, x: a * x, 0.02, **options), 1.0)[-1, 0])(-0.5)
    assert_allclose(slope, np.exp(-0.5), rtol=1e-6)


def test_adaptive_solver_that_cannot_finish_is_reported():
    ode = df.ODE(lambda t, x: x**2, 1.0, diffrax.Tsit5(), stepsize_controller=PID, max_steps=200)
    with pytest.raises(df.RunError, match="t = 1 .*max_steps"):
        path(ode, 2.0)


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.002},
        {"dt": 0.05, "solver": diffrax.ShARK()},
        {
            "dt": 0.1,
            "solver": diffrax.HalfSolver(diffrax.Heun()),
            "stepsize_controller": diffrax.PIDController(rtol=1e-2, atol=1e-2),
        },
    ],
)
def test_ornstein_uhlenbeck_moments(options):
    G = np.array([[1.0, 0.0, 0.5], [0.6, 0.3, 0.0]])
    x = members_at_one(df.SDE(lambda t, x: -x, G, **options), [1.0, 2.0], 2000)
    x = x - np.exp(-1) * np.array([1, 2])
    assert_unbiased(x, 0)
    assert_unbiased(x[:, :, None] * x[:, None, :], G @ G.T * (1 - np.exp(-2)) / 2)


@pytest.mark.parametrize(
    ("solver", "drift"), [(None, -0.125), (diffrax.ItoMilstein(), -0.125), (diffrax.Heun(), 0.0)]
)
def test_solver_decides_between_ito_and_stratonovich(solver, drift):
    x = members_at_one(df.SDE(lambda t, x: 0 * x, lambda t, x: 0.5 * x, 0.01, solver), 1.0)
    assert_unbiased(np.log(x), drift)


def test_map_gets_the_start_time_and_no_step_at_t0():
    with pytest.warns(UserWarning, match="uneven"):
        states = path(df.Map(lambda t, x: x + 1 + t), 0.0)
    assert_allclose(states[:, 0], [0, 1, 2.3, 3.65])


def test_simulated_observations_have_their_noise():
    R = np.array([[2.0, 1.0], [1.0, 1.0]])
    observation = df.Observation(lambda t, x: jnp.stack([t, x[0] ** 2]), R)
    model = df.Model(df.Linear(0.5, noise=1.0), observation, df.Gaussian(0.0, 1.0))
    ts = np.arange(1.0, 4001)
    truth, ys = df.simulate(model, ts, key=KEY)
    errors = np.asarray(ys - np.column_stack([ts, truth**2]))
    assert_unbiased(errors[:, :, None] * errors[:, None, :], R)


def test_systems_against_their_known_properties():
    start, ts = 0.2, np.array([0.5, 2.0])
    exact = start / np.sqrt(start**2 + (1 - start**2) * np.exp(-2 * ts))
    assert_allclose(path(df.ODE(df.systems.Bernoulli(), 0.01), start, ts)[:, 0], exact)

    u, v = path(df.ODE(df.systems.LotkaVolterra(), 0.01), [30.0, 4.0], 5 * TS).T
    assert np.ptp(0.024 * u - 0.8 * np.log(u) + 0.028 * v - 0.55 * np.log(v)) < 1e-8
    logs = path(df.ODE(df.systems.LotkaVolterra(log=True), 0.01), np.log([30.0, 4.0]), 5 * TS)
    assert_allclose(np.exp(logs).T, [u, v])

    assert_allclose(df.systems.Lorenz63()(0, np.array([72**0.5, 72**0.5, 27])), 0, atol=1e-12)
    x = np.random.default_rng(0).normal(size=7)
    by_index = [(x[(i + 1) % 7] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(7)]
    assert_allclose(df.systems.Lorenz96()(0, x), by_index)
