"""A model's own noise fields and inputs are matched to its state by their labels."""

import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dasflow as df

KEY = jr.key(0)
FIELD = xr.DataArray(np.arange(1.0, 10).reshape(3, 3), {"lat": [60, 0, -60], "lon": [0, 90, 180]})
TURNED = FIELD.sortby("lat").T
ONES = np.ones((1, 9))


def variance_of(dynamics, observation, mean, ys):
    model = df.Model(dynamics, observation, df.Gaussian(mean, 1.0))
    return df.assimilate(df.ExtendedKalman(), model, [1.0], ys).flat.variance[0]


@pytest.mark.parametrize(
    ("operator", "noise", "mean"),
    [
        (None, TURNED, FIELD),
        (None, {"sst": TURNED}, {"sst": FIELD}),
        (df.Select(["sst"]), TURNED.to_dataset(name="sst"), {"sst": FIELD}),
        (lambda t, x: x, TURNED, FIELD),
        (lambda t, x: x[::-1].T, TURNED, FIELD),
    ],
)
def test_the_observations_noise(operator, noise, mean):
    found = variance_of(df.Linear(1.0), df.Observation(operator, noise), mean, ONES)
    assert_allclose(found, np.ravel(FIELD / (1 + FIELD)))


def test_the_noise_of_some_cells_and_a_matrix():
    line = FIELD.isel(lon=0, drop=True)
    observation = df.Observation(df.Select([2, 0]), line[::2])
    assert_allclose(variance_of(df.Linear(1.0), observation, line, ONES[:, :2]), [1 / 2, 1, 7 / 8])
    matrix = xr.DataArray(np.diag(line), {"lat": line.lat.values, "other": line.lat.values})
    dynamics, observation = (
        df.Linear(1.0, matrix[::-1, ::-1]),
        df.Observation(noise=matrix[::-1, ::-1]),
    )
    expected = 1 / (1 / (1 + line) + 1 / line)
    assert_allclose(variance_of(dynamics, observation, line, ONES[:, :3]), expected)


@pytest.mark.parametrize("is_tree", [False, True])
def test_the_dynamics_noise(is_tree):
    def tree(field):
        return {"sst": field} if is_tree else field

    def rest(t, x):
        return tree(np.zeros((3, 3)))

    for dynamics in (df.Linear(1.0, tree(TURNED)), df.SDE(rest, tree(TURNED**0.5), 1.0)):
        found = variance_of(dynamics, df.Observation(noise=1.0), tree(FIELD), ONES * np.nan)
        assert_allclose(found, np.ravel(1 + FIELD))


def test_noise_on_another_grid_is_refused():
    with pytest.raises(df.ArgumentError, match="other values of 'lat'"):
        dynamics = df.Linear(1.0, FIELD.assign_coords(lat=[1, 2, 3]))
        variance_of(dynamics, df.Observation(noise=1.0), FIELD, ONES)


def test_a_models_own_gridded_inputs():
    inputs = df.Inputs(TURNED.expand_dims(time=[0.0, 2]))
    step = df.Map(lambda t, x, u: u.reshape(x.shape))
    model = df.Model(step, df.Observation(noise=1.0), df.Gaussian(FIELD, 1.0), inputs=inputs)
    assert_allclose(df.forecast(df.Kalman(), model, [1.0]).mean[0], FIELD)
    assert_allclose(df.simulate(model, [1.0], key=KEY)[0][0], FIELD)


def test_inputs_of_a_simulation_and_of_a_sweeps_axis():
    weather = pd.DataFrame({"rain": [1.0, 1], "temp": [20.0, 20]}, [0.0, 5])
    own, swapped = df.Inputs(weather), df.Inputs(weather[["temp", "rain"]])
    step = df.Map(lambda t, x, u: u[0] + 0 * x)
    model = df.Model(step, df.Observation(noise=1.0), df.Gaussian(0.0, 1.0), inputs=own)
    assert_allclose(df.simulate(model, [1.0], key=KEY, inputs=swapped)[0], 1)
    grid = {"model.inputs": {"swapped": swapped}}
    table = df.sweep(df.Kalman(), model, [1.0], [1.0], grid=grid, progress=False)
    assert_allclose(table.log_likelihood, -np.log(2 * np.pi) / 2)


@pytest.mark.parametrize("operator", [None, lambda t, x: x])
def test_conditioning_a_prior(operator):
    posterior = df.Gaussian(0 * FIELD, 1.0).condition(df.Observation(operator, 1.0), TURNED)
    assert_allclose(posterior.mean, FIELD / 2)
