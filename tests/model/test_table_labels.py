"""Tables whose labels are numbers, bytes or levels, in another order than the model's names."""

import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dasflow as df

Y, SHUFFLED, KALMAN = np.array([2.0, 4, 6]), [2, 0, 1], df.Kalman()
each_kind = pytest.mark.parametrize(
    "names", [[101, 205, 307], [3, 1, 2], [0.5, 1.5, 2.5], [b"a", b"b", b"c"]], ids=str
)


def still(names, operator=None, noise=1.0, **options):
    """With P = R = 1, one observation moves the mean to half its value."""
    observation, prior = df.Observation(operator, noise), df.Gaussian(np.zeros(3), 1.0)
    return df.Model(df.Linear(1.0), observation, prior, names=names, **options)


def named(prior):
    """A state at Y whose variables are called a, b and c, in one of three ways."""
    start = pd.Series(Y, ["a", "b", "c"])
    mean = {"vector": Y, "dict": start.to_dict(), "field": start.to_xarray()}[prior]
    names = start.index if prior == "vector" else None
    return df.Model(df.Linear(1.0), df.Observation(noise=1.0), df.Gaussian(mean, 1.0), names=names)


def row(values, names):
    return pd.Series(values, names).iloc[SHUFFLED]


def table(values, names):
    return row(values, names).to_frame(1.0).T


@each_kind
def test_data_and_truth_follow_the_names(names):
    result = df.assimilate(KALMAN, still(names), table(Y, names))
    assert_allclose(result.mean, [Y / 2])
    assert_allclose(df.scores.rmse(result, table(Y / 2, names)), 0, atol=1e-12)
    kernel = df.kernel(KALMAN, still(names))
    for y in (row(Y, names), row(Y, names).to_xarray()):
        assert_allclose(kernel.step(kernel.init(), 1.0, y)[1].mean, Y / 2)


@each_kind
def test_settings_follow_the_names(names):
    noise, matrix = np.array([1.0, 3, 7]), np.array([[1.0, 2, 4]])
    result = df.assimilate(KALMAN, still(names, noise=row(noise, names)), [1], [Y])
    assert_allclose(result.mean, [Y / (1 + noise)])
    assert_allclose(df.Gaussian(pd.Series(Y, names), row(noise, names)).variance, noise)
    result = df.assimilate(KALMAN, still(names, table(matrix[0], names)), [1], [22.0])
    assert_allclose(result.mean, matrix)


def test_the_level_that_pivot_adds_is_ignored():
    long = pd.DataFrame({"time": 1.0, "site": ["c", "a", "b"], "level": Y})
    wide = long.pivot(index="time", columns="site")
    assert_allclose(df.assimilate(KALMAN, still(list(long.site)), wide).mean, [Y / 2])


def test_stations_in_netcdfs_characters(tmp_path):
    stations = np.array([b"a", b"b", b"c"])
    data = xr.DataArray([Y], {"time": [1.0], "station": stations}, name="level")
    data[:, SHUFFLED].to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    for ys in (data[:, SHUFFLED], df.read_observations(tmp_path / "a.nc")):
        assert_allclose(df.assimilate(KALMAN, still(["a", "b", "c"]), ys).mean, [Y / 2])


def test_numbers_that_only_count_go_by_position():
    """As a file without a header gives them, after its first column became the index."""
    model = still([2, 1, 0], noise=pd.Series(1.0, [1, 2, 3]))
    result = df.assimilate(KALMAN, model, pd.DataFrame([Y], [1.0], [1, 2, 3]))
    assert_allclose(df.scores.rmse(result, pd.DataFrame([Y / 2], [1.0], [1, 2, 3])), 0, atol=1e-12)
    assert_allclose(df.assimilate(KALMAN, model, pd.DataFrame([Y], [1.0])).mean, [Y / 2])


def test_stations_that_match_in_part_are_reported():
    with pytest.warns(UserWarning, match="'101' of `ys` is taken by its position"):
        df.assimilate(KALMAN, still([101, 205, 307]), table(Y, [101, 205, 999]))


def test_inputs_follow_the_models_numbers_and_no_others():
    inputs = pd.DataFrame([[1.0, 10]] * 2, [0.0, 1], [101, 205])
    dynamics, prior = df.Map(lambda t, x, u: u[0] - u[1] + x), df.Gaussian(0.0, 0.0)
    model = df.Model(dynamics, df.Observation(noise=1.0), prior, inputs=df.Inputs(inputs))
    swapped = inputs[[205, 101]]
    field = xr.DataArray(swapped, dims=("time", "gauge"))
    for given in (swapped, field, inputs.set_axis([7, 4], axis=1), inputs.add_prefix("u")):
        assert_allclose(df.forecast(KALMAN, model, [1], inputs=df.Inputs(given)).mean, -9)
    kernel = df.kernel(KALMAN, model)
    for u in (swapped.iloc[0], field[0]):
        assert_allclose(kernel.forecast(kernel.init(), 1.0, u=u).estimate.mean, -9)


@pytest.mark.parametrize("prior", ["vector", "dict", "field"])
def test_a_true_start_follows_the_names(prior):
    model, start = named(prior), pd.Series(Y, ["a", "b", "c"])
    for initial in (start.iloc[SHUFFLED], start.to_xarray()[SHUFFLED]):
        truth = df.simulate(model, [1], key=jr.key(0), initial=initial)[0]
        assert_allclose(model.flatten(truth), [Y])


def test_noise_is_put_in_order_once_where_the_state_has_names_and_coordinates():
    noise = xr.DataArray([1.0, 3, 7], {"site": ["a", "b", "c"]})
    observation, prior = df.Observation(noise=noise[SHUFFLED]), df.Gaussian(0 * noise, 1.0)
    model = df.Model(df.Linear(1.0), observation, prior, names=noise.site.values)
    assert_allclose(df.assimilate(KALMAN, model, [1], [Y]).flat.mean, [Y / (1 + noise.values)])


def test_a_dict_follows_the_names_of_a_plain_vector():
    model, y = still(["a", "b", "c"]), {"c": 6.0, "a": 2.0, "b": 4.0}
    ys = {name: np.array([value]) for name, value in y.items()}
    assert_allclose(df.assimilate(KALMAN, model, [1], ys).mean, [Y / 2])
    kernel = df.kernel(KALMAN, model)
    assert_allclose(kernel.step(kernel.init(), 1.0, y)[1].mean, Y / 2)


@pytest.mark.parametrize("prior", ["vector", "dict", "field"])
def test_a_forecast_is_scored_and_drawn_beside_the_columns_that_it_predicts(prior):
    model, held_out = named(prior), table(Y, ["a", "b", "c"])
    ahead = df.forecast(KALMAN, model, [1])
    assert_allclose(df.scores.predictive(ahead, held_out)["rmse"], 0, atol=1e-12)
    assert_allclose(df.plot.predictions(ahead, ys=held_out).lines[-1].get_ydata(), Y[0])
    others = held_out.add_prefix("gauge ")
    assert_allclose(df.plot.predictions(ahead, ys=others).lines[-1].get_ydata(), Y[2])
