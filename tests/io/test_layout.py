"""Options are obeyed to the letter, and with enough of them any table can be read."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from tables import assert_table

import dasflow as df

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_the_layout_is_kept_and_printed(read):
    data = read("Gauge 7 / Tag;id;Pegel / 13.01.2024;7;1,5 / 14.01.2024;7;2 / Ende")
    assert data.layout == {
        "delimiter": ";",
        "decimal": ",",
        "header": 2,
        "lines": (3, 4),
        "time": "Tag",
        "dayfirst": True,
        "by": False,
        "columns": ["Pegel"],
    }
    assert "\nLayout: delimiter=';', decimal=',', header=2, lines=(3, 4), time='Tag'" in repr(data)
    assert data[:1].layout == data.layout


def test_a_layout_reads_a_later_file_that_a_guess_could_not(read):
    layout = read("date,x / 13/01/2024,1 / 14/01/2024,2").layout
    later = "date,x / 01/02/2024,1 / 02/02/2024,2 / 03/02/2024,3"
    assert_table(
        read(later, **layout), ["2024-02-01", "2024-02-02", "2024-02-03"], {"x": [1, 2, 3]}
    )


def test_workbooks_and_code_pages_are_in_the_layout(tmp_path):
    import pandas as pd

    pd.DataFrame({"t": [1, 2], "é": [2.5, 3]}).to_excel(tmp_path / "a.xlsx", sheet_name="A")
    (tmp_path / "a.csv").write_bytes("t,é\n1,2.5\n2,3".encode("cp1252"))
    with pytest.warns(UserWarning, match="1252"):
        layouts = {
            name: df.read_observations(tmp_path / name).layout for name in ("a.xlsx", "a.csv")
        }
    for name, layout in layouts.items():
        assert_table(df.read_observations(tmp_path / name, **layout), [1, 2], {"é": [2.5, 3]})


TWO = "t,a / 1,5 / 2,6 /  / t,b,c / 3,7,1 / 4,8,0"
GIVEN = {
    "parts with some known names": (
        "Year Mnth Day Hr q / 2000 01 31 12 1.6 / 2000 02 01 12 1.7",
        {"time": ["Year", "Mnth", "Day", "Hr"]},
        ["2000-01-31T12", "2000-02-01T12"],
        {"q": [1.6, 1.7]},
    ),
    "parts in the order of the file": (
        "Day,Mnth,Year,q / 2,1,2000,5",
        {"time": ["Day", "Mnth", "Year"]},
        ["2000-01-02"],
        {"q": [5]},
    ),
    "parts against their names": (
        "Jahr,day,month,hour / 2000,2,1,5",
        {"time": {"day": "month", "year": "Jahr", "month": "day"}},
        ["2000-02-01"],
        {"hour": [5]},
    ),
    "a date without the clock beside it": (
        "date,sunrise,x / 2020-01-01,08:06,1 / 2020-01-02,08:05,2",
        {"time": "date"},
        ["2020-01-01", "2020-01-02"],
        {"x": [1, 2]},
    ),
    "a date with its clock": (
        "Date,Time,x / 2020-01-01,08:06,1",
        {"time": "Date"},
        ["2020-01-01T08:06"],
        {"x": [1]},
    ),
    "a format for the date alone": (
        "d,c,h,x / 01/02/20,12:30,AM,1 / 01/02/20,1:30,PM,2",
        {"time": {"date": "d", "clock": "c", "am_pm": "h"}, "date_format": "%d/%m/%y"},
        ["2020-02-01T00:30", "2020-02-01T13:30"],
        {"x": [1, 2]},
    ),
    "times that look like words": (
        "Month,x / 01-1,5.5 / 01-2,6",
        {"date_format": "%y-%m", "time": 0},
        ["2001-01", "2001-02"],
        {"x": [5.5, 6]},
    ),
    "a bare date and clock": (
        "7 20190101 0910 5",
        {"time": {"date": 1, "clock": 2}, "columns": 3},
        ["2019-01-01T09:10"],
        {"y0": [5]},
    ),
    "no time": ("a,b / 3,1 / 2,5", {"time": False}, [0, 1], {"a": [3, 2], "b": [1, 5]}),
    "one column": ("a / 3.5 /  / NA / 2", {"time": False}, range(4), {"a": [3.5, NAN, NAN, 2]}),
    "one bare column": ("3.5 / 2", {"time": False}, [0, 1], {"y0": [3.5, 2]}),
    "one column with commas": ("a / 3,5 / 2,25", {"time": False}, [0, 1], {"a": [3.5, 2.25]}),
    "empty rows that count": (
        "a,b / , / 3,1 / , / 2,5 / NA,NA",
        {"time": False},
        range(5),
        {"a": [NAN, 3, NAN, 2, NAN], "b": [NAN, 1, NAN, 5, NAN]},
    ),
    "no time at each station": (
        "site,a / A,3 / A,4 / B,5",
        {"time": False},
        [0, 1],
        {"A": [3, 4], "B": [5, NAN]},
    ),
    "a short header": (
        "t,a / 1,5,6,7 / 2,8,9,3",
        {"names": ["t", "a", "b", "c"]},
        [1, 2],
        {"a": [5, 8], "b": [6, 9], "c": [7, 3]},
    ),
    "names without a header": ("5 1 / 4 2", {"names": ["a", "t"]}, [1, 2], {"a": [5, 4]}),
    "a header of numbers": ("0,10,20 / 1,5,6", {"header": 1}, [1], {"10": [5], "20": [6]}),
    "a header of positions": (",0,1 / 7,5,6", {}, [7], {"0": [5], "1": [6]}),
    "a title that is no header": ("My gauge / 1 5", {"header": False}, [1], {"y0": [5]}),
    "names above units and statistics": (
        ",a,b / ,W/m2,Deg C / ,Avg,Avg / 2020-01-01,5,6",
        {},
        ["2020-01-01"],
        {"a": [5], "b": [6]},
    ),
    "names above formats": ("stage\tflow / 16N\t16N / 1\t5", {}, [1], {"flow": [5]}),
    "the first table": (TWO, {"header": 1}, [1, 2], {"a": [5, 6]}),
    "the second table": (TWO, {"header": 5}, [3, 4], {"b": [7, 8], "c": [1, 0]}),
    "some lines": (TWO, {"lines": (7, None)}, [4], {"b": [8], "c": [0]}),
    "a header on each page": ("t,a / 1,5 / t,a / 2,6", {"header": 1}, [1, 2], {"a": [5, 6]}),
}


@pytest.mark.parametrize("kind", GIVEN)
def test_options_give_the_table(read, kind):
    text, options, times, columns = GIVEN[kind]
    assert_table(read(text, **options), list(times), columns)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TWO, {}, "second table starts on line 5.*header=1.*header=5"),
        ("t a / 1 5 / t b / 2 6", {}, "second table starts on line 3"),
        ("# t a / 1 5 / # t b / 2 6", {}, "second table starts on line 3"),
        ("t,a,b,c / 1,5,6,7 / day,x,note,, / 2,6,,,", {}, "second table starts on line 3"),
        ('{"a": 1, "b": 2, "c": 3}', {}, "JSON"),
        ("a / 1 / 2", {}, "time=False"),
        ("t,a / 1,5,6 / 3,8,9", {}, "`names`"),
        (TWO, {"header": 0}, "first is 1"),
        (TWO, {"header": 4}, "holds nothing"),
        (TWO, {"header": 5, "lines": (2, 3)}, "start below"),
        (TWO, {"lines": (3, 2)}, "`lines` must be"),
        (TWO, {"lines": (2, "end")}, "`lines` must be"),
        ("t,a / 1,5", {"names": ["t", "a", "b"]}, "3 names"),
        ("y,d,a / 2000,5,1", {"time": {"year": "y", "day": "d"}}, "make no time"),
        ("y,d,a / 2000,5,1", {"time": {"Jahr": "y"}}, "keys of `time`"),
        ("y,d,a / 2000,13,1", {"time": {"year": "y", "month": "d"}}, "line 2: '13' is no month"),
    ],
)
def test_what_cannot_be_followed_is_refused(read, text, options, message):
    with pytest.raises(df.ArgumentError, match=message):
        read(text, **options)


def test_a_short_header_is_not_passed_over(read):
    with pytest.warns(UserWarning, match="a name too few"):
        read("t,a / 1,5,6 / 2,8,9")
    with pytest.warns(UserWarning, match="2 names for 4 columns"):
        read("a b / 1 2 7 4 / 2 3 4 5")
    text = "t,a / 1,5,6,7,1 / 2,8,9,3,0"
    with pytest.warns(UserWarning, match="2 names for 5 columns"):
        read(text)
    with pytest.warns(UserWarning, match="2 names for 5 columns"):
        assert read(text, header=1).names == ("a", "y1", "y2", "y3")


@pytest.mark.parametrize(
    "text",
    [
        "t\xa0a\xa0b / 1 5 6",
        "t\xa0\xa0a\xa0 b / 1\xa0\xa05\xa0\xa06",
        "t\xa0a\xa0b / 1\xa05\xa06",
        "t,\xa0a,b\xa0 / 1,\xa05,6",
    ],
)
def test_non_breaking_spaces_part_cells(read, text):
    assert_table(read(text), [1], {"a": [5], "b": [6]})


def test_stars_that_touch_a_number_leave_it_in_its_month(read):
    months = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
    rows = [["Year", *months], [2001, *range(11, 23)], [2002, 31, 32, 33, *["*****"] * 9]]
    data = read(" / ".join("".join(f"{cell:>5}" for cell in row) for row in rows))
    assert_array_equal(data.values[12:, 0], [31, 32, 33, *[NAN] * 9])
    with pytest.raises(df.ArgumentError, match="line 3 has 2 cells"):
        read("t    a    b / 1    2    3 / 2    456789")
