"""`LearnedFilter` against the Kalman update, written out with dense matrices."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import xarray as xr
from judges import central_difference, gaspari_cohn, kalman_update
from numpy.testing import assert_allclose
from scipy import stats

import dasflow as df

KEY, MEMBERS = jr.key(0), 6


class Says(eqx.Module):
    """A network that ignores what it reads."""

    outputs: jax.Array

    def __call__(self, features):
        return self.outputs


class Repeats(eqx.Module):
    """A network whose correction of the mean shows one feature."""

    feature: int = eqx.field(static=True)

    def __call__(self, features):
        return jnp.zeros((4, *features.shape[1:])).at[3].set(1e-6 * features[self.feature])


def members(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(MEMBERS, *shape))


def loud(filter):
    """With outputs as large as a trained network's."""
    shape = filter.network.last.weights.shape
    weights = np.random.default_rng(0).normal(size=shape) / np.sqrt(shape[0])
    return eqx.tree_at(lambda f: f.network.last.weights, filter, weights)


def analysed(filter, X, y, observation, **options):
    return df.analyse(filter, X, observation, y, key=KEY, **options)


@pytest.mark.parametrize("radius", [None, 2.5])
def test_with_a_silent_network_each_variable_has_its_kalman_moments(radius):
    """The variance, with the part that is given back for sampling noise."""
    X, y, seen = members(12), np.array([0.5, -1.0, 2.0]), [1, 5, 6]
    near = radius and df.Localisation(radius, np.arange(12), period=12)
    silent = Says(np.zeros((6, 12)) if radius else np.zeros(6 * 12))
    filter = df.LearnedFilter(MEMBERS, localisation=near, network=silent)
    found = analysed(filter, X, y, df.Observation(df.Select(seen), 0.3))
    for k in range(12):
        gaps = np.minimum(abs(k - np.array(seen)), 12 - abs(k - np.array(seen)))
        R = np.diag(0.3 / np.maximum(gaspari_cohn(gaps / (radius or np.inf)), 1e-9))
        mean, cov, _ = kalman_update(X.mean(0), np.cov(X.T), np.eye(12)[seen], R, y)
        before = X[:, k].var(ddof=1)
        variance = cov[k, k] * (1 + 5 / (MEMBERS - 1) * (1 - cov[k, k] / before))
        assert_allclose(found.mean[k], mean[k], atol=1e-7)
        if variance < before:
            assert_allclose(found.variance[k], variance, rtol=1e-7)


def test_virtual_members_join_the_covariance_in_the_gain():
    X, y, H = members(3), np.array([1.0, -2.0]), np.array([[1.0, 1, 0], [0, 2, -1]])
    outputs = np.random.default_rng(1).normal(size=(3, 6)) * (np.arange(6) >= 4)
    filter = df.LearnedFilter(MEMBERS, network=Says(outputs.ravel()))
    virtual = (outputs / np.sqrt(1 + outputs**2 / 9)).T * X.std(0, ddof=1)
    mean = kalman_update(X.mean(0), np.cov(X.T) + virtual.T @ virtual, H, np.eye(2), y)[0]
    assert_allclose(analysed(filter, X, y, df.Observation(H, 1.0)).mean, mean, atol=1e-9)


@pytest.mark.parametrize("is_local", [False, True])
def test_the_likelihood_is_a_density_whatever_the_network_makes_of_the_innovation(is_local):
    X, near = members(8), df.Localisation(2.0, np.arange(8)) if is_local else None
    filter = loud(df.LearnedFilter(MEMBERS, 1.1, localisation=near, key=KEY))
    law = stats.norm(X[:, 2].mean(), np.sqrt(1.1**2 * X[:, 2].var(ddof=1) + 0.5))
    for y in (-3.0, 0.1, 7.0):
        observation = df.Observation(df.Select([2]), 0.5)
        info = analysed(filter, X, y, observation, return_diagnostics=True)[1]
        assert_allclose(info["log_likelihood"], law.logpdf(y), rtol=1e-9)


@pytest.mark.parametrize("shape", [(9,), (5, 4), (3, 4, 3)])
def test_on_a_periodic_grid_a_shifted_problem_has_the_shifted_analysis(shape):
    """With two variables at each place, in units of their own, and with gaps."""
    near = df.Localisation(1.5, df.Domain(*shape, period=True))
    filter, X = loud(df.LearnedFilter(MEMBERS, localisation=near, key=KEY)), members(2, *shape)
    y = np.where(members(2, *shape, seed=1)[0] > 0, members(2, *shape, seed=2)[0], np.nan)
    units, origin = (np.reshape(x, (2, *[1] * len(shape))) for x in ([1e-6, 1e4], [0, 3e5]))

    def moved(x):
        return np.roll(x, (2, 1, 1)[: len(shape)], tuple(range(-len(shape), 0))) * units + origin

    def run(X, y, noise):
        observation = df.Observation(noise=np.broadcast_to(noise, y.shape).ravel())
        return analysed(filter, X.reshape(MEMBERS, -1), y.ravel(), observation).particles

    plain, other = run(X, y, 0.5), run(moved(X), moved(y), 0.5 * units**2)
    difference = other.reshape(X.shape) - moved(np.reshape(plain, X.shape))
    assert_allclose(difference / units, 0, atol=1e-7)
    silent = df.LearnedFilter(MEMBERS, localisation=near, network=Says(np.zeros((8, *shape))))
    without = analysed(silent, X.reshape(MEMBERS, -1), y.ravel(), df.Observation(noise=0.5))
    assert np.abs(plain - without.particles).mean() > 0.05


@pytest.mark.parametrize("period", [None, 30])
def test_the_network_sees_round_the_end_only_if_the_axis_wraps(period):
    near = df.Localisation(1.0, np.arange(30), period=period)
    filter, X = loud(df.LearnedFilter(MEMBERS, localisation=near, key=KEY)), members(30)
    a, b = (analysed(filter, X, y, df.Observation(df.Select([0]), 1.0)).mean for y in (0.0, 2.0))
    assert (a[-3] != b[-3]) == bool(period) and a[3] != b[3] and a[15] == b[15]


def test_coordinates_in_any_order_and_with_holes_make_the_grid_of_a_masked_domain():
    field = xr.DataArray(np.ones((4, 5)), {"y": np.arange(4.0), "x": np.arange(5.0)})
    field[1, 2] = field[3, 0] = np.nan
    domain, order = df.Domain(field), np.random.default_rng(0).permutation(18)
    X, y, observation = members(18), members(18, seed=1)[0], df.Observation(noise=1.0)
    filter = loud(df.LearnedFilter(MEMBERS, localisation=df.Localisation(2.0, domain), key=KEY))
    shuffled = analysed(filter.on(domain.places[order]), X[:, order], y[order], observation)
    assert_allclose(shuffled.particles, analysed(filter, X, y, observation).particles[:, order])


def test_the_features_are_those_that_the_manual_lists():
    X, y, near = members(10), 1.5, df.Localisation(2.0, np.arange(10), period=10)
    mean, spread = X.mean(0), X.std(0, ddof=1)
    shapes, total = (X - mean) / spread, spread[4] ** 2 + 0.5
    at_sensor, scale = np.arange(10) == 4, np.sqrt(mean.var() + np.mean(spread**2))
    tapered = np.cov(X.T)[4] / spread * gaspari_cohn(np.abs(np.arange(10) - 4) / 2.0)
    expected = {
        1: (mean - mean.mean()) / scale,
        2: 3 * spread / scale - 1,
        5: np.mean(shapes**3, 0),
        6: at_sensor * spread / np.sqrt(total),
        7: at_sensor * spread * (y - mean[4]) / total,
        8: tapered * (y - mean[4]) / total,
        11: 2 * np.mean(shapes * np.roll(shapes, -2, 1), 0),
    }

    def run(network):
        filter = df.LearnedFilter(MEMBERS, localisation=near, network=network)
        return analysed(filter, X, y, df.Observation(df.Select([4]), 0.5)).mean

    plain = run(Says(np.zeros((4, 10))))
    for index, x in expected.items():
        found = (run(Repeats(index)) - plain) / spread / 1e-6
        assert_allclose(found, x / np.sqrt(1 + x**2 / 36), atol=1e-6)


@pytest.mark.parametrize("noise", [0.5, 1e-4])
def test_the_gradient_by_weights_radius_and_members_equals_finite_differences(noise):
    """The small noise takes the local analysis from its series to a factorisation."""
    X, y = members(12), members(4, seed=1)[0]
    start = loud(
        df.LearnedFilter(MEMBERS, localisation=df.Localisation(2.3, np.arange(12)), key=KEY)
    )
    weights = eqx.filter(start.network, eqx.is_array)

    def score(h):
        network = jax.tree.map(lambda x: x + h[0] * jnp.sin(7 * x), weights)
        filter = eqx.tree_at(
            lambda f: (f.network, f.localisation.radius), start, (network, 2.3 + h[1])
        )
        observation = df.Observation(df.Select([0, 3, 4, 9]), noise)
        return jnp.sum(jnp.sin(analysed(filter, X + h[2] * X**2, y, observation).particles))

    both = jax.jit(jax.value_and_grad(score))
    differences = [central_difference(lambda h, e=e: both(h * e)[0], 0) for e in np.eye(3)]
    assert_allclose(both(np.zeros(3))[1], differences, rtol=1e-4)


def test_a_very_precise_observation_leaves_its_own_variance_in_float32(float32):
    X = 1e3 * np.random.default_rng(0).normal(size=(200, 2))
    for near in (None, df.Localisation(1.0, [0, 1])):
        filter = df.LearnedFilter(200, localisation=near, key=KEY, virtual=0)
        found = analysed(filter, X, [3.0, 4.0], df.Observation(noise=1e-2))
        assert_allclose(found.variance, 1e-2 * (1 + 5 / 199), rtol=0.02)


@pytest.mark.parametrize("make", [df.experiments.sparse_lorenz96, df.experiments.lorenz96])
def test_untrained_it_is_near_a_tuned_letkf(make, float32):
    e = make(600)
    truth, ys = e.data(key=KEY)
    filter = df.LearnedFilter(
        10, localisation=df.Localisation(5.0, df.Domain(40, period=True)), key=KEY
    )
    ours, tuned = (
        df.scores.rmse(df.assimilate(f, e.model, e.ts, ys, key=KEY), truth, burn_in=100)
        for f in (filter, e.filters["letkf"])
    )
    assert ours < 1.3 * tuned


def test_in_a_smoother_the_present_is_analysed_as_in_the_filter():
    e = df.experiments.sparse_lorenz96(6, 12)
    near = df.Localisation(3.0, df.Domain(12, period=True))
    filter, ys = loud(df.LearnedFilter(MEMBERS, localisation=near, key=KEY)), e.data(key=KEY)[1]
    filtered = df.assimilate(filter, e.model, e.ts, ys, key=KEY)
    smoothed = df.smooth(filter, e.model, e.ts, ys, key=KEY, lag=2)
    assert_allclose(smoothed.mean[-1], filtered.mean[-1], atol=1e-7)
    assert np.abs(smoothed.mean[0] - filtered.mean[0]).max() > 1e-3


def outside_jax(t, x):
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(np.sin, shape, x, vmap_method="sequential")


LINE = df.Localisation(2.0, np.arange(4))


@pytest.mark.parametrize(
    ("options", "operator", "message"),
    [
        ({}, None, "`key` must be one key"),
        ({"network": Says(np.zeros(28)), "width": 8}, None, "size the default `network`"),
        ({"network": np.tanh}, None, "`network` must be an object"),
        ({"network": Says(np.zeros((7, 3))), "localisation": LINE}, None, r"shape \(7, 4\)"),
        ({"key": KEY, "localisation": df.Localisation(1.0, members(2))}, None, "scattered"),
        ({"network": eqx.nn.Linear(8, 28, key=KEY)}, None, r"features of shape \(64,\)"),
        ({"key": KEY}, outside_jax, "derivative of the observation operator"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, operator, message):
    with pytest.raises(df.ArgumentError, match=message):
        filter = df.LearnedFilter(MEMBERS, **options)
        analysed(filter, members(4), np.zeros(4), df.Observation(operator, 1.0))


def test_weights_for_a_line_are_refused_on_a_plane():
    filter = df.LearnedFilter(MEMBERS, localisation=LINE, key=KEY).on(df.Domain(2, 2))
    with pytest.raises(df.ArgumentError, match="grid of 1 axes, but this one has 2"):
        analysed(filter, members(4), np.zeros(4), df.Observation(noise=1.0))
