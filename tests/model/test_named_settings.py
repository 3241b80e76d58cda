"""Settings whose labels come in another order than the state's."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dasflow as df


def series(b, a):
    return pd.Series({"b": b, "a": a})


def field(b, a):
    return xr.DataArray([b, a], coords={"v": ["b", "a"]})


def analysed(is_field, y, noise=1.0, of_entries=None, **options):
    prior = df.Gaussian(field(0.0, 0.0).sortby("v") if is_field else np.zeros(2), 1.0)
    observation = df.Observation(noise=noise, period=of_entries)
    model = df.Model(
        df.Linear(1.0), observation, prior, names=None if is_field else ["a", "b"], **options
    )
    return df.assimilate(df.ExtendedKalman(), model, [1], [y]).flat.mean[0]


@pytest.mark.parametrize(("labelled", "is_field"), [(series, False), (field, False), (field, True)])
def test_noise_and_periods_follow_the_states_labels(labelled, is_field):
    assert_allclose(analysed(is_field, [10, 10], noise=labelled(9.0, 1.0)), [5, 1])
    assert_allclose(analysed(is_field, [358, 358], period=labelled(0, 360)), [-1, 179])
    assert_allclose(analysed(is_field, [358, 358], of_entries=labelled(0, 360)), [-1, 179])


def test_a_covariance_follows_its_means_labels():
    mean = series(0.0, 0.0).sort_index()
    assert_allclose(df.Gaussian(mean, series(9.0, 1.0)).variance, [1, 9])
    table = pd.DataFrame([[9, 2], [2, 1]], ["b", "a"], ["b", "a"])
    assert_allclose(df.Gaussian(mean, table).cov, [[1, 2], [2, 9]])
    with pytest.raises(df.ArgumentError, match="has the labels"):
        df.Gaussian(mean, pd.Series({"a": 1.0, "c": 2.0}))


def test_a_period_may_have_the_shape_of_a_field():
    prior, period = df.Gaussian(np.full((2, 2), 350.0), 1.0), np.array([[360, 0], [0, 360]])
    model = df.Model(df.Linear(1.0), df.Observation(noise=1.0), prior, period=period)
    assert_allclose(df.forecast(df.ExtendedKalman(), model, [1]).mean[0], 350 - period)


def test_a_filter_says_that_its_settings_go_by_position():
    with pytest.warns(UserWarning, match="`low` goes by position"):
        df.Bounded(df.EnKF(4), low=field(9.0, -99.0))
    with pytest.warns(UserWarning, match="`inflation` goes by position"):
        df.EnKF(4, inflation=series(1.1, 1.0))
