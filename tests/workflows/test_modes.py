"""`Result.modes` and `plot.members`, on states that are known mixtures."""

import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dasflow as df

STATES = df.Save(states=True)


def showing(prior, filter=None, save=STATES, **options):
    """A run in which nothing moves and nothing is seen."""
    n = prior.mean.size
    model = df.Model(df.Linear(np.eye(n)), df.Observation(noise=1.0), prior, **options)
    ys = np.full((2, n), np.nan)
    return df.assimilate(filter or df.EnKF(1000), model, [1.0, 2.0], ys, key=jr.key(0), save=save)


THREE = df.GaussianMixture([0.1, 0.6, 0.3], [[0, 9e3], [0, 0], [10, 0]], [[1, 1e4]] * 3)


@pytest.mark.parametrize("filter", [None, df.GaussianSum(), df.ParticleFilter(1000)], ids=repr)
def test_modes_come_heaviest_first_with_their_moments(filter):
    modes = showing(THREE, filter).modes()
    assert_array_equal(modes.count, [3, 3])
    assert_allclose(modes.weights[1], [0.6, 0.3, 0.1, 0, 0, 0], atol=4.5 * 0.5 / 1000**0.5)
    assert_allclose(modes.means[1, :3] / [1, 100], [[0, 0], [10, 0], [0, 90]], atol=4.5 / 100**0.5)
    assert_allclose(modes.covs[1, :3, 1, 1], 1e4, rtol=4.5 * (2 / 100) ** 0.5)
    assert np.isnan(modes.means[1, 3:]).all()


def test_the_modes_of_one_variable_are_those_of_its_marginal():
    modes = showing(THREE, names=["a", "b"]).modes("a")
    assert_allclose(modes.weights[0, :3], [0.7, 0.3, 0], atol=4.5 * 0.5 / 1000**0.5)


def test_a_skewed_peak_is_one_mode_though_it_takes_several_components():
    members = np.random.default_rng(0).gamma(2.0, size=(1000, 1))
    assert df.fit_mixture(members, df.BIC(6), key=jr.key(0)).size > 1
    modes = showing(df.Ensemble(members)).modes()
    assert_array_equal(modes.count, 1)
    assert_allclose(modes.means[0, 0], members.mean(), rtol=1e-3)
    assert abs(modes.peaks[0, 0, 0] - 1) < abs(modes.means[0, 0, 0] - 1)


def test_the_seam_of_an_angle_splits_no_mode():
    prior = df.GaussianMixture([2, 1], [0.0, np.pi], 0.04)
    modes = showing(prior, period=2 * np.pi).modes()
    assert_array_equal(modes.count, 2)
    assert_allclose(np.abs(modes.means[0, :2, 0]), [0, np.pi], atol=4.5 * 0.2 / 300**0.5)


def test_members_are_drawn_with_the_truth():
    result, truth = showing(THREE, names=["a", "b"]), np.array([[1.0, 2.0], [3.0, 4.0]])
    ax = df.plot.members(result, ["b", "a"], at=[-1], truth=truth)
    dots, path, cross = (line.get_xydata() for line in ax.lines)
    assert_allclose(dots, result.states.particles[-1, :, ::-1])
    assert_allclose(np.vstack([path, cross]), [[2, 1], [4, 3], [4, 3]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: showing(THREE, save=df.Save()).modes(), r"Save\(states=True\)"),
        (lambda: showing(THREE).modes("z"), "`variables` must be an index below 2"),
        (lambda: showing(THREE).modes([0, 0]), "once each"),
        (lambda: showing(THREE, df.EnKF(8)).modes(), "Name fewer in `variables`"),
        (lambda: df.plot.members(showing(THREE), [0]), "two variables"),
        (lambda: df.plot.members(showing(THREE), at=[1.5]), "indices below 2"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(df.ArgumentError, match=message):
        call()
