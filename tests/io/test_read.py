import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dasflow as df

CLEAN = "date,débit,level\n2024-01-05,1.5,1200.25\n2024-01-20,-2.25,\n2024-02-03,3.0,980.5\n"
DATES = np.array(["2024-01-05", "2024-01-20", "2024-02-03"], "datetime64[us]")
VALUES = np.array([[1.5, 1200.25], [-2.25, np.nan], [3.0, 980.5]])
FRAME = pd.DataFrame(VALUES, pd.Index(DATES, name="date"), ["débit", "level"])


def read(tmp_path, content, **options):
    path = tmp_path / "data"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return df.read_observations(path, **options)


def assert_clean(data):
    assert_array_equal(data.times, DATES)
    assert_array_equal(data.values, VALUES)
    assert data.names == ("débit", "level")


def with_dates(pattern):
    return FRAME.to_csv(date_format=pattern)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
        "# " + CLEAN.replace(",\n", ",nan\n").replace(",", " "),
        "Gauge 7,,\nExported 3 March 2024\n# raw\n\n" + CLEAN + ",,\nSource: the river board\n",
        CLEAN.replace("level\n", "level\n(day),(m3/s),(mm)\n"),
        CLEAN.replace(",\n", ",#N/A\n").replace("-2.25", "−2.25").replace("1200.25", '"1,200.25"'),
        FRAME.iloc[::-1].to_csv(),
        FRAME.reset_index().to_csv(),
        CLEAN + "2024-01-05,1.5,\n",
        *map(with_dates, ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%Y%m%d"]),
        with_dates("%Y-%m-%dT02:00+02:00"),
        with_dates("%Y-%m-%d 00:00:00").replace(",\n", ",-\n").replace(",", " "),
    ],
)
def test_as_people_save_it(tmp_path, content):
    assert_clean(read(tmp_path, content))


def test_legacy_code_page_is_read_and_named(tmp_path):
    with pytest.warns(UserWarning, match="`encoding`"):
        assert_clean(read(tmp_path, CLEAN.encode("cp1252")))
    assert_clean(read(tmp_path, CLEAN.encode("cp850"), encoding="cp850"))


def test_excel_and_netcdf(tmp_path):
    FRAME.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    assert_clean(df.read_observations(tmp_path / "a.xlsx"))
    FRAME.to_xarray().to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert_clean(df.read_observations(tmp_path / "a.nc"))
    array = xr.DataArray(VALUES.T, {"site": ["débit", "level"], "time": DATES}, name="y")
    array.to_netcdf(tmp_path / "b.nc", engine="scipy")
    assert_clean(df.read_observations(tmp_path / "b.nc"))


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        ("date,a\n01/02/2024,1\n03/02/2024,2", "line 2.*dayfirst", {"dayfirst": True}, 1),
        ("date,a\n01/02/24,1\n13/02/24,2", "line 2.*date_format", {"date_format": "%d/%m/%y"}, 1),
        ("date,a\n45323,1\n45324,2", "line 2.*excel", {"date_format": "excel"}, 1),
        ("t\ta\n1\t1,234\n2\t5,678", "line 2.*decimal", {"decimal": ","}, 1.234),
        ("t,a\n1,1\n1,2", "repeated.*'mean'", {"repeated": "mean"}, 1.5),
        ("t,a\n1,1.2x\n2,3", "line 2.*`missing`", {"missing": "1.2x"}, np.nan),
        ("t,a\n1,1,5\n2,3", "line 2 has 3 cells", None, None),
        ("t a b\n1 2 3\n2 3", "line 3 has 2 cells", None, None),
        ("t,a\n1,1\n,3", "line 3 has values but no time", None, None),
        ('t,x,note\n1,1,a\n2,2,"b\n3,3,c', "quote is left open", None, None),
        ("t;x\n1;1,234\n2;0.5", "decimal", None, None),
        ("time,x\n20240131,1", "could be a date", None, None),
        ("", "no row holds", None, None),
    ],
)
def test_doubt_is_named_with_the_option_that_settles_it(tmp_path, content, message, options, first):
    with pytest.raises(df.ArgumentError, match=message):
        read(tmp_path, content)
    if options:
        data = read(tmp_path, content, **options)
        assert_allclose(data.values[0, 0], first)
        assert data.times[0] == (np.datetime64("2024-02-01") if "date" in content else 1)


def test_dates_and_names_reach_the_result(tmp_path):
    parts = (
        df.SDE(lambda t, x: -x, 1.0, dt=1.0),
        df.Observation(noise=1.0),
        df.Gaussian([0, 0], 9.0),
    )
    plain = df.assimilate(df.Kalman(), df.Model(*parts), np.array([4, 19, 33]) / 7, VALUES)
    model = df.Model(*parts, t0="2024-01-01", time_unit="week")
    array = xr.DataArray(VALUES.T, {"site": ["débit", "level"], "time": DATES})
    for table in (read(tmp_path, CLEAN), FRAME, FRAME.reset_index(), array):
        dataset = df.assimilate(df.Kalman(), model, table).to_xarray()
        assert_array_equal(dataset.time, DATES)
        assert_allclose(dataset["mean"].sel(variable="level"), plain.mean[:, 1])
    named = df.Model(*parts, t0="2024-01-01", time_unit="week", names=["Débit", "Level"])
    assert_allclose(df.assimilate(df.Kalman(), named, FRAME.iloc[:, ::-1]).mean, plain.mean)
    with pytest.raises(ValueError, match="t0='2024-01-05', time_unit="):
        df.assimilate(df.Kalman(), df.Model(*parts), FRAME)


@pytest.mark.parametrize(
    ("content", "times", "values"),
    [
        ("day,T\n1,12.5\n2,11", [1, 2], [12.5, 11]),
        ("day,10,20\n1,3,4\n2,5,6", [1, 2], [3, 5]),
        ("year flow\n1 100,5\n2 200,5", [1, 2], [100.5, 200.5]),
        ("date level\n2024-01-01 12,5", ["2024-01-01"], [12.5]),
        ("time,a\n2024-01-01 10:00 UTC+2,1", ["2024-01-01T08"], [1]),
        ("date,a\n202312,1\n202401,2", ["2023-12", "2024-01"], [1, 2]),
        ("year,month,a\n2023,12,1\n2024,1,2", ["2023-12", "2024-01"], [1, 2]),
    ],
)
def test_layouts_that_invite_a_misreading(tmp_path, content, times, values):
    data = read(tmp_path, content)
    assert_array_equal(data.times, np.array(times, data.times.dtype))
    assert_array_equal(data.values[:, 0], values)


def test_netcdf_station_layout_with_a_float32_code(tmp_path):
    levels = np.array([1, -999.9, 3], np.float32)
    xr.Dataset({"time": ("obs", DATES), "level": ("obs", levels)}).to_netcdf(tmp_path / "a.nc")
    data = df.read_observations(tmp_path / "a.nc", missing={-999.9})
    assert_array_equal(data.times, DATES)
    assert_array_equal(data.values[:, 0], [1, np.nan, 3])
    xr.Dataset({"level": (("site", "step"), VALUES)}).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(ValueError, match="no time coordinate"):
        df.read_observations(tmp_path / "b.nc")


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_default_fills_and_valid_ranges_are_missing(engine, tmp_path):
    """The values are those that the netCDF4 library masks."""
    variables = {
        "single": ("time", np.float32([1, 9.969209968386869e36, 3])),
        "packed": ("time", np.int16([10, -32767, 30]), {"scale_factor": 0.1}),
        "ranged": ("time", np.float32([1, 999, 3]), {"valid_range": np.float32([0, 50])}),
        "both": ("time", np.int32([1, -2147483647, 3]), {"missing_value": np.int32(-1)}),
    }
    dataset = xr.Dataset(variables, {"time": [0.0, 1, 2]})
    dataset.to_netcdf(
        tmp_path / "a.nc", engine=engine, encoding={k: {"_FillValue": None} for k in variables}
    )
    values = df.read_observations(tmp_path / "a.nc").values
    np.testing.assert_allclose(values.T, [[1, np.nan, 3]] * 4)
    model = df.Model(df.Linear(1.0), df.Observation(noise=1.0), df.Gaussian(0.0, 1.0))
    opened_by_xarray = xr.load_dataset(tmp_path / "a.nc")["single"]
    assert df.assimilate(df.Kalman(), model, opened_by_xarray).log_likelihoods[1] == 0
