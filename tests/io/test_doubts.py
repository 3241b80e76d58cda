"""A doubtful guess is named, and the advice gives the right table."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from tables import assert_table

import dasflow as df

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rows(pattern, values):
    return " / ".join(pattern.format(*row) for row in values)


DOUBTS = {
    "a first column that falls": (
        "voltage,current,time_s / 4.1,1.0,0 / 4.0,1.1,10 / 3.9,1.2,20",
        [0, 10, 20],
        {"voltage": [4.1, 4, 3.9], "current": [1, 1.1, 1.2]},
    ),
    "a first column that rises": (
        "voltage,elapsed / 3.1,0 / 3.7,10 / 3.9,20",
        [0, 10, 20],
        {"voltage": [3.1, 3.7, 3.9]},
    ),
    "a temperature called T": ("T,secs / 9,0 / 7,10 / 8,20", [0, 10, 20], {"T": [9, 7, 8]}),
    "two animals": (
        "timestamp,id,x / 1,7,0.5 / 2,9,50.5 / 3,7,0.6 / 4,9,50.6",
        [1, 2, 3, 4],
        {"7": [0.5, NAN, 0.6, NAN], "9": [NAN, 50.5, NAN, 50.6]},
    ),
    "two animals side by side": (
        "timestamp,id,x / 1,a,1 / 2,b,2 / 3,a,3 / 4,b,4",
        [1, 2, 3, 4],
        {"a": [1, NAN, 3, NAN], "b": [NAN, 2, NAN, 4]},
    ),
    "series under any name": (
        "t,Tier,x / " + rows("{},{},{}", [(k, k % 2, 50 * (k % 2) + k) for k in range(8)]),
        list(range(8)),
        {"0": [0, NAN, 2, NAN, 4, NAN, 6, NAN], "1": [NAN, 51, NAN, 53, NAN, 55, NAN, 57]},
    ),
    "no time at all": (
        "a,b / 3.5,1 / 1.5,0 / 2.5,4",
        [0, 1, 2],
        {"a": [3.5, 1.5, 2.5], "b": [1, 0, 4]},
    ),
    "series in turn": (
        "day,n,set / 1,5.5,1 / 2,6.5,1 / 0,7.5,2 / 1,8.5,2",
        [0, 1, 2],
        {"1": [NAN, 5.5, 6.5], "2": [7.5, 8.5, NAN]},
    ),
    "a minimum": (
        "date,hour,min,x / 2020-01-01,0,3,8 / 2020-01-01,1,4,9",
        ["2020-01-01T00", "2020-01-01T01"],
        {"min": [3, 4], "x": [8, 9]},
    ),
    "a month before the day": (
        "Mnth,Day,Year,x / 3,1,2000,1.5 / 3,2,2000,2.5",
        ["2000-03-01", "2000-03-02"],
        {"x": [1.5, 2.5]},
    ),
    "both days in January": (
        "2020 2 1 2 0 0 1.5 / 2020 2 1 2 0 1 2.5",
        ["2020-01-02T00:00", "2020-01-02T00:01"],
        {"y0": [1.5, 2.5]},
    ),
    "a padded clock": (
        "date,Zeit,x / 2020-01-01,0630,1 / 2020-01-02,1800,2",
        ["2020-01-01T06:30", "2020-01-02T18"],
        {"x": [1, 2]},
    ),
    "a padded clock on two days": (
        "Data;Hora;x / 2020-01-01;0000;1 / 2020-01-01;0100;2 / "
        "2020-01-02;0000;3 / 2020-01-02;0100;4",
        ["2020-01-01T00", "2020-01-01T01", "2020-01-02T00", "2020-01-02T01"],
        {"x": [1, 2, 3, 4]},
    ),
    "a bare clock": (
        "Data;Hora;x / 2020/01/01;0;1 / 2020/01/01;100;2 / 2020/01/01;200;3",
        ["2020-01-01T00", "2020-01-01T01", "2020-01-01T02"],
        {"x": [1, 2, 3]},
    ),
    "weeks under any name": (
        "Jahr,KW,x / 2019,51,1 / 2019,52,2 / 2020,1,3",
        ["2019-12-16", "2019-12-23", "2019-12-30"],
        {"x": [1, 2, 3]},
    ),
    "quarters under any name": (
        "Jahr,Teil,x / 2019,3,1 / 2019,4,2 / 2020,1,3",
        ["2019-07", "2019-10", "2020-01"],
        {"x": [1, 2, 3]},
    ),
    "weeks like months": (
        "KW,x / 2020-12,1 / 2020-13,2",
        ["2020-03-16", "2020-03-23"],
        {"x": [1, 2]},
    ),
    "two tables with one header": ("t,x / 1,5 / 2,6 / t,x / 1,7 / 2,8", [1, 2], {"x": [5, 6]}),
}
CODES = {
    "a logger's": ("t,x / 1,2.1 / 2,-7999 / 3,1.9", {"x": [2.1, NAN, 1.9]}),
    "of both signs": ("t,x / 1,2.1 / 2,-7999 / 3,1.9 / 4,7999", {"x": [2.1, NAN, 1.9, NAN]}),
    "repeated": ("t,x / 1,2.1 / 2,-200 / 3,-200 / 4,1.9", {"x": [2.1, NAN, NAN, 1.9]}),
    "a zero": (
        "t,p,rain / "
        + rows("{},{},{}", zip(range(1, 7), [0, 990, 0, 992, 991, 995], [0] * 6, strict=True)),
        {"p": [NAN, 990, NAN, 992, 991, 995], "rain": [0] * 6},
    ),
}


def follow(read, text, **options):
    """Read with the first option that the error or the warning names."""
    with pytest.raises((df.ArgumentError, UserWarning)) as caught:
        read(text, **options)
    value = r"'.*?'|\[.*?\]|\{.*?\}|\(.*?\)|-?\d+|False"
    name, value = re.search(rf"set (\w+)=({value})", str(caught.value)).groups()
    return read(text, **options | {name: eval(value)})


@pytest.mark.parametrize("kind", DOUBTS)
def test_the_advice_gives_the_right_table(read, kind):
    text, times, columns = DOUBTS[kind]
    assert_table(follow(read, text), times, columns)


@pytest.mark.parametrize("kind", CODES)
def test_a_wild_value_is_named(read, kind):
    text, columns = CODES[kind]
    assert_table(follow(read, text), list(range(1, text.count(" / ") + 1)), columns)


def test_advice_on_codes_keeps_those_given(read):
    text = "t,x / 1,2.1 / 2,-7999 / 3,1.9 / 4,bad"
    assert_table(follow(read, text, missing="bad"), [1, 2, 3, 4], {"x": [2.1, NAN, 1.9, NAN]})
    assert read("t,x / 1,2.1 / 2,-7999 / 3,1.9", missing={"x": []}).values[1] == -7999


def test_a_code_is_found_under_a_name_that_repeats(read):
    assert_array_equal(follow(read, "t,x,x / 1,-999,2 / 2,3,4").values, [[NAN, 2], [3, 4]])


def test_a_header_of_years_is_not_offered_as_missing(read):
    data = follow(
        read,
        "Ort,Tag,1978,1979 / A,1,14.2,14.3 / A,2,14.1,14.4",
        time=False,
        by=False,
        columns=[1, 2, 3],
    )
    assert_table(data, [0, 1], {"Tag": [1, 2], "1978": [14.2, 14.1], "1979": [14.3, 14.4]})


def test_series_are_named_though_the_columns_are_chosen(read):
    text = "t,bird,x / 1,a,0.5 / 2,b,50 / 3,a,0.6 / 4,b,51"
    assert follow(read, text, columns="x").names == ("a", "b")


def test_rows_numbered_at_each_station_are_no_series(read):
    text = ",t,site,x / " + rows("{0},{0},{1},1.{0}", [(k, s) for s in "AB" for k in range(6)])
    assert read(text).names == ("A", "B")


def test_a_time_that_does_not_run_one_way(read):
    with pytest.raises(df.ArgumentError, match="does not increase.*time=False"):
        read("a,b / 3.5,1 / 1.5,0 / 2.5,4")
    with pytest.warns(UserWarning, match="does not run one way"):
        read("t,b / 3,1 / 1,0 / 2,4")
    assert_table(read("a,b / 3,1 / 1,0 / 2,4", time="a"), [1, 2, 3], {"b": [0, 4, 1]})


@pytest.mark.parametrize("name", ["Qc", "Id"])
def test_numbers_are_not_dropped_for_their_name_in_silence(read, name):
    text = f"t,{name},x / 0,11,1.5 / 1,12,1.2 / 2,13,1.4"
    with pytest.warns(UserWarning, match=f"'{name}' was left out"):
        read(text)
    assert read(text, columns=[name]).values.ravel().tolist() == [11, 12, 13]


@pytest.mark.parametrize(
    "text",
    [
        "year,pentad,x / "
        + rows("{},{},1.{}", [(y, k, k) for y in (2000, 2001) for k in range(1, 74)]),
        "Year,Month,Week,x / 2000,1,1,5 / 2000,1,2,6",
        "Date;Time;x / 13/03/2004;18.25;1 / 13/03/2004;19.00;2",
        "t,x / " + rows("{},{}A{}", [(k, 1974, k) for k in range(20)]),
    ],
)
def test_no_option_is_offered_that_gives_a_wrong_table(read, text):
    with pytest.raises(df.ArgumentError) as caught:
        read(text)
    assert not re.search("by=|time=|`missing`|`repeated`", str(caught.value))
