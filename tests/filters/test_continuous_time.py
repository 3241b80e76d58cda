import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from judges import assert_unbiased
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dasflow as df

A, G, C, OMEGA = (
    np.array([[0.0, 1.0], [-1.0, -0.5]]),
    np.array([[0.0, 1.0]]),
    0.2,
    np.diag([0.0, 0.4]),
)
TAU = 0.005
TIMES = TAU * np.arange(1, 401)
KEY = jr.key(0)


def drift(t, x):
    return A @ x


MODEL = df.Model(
    df.SDE(drift, np.sqrt(np.diag(OMEGA)), dt=TAU),
    df.Increments(G, C),
    df.Gaussian(jnp.zeros(2, float), 1.0),
)


def riccati():
    def change(t, P):
        P = P.reshape(2, 2)
        return (A @ P + P @ A.T + OMEGA - P @ G.T @ G @ P / C).ravel()

    return solve_ivp(change, (0, 2), np.eye(2).ravel(), t_eval=TIMES, rtol=1e-9).y[[0, 3]].T


@pytest.mark.parametrize(
    "filter",
    [
        df.Kalman(),
        df.ExtendedKalmanBucy(),
        df.KalmanBucy(3000),
        df.KalmanBucy(3000, perturb=True),
        df.EGMF(3000, df.EM(1)),
    ],
)
def test_linear_model_follows_the_riccati_solution(filter):
    _, ys = df.simulate(MODEL, TIMES, key=KEY)
    result = df.assimilate(filter, MODEL, TIMES, ys, key=KEY)
    exact = df.assimilate(df.Kalman(), MODEL, TIMES, ys)
    # Steps are first order, with an error near τ P / C.
    tolerance = TAU / C + 4.5 * np.sqrt(2 / getattr(filter, "members", np.inf))
    assert_allclose(result.variance, riccati(), rtol=tolerance)
    assert np.all(np.abs(result.mean - exact.mean) < 2 * tolerance * np.sqrt(exact.variance))


def test_simulated_increments_scale_with_the_interval():
    ts = np.cumsum(np.tile([0.001, 0.004], 1000))
    truth, ys = df.simulate(MODEL, ts, key=KEY)
    tau = np.diff(ts, prepend=0)
    squares = (ys[:, 0] - tau * truth[:, 1]) ** 2 / tau
    assert_unbiased(squares.reshape(-1, 2), C)


def test_increments_need_an_interval():
    with pytest.raises(ValueError, match="C / τ"):
        df.analyse(df.EnKF(3), np.eye(3, 2), MODEL.observation, 0.1, key=KEY)


def test_mollified_filter_tends_to_the_continuous_one_as_its_window_narrows():
    experiment = df.experiments.lorenz63(3)
    _, ys = experiment.data(key=KEY)
    means = [
        df.assimilate(filter, experiment.model, experiment.ts, ys, key=KEY).mean
        for filter in (
            df.ContinuousEnKF(10),
            df.MollifiedEnKF(10, 1e-2),
            df.MollifiedEnKF(10, 1e-3),
        )
    ]
    wide, narrow = (np.abs(mean - means[0]).max() for mean in means[1:])
    assert 0 < narrow < wide / 5


def test_extended_filter_solves_the_papers_equations_on_langevin():
    e = df.experiments.langevin(0.5, duration=5.0)
    _, ys = e.data(key=KEY)
    x, P, exact = np.ones(2), 0.1 * np.eye(2), []
    for dQ in np.ravel(ys):
        J = np.array([[0, 1], [np.cos(x[0]) - x[0] ** 2 / 144, -0.25]])
        x = x + 0.01 * np.array([x[1], np.sin(x[0]) - x[0] ** 3 / 432 - 0.1 - 0.25 * x[1]])
        P = P + 0.01 * (J @ P + P @ J.T + np.diag([0, 0.35]))
        x, P = x + P[1] / 0.5 * (dQ - 0.01 * x[1]), P - 0.01 * np.outer(P[1], P[1]) / 0.5
        exact.append(x)
    result = df.assimilate(e.filters["extended"], e.model, e.ts, ys)
    assert_allclose(result.mean, exact, atol=0.02)  # both are first order in the step of 0.01


def test_mollified_filter_does_not_lag_or_lead_a_moving_state():
    model = df.Model(
        df.ODE(lambda t, x: 10 + 0 * x, 0.1), df.Observation(noise=1.0), df.Gaussian(0.0, 1.0)
    )
    ts = np.arange(1.0, 41)
    result = df.assimilate(df.MollifiedEnKF(10, 0.1, 1.1), model, ts, 10 * ts, key=KEY)
    assert abs(result.mean[-1, 0] - 400) < 0.05  # a hat that is half a step off gives 0.5


@pytest.mark.parametrize("empty", [1.1, 1.9])
def test_an_empty_observation_does_not_cut_a_mollified_window(empty):
    dynamics = df.ODE(lambda t, x: x - x**3, 0.01)
    model = df.Model(dynamics, df.Observation(noise=0.1), df.Gaussian(0.2, 0.5))
    filter = df.MollifiedEnKF(10, 0.3)
    plain = df.assimilate(filter, model, [1, 2, 3], [0.5, -0.5, 0.3], key=KEY)
    cut = df.assimilate(filter, model, [1, empty, 2, 3], [0.5, np.nan, -0.5, 0.3], key=KEY)
    np.testing.assert_allclose(cut.mean[2:], plain.mean[1:], atol=1e-7)
