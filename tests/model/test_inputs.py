import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.mlemodel import MLEModel

import dasflow as df

KEY, NOISE = jr.key(0), df.Observation(noise=1.0)
PULSE = df.Inputs([0, 1, 2, 3], [0, 6, 0, 0])


def rate(t, x, u):
    return u[0] + 0 * x


def integrator(inputs=PULSE, size=1, **options):
    prior = df.Gaussian(np.zeros(size), 0.0)
    return df.Model(df.ODE(rate, 0.4, **options), NOISE, prior, inputs=inputs)


@pytest.mark.parametrize(
    ("filter", "options"),
    [
        (df.Kalman(), {}),
        (df.EnKF(2), {}),
        (df.GMMDO(3, 1, df.EM(1)), {"size": 2}),
        (df.GridFilter(-2, 9, 111), {}),
        (
            df.EnKF(2),
            {"solver": diffrax.Tsit5(), "stepsize_controller": diffrax.PIDController(1, 1)},
        ),
    ],
)
def test_solvers_stop_at_each_jump(filter, options):
    result = df.forecast(filter, integrator(**options), [0, 1, 1.25, 3], key=KEY)
    assert_allclose(
        result.mean[:, 0], [0, 0, 1.5, 6], atol=1e-3 if "Grid" in repr(filter) else 1e-12
    )


def test_interpolated_inputs_at_unix_times_and_their_gradient(float32):
    def area(values):
        inputs = df.Inputs(1.7e9 + np.array([0, 1, 3]), values, between="linear")
        model = df.Model(df.ODE(rate, 0.4), NOISE, df.Gaussian(0.0, 0.0), 1.7e9, inputs=inputs)
        return df.forecast(df.Kalman(), model, 1.7e9 + np.array([0.5, 2.0])).mean[-1, 0]

    assert_allclose(area([0, 2, 6]), 4, rtol=1e-6)
    assert_allclose(jax.grad(area)(jnp.array([0.0, 2, 6])), [0.5, 1.25, 0.25], rtol=1e-6)


def test_noise_of_an_ode_comes_once_in_an_interval_of_many_pieces():
    result = df.forecast(df.Kalman(), integrator(noise=lambda t, dt: 2 * dt), [2.5, 3])
    assert_allclose(result.variance[:, 0], [5, 6])


def test_regressors_equal_statsmodels_and_skipped_days_take_their_steps(tmp_path):
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=20, name="date")
    frame, ys = pd.DataFrame(rng.normal(size=(20, 2)), days, ["rain", "tide"]), rng.normal(size=20)
    ys[4:13] = np.nan
    judge = MLEModel(ys, 1, initialization="known", initial_state=[0], initial_state_cov=[[1]])
    matrices = {"design": 1, "transition": 0.9, "selection": 1, "state_cov": 0.3, "obs_cov": 0.5}
    for name, value in matrices.items():
        judge[name] = [[value]]
    judge["state_intercept"], judge["obs_intercept"] = (
        2 * frame.rain.values[None],
        frame.tide.values[None],
    )
    exact, seen = judge.ssm.smooth(), ~np.isnan(ys)

    frame.to_csv(tmp_path / "inputs.csv")
    model = df.Model(
        df.Map(lambda t, x, u: 0.9 * x + 2 * u[0], 0.3, dt=1),
        df.Observation(lambda t, x, u: x + u[1], 0.5),
        df.Gaussian(0.0, 1.0),
        "2024-01-01",
        time_unit="day",
        inputs=df.Inputs(tmp_path / "inputs.csv"),
    )
    ours = df.smooth(df.Kalman(), model, days[seen], ys[seen])
    assert_allclose(ours.mean[:, 0], exact.smoothed_state[0, seen])
    assert_allclose(ours.log_likelihood, exact.llf)


def test_each_record_has_its_own_inputs():
    model, ts = integrator(None, noise=1.0), np.array([1.5, 3.0])
    inputs, ys = [PULSE, df.Inputs([0, 0.1, 0.7, 2.9, 5], np.arange(5))], np.ones((2, 2, 1))
    each = [df.assimilate(df.Kalman(), model, ts, ys[0], inputs=u).log_likelihood for u in inputs]
    assert_allclose(df.loss(df.Kalman(), model, ts, ys, inputs=inputs), -sum(each) / 4)
    table = df.sweep(df.Kalman(), model, ts, ys, inputs=inputs, progress=False)
    assert_allclose(table.log_likelihood, each)
    grid = {"model.inputs": dict(enumerate(inputs))}
    table = df.sweep(df.Kalman(), integrator(noise=1.0), ts, ys[0], grid=grid, progress=False)
    assert_allclose(table.log_likelihood[:, 0], each)


def test_times_that_differ_by_rounding_are_one_time():
    inputs = df.Inputs(0.1 * np.arange(11), np.arange(11))  # 0.1 * 3 > 0.3
    observation = df.Observation(lambda t, x, u: u, 1e-30)
    model = df.Model(
        df.Map(lambda t, x, u: x + u, dt=0.1), observation, df.Gaussian(0.0, 0.0), inputs=inputs
    )
    truth, ys = df.simulate(model, [0.3, 0.7, 1.0], key=KEY)
    assert_allclose(np.hstack([truth, ys]), [[3, 3], [21, 7], [45, 10]])


def run(model, filter=None, ts=(1, 2)):
    return df.forecast(filter or df.EnKF(2), model, ts, key=KEY)


GAPPY = pd.DataFrame({"rain": [1, np.nan, 1]}, [0, 1, 2])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: run(integrator(), ts=[3.5]), "cover t = 0 to t = 3.*after that, at t = 3.5"),
        (lambda: run(integrator(df.Inputs(GAPPY.iloc[2:]))), r"\['rain'\].*before that, at t = 0"),
        (lambda: run(integrator(df.Inputs(GAPPY))), "'rain' has no finite value at t = 1"),
        (lambda: run(integrator(None)), "`drift` takes `u`, so it needs inputs"),
        (lambda: run(integrator(), df.MollifiedEnKF(3, 0.1)), "cannot follow `inputs`"),
        (lambda: df.Inputs([0, 2, 1], [1, 2, 3]), "must increase"),
        (lambda: df.Inputs([0, 1], [1, 2, 3]), "one row for each"),
        (
            lambda: run(
                df.Model(df.Map(lambda t, x, u=0: x), NOISE, df.Gaussian(0, 1), inputs=PULSE)
            ),
            "no function takes them",
        ),
        (
            lambda: df.tune(df.Kalman(), integrator(), [1], [1], params="model.inputs.values"),
            "Inputs are data",
        ),
    ],
)
def test_inputs_that_cannot_be_used_are_named(mistake, message):
    with pytest.raises(df.ArgumentError, match=message):
        mistake()


def test_a_records_inputs_are_matched_to_the_models_by_name():
    own, swapped = (
        df.Inputs([0, 5], [row] * 2, names=list(names))
        for row, names in (([2, 9], "ab"), ([9, 2], "ba"))
    )
    parts = df.Map(lambda t, x, u: u[:1]), df.Observation(noise=1.0), df.Gaussian(0.0, 0.0)
    assert (
        df.forecast(df.Kalman(), df.Model(*parts, inputs=own), [1], inputs=swapped).mean[0, 0] == 2
    )
