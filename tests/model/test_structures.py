"""A structured model against its flattened twin, through every verb."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import dasflow as df

KEY, TS = jr.key(0), np.arange(1.0, 6)
YS = np.random.default_rng(0).normal(size=(5, 3))


def drift(t, x):
    return {"soil": 1 - x["soil"], "level": x["soil"] - x["level"] * np.array([1, 2])}


# JAX sorts a dict's keys, so the flat state is (level[0], level[1], soil).
TREE = df.Model(
    df.ODE(drift, 0.5, noise={"soil": 0.2, "level": 0.1}),
    df.Observation(df.Select(["soil", "level"]), {"soil": 0.3, "level": [0.5, 0.6]}),
    df.Gaussian({"soil": 0.5, "level": [0.0, 1.0]}, {"soil": 2.0, "level": 1.0}),
)
FLAT = df.Model(
    df.ODE(
        lambda t, x: jnp.append(x[2] - x[:2] * np.array([1, 2]), 1 - x[2]),
        0.5,
        noise=[0.1, 0.1, 0.2],
    ),
    df.Observation(df.Select([2, 0, 1]), [0.3, 0.5, 0.6]),
    df.Gaussian([0.0, 1.0, 0.5], [1.0, 1.0, 2.0]),
)


def assert_twins(tree, flat):
    assert_allclose(tree["level"], flat[..., :2], atol=1e-12)
    assert_allclose(tree["soil"], flat[..., 2], atol=1e-12)


@pytest.mark.parametrize("filter", [df.Kalman(), df.EnKF(8)])
def test_runs_equal_the_flat_twins(filter):
    save = df.Save(states=True, forecast=True, fn=lambda state: state.mean)
    named = {"level": YS[:, 1:], "soil": YS[:, 0]}
    ours = df.assimilate(filter, TREE, TS, named, key=KEY, save=save)
    twin = df.assimilate(filter, FLAT, TS, YS, key=KEY, save=save)
    for name in ("mean", "variance", "forecast_mean", "custom"):
        assert_twins(getattr(ours, name), getattr(twin, name))
    assert_twins(ours.states.variance, twin.states.variance)
    later = [
        df.forecast(filter, m, TS + 5, key=KEY, state=r.state)
        for m, r in [(TREE, ours), (FLAT, twin)]
    ]
    assert_twins(later[0].mean, later[1].mean)
    lag = None if isinstance(filter, df.Kalman) else 2
    assert_twins(*(df.smooth(filter, m, TS, YS, key=KEY, lag=lag).mean for m in (TREE, FLAT)))


def test_twins_scores_losses_sweeps_and_tuning():
    truth, ys = df.simulate(TREE, TS, key=KEY, initial={"soil": 1.0, "level": [2.0, 3.0]})
    flat_truth, _ = df.simulate(FLAT, TS, key=KEY, initial=[2.0, 3.0, 1.0])
    assert_twins(truth, flat_truth)
    ours, twin = (df.assimilate(df.Kalman(), m, TS, ys) for m in (TREE, FLAT))
    assert_allclose(df.scores.crps(ours, truth), df.scores.crps(twin, flat_truth))
    own = lambda c: (c.mean["soil"] - c.truth["soil"]) ** 2  # noqa: E731
    expected = np.mean((twin.mean[:, 2] - flat_truth[:, 2]) ** 2)
    assert_allclose(df.loss(df.Kalman(), TREE, TS, ys, truth=truth, objective=own), expected)
    grid = {"model.dynamics.noise.soil": [0.2, 1.0]}
    table = df.sweep(df.Kalman(), TREE, TS, ys, truth=truth, grid=grid, progress=False)
    assert_allclose(table.rmse[0], df.scores.rmse(twin, flat_truth))
    tuned = df.tune(
        df.Kalman(), TREE, TS, ys, params="model.dynamics.noise", steps=2, progress=False
    )
    assert set(tuned.params) == {"model.dynamics.noise.level", "model.dynamics.noise.soil"}


def test_lone_analyses_and_other_priors():
    members = TREE.prior.sample(6, key=KEY)
    ours = df.analyse(df.ETKF(6), members, TREE.observation, YS[0], key=KEY)
    twin = df.analyse(df.ETKF(6), TREE.flatten(members), FLAT.observation, YS[0], key=KEY)
    assert_twins(ours.particles, twin.particles)
    assert_twins(*(m.prior.condition(m.observation, YS[0]).mean for m in (TREE, FLAT)))
    mixture = df.GaussianMixture(np.ones(6), members, 1.0)
    assert_twins(mixture.mean, df.Ensemble(members).flat.mean)


def test_tables_plots_and_files_go_by_name(tmp_path):
    frame = pd.DataFrame(YS, TS, ["soil", "level[0]", "level[1]"])
    result = df.assimilate(df.Kalman(), TREE, frame.iloc[:, ::-1])
    assert_allclose(result.flat.mean, df.assimilate(df.Kalman(), FLAT, TS, YS).mean)
    lines = df.plot.estimate(
        result, "level[1]", ys=frame, truth=result.mean, ax=Figure().subplots()
    ).lines
    assert_allclose(
        [line.get_ydata() for line in lines], [result.mean["level"][:, 1]] * 2 + [YS[:, 2]]
    )
    df.save(result, tmp_path / "a.nc")
    df.save(result, tmp_path / "a.csv")
    loaded = df.load(tmp_path / "a.nc")
    assert_array_equal(loaded.mean["level"], xr.load_dataset(tmp_path / "a.nc")["mean_level"])
    assert_allclose(pd.read_csv(tmp_path / "a.csv")["mean of soil"], result.mean["soil"])
    assert df.forecast(df.Kalman(), TREE, [9.0], state=loaded.state).ok


class Wave(NamedTuple):
    amplitude: jax.Array
    offset: jax.Array


def test_complex_leaves_are_two_reals(tmp_path):
    turn = 0.9 * np.exp(0.3j)
    model = df.Model(
        df.Map(lambda t, x: Wave(turn * x.amplitude, x.offset), Wave(0.1, 0.0)),
        df.Observation(lambda t, x: x.amplitude + x.offset, 0.5),
        df.Gaussian(Wave(1 + 2j, 0.0), 1.0),
    )
    matrix = [[turn.real, -turn.imag, 0], [turn.imag, turn.real, 0], [0, 0, 1]]
    observation = df.Observation([[1, 0, 1], [0, 1, 0]], 0.5)
    twin = df.Model(df.Linear(matrix, [0.1, 0.1, 0]), observation, df.Gaussian([1, 2, 0], 1.0))
    ours = df.assimilate(df.Kalman(), model, TS, YS[:, 0] + 1j * YS[:, 1])
    exact = df.assimilate(df.Kalman(), twin, TS, YS[:, :2]).mean
    assert_allclose(ours.mean.amplitude, exact[:, 0] + 1j * exact[:, 1])
    df.save(ours, tmp_path / "a.nc")
    assert_array_equal(df.load(tmp_path / "a.nc").mean["amplitude"], ours.mean.amplitude)


def test_a_field_comes_back_with_its_coordinates_and_mask(tmp_path):
    coords = {"lat": ("lat", [10.0, 20.0], {"units": "degrees_north"}), "lon": [1, 2, 3]}
    sea = xr.DataArray([[1.0, np.nan, 3], [4, 5, 6]], coords, attrs={"units": "K"})
    model = df.Model(
        df.Map(lambda t, x: x + 0 * x.sum()), df.Observation(noise=1.0), df.Gaussian(sea, 1.0)
    )
    data = (
        (sea + 2)
        .expand_dims(time=[1.0])
        .transpose("lon", "time", "lat")
        .sortby("lat", ascending=False)
    )
    result = df.assimilate(df.Kalman(), model, data)
    df.save(result, tmp_path / "a.nc")
    for each in (result, df.load(tmp_path / "a.nc")):
        mean = each.to_xarray()["mean"]
        xr.testing.assert_allclose(mean.isel(time=0, drop=True), sea + 1)
        assert mean.attrs == sea.attrs and mean.lat.units == "degrees_north"
    assert result.flat.mean.shape == (1, 5) and np.isclose(df.scores.rmse(result, data), 1)
    assert (
        df.loss(df.Kalman(), model, [1.0], data.transpose("time", "lat", "lon").values[:, ::-1])
        == -result.log_likelihood
    )
    mask = df.Observation(df.Select(np.array([[0, 1, 1], [0, 0, 1]], bool)), 1.0)
    assert df.Model(model.dynamics, mask, model.prior).observation.operator.indices == (1, 4)


def test_a_parameter_joins_a_structured_state_by_name():
    def joined(model):
        operator = df.Observation(np.eye(3)[0], 1.0)
        model = df.Model(model.dynamics, operator, model.prior)
        return df.augment(model, {"model.observation.operator": df.Gaussian([1, 0, 0], 0.1)})

    ours, twin = (df.assimilate(df.ExtendedKalman(), joined(m), TS, YS[:, 0]) for m in (TREE, FLAT))
    assert_twins(ours.mean, twin.mean)
    assert_allclose(ours.mean["operator"], twin.mean[:, 3:])


def with_drift(fn):
    return df.forecast(
        df.EnKF(3), df.Model(df.ODE(fn, 1.0), TREE.observation, TREE.prior), TS, key=KEY
    )


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: with_drift(lambda t, x: {"soil": x["soil"]}), "`drift.*must have a 'level'"),
        (lambda: with_drift(lambda t, x: x | {"rain": 0.0}), "has a 'rain'"),
        (lambda: with_drift(lambda t, x: x | {"level": x["soil"]}), r"'level'.*\(2,\).*\(\)"),
        (lambda: with_drift(lambda t, x: x | {"soil": 1j}), "'soil'.* is complex"),
        (lambda: with_drift(lambda t, x: jnp.zeros(3)), "'level'.*is one array"),
        (lambda: df.Gaussian({"a": [0, 1]}, {"a": [1, 2, 3]}), r"`cov`, at 'a'.*\(3,\)"),
        (lambda: df.Gaussian({"a": "text", "b": 1.0}, 1.0), "'a'.*real number"),
        (lambda: df.Model(FLAT.dynamics, df.Observation(df.Select("x"), 1), TREE.prior), "no 'x'"),
        (lambda: df.assimilate(df.Kalman(), TREE, TS, {"soil": YS, "level": YS}), r"ys\['soil'\]"),
        (lambda: df.Ensemble({"a": np.ones(3), "b": np.ones(4)}), r"\(4,\) at 'b'"),
    ],
)
def test_a_wrong_structure_is_named_by_its_leaf(mistake, message):
    with pytest.raises(df.ArgumentError, match=message):
        mistake()


def test_a_structured_distribution_is_an_instance_of_the_class_that_made_it():
    prior = df.Gaussian({"a": 0.0, "b": [1.0, 2.0]}, 1.0)
    assert isinstance(prior, df.Gaussian) and isinstance(prior, df.Structured)
    assert not isinstance(prior, df.Ensemble)
