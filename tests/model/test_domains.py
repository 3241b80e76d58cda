"""Domains and places are matched to the state by their labels, on any kind of grid."""

import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from judges import gaspari_cohn
from numpy.testing import assert_allclose
from sklearn.metrics.pairwise import haversine_distances

import dasflow as df

KEY = jr.key(0)
# Uneven, so that no other order of the cells has the same distances.
LAT, LON = np.array([60.0, 0, -30]), np.array([0.0, 90, 170, 270])
FIELD = xr.DataArray(LAT[:, None] + LON / 1000, {"lat": LAT, "lon": LON})
DOMAINS = {
    "sorted": lambda: df.Domain(FIELD.sortby("lat"), sphere=True),
    "signed": lambda: df.Domain(
        FIELD.assign_coords(lon=(LON + 180) % 360 - 180).sortby("lon"), sphere=True
    ),
    "transposed": lambda: df.Domain(FIELD.T, sphere=True),
    "arrays": lambda: df.Domain(LAT[::-1], [-90, 0, 90, 170], sphere=True),
    "coordinates": lambda: df.Domain(FIELD.lon, FIELD.lat[::-1], sphere=True),
}
domains = pytest.mark.parametrize("domain", DOMAINS.values(), ids=DOMAINS)
STATION = pd.DataFrame({"time": [1.0], "lon": [45.0], "lat": [30.0], "value": [0.0]})


def seen(field, operator, ts):
    """What the operator makes of a field."""
    model = df.Model(df.Linear(1.0), df.Observation(operator, 1e-20), df.Gaussian(field, 0.0))
    ys = df.simulate(model, ts, key=KEY)[1]
    return np.ravel(getattr(ys, "values", ys))


def correlations(places, length):
    chords = 2 * 6371 * np.sin(haversine_distances(np.radians(places)) / 2)
    return np.exp(-((chords / length) ** 2) / 2)


@domains
@pytest.mark.parametrize("place", [["lon", "lat"], ["lat", "lon"]])
def test_interpolation_goes_by_coordinates_and_names(domain, place):
    network = df.Network.from_table(STATION, place=place)
    for field in (None, lambda t, x: x):
        assert_allclose(seen(FIELD, df.Interpolate(domain(), field), network), 30.045)
    assert_allclose(seen(FIELD, df.Interpolate(domain(), places=STATION[place]), [1.0]), 30.045)


def test_flat_axes_take_the_states_names():
    field = FIELD.rename(lat="y", lon="x")
    network = df.Network([1.0], STATION[["lon", "lat"]].set_axis(["x", "y"], axis=1))
    for domain in (df.Domain(field), df.Domain(LAT[::-1], LON), df.Domain(LON, LAT)):
        assert_allclose(seen(field, df.Interpolate(domain), network), 30.045)


@domains
def test_a_random_field_and_a_localisation_follow_the_state(domain):
    places = np.stack(np.meshgrid(LAT, LON, indexing="ij"), axis=-1).reshape(-1, 2)
    prior = df.RandomField(FIELD, 1.0, 5000.0, domain())
    assert_allclose(prior.cov, correlations(places, 5000), atol=1e-12)

    members = np.random.default_rng(0).normal(size=(5, 3, 4))
    ensemble = xr.DataArray(members, FIELD.coords, ("member", "lat", "lon"))
    filter = df.LETKF(5, localisation=df.Localisation(4000.0, domain()))
    mean = df.analyse(filter, ensemble, df.Observation(df.Select([1]), 1.0), [2.0], key=KEY).mean
    x = members.reshape(5, 12)
    taper = gaspari_cohn(6371 * haversine_distances(np.radians(places))[1] / 4000)
    gain = taper * np.cov(x.T)[1] / (taper * x[:, 1].var(ddof=1) + 1)
    assert_allclose(mean.ravel(), x.mean(0) + gain * (2 - x[:, 1].mean()), atol=1e-7)


def test_a_mask_moves_with_its_cells():
    sea = FIELD.where(FIELD[0, 1] != FIELD)
    prior = df.RandomField(sea, 1.0, 5000.0, df.Domain(sea.sortby("lat").T, sphere=True))
    places = np.stack(np.meshgrid(LAT, LON, indexing="ij"), axis=-1)[sea.notnull()]
    assert_allclose(prior.cov, correlations(places, 5000), atol=1e-12)


def test_data_are_matched_to_fixed_places():
    places = pd.DataFrame({"lat": [60.0, 0], "lon": [0.0, 90]}, ["Oslo", "buoy"])
    observation = df.Observation(df.Interpolate(DOMAINS["sorted"](), places=places), 1.0)
    model = df.Model(df.Linear(1.0), observation, df.Gaussian(0 * FIELD, 1.0))
    coords = {"time": [1.0], "lat": ("station", [0, 60]), "lon": ("station", [90, 0])}
    table = pd.DataFrame({"buoy": [2.0], "Oslo": [8.0]}, [1.0])
    for data in (xr.DataArray([[2.0, 8]], coords, ("time", "station")), table):
        assert_allclose(df.assimilate(df.Kalman(), model, data).mean[0, [0, 1], [0, 1]], [4, 1])


@pytest.mark.parametrize(
    ("lon", "centre"),
    [
        ([0, 5, 10, 350, 355], 0),
        ([350, 355, 0, 5, 10], 0),
        ([10, 5, 0, 355, 350], 0),
        ([-175, -170, 170, 175, 180], 180),
        ([170, 175, -180, -175, -170], 180),
    ],
)
def test_a_region_across_a_seam(lon, centre):
    signed = (np.array(lon) - centre + 180.0) % 360 - 180
    field = xr.DataArray([signed, signed], {"lat": [0, 10], "lon": lon})
    operator = df.Interpolate(df.Domain(field, sphere=True))
    places = [[5, centre + offset] for offset in (-2, 353, 8)]
    assert_allclose(seen(field, operator, df.Network([1, 1, 1], places)), [-2, -7, 8])
    with pytest.raises(df.ArgumentError, match="outside the domain"):
        seen(field, operator, df.Network([1], [[5, centre + 100]]))


def test_a_global_grid_may_repeat_its_first_meridian():
    field = xr.DataArray([[0.0, 1, 2, 3, 0]] * 2, {"lat": [0, 10], "lon": [0, 90, 180, 270, 360]})
    network = df.Network([1, 1], [[5, -45], [5, 45]])
    assert_allclose(seen(field, df.Interpolate(df.Domain(field, sphere=True)), network), [1.5, 0.5])


NORTH, EAST = np.meshgrid([60.0, 62], [0.0, 5, 10], indexing="ij")
CURVED = xr.DataArray(
    0 * EAST, {"nav_lat": (("y", "x"), NORTH + EAST / 5), "nav_lon": (("y", "x"), EAST)}, ("y", "x")
)
BY_UNITS = xr.DataArray(
    0 * EAST.T,
    {"X": ("X", EAST[0], {"units": "degrees_east"}), "Y": ("Y", [60.0, 62], {"units": "degree_N"})},
)
MESHED = CURVED.assign_coords(nav_lat=(("y", "x"), NORTH))
LISTED = xr.DataArray(
    np.zeros(6), {"lat": ("cell", NORTH.ravel()), "lon": ("cell", EAST.ravel())}, "cell"
)


@pytest.mark.parametrize(
    ("field", "lat", "lon"),
    [
        (CURVED, NORTH + EAST / 5, EAST),
        (BY_UNITS, NORTH.T, EAST.T),
        (MESHED, NORTH, EAST),
        (LISTED, NORTH, EAST),
    ],
)
def test_latitudes_and_longitudes_are_found(field, lat, lon):
    prior = df.RandomField(field, 1.0, 300.0, df.Domain(field, sphere=True))
    assert_allclose(prior.cov, correlations(np.c_[lat.ravel(), lon.ravel()], 300), atol=1e-12)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: df.Interpolate(df.Domain(CURVED, sphere=True)), "curvilinear"),
        (lambda: df.Domain(CURVED.reset_coords(drop=True), sphere=True), "no clear latitude"),
        (
            lambda: df.Domain(FIELD.assign_coords(lat=("lat", LAT, {"units": "km"})), sphere=True),
            "is in 'km'",
        ),
        (
            lambda: df.RandomField(FIELD, 1, 1, df.Domain(FIELD.assign_coords(lat=LAT + 1))),
            "other values of 'lat'",
        ),
        (
            lambda: df.Interpolate(df.Domain(FIELD), places=pd.DataFrame({"a": [0], "b": [0]})),
            r"columns \['a', 'b'\], but the domain has the axes \['lat', 'lon'\]",
        ),
    ],
)
def test_what_cannot_be_placed_is_refused(mistake, message):
    with pytest.raises(df.ArgumentError, match=message):
        mistake()
