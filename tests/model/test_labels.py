"""Labelled data, truth and inputs are matched by their labels, in any order, or refused."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dasflow as df

KEY, TS = jr.key(0), np.array([1.0, 2.0])
LAT, LON = [60.0, 0, -60], [0.0, 90, 180, 270]
FIELD = xr.DataArray(np.arange(1.0, 13).reshape(3, 4) ** 2, {"lat": LAT, "lon": LON})
DATA = xr.concat([FIELD, 2 * FIELD], pd.Index(TS, name="time"))
# With P = R = 1 and a state that stays, the mean is the sum of the data over their count plus one.
MEANS = np.stack([FIELD / 2, FIELD])
TREE = {"sst": 0 * FIELD, "bias": 0.0}
LINE = xr.DataArray([1.0, 4, 9], {"site": ["b", "c", "a"]})

SHUFFLES = {
    "sorted": lambda x: x.sortby("lat"),
    "transposed": lambda x: x.transpose("lon", ..., "lat"),
    "signed": lambda x: x.assign_coords(lon=(x.lon + 180) % 360 - 180).sortby("lon"),
    "renamed": lambda x: x.sortby("lat").rename(lat="latitude", lon="longitude"),
    "rounded": lambda x: x.assign_coords(lat=x.lat.astype("float32") + 4e-6).sortby("lat"),
}
shuffles = pytest.mark.parametrize("shuffle", SHUFFLES.values(), ids=SHUFFLES)


def still(mean, operator=None, **options):
    observation = df.Observation(operator, 1.0)
    return df.Model(df.Linear(1.0), observation, df.Gaussian(mean, 1.0), **options)


def mean_of(model, *data, **options):
    return df.assimilate(df.Kalman(), model, *data, **options).mean


@shuffles
@pytest.mark.parametrize("operator", [df.Select(["sst"]), lambda t, x: {"sst": x["sst"]}])
def test_data_follow_the_states_coordinates(operator, shuffle):
    model, data = still(TREE, operator), shuffle(DATA)
    for given in [(data,), (TS, data), (TS, {"sst": data}), (data.to_dataset(name="sst"),)]:
        assert_allclose(mean_of(model, *given)["sst"], MEANS)


@pytest.mark.parametrize("operator", [df.Select(["sst"]), lambda t, x: x["sst"]])
def test_every_verb_aligns_its_data(operator):
    model, data = still(TREE, operator), DATA.sortby("lat").transpose("lon", "time", "lat")
    plain = DATA.values.reshape(2, 12)
    assert_allclose(df.smooth(df.Kalman(), model, data).mean["sst"][0], FIELD)
    assert_allclose(*(df.loss(df.Kalman(), model, TS, ys) for ys in (data, plain)))
    kernel = df.kernel(df.Kalman(), model)
    assert_allclose(kernel.step(kernel.init(), 1.0, data[:, 0])[1].mean["sst"], FIELD / 2)
    members = model.prior.sample(5, key=KEY)
    members["sst"] = xr.DataArray(members["sst"], FIELD.coords, ("member", "lat", "lon"))
    ours, twin = (
        df.analyse(df.ETKF(5), members, model.observation, y, key=KEY)
        for y in (data[:, 0], plain[0])
    )
    assert_allclose(ours.mean["sst"], twin.mean["sst"])


@pytest.mark.parametrize("operator", [None, df.Select(["x[0]", "x[1]", "x[2]"]), lambda t, x: x])
def test_a_state_of_one_axis_matches_fields_and_tables(operator):
    model, data = still(0 * LINE, operator), LINE.sortby("site").expand_dims(time=[1.0])
    for given in (data, data.T, data.rename(site="gauge"), data.to_pandas()):
        assert_allclose(mean_of(model, given)[0], LINE / 2)
    kernel = df.kernel(df.Kalman(), model)
    for y in (data[0], data[0].to_pandas()):
        assert_allclose(kernel.step(kernel.init(), 1.0, y)[1].mean, LINE / 2)


def test_members_along_one_labelled_axis():
    members = xr.DataArray(np.eye(4, 3), {"site": LINE.site}, ("member", "site"))
    ours, twin = (
        df.analyse(df.ETKF(4), members, df.Observation(noise=1.0), y, key=KEY).mean
        for y in (LINE.sortby("site"), LINE.values)
    )
    assert_allclose(ours, twin)


def test_masks_and_single_cells():
    is_seen, expected = FIELD < 30, np.where(FIELD < 30, MEANS, 0)
    model = still(0 * FIELD, df.Select(is_seen.sortby("lat").T))
    assert_allclose(mean_of(model, DATA.sortby("lat")), expected)
    stations = DATA.stack(station=("lon", "lat")).reset_index("station")
    assert_allclose(mean_of(model, stations[:, stations.values[0] < 30]), expected)
    sea = still({"sst": 0 * FIELD.where(is_seen), "bias": 0.0}, df.Select(["sst"]))
    assert_allclose(mean_of(sea, DATA.sortby("lat"))["sst"], np.where(is_seen, MEANS, np.nan))


def test_a_function_that_keeps_some_axes():
    model = still(0 * FIELD, lambda t, x: x[:, 1])
    assert_allclose(mean_of(model, DATA.sel(lon=90).sortby("lat"))[..., 1], MEANS[..., 1])


@pytest.mark.parametrize(
    "operator", [lambda t, x: x[::-1], np.eye(12).reshape(3, 4, 12)[::-1].reshape(12, 12)]
)
def test_an_operator_that_turns_the_state_to_suit_the_data(operator):
    model, data = still(0 * FIELD, operator), DATA.sortby("lat")
    assert_allclose(mean_of(model, data), MEANS)
    kernel = df.kernel(df.Kalman(), model)
    assert_allclose(kernel.step(kernel.init(), 1.0, data[0])[1].mean, MEANS[0])
    with pytest.raises(df.ArgumentError, match="moves cells too"):
        mean_of(model, DATA[..., ::-1])


def test_stacked_cells_and_lists_of_fields():
    model, data = still(0 * FIELD, lambda t, x: x), DATA.sortby("lat")
    assert_allclose(mean_of(model, data.stack(cell=("lon", "lat"))), MEANS)
    assert_allclose(mean_of(model, TS, [data[0], DATA[1].T]), MEANS)
    assert_allclose(df.Ensemble([LINE, LINE.sortby("site")]).mean, LINE)


def test_a_functions_keys_name_the_columns():
    model = still(np.zeros(2), lambda t, x: {"b": x[0], "a": x[1]})
    table = pd.DataFrame({"b": [2.0], "a": [8.0]}, pd.Index([1.0], name="time"))
    for given in (table, table.to_xarray()):
        assert_allclose(mean_of(model, given), [[1, 4]])


def test_times_are_labels_too():
    model = still({"a": 0 * FIELD, "b": 0 * FIELD})
    means = mean_of(model, TS, {"a": DATA[::-1], "b": DATA})
    assert_allclose([means["a"], means["b"]], [MEANS, MEANS])
    model = still({"a": 0 * FIELD, "b": 0 * FIELD}, df.Select(["b", "a"]))
    means = mean_of(model, TS, {"b": DATA[::-1], "a": DATA})
    assert_allclose([means["a"], means["b"]], [MEANS, MEANS])


def test_truth_and_scored_data():
    result = df.assimilate(df.Kalman(), still(0 * FIELD), DATA, save=df.Save(predictions=True))
    scores = df.scores.predictive(result, DATA.sortby("lat").T)
    assert_allclose(
        scores["rmse"], df.scores.predictive(result, DATA.values.reshape(2, 12))["rmse"]
    )
    result = df.assimilate(df.Kalman(), still(TREE, df.Select(["sst"])), DATA)
    truth = {"sst": DATA.copy(data=MEANS), "bias": xr.DataArray([0.0, 0], {"time": TS})}
    truth = {name: x.sortby("time", ascending=False) for name, x in truth.items()}
    assert df.scores.rmse(result, truth) < 1e-9
    result = df.assimilate(df.Kalman(), still(0 * LINE), [1.0], LINE.values[None])
    truth = (LINE / 2).sortby("site").expand_dims(time=[1.0]).to_pandas()
    assert df.scores.rmse(result, truth) < 1e-9


def test_a_priors_variances_may_be_transposed():
    assert_allclose(df.Gaussian(FIELD, FIELD.sortby("lat").T).variance, FIELD)


def test_a_curvilinear_grid_is_matched_by_its_latitudes():
    lat = np.add.outer(LAT, np.arange(4.0))
    grid = xr.DataArray(FIELD.values, {"lat": (("y", "x"), lat)}, ("y", "x"))
    model, data = still(0 * grid), grid.expand_dims(time=[1.0])
    assert_allclose(mean_of(model, data[:, ::-1])[0], FIELD / 2)
    with pytest.raises(df.ArgumentError, match="other values of 'lat'"):
        mean_of(model, data.assign_coords(lat=data.lat + 1))


@pytest.mark.parametrize(
    ("operator", "data", "message"),
    [
        (df.Select(["sst"]), DATA.assign_coords(lat=[50, 0, -50]), "other values of 'lat'"),
        (df.Select(["sst"]), DATA.rename(lat="j", lon="i"), "must have the dimensions"),
        (df.Select(["sst[0, 0]"]), DATA[:, 1:2, :1], "at each of the 1 observed places"),
        (lambda t, x: x["sst"], DATA.assign_coords(lat=[50, 0, -50]), "other values of 'lat'"),
        (lambda t, x: x["sst"][::2], DATA[:, ::-2], "unclear which order"),
    ],
)
def test_labels_that_do_not_match_are_refused(operator, data, message):
    with pytest.raises(df.ArgumentError, match=message):
        mean_of(still(TREE, operator), data)


FORCING = DATA.assign_coords(time=[0.0, 2])


def forced(inputs=None):
    step = df.Map(lambda t, x, u: x + u.reshape(3, 4))
    return df.Model(step, df.Observation(noise=1.0), df.Gaussian(0 * FIELD, 1.0), inputs=inputs)


@shuffles
def test_gridded_inputs_follow_the_state(shuffle):
    inputs = df.Inputs(shuffle(FORCING))
    for model in (forced(), forced(inputs)):
        assert_allclose(df.forecast(df.Kalman(), model, [1.0], inputs=inputs).mean[0], FIELD)
        kernel = df.kernel(df.Kalman(), model)
        assert_allclose(kernel.forecast(kernel.init(), 1.0, u=shuffle(FIELD)).estimate.mean, FIELD)
    assert_allclose(kernel.forecast(kernel.init(), 1.0).estimate.mean, FIELD)


WEATHER = pd.DataFrame({"rain": [1.0, 1], "temp": [20.0, 20]}, [0.0, 5])


def raining(inputs=None):
    step = df.Map(lambda t, x, u: u[0] + 0 * x)
    return df.Model(step, df.Observation(noise=1.0), df.Gaussian(0.0, 1.0), inputs=inputs)


@pytest.mark.parametrize(
    "form", [lambda x: x, lambda x: x.rename_axis("time").to_xarray().to_dataarray().T]
)
def test_several_records_inputs_go_by_name(form):
    inputs = [df.Inputs(form(WEATHER)), df.Inputs(form(WEATHER[["temp", "rain"]]))]
    loss = df.loss(df.Kalman(), raining(), [1.0], np.ones((2, 1, 1)), inputs=inputs)
    assert_allclose(loss, np.log(2 * np.pi) / 2)


def test_inputs_with_other_names_are_refused_and_a_row_goes_by_name():
    model = raining(df.Inputs(WEATHER))
    with pytest.raises(df.ArgumentError, match=r"\['wind', 'rain'\].*\['rain', 'temp'\]"):
        df.forecast(df.Kalman(), model, [1], inputs=df.Inputs(WEATHER, names=["wind", "rain"]))
    kernel = df.kernel(df.Kalman(), model)
    state = kernel.forecast(kernel.init(), 1.0, u=pd.Series({"temp": 9.0, "rain": 3.0}))
    assert_allclose(state.estimate.mean, 3)


def test_several_records_columns_go_by_name():
    model, table = still(jnp.array([1.0, 20])), WEATHER.iloc[1:]
    loss = df.loss(df.Kalman(), model, [table, table[["temp", "rain"]]])
    assert_allclose(loss, np.log(4 * np.pi))
