"""Layouts as weather, ocean, river and climate agencies publish them. The numbers are made up."""

import re

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dasflow as df

NAN = np.nan
MONTHS = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
# Older matplotlib meets warnings from pyparsing as it is imported.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*deprecated - use")


def check(data, times, columns):
    assert_array_equal(data.times, np.array(times, data.times.dtype))
    assert data.names == tuple(columns)
    assert_array_equal(data.values.T, list(columns.values()))


PLAIN = {
    "parts and units in comments": (
        "#YY MM DD hh mm WSPD WVHT / #yr mo dy hr mn m/s m / 2019 08 01 00 00 1.6 MM / 2019 08 01 "
        "00 10 1.7 1.07",
        ["2019-08-01T00:00", "2019-08-01T00:10"],
        {"WSPD": [1.6, 1.7], "WVHT": [NAN, 1.07]},
    ),
    "logger": (
        '"TOA5","Site","CR1000","1","OS","CPU:a","2","Hourly" / "TIMESTAMP","RECORD","AirT" / '
        '"TS","RN","Deg C" / "","","Avg" / "2021-06-18 21:00:00",10,26.3',
        ["2021-06-18T21"],
        {"AirT": [26.3]},
    ),
    "prose and flags": (
        "Town / Lat 51.7 Lon -1.2, 63 metres / yyyy mm tmax sun / degC hours / 1853 1 8.4 --- / "
        "1853 2 3.2* 51.7# Provisional / Site closed in 1854",
        ["1853-01", "1853-02"],
        {"tmax": [8.4, 3.2], "sun": [NAN, 51.7]},
    ),
    "months": (
        f"Means / Year,{MONTHS},J-D / 1880,-.19,2,3,4,5,6,7,8,9,10,11,***,***",
        np.arange("1880-01", "1881-01", dtype="M8[M]"),
        {"value": [-0.19, *range(2, 12), NAN]},
    ),
    "no header": (
        "1818;01;01;1818.001;4 / 1818;01;02;1818.004;65",
        ["1818-01-01", "1818-01-02"],
        {"y0": [4, 65]},
    ),
    "stations": (
        "location,date,temp / A,2012-01-01,12.8 / A,2012-01-02,10.6 / B,2012-01-01,1.0 / "
        "B,2012-01-03,2.0",
        ["2012-01-01", "2012-01-02", "2012-01-03"],
        {"A": [12.8, 10.6, NAN], "B": [1, NAN, 2]},
    ),
    "stations that share no time": (
        "site_no,t,a,b / 007,1,2,3 / 012,2,4,5",
        [1, 2],
        {"a 007": [2, NAN], "a 012": [NAN, 4], "b 007": [3, NAN], "b 012": [NAN, 5]},
    ),
    "identifiers and formats": (
        "agency_cd\tsite_no\tdatetime\tQ\tQ_cd / 5s\t15s\t20d\t14n\t10s / "
        "USGS\t03331500\t1943-10-01\t429\tA",
        ["1943-10-01"],
        {"Q": [429]},
    ),
    "day of the year": (
        "YEAR,DOY,HHMM,T / 2020,60,2330,1 / 2020,366,2400,2",
        ["2020-02-29T23:30", "2021-01-01"],
        {"T": [1, 2]},
    ),
    "names that mislead": (
        "day,month,year,min,mm / 31,1,1659,3,0.5 / 1,2,1659,4,12",
        ["1659-01-31", "1659-02-01"],
        {"min": [3, 4], "mm": [0.5, 12]},
    ),
    "rain in mm": ("year,mm / 1990,612 / 1991,7", [1990, 1991], {"mm": [612, 7]}),
    "a date and its parts": (
        "Date/Time,Year,Month,Day,T,T Flag / 2020-01-02,2020,1,2,3.5,E",
        ["2020-01-02"],
        {"T": [3.5]},
    ),
    "a date and the hour": (
        "# STN,YYYYMMDD, HH, T /   260,20200101,  1,  5 /   260,20200101, 24,  6",
        ["2020-01-01T01", "2020-01-02"],
        {"T": [5, 6]},
    ),
    "a date and a clock": (
        "date time x / 2020-01-01 10:30 5 / 2020-01-01 11:00 6",
        ["2020-01-01T10:30", "2020-01-01T11"],
        {"x": [5, 6]},
    ),
    "fixed widths with blanks": (
        "year     a     b / 1990   1.5  22.5 / 1991        23.5",
        [1990, 1991],
        {"a": [1.5, NAN], "b": [22.5, 23.5]},
    ),
    "an hour that the date has too": (
        "datetime,x,hour / 2024-01-01T13:00,5,13",
        ["2024-01-01T13"],
        {"x": [5]},
    ),
    "measurements with the names of times": (
        "date,HR,Time (min),cases to date / 2024-01-01,100,30,4 / 2024-01-02,105,45,9",
        ["2024-01-01", "2024-01-02"],
        {"HR": [100, 105], "Time (min)": [30, 45], "cases to date": [4, 9]},
    ),
    "measurements with the names of labels": (
        "day,sensor,air quality,mean age,y,m / 0,512,3,40,1,2 / 1,515,7,41,1,3",
        [0, 1],
        {
            "sensor": [512, 515],
            "air quality": [3, 7],
            "mean age": [40, 41],
            "y": [1, 1],
            "m": [2, 3],
        },
    ),
    "a row twice": (
        "1000 3 5.5 / 1001 7 6.5 / 1001 7 6.5",
        [1000, 1001],
        {"y0": [3, 7], "y1": [5.5, 6.5]},
    ),
    "a last row with a remark": (
        "time a / 0 1 / 2 3 the sensor was then cleaned",
        [0, 2],
        {"a": [1, 3]},
    ),
    "rows that R numbered": ('"time" "a" / "1" 0.5 1 / "2" 1.0 2', [0.5, 1], {"a": [1, 2]}),
    "numbered rows and the day's end": (
        '"#","Date Time, GMT-05:00","Temp" / 1,2023-06-13 23:00,20.1 / 2,2023-06-13 24:00,20.5',
        ["2023-06-13T23", "2023-06-14"],
        {"Temp": [20.1, 20.5]},
    ),
    "series one after the other": (
        "ID,Time,x / 1,0.5,2.1 / 1,1,3.4 / 2,0.6,1.9 / 2,1.1,3.1",
        [0.5, 0.6, 1, 1.1],
        {"1": [2.1, NAN, 3.4, NAN], "2": [NAN, 1.9, NAN, 3.1]},
    ),
    "a cell of two lines": ('t,x,flag / 1,2,"a / b" / 2,3,c', [1, 2], {"x": [2, 3]}),
}


@pytest.mark.parametrize("kind", PLAIN)
def test_a_plain_layout_needs_no_option(read, kind):
    text, times, columns = PLAIN[kind]
    check(read(text), times, columns)


TWELVE = " ".join(map(str, range(21, 33)))


@pytest.mark.parametrize(
    ("text", "times", "columns"),
    [
        (
            "Jahr,Monat,x / 1990,1,5.5 / 1990,2,6.5 / 1990,3,7.5",
            ["1990-01", "1990-02", "1990-03"],
            {"x": [5.5, 6.5, 7.5]},
        ),
        (
            "t,depth,x / 1,5,1.5 / 1,10,2.5 / 2,5,3.5 / 2,10,4.5",
            [1, 2],
            {"5": [1.5, 3.5], "10": [2.5, 4.5]},
        ),
        ("YY MM DD hh x / 96 01 31 23 5", ["1996-01-31T23"], {"x": [5]}),
        ("time,a / 0:00:01,21.5 / 36:00:00,5", [10**6, 36 * 3600 * 10**6], {"a": [21.5, 5]}),
        ("t,x / 1,<0.05 / 2,1", [1, 2], {"x": [0.05, 1]}),
        ("t,x / 1,2.5s / 2,3", [1, 2], {"x": [2.5, 3]}),
        ("t,dir,height / 1,99,99.00 / 2,98,1.07", [1, 2], {"dir": [99, 98], "height": [NAN, 1.07]}),
        (
            "1818;01;01;1818.001;-1 / 1818;01;02;1818.004;65",
            ["1818-01-01", "1818-01-02"],
            {"y0": [NAN, 65]},
        ),
        ("Age (yr BP),x / 100,1 / 250,2", [-250, -100], {"x": [2, 1]}),
        (
            f"1950 1950 / 1950 {TWELVE} / -99.9 / Index from 1950 on",
            np.arange("1950-01", "1951-01", dtype="M8[M]"),
            {"value": range(21, 33)},
        ),
    ],
)
def test_the_first_option_that_a_message_names_gives_the_right_table(read, text, times, columns):
    with pytest.raises((df.ArgumentError, UserWarning)) as caught:
        read(text)
    message = str(caught.value)
    name, value = re.search(r"[Ss]et (\w+)=('.*?'|\[.*?\]|\{.*?\}|True)", message).groups()
    assert "`repeated`" not in message and len(message) < 400
    check(read(text, **{name: eval(value)}), times, columns)


def test_explicit_options_get_through(read):
    table = f"Year,{MONTHS} / 1880,{TWELVE.replace(' ', ',')}"
    check(read(table, columns=["Feb"]), [1880], {"Feb": [22]})
    assert read(table, months=False).values.shape == (1, 12)
    check(read("station,t,x / 1,1,2 / 2,1,4", by=False, repeated="mean"), [1], {"x": [3]})
    check(read("t,id,x / 1,7,2", columns=["id", "x"]), [1], {"id": [7], "x": [2]})
    check(read("a,b,c,x / 3,2001,40,1", time=["b", "c", "a"]), ["2001-02-09T03"], {"x": [1]})
    check(read("t,x / 2020.5,1", date_format="decimal year"), ["2020-07-02"], {"x": [1]})


def test_rows_that_nothing_tells_apart_are_not_merged(read):
    with pytest.raises(df.ArgumentError, match="lines 2 and 3") as caught:
        read("year,x / " + " / ".join(f"1990,{k}.5" for k in range(5000)))
    assert "repeated`" not in str(caught.value) and len(str(caught.value)) < 400


@pytest.mark.parametrize("pattern", ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_a_long_table_is_exact(read, pattern):
    index = pd.date_range("2020-01-01", periods=3000, freq="h", name="time")
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 2)), index, ["a", "b"])
    found = read(frame.to_csv(date_format=pattern)).to_dataframe()
    pd.testing.assert_frame_equal(
        found, frame, check_index_type=False, check_freq=False, rtol=0, atol=0
    )
    with pytest.raises(df.ArgumentError, match="line 3002: 'oops'"):
        read(frame.to_csv(date_format=pattern) + f"{index[0]:{pattern}},1,oops")


def test_what_was_read_is_sliced_and_printed(read):
    data = read(PLAIN["stations"][0])
    check(data[1:], ["2012-01-02", "2012-01-03"], {"A": [10.6, NAN], "B": [NAN, 2]})
    check(data[:"2012-01-02", "B"], ["2012-01-01", "2012-01-02"], {"B": [1, NAN]})
    check(data[["B", "A"]][-1], ["2012-01-03"], {"B": [2], "A": [NAN]})
    assert len(data) == 3
    for part in ("3 times, from 2012-01-01", "A: 10.6 to 12.8, 1 missing", "for each location"):
        assert part in repr(data)


@pytest.mark.parametrize(("calendar", "days"), [("360_day", [0, 2, 3]), ("noleap", [0, 1, 2])])
def test_a_climate_models_calendar_keeps_its_dates(tmp_path, calendar, days):
    late = (2, 30) if calendar == "360_day" else (3, 1)
    after = (3, 1) if calendar == "360_day" else (3, 2)
    dates = [cftime.datetime(2000, *day, calendar=calendar) for day in ((2, 28), late, after)]
    xr.Dataset({"x": ("time", [1.0, 2, 4])}, {"time": dates}).to_netcdf(
        tmp_path / "a.nc", engine="h5netcdf"
    )
    data = df.read_observations(tmp_path / "a.nc")
    assert list(data.times) == dates == list(data.to_dataframe().index)
    assert len(data["2000-03":]) == 1 + (calendar == "noleap")

    parts = df.SDE(lambda t, x, u: u, 1.0, dt=1.0), df.Observation(noise=1.0), df.Gaussian(0.0, 1.0)
    plain = df.assimilate(
        df.Kalman(), df.Model(*parts, inputs=df.Inputs(days, data.values)), days, data.values
    )
    model = df.Model(*parts, t0=dates[0], time_unit="day", inputs=df.Inputs(data))
    result = df.assimilate(df.Kalman(), model, data)
    assert_allclose(result.mean, plain.mean)
    df.save(result, tmp_path / "b.nc")
    assert list(df.load(tmp_path / "b.nc").dates) == dates
    assert list(xr.load_dataset(tmp_path / "b.nc").time.values) == dates
    assert df.scores.rmse(result, data) == df.scores.rmse(plain, data.values)
    assert calendar in df.plot.estimate(result, ys=data).get_xlabel()
    with pytest.raises(df.ArgumentError, match="The inputs .* cover 2000-02-28"):
        df.forecast(df.Kalman(), model, ["2000-04-01"])
    with pytest.raises(df.ArgumentError, match="convert_calendar"):
        df.assimilate(df.Kalman(), model, np.array(["2000-03-01"], "M8[D]"), [1.0])


def test_dates_of_a_calendar_in_a_table(read):
    date = cftime.datetime(2001, 2, 30, calendar="360_day")
    for text in ("year,month,day,x / 2001,2,30,1", "date,x / 2001-02-30,1"):
        with pytest.raises(df.ArgumentError, match="line 2.*`calendar`"):
            read(text)
        assert read(text, calendar="360_day")["2001":"2001"].times[0] == date
    assert read("date,x / 20010230,1", calendar="360_day").times[0] == date
    with pytest.raises(df.ArgumentError, match="not a date"):
        read("year,doy,x / 2001,365,1", calendar="360_day")
    parts = df.Linear(1.0, 1.0), df.Observation(noise=1.0), df.Gaussian(0.0, 1.0)
    model = df.Model(*parts, t0=date, time_unit="month")
    assert df.forecast(df.Kalman(), model, ["2001-03-30"]).times[0] == 1
    with pytest.warns(UserWarning, match="`t0` was taken"):
        model = df.Model(*parts, t0="2001-01-30", time_unit="month")
        assert df.assimilate(df.Kalman(), model, [date], [1.0]).times[0] == 1


def test_saved_netcdf_follows_cf(read, tmp_path):
    model = df.Model(
        df.Linear(1.0, 1.0, dt=1),
        df.Observation(noise=1.0),
        df.Gaussian([0, 0], 1.0),
        t0="2012-01-01",
        time_unit="day",
    )
    df.save(df.assimilate(df.Kalman(), model, read(PLAIN["stations"][0])), tmp_path / "a.nc")
    raw = xr.load_dataset(tmp_path / "a.nc", decode_cf=False)
    assert raw.Conventions.startswith("CF-") and "_FillValue" not in raw.time.attrs
    assert (raw.time.standard_name, raw.time.axis) == ("time", "T") and "since" in raw.time.units
    for name, variable in raw.variables.items():
        assert re.fullmatch(r"[A-Za-z]\w*", name) and variable.attrs["long_name"]


def test_spellings_of_one_station_are_joined_or_named(read):
    assert read("site,t,x / Zu\u0308rich,1,2 / Z\u00fcrich,2,3 / B,1,4").names == ("Zürich", "B")
    with pytest.warns(UserWarning, match="'Bern' and 'BERN.' were taken for two"):
        read("site,t,x / Bern,1,2 / BERN.,2,3")


def test_a_flag_far_down_a_table_with_decimal_commas(read):
    """pandas reads in chunks, so the column is numbers at first and text later."""
    values = read("t;x / " + "".join(f"{k};1,25\n" for k in range(300_000)) + "300000;2,5*").values
    assert (values[:-1] == 1.25).all() and values[-1] == 2.5
