import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import dasflow as df

PRIOR = df.GaussianMixture([1, 1], [[-3, 0], [3, 0]], 0.25)
MODEL = df.Model(
    df.Linear(1.0), df.Observation(df.Select([1]), 1.0), PRIOR, "2024-01-01", time_unit="day"
)
DATA = pd.DataFrame({"level": [0.1, 0.4, -0.2]}, pd.date_range("2024-01-01", periods=3))


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def result():
    return df.assimilate(df.GaussianSum(), MODEL, DATA, save=df.Save(states=True))


def test_estimate_carries_names_and_dates(result, ax):
    assert df.plot.estimate(result, "level", ys=DATA, ax=ax) is ax
    assert ax.get_ylabel() == "level"
    assert_array_equal(ax.lines[0].get_xdata(), DATA.index)
    assert_allclose(ax.lines[1].get_ydata(), DATA.level)
    with pytest.raises(ValueError, match="`variable`"):
        df.plot.estimate(result, "flow")


def test_density_shows_two_modes(result, ax):
    heights = df.plot.density(result, 0, ax=ax).collections[0].get_array()[:, 0]
    assert heights[38:42].max() < 1e-3
    assert_allclose([heights[:40].max(), heights[40:].max()], 0.5 / np.sqrt(np.pi / 2), rtol=0.05)


def test_field_ellipses_paths_and_ranks(result):
    axes = Figure().subplots(4)
    assert_allclose(df.plot.field(result, ax=axes[0]).collections[0].get_array(), result.mean.T)
    outline = df.plot.ellipses(PRIOR, ax=axes[1]).lines[1].get_xydata()
    assert_allclose(np.linalg.norm(outline - [3, 0], axis=1), 0.5)
    paths = jr.normal(jr.key(0), (4, 5, 1))
    assert_allclose(df.plot.paths(paths, ax=axes[2]).lines[2].get_ydata(), paths[:, 2, 0])
    bars = df.plot.rank_histogram(result, np.full((3, 2), 9.0), 4, ax=axes[3]).patches
    assert_allclose([bar.get_height() for bar in bars], [0, 0, 0, 1], atol=1e-9)


def test_heat_map_takes_medians_and_counts_failures_as_worst(ax):
    runs = [[[1, 2, np.nan], [np.nan, np.nan, 1]]]
    table = xr.Dataset({"rmse": (("a", "b", "repeat"), runs)}, {"a": ["x"], "b": [0.5, 0.6]})
    assert df.plot.heat_map(table, ax=ax).images[0].get_array().tolist() == [[2, None]]


def test_results_and_filters_print_briefly(result):
    assert repr(df.EnKF(40, 1.06)) == "EnKF(members=40, inflation=1.06)"
    assert repr(result).startswith("Result(3 cycles, 2 variables, log_likelihood=-3.")


def test_data_are_drawn_at_their_own_dates_and_on_their_own_variable(result, ax):
    later = DATA.shift(10, freq="D").iloc[:2]
    drawn = df.plot.estimate(result, "level", ys=later, ax=ax).lines[1]
    assert_array_equal(drawn.get_xdata(), later.index)
    for variable, data in [("level", DATA.rename(columns={"level": "flow"})), (0, DATA)]:
        with pytest.raises(df.ArgumentError, match="no column for"):
            df.plot.estimate(result, variable, ys=data, ax=ax)


def test_a_column_of_another_name_belongs_to_the_variable_that_it_observed(ax):
    named = df.Model(
        MODEL.dynamics, MODEL.observation, PRIOR, "2024-01-01", time_unit="day", names=["a", "b"]
    )
    result = df.assimilate(df.GaussianSum(), named, DATA)
    assert_allclose(df.plot.estimate(result, "b", ys=DATA, ax=ax).lines[1].get_ydata(), DATA.level)
    with pytest.raises(df.ArgumentError, match="no column for 'a'"):
        df.plot.estimate(result, "a", ys=DATA, ax=ax)


def test_a_truth_is_matched_by_its_dates_and_names(result):
    dates = pd.date_range("2023-12-31", periods=5)
    truth = pd.DataFrame({"level": np.arange(5.0), "x[0]": -np.arange(5.0)}, dates)
    plain = truth[["x[0]", "level"]].to_numpy()[1:4]
    assert df.scores.rmse(result, truth) == df.scores.rmse(result, plain)
    with pytest.raises(df.ArgumentError, match="no row for 2024-01-03"):
        df.scores.crps(result, truth.iloc[:3])
    with pytest.warns(UserWarning, match="Row 0 of `ys` is dated 2024-01-01"):
        df.assimilate(df.GaussianSum(), MODEL, DATA.index.shift(1), DATA)
