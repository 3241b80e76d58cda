"""The CF conventions' ragged arrays hold several stations along one axis."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import dasflow as df

STATIONS = {
    "name": ("station", ["A", "B"], {"cf_role": "timeseries_id"}),
    "lat": ("station", [50.0, 60.0]),
}
RECORDS = {"time": ("obs", [0.0, 2, 1, 2]), "x": ("obs", [1.0, 2, 11, 12])}
COUNTS = {"size": ("station", [2, 2], {"sample_dimension": "obs"})}
INDEX = {"index": ("obs", [0, 0, 1, 1], {"instance_dimension": "station"})}


def read(tmp_path, variables, **options):
    xr.Dataset(variables).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    return df.read_observations(tmp_path / "a.nc", **options)


@pytest.mark.parametrize("link", [COUNTS, INDEX])
@pytest.mark.parametrize(("stations", "names"), [(STATIONS, ("A", "B")), ({}, ("0", "1"))])
def test_each_station_gets_a_column(tmp_path, link, stations, names):
    data = read(tmp_path, stations | RECORDS | link)
    for each in (data, read(tmp_path, stations | RECORDS | link, **data.layout)):
        assert each.names == names
        assert_array_equal(each.times, [0, 1, 2])
        assert_array_equal(each.values.T, [[1, np.nan, 2], [np.nan, 11, 12]])


@pytest.mark.parametrize(
    "link", [COUNTS | INDEX, {"size": ("station", [2, 1], {"sample_dimension": "obs"})}]
)
def test_profiles_and_wrong_counts_are_refused(tmp_path, link):
    with pytest.raises(df.ArgumentError, match="with xarray"):
        read(tmp_path, STATIONS | RECORDS | link)


def test_names_along_the_records_are_not_dropped_in_silence(tmp_path):
    variables = RECORDS | {"time": ("obs", [0.0, 1, 2, 3]), "ship": ("obs", list("abab"))}
    with pytest.warns(UserWarning, match="by='ship'"):
        read(tmp_path, variables)
    assert read(tmp_path, variables, by="ship").names == ("a", "b")
