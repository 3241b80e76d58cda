"""The local analysis by matrix products, against one dense solve for each variable."""

import jax
import jax.random as jr
import numpy as np
import pytest
from judges import central_difference, gaspari_cohn
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm

import dasflow as df
from dasflow._compat import enable_x64

KEY = jr.key(0)


def letkf_by_hand(x, y, seen, noise, tapers):
    a, members = x - x.mean(axis=0), len(x)
    has_value = ~np.isnan(y)
    Y, d = a[:, seen[has_value]], (y - x.mean(axis=0)[seen])[has_value]
    posterior = np.empty_like(x)
    for i, taper in enumerate(tapers[:, has_value]):
        # In the basis of the singular vectors, so that precise observations round nothing away.
        root = np.sqrt(np.maximum(taper, 0) / noise / (members - 1))
        u, s, vt = np.linalg.svd(Y * root, full_matrices=False)
        shift = a[:, i] @ u * (s / (1 + s**2)) @ (vt @ (root * d))
        shrunk = a[:, i] + u @ ((1 / np.sqrt(1 + s**2) - 1) * (a[:, i] @ u))
        posterior[:, i] = x[:, i].mean() + shift + shrunk
    return posterior


def test_the_judge_is_the_symmetric_root():
    x = np.random.default_rng(0).normal(size=(5, 3))
    a = x - x.mean(axis=0)
    posterior = letkf_by_hand(x, np.zeros(3), np.arange(3), 1.0, np.ones((3, 3)))
    expected = np.linalg.solve(sqrtm(np.eye(5) + a @ a.T / 4), a)
    assert_allclose(posterior - posterior.mean(axis=0), expected, atol=1e-12)


def scattered(shape, rng):
    """The options of a localisation of 300 places, and their distances in radii."""
    if shape == "sphere":
        places = np.column_stack([rng.uniform(-89, 89, 300), rng.uniform(-180, 180, 300)])
        lat, lon = np.radians(places).T
        haversine = np.sin((lat[:, None] - lat) / 2) ** 2
        haversine += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
        distances = 2 * 6371.0 * np.arcsin(np.sqrt(haversine))
        return df.Localisation(2000.0, places, sphere=True), distances / 2000
    places = rng.uniform(0, 10, (300, shape))
    gaps = np.abs(places[:, None] - places)
    gaps[..., 0] = np.minimum(gaps[..., 0], 10 - gaps[..., 0])
    radius, period = 0.5 * shape, [10, 0, 0][:shape]
    return df.Localisation(radius, places, period=period), np.linalg.norm(gaps, axis=-1) / radius


@pytest.mark.parametrize(("shape", "members"), [(1, 6), (2, 16), (3, 6), ("sphere", 16)])
@pytest.mark.parametrize("bits", [32, 64])
def test_equals_the_factorised_analysis_from_vague_to_very_precise_data(shape, members, bits):
    rng = np.random.default_rng(1)
    with enable_x64(bits == 64):
        localisation, distances = scattered(shape, rng)
        x, seen = rng.normal(size=(members, 300)), np.arange(0, 300, 3)
        y = np.where(rng.uniform(size=100) < 0.2, np.nan, rng.normal(size=100))
        filter = df.LETKF(members, localisation=localisation)
        for noise in (100.0, 1.0, 0.1, 1e-2, 1e-4, 1e-8)[: 5 if bits == 32 else 6]:
            observation = df.Observation(df.Select(seen), noise)
            posterior = df.analyse(filter, x, observation, y, key=KEY).particles
            expected = letkf_by_hand(x, y, seen, noise, gaspari_cohn(distances[:, seen]))
            # A taper's rounding counts for more as the noise falls, and the earth's radius too.
            rounding = (1e-4 if bits == 32 else 1e-9) * max(1, noise**-0.5)
            errors = np.abs(posterior - expected)
            assert np.quantile(errors, 0.95) < rounding + 1e-4 * (shape == "sphere"), noise


@pytest.mark.parametrize("noise", [10.0, 0.2, 1e-4], ids=["few terms", "many", "factorised"])
def test_gradients_in_each_regime(noise):
    x = np.random.default_rng(2).normal(size=(12, 40))

    def size(scale):
        filter = df.LETKF(12, scale, localisation=df.Localisation(2 * scale, range(40), period=40))
        posterior = df.analyse(filter, x, df.Observation(noise=noise * scale), x[0] / 2, key=KEY)
        return (posterior.particles**2).sum()

    assert_allclose(jax.grad(size)(1.1), central_difference(size, 1.1), rtol=1e-5)
