"""Data mean the same under every version of pandas and xarray."""

import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dasflow as df

WALK = df.Model(df.Linear(1.0, 0.1), df.Observation(noise=1.0), df.Gaussian(0.0, 1.0))
BYTES = np.array(["Zürich".encode(), b"Bern"])


def still(field):
    """With P = R = 1, one observation moves the mean to half its value."""
    return df.Model(df.Linear(1.0), df.Observation(noise=1.0), df.Gaussian(0 * field, 1.0))


@pytest.mark.parametrize("name", ["station", None])
def test_evenly_spaced_stations_are_labels(name):
    """pandas 3 gives such an index for `set_index`, or for the keys of a dict."""
    model = still(xr.DataArray(np.ones(3), {"station": [101, 102, 103]}))
    table = pd.DataFrame([[6.0, 4, 2]], [1.0], pd.RangeIndex(103, 100, -1, name=name))
    result = df.assimilate(df.Kalman(), model, table)
    assert_allclose(result.flat.mean, [[1, 2, 3]])
    assert_allclose(df.scores.rmse(result, table / 2), 0, atol=1e-12)


def test_evenly_spaced_years_are_times():
    table = pd.DataFrame({"t": [7.5, 8.1, 8.4]}, pd.RangeIndex(2001, 2004, name="year"))
    assert_array_equal(df.Inputs(table).times, [2001, 2002, 2003])
    result = df.assimilate(df.Kalman(), WALK, [2, 3, 4], [2.0, 3, 4])
    truth = pd.Series(np.arange(6.0), pd.RangeIndex(6, name="time"))
    assert df.scores.rmse(result, truth) == df.scores.rmse(result, truth.values[2:5])
    with pytest.raises(df.ArgumentError, match="no row for 4"):
        df.scores.rmse(result, truth.iloc[1:4].rename_axis("day"))


def test_a_slice_or_a_name_leaves_the_numbering_of_rows_a_numbering():
    table = pd.DataFrame({"time": [0.5, 1.5, 2.5], "y": 1.0})
    assert_array_equal(df.Inputs(table.iloc[1:]).times, [1.5, 2.5])
    assert_array_equal(df.Inputs(table.rename_axis("row")).times, table.time)


def test_calibrate_matches_wells_that_are_numbered_from_zero():
    def simulator(x):
        return pd.Series(x[[2, 0, 1]], [2, 0, 1])

    y, prior = pd.Series([1.0, 2, 3], pd.RangeIndex(3, name="well")), df.Gaussian(np.zeros(3), 1.0)
    fit = df.calibrate(simulator, prior, y, 1.0, 20, key=jr.key(0), progress=False)
    assert_allclose(fit.ensemble.mean, y / 2, atol=1e-6)


def test_a_quantity_in_seconds_is_read_and_stored_as_numbers(tmp_path):
    period = xr.DataArray([7.0, 8], {"time": [1.0, 2]}, attrs={"units": "seconds"})
    xr.Dataset({"period": period}).to_netcdf(tmp_path / "waves.nc", engine="h5netcdf")
    assert_array_equal(df.read_observations(tmp_path / "waves.nc").values, [[7], [8]])
    model = still(period.rename(time="buoy").copy(data=[0.0, 0]))
    df.save(df.assimilate(df.Kalman(), model, [1], [[7.0, 8]]), tmp_path / "run.nc")
    assert_allclose(df.load(tmp_path / "run.nc").mean, [[3.5, 4]])


def test_stations_in_characters_that_are_not_ascii(tmp_path):
    records = {"time": ("obs", [1.0, 1]), "x": ("obs", [2.0, 4])}
    stations = {
        "name": ("station", BYTES, {"cf_role": "timeseries_id"}),
        "size": ("station", [1, 1], {"sample_dimension": "obs"}),
    }
    xr.Dataset(records | stations).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    data = df.read_observations(tmp_path / "a.nc")
    assert data.names == ("Zürich", "Bern")
    model = still(xr.DataArray(np.ones(2), {"station": BYTES[::-1]}))
    df.save(df.assimilate(df.Kalman(), model, data), tmp_path / "run.nc")
    assert_allclose(df.load(tmp_path / "run.nc").to_xarray()["mean"].sel(station=BYTES), [[1, 2]])
