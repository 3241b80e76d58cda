"""Times from their parts: weeks, quarters, seasons, clocks and zones."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from tables import assert_table

import dasflow as df

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("Year Mnth Day Hr x / 2000 01 31 12 1 / 2000 02 01 12 2", "2000-01-31T12 2000-02-01T12"),
        ("Year,Mnth,x / 2000,Jan,1 / 2000,Feb,2", "2000-01 2000-02"),
        ("YEAR,WEEK,x / 2020,53,1 / 2021,1,2", "2020-12-28 2021-01-04"),
        ("year,epiweek,x / 2014,53,1 / 2015,1,2", "2014-12-28 2015-01-04"),
        ("week,x / 2020-01,1 / 2020-02,2", "2019-12-30 2020-01-06"),
        ("week,x / 202001,1 / 202013,2", "2019-12-30 2020-03-23"),
        ("week,x / 2020-01-04,1 / 2020-01-11,2", "2020-01-04 2020-01-11"),
        ("when,x / 2020-W01,1 / 2020-W02,2", "2019-12-30 2020-01-06"),
        (
            "t,z,x / 2020-03-08 01:45,-05:00,1 / 2020-03-08 03:00,-04:00,2",
            "2020-03-08T06:45 2020-03-08T07",
        ),
        ("when,x / 1974Q4,1 / 1975Q1,2", "1974-10 1975-01"),
        ("when,x / Q4 1974,1 / Q1 1975,2", "1974-10 1975-01"),
        ("when,x / 1974M12,1 / 1975M01,2", "1974-12 1975-01"),
        ("year,quarter,x / 1974,4,1 / 1975,1,2", "1974-10 1975-01"),
        ("year,part,x / 1974,Q3,1 / 1974,Q4,2", "1974-07 1974-10"),
        ("SEAS YR x / DJF 2001 1 / JFM 2001 2", "2001-01 2001-02"),
        (
            "YYYYMMDD HHMMSS x / 20200101 000030 1 / 20200102 120000 2",
            "2020-01-01T00:00:30 2020-01-02T12",
        ),
        (
            "Data;Hora UTC;x / 2020/01/01;0000 UTC;1 / 2020/01/01;0100 UTC;2",
            "2020-01-01 2020-01-01T01",
        ),
        (
            "Date;Time;x;; / 13/03/2004;18.00.00;1;; / 13/03/2004;19.00.00;2;;",
            "2004-03-13T18 2004-03-13T19",
        ),
        (
            "datetime,tz_cd,x / 2020-11-01 01:30,EDT,1 / 2020-11-01 01:30,EST,2",
            "2020-11-01T05:30 2020-11-01T06:30",
        ),
        (
            "time,x / 2020-11-01 01:30 EDT,1 / 2020-11-01 01:30 EST,2",
            "2020-11-01T05:30 2020-11-01T06:30",
        ),
    ],
)
def test_the_parts_make_dates(read, text, times):
    assert_table(read(text), times.split(), {"x": [1, 2]})


def test_weeks_are_those_of_the_standard_library(read):
    import datetime

    mondays = [datetime.date(1999, 12, 27) + datetime.timedelta(weeks=k) for k in range(1500)]
    text = "year,week,x / " + " / ".join(f"{day:%G,%V},1" for day in mondays)
    assert_array_equal(read(text).times, np.array(mondays, "M8[us]"))


def test_a_day_of_the_year_beside_its_month_and_day(read):
    data = read("2020 45 2 14 0 0 1.5 / 2020 45 2 14 0 1 2.5")
    assert_table(data, ["2020-02-14T00:00", "2020-02-14T00:01"], {"y0": [1.5, 2.5]})


def test_measurements_with_the_names_of_parts(read):
    assert_table(
        read("date,hour,min,max / 2020-01-01,0,3,8"), ["2020-01-01"], {"min": [3], "max": [8]}
    )
    data = read("site,date,hour,min,max / A,2020-01-01,0,3,8 / B,2020-01-01,0,4,9")
    assert_table(data, ["2020-01-01"], {"min A": [3], "min B": [4], "max A": [8], "max B": [9]})
    assert_table(read("year,q,x / 2000,3,8 / 2001,1,7"), [2000, 2001], {"q": [3, 1], "x": [8, 7]})


def test_a_period_that_an_option_takes_makes_no_date(read):
    text = "year,week,n / 2020,1,5 / 2020,2,6 / 2021,1,7 / 2021,2,8"
    assert_table(read(text, by="week"), [2020, 2021], {"1": [5, 7], "2": [6, 8]})


def test_a_zone_that_is_named_gives_utc(read):
    time = {"date": "t", "zone": "z"}
    assert_table(
        read("t,z,x / 2020-01-01 10:00,+05:30,1", time=time), ["2020-01-01T04:30"], {"x": [1]}
    )
    with pytest.raises(df.ArgumentError, match="'IST' is no time zone"):
        read("t,z,x / 2020-01-01 10:00,IST,1", time=time)


def test_a_week_that_its_year_lacks_is_refused(read):
    with pytest.raises(df.ArgumentError, match="line 3.*'epiweek' for 'week'"):
        read("YEAR,WEEK,x / 2014,52,1 / 2014,53,2")


def test_parts_that_would_be_misread_are_named(read):
    with pytest.raises(df.ArgumentError, match="a week and its day"):
        read("Year,Week,Day,x / 2000,1,1,5 / 2000,1,2,6 / 2000,2,1,6")
    with pytest.warns(UserWarning, match="hours and minutes"):
        read("YYYYMMDD HHMMSS x / 20200101 0 1.5 / 20200101 30 2.5")
