"""An error names what is at fault, and its advice leads to the right result."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dasflow as df

KEY = jr.key(0)
MEMBERS = df.Ensemble([[1.0, 9.0], [2.0, 8.0], [3.0, 1.5], [4.0, 7.0]])


def test_a_failed_forecast_names_its_member_and_variable():
    dynamics = df.Map(lambda t, x: x - 1 + 0 * jnp.sqrt(x * jnp.array([0, 1])))
    model = df.Model(dynamics, df.Observation(noise=1.0), MEMBERS, names=["rain", "store"])
    with pytest.raises(df.RunError, match=r"t = 3.*'store' of member 2 \(1 of 4"):
        df.forecast(df.EnKF(4), model, [1, 2, 3, 4], key=KEY)
    state = df.forecast(df.EnKF(4), model, [1], key=KEY).state
    with pytest.raises(df.RunError, match="'store' of member 2"):
        df.forecast(df.EnKF(4), model, [2, 3], key=KEY, state=state)


def test_a_failed_operator_names_its_member_and_entry():
    model = df.Model(df.Linear(1.0), df.Observation(lambda t, x: jnp.log(x - 2), 1.0), MEMBERS)
    with pytest.raises(df.RunError, match="operator is not finite in entry 1 of member 2"):
        df.assimilate(df.EnKF(4), model, [1], [[np.nan, 1.0]], key=KEY)


def test_redundant_exact_sensors_get_one_cause():
    model = df.Model(df.Linear(1.0), df.Observation([[1.0], [1.0]], 0.0), df.Gaussian(0.0, 1.0))
    with pytest.raises(df.RunError, match="two exact entries observe the same"):
        df.assimilate(df.Kalman(), model, [1], [[0.5, 0.5]])


def test_a_matrix_for_each_time_is_pointed_to_inputs():
    design, ts = np.random.default_rng(0).normal(size=(6, 1, 2)), np.arange(1.0, 7.0)
    with pytest.raises(df.ArgumentError, match=r"inputs=Inputs\(ts, matrices\)"):
        df.Observation(design, 1.0)
    observation, X = df.Observation(lambda t, x, u: u @ x, 1.0), design[:, 0]
    model = df.Model(
        df.Linear(1.0), observation, df.Gaussian([0, 0], 1.0), inputs=df.Inputs(ts, design)
    )
    found = df.assimilate(df.Kalman(), model, ts, ts).mean[-1]
    assert_allclose(found, np.linalg.solve(X.T @ X + np.eye(2), X.T @ ts))


def test_a_lag_that_could_never_run_is_refused():
    with pytest.raises(df.ArgumentError, match="`lag`"):
        df.LookBack(df.EnKF(4), 10**8)


@pytest.mark.filterwarnings("ignore:.*apart in float32")
@pytest.mark.parametrize("noise", [1e-14, 1e-20, 1e-30])
def test_rounding_does_not_enter_the_likelihood_of_a_very_precise_sensor(noise, float32):
    steps = np.random.default_rng(0).normal(size=50)
    model = df.Model(df.Linear(1.0, 1.0), df.Observation(noise=noise), df.Gaussian(0.0, 0.0))
    result = df.assimilate(df.Kalman(), model, np.arange(1, 51), np.cumsum(steps))
    assert_allclose(result.log_likelihood, stats.norm.logpdf(steps).sum(), rtol=1e-4)
