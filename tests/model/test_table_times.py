"""Tables whose own times come in another order, zone or unit than the model's."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dasflow as df

KALMAN, HOURS, Y = df.Kalman(), np.array([1.0, 2]), np.array([2.0, 4])
DATES = pd.Timestamp("2024-01-01") + pd.to_timedelta(HOURS, "h")
MEANS = [1, 2]  # of the prior's zero and the data so far


def still(mean=0.0, t0="2024-01-01", **options):
    observation, prior = df.Observation(noise=1.0), df.Gaussian(mean, 1.0)
    dynamics = df.Map(lambda t, x, u: x + 0 * u[0]) if options else df.Linear(1.0)
    return df.Model(dynamics, observation, prior, t0, time_unit="hour", **options)


def test_rows_follow_an_index_that_is_named_like_a_time():
    ys = pd.Series(Y, pd.Index(HOURS, name="time"))
    assert_allclose(df.assimilate(KALMAN, still(), HOURS, ys[::-1]).mean[:, 0], MEANS)
    sorted_rows = pd.Series(Y, [2, 1])
    assert_allclose(df.assimilate(KALMAN, still(), HOURS, sorted_rows).mean[:, 0], MEANS)


def test_the_series_of_a_dict_follow_their_dates():
    ys = pd.Series(Y, DATES)
    result = df.assimilate(KALMAN, still({"a": 0.0, "b": 0.0}), DATES, {"a": ys[::-1], "b": ys})
    assert_allclose([result.mean["a"], result.mean["b"]], [MEANS, MEANS])
    truth = ys[::-1] / 2
    assert_allclose(df.scores.rmse(result, {"a": truth, "b": truth}), 0, atol=1e-12)


@pytest.mark.parametrize("kind", [pd.DatetimeIndex, lambda dates: [x.isoformat() for x in dates]])
def test_local_dates_beside_dates_without_a_zone_are_reported(kind):
    with pytest.warns(UserWarning, match="`ts` is in the time zone .* `t0` has none"):
        df.assimilate(KALMAN, still(), kind(DATES.tz_localize("America/New_York")), Y)
    with pytest.warns(UserWarning, match="`t0` is in the time zone .* `ts` has none"):
        df.assimilate(KALMAN, still(t0="2024-01-01T00:00+01:00"), kind(DATES), Y)


def test_local_inputs_beside_a_start_without_a_zone_are_reported():
    rain = pd.Series(0.0, pd.date_range("2024-01-01", periods=2, tz="Europe/Berlin"))
    with pytest.warns(UserWarning, match="`inputs` is in the time zone Europe/Berlin"):
        df.assimilate(KALMAN, still(inputs=df.Inputs(rain)), DATES, Y)


@pytest.mark.filterwarnings("error::UserWarning")
def test_zones_on_both_sides_and_dates_in_utc_need_no_warning():
    local = DATES.tz_localize("Europe/Berlin")
    model = still(t0=pd.Timestamp("2024-01-01", tz="Europe/Berlin"))
    result = df.assimilate(KALMAN, model, local, Y)
    assert_allclose(result.times, HOURS)
    assert_allclose(df.assimilate(KALMAN, model, result.dates, Y).times, HOURS)
    data = pd.Series(Y, local.rename("time"), name="level").to_xarray()
    assert_allclose(df.assimilate(KALMAN, model, data).times, HOURS)
    assert_allclose(df.assimilate(KALMAN, model, data.time, Y).times, HOURS)
    assert_allclose(df.assimilate(KALMAN, still(), DATES.tz_localize("UTC"), Y).times, HOURS)


def test_times_that_xarray_has_not_decoded_are_reported():
    time = ("time", HOURS / 24, {"units": "days since 2024-01-01"})
    data = xr.Dataset({"level": ("time", Y)}, {"time": time})
    with pytest.warns(UserWarning, match="decode_cf"):
        df.assimilate(KALMAN, still(), data)
    assert_allclose(df.assimilate(KALMAN, still(), xr.decode_cf(data)).times, HOURS)
