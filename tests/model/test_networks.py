"""Domains, networks that move, and random fields."""

import equinox as eqx
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from judges import assert_unbiased, kalman_update
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator
from sklearn.gaussian_process.kernels import Matern
from sklearn.metrics.pairwise import haversine_distances

import dasflow as df

KEY, RNG = jr.key(0), np.random.default_rng(0)
AXES = np.array([3.0, 1.0, 0.0]), np.array([0.0, 1.0, 2.0, 4.0])
DOMAIN = df.Domain(*AXES)
TABLE = pd.DataFrame(
    {"time": [2, 1, 2, 2, 4], "y": RNG.uniform(0, 3, 5), "x": RNG.uniform(0, 4, 5)}
    | {"value": RNG.normal(size=5), "error": RNG.uniform(0.5, 1, 5)}
)
NETWORK = df.Network.from_table(TABLE, place=["y", "x"], error="error")
MODEL = df.Model(
    df.Linear(1.0, dt=1),
    df.Observation(df.Interpolate(DOMAIN), 0.1),
    df.RandomField(np.zeros((3, 4)), 2.0, 1.5, DOMAIN),
)


class Rising(eqx.Module):
    rate: np.ndarray

    def __call__(self, t, x):
        return x + self.rate


def test_a_long_table_equals_one_kalman_update_with_scipys_interpolation():
    H = RegularGridInterpolator(AXES, np.eye(12).reshape(3, 4, 12))(TABLE[["y", "x"]])
    prior = 2 * Matern(1.5, nu=np.inf)(DOMAIN.places)
    mean, _, evidence = kalman_update(
        np.zeros(12), prior, H, np.diag(TABLE.error**2 + 0.1), TABLE.value.values
    )
    result = df.assimilate(df.Kalman(), MODEL, NETWORK)
    assert_allclose(result.mean[-1], mean.reshape(3, 4))
    assert_allclose(result.log_likelihood, evidence)
    assert_allclose(
        NETWORK.by_row(df.forecast(df.Kalman(), MODEL, NETWORK).predictions.variance),
        np.diag(H @ prior @ H.T) + TABLE.error**2 + 0.1,
    )
    picture = df.plot.snapshot(result, ax=Figure().subplots()).collections[0].get_array()
    assert_allclose(picture, result.mean[-1])


@pytest.mark.parametrize("is_field", [False, True])
def test_augment_keeps_the_network(is_field):
    mean = xr.DataArray(np.zeros((3, 4)), {"y": AXES[0], "x": AXES[1]}).sortby("y")
    prior = df.Gaussian(mean if is_field else np.zeros(12), 1.0)
    model = df.Model(df.Map(Rising(np.array(0.0)), dt=1), MODEL.observation, prior)
    model = df.augment(model, {"model.dynamics.fn.rate": df.Gaussian(0.0, 4.0)})
    H = RegularGridInterpolator(AXES, np.eye(12).reshape(3, 4, 12))(TABLE[["y", "x"]])
    H, R = np.c_[H, TABLE.time], np.diag(TABLE.error**2 + 0.1)
    exact = kalman_update(np.zeros(13), np.diag([1.0] * 12 + [4]), H, R, TABLE.value.values)[0]
    found = df.assimilate(df.ExtendedKalman(), model, NETWORK).flat.mean[-1]
    cells = exact[:12].reshape(3, 4)[:: -1 if is_field else 1] + 4 * exact[12]
    assert_allclose(found, np.append(cells, exact[12]))


def test_twins_and_sweeps_use_the_networks_places():
    blank = df.Network(TABLE.time, TABLE[["y", "x"]])
    data_key, key = jr.split(jr.fold_in(KEY, 0))
    truth, data = df.simulate(MODEL, blank, key=data_key)
    result = df.assimilate(df.Kalman(), MODEL, data)
    table = df.sweep(df.Kalman(), MODEL, blank, key=KEY, progress=False)
    assert_allclose(
        [table.rmse[0], table.log_likelihood[0]],
        [df.scores.rmse(result, truth), result.log_likelihood],
    )


def test_localised_on_the_sphere_with_a_mask_and_across_the_date_line():
    lat, lon = np.linspace(-60, 60, 9), np.arange(0.0, 360, 18)
    sea = xr.DataArray(np.zeros((20, 9)), {"lon": lon, "lat": lat}).where(
        lambda x: x.lon + x.lat != 90
    )
    domain = df.Domain(sea, sphere=True)
    members = df.RandomField(sea, 1.0, 3000.0, domain).sample(8, key=KEY)
    prior = df.Ensemble(xr.DataArray(members, {"member": range(8), "lon": lon, "lat": lat}))
    model = df.Model(df.Linear(1.0), df.Observation(df.Interpolate(domain)), prior)
    network = df.Network([0, 1, 1], [[-9, 15], [100, 0], [200, 0]], [1.5, np.nan, np.nan], 0.5)
    filter = df.LETKF(8, localisation=df.Localisation(1500.0, domain))
    result = df.assimilate(filter, model, network, key=KEY)

    x, seen = prior.flat.particles, (members[:, 0, 5] + members[:, -1, 5]) / 2
    distances = (
        6371 * haversine_distances(np.radians(domain.places[:, ::-1]), np.radians([[15, -9]]))[:, 0]
    )
    taper = df.GaspariCohn()(distances / 1500)
    gain = taper * np.cov(x.T, seen)[-1, :-1] / (taper * seen.var(ddof=1) + 0.25)
    assert 0 < np.count_nonzero(taper) < 30
    assert_allclose(result.flat.mean[0], x.mean(0) + gain * (1.5 - seen.mean()), atol=1e-8)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5, np.inf])
@pytest.mark.parametrize("axis", [np.arange(12.0), np.arange(12.0) ** 1.2])
def test_a_random_field_has_scikit_learns_covariance(smoothness, axis):
    field = df.RandomField(np.ones(12), 2.0, 1.5, df.Domain(axis), smoothness=smoothness)
    exact, x = 2 * Matern(1.5, nu=smoothness)(axis[:, None]), field.sample(1000, key=KEY) - 1
    assert_allclose(field.cov, exact, atol=1e-6)
    assert_unbiased(x[:, :1] * x, exact[0])


def test_a_million_cells_need_no_matrix():
    domain = df.Domain(1000, 1000, period=True)
    x = np.asarray(df.RandomField(np.zeros((1000, 1000)), 1.0, 2.0, domain).sample(1, key=KEY)[0])
    assert_unbiased(np.mean(x * np.roll(x, 2, axis=1), axis=1)[::10], np.exp(-0.5))


def run(network, model=MODEL, filter=None):
    return df.assimilate(filter or df.EnKF(3), model, network, key=KEY)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: run(df.Network([1], [[9, 0]], [1])), r"\[9.0, 0.0\], in row 0, lies outside"),
        (lambda: run(df.Network([1], [0.5], [1])), "needs 2 coordinates"),
        (lambda: run(df.Network([1], [[1, 1]], [1], layers=[1])), "index below 1"),
        (lambda: df.Network([1, 2], [0, 1], [1, 1], [1, 0]), "row 1 has 0"),
        (lambda: df.Network.from_table(TABLE, place="lat"), "no column 'lat'"),
        (lambda: run(TABLE), "give a `Network`"),
        (
            lambda: run(
                NETWORK, filter=df.LETKF(3, localisation=df.Localisation(1, df.Domain(4, 3)))
            ),
            r"\(4, 3\), but the state has shape \(3, 4\)",
        ),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(df.ArgumentError, match=message):
        mistake()
