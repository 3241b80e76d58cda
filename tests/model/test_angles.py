"""Angles in the state: a model that wraps its heading, against one that lets it run on."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dasflow as df

KEY, TS, TURN = jr.key(0), np.arange(1.0, 25.0), 2 * np.pi
A, Q = np.array([[1.0, 1.0], [0.0, 0.9]]), np.array([0.01, 0.002])
PRIOR = df.Gaussian([2.9, 0.3], [0.04, 0.01])


def wrap(angles):
    return (angles + np.pi) % TURN - np.pi


def turning(t, x):
    x = A @ x + jnp.array([0, 0.05])
    return x.at[0].set(wrap(x[0]))


HEADING = df.Observation(df.Select([0]), 0.05)
WRAPPED = df.Model(df.Map(turning, Q), HEADING, PRIOR, period=[TURN, 0])
UNROLLED = df.Model(df.Map(lambda t, x: A @ x + jnp.array([0, 0.05]), Q), HEADING, PRIOR)


@pytest.fixture(scope="module")
def twin():
    truth, ys = df.simulate(UNROLLED, TS, key=jr.key(1))
    assert np.ptp(truth[:, 0]) > TURN
    return np.asarray(truth), np.asarray(ys)


def assert_same_on_the_circle(ours, exact, atol=1e-6):
    assert np.abs(ours.mean[:, 0]).max() <= np.pi + 1e-9
    assert_allclose(wrap(ours.mean[:, 0] - exact.mean[:, 0]), 0, atol=atol)
    assert_allclose(ours.mean[:, 1], exact.mean[:, 1], atol=atol)
    assert_allclose(ours.variance, exact.variance, atol=atol)
    assert_allclose(ours.log_likelihood, exact.log_likelihood, atol=10 * atol)


FILTERS = {
    "ExtendedKalman": df.ExtendedKalman(),
    "SqrtEnKF": df.SqrtEnKF(20, inflation=1.05),
    "MixtureFilter": df.MixtureFilter(30),
    "ParticleFilter": df.ParticleFilter(50, regularisation=0.5),
    "GaussianSum": df.GaussianSum(),
    "LookBack": df.LookBack(df.SqrtEnKF(12), 2),
    "Bounded": df.Bounded(df.EnKF(20), low=[-np.inf, -1.0]),
}


@pytest.mark.parametrize("name", FILTERS)
def test_wrapping_changes_nothing(name, twin):
    ours = df.assimilate(FILTERS[name], WRAPPED, TS, twin[1] % TURN, key=KEY)
    assert_same_on_the_circle(ours, df.assimilate(FILTERS[name], UNROLLED, TS, twin[1], key=KEY))


@pytest.mark.parametrize(
    ("name", "lag"),
    [("ExtendedKalman", None), ("SqrtEnKF", None), ("SqrtEnKF", 3), ("ParticleFilter", None)],
)
def test_smoothers_take_the_short_way(name, lag, twin):
    ours = df.smooth(FILTERS[name], WRAPPED, TS, wrap(twin[1]), key=KEY, lag=lag)
    exact = df.smooth(FILTERS[name], UNROLLED, TS, twin[1], key=KEY, lag=lag)
    assert_same_on_the_circle(ours, exact)
    assert_allclose(df.scores.crps(ours, wrap(twin[0])), df.scores.crps(exact, twin[0]), atol=1e-6)


def test_scores_losses_files_and_plots_take_the_short_way(twin, tmp_path):
    (truth, ys), filter, save = twin, FILTERS["SqrtEnKF"], df.Save(states=True)
    ours, exact = (
        df.assimilate(filter, m, TS, ys, key=KEY, save=save) for m in (WRAPPED, UNROLLED)
    )
    df.save(ours, tmp_path / "run.nc")
    for score in (df.scores.rmse, df.scores.crps, df.scores.energy_score, df.scores.coverage):
        assert_allclose(score(df.load(tmp_path / "run.nc"), truth), score(exact, truth), atol=1e-6)
    losses = [
        df.loss(filter, m, TS, ys, key=KEY, objective="rmse", truth=truth)
        for m in (WRAPPED, UNROLLED)
    ]
    assert_allclose(*losses, atol=1e-6)
    lines = df.plot.estimate(ours, 0, truth=wrap(truth)).lines
    offset = lines[0].get_ydata()[0] - exact.mean[0, 0]
    assert_allclose(lines[0].get_ydata() - offset, exact.mean[:, 0], atol=1e-6)
    assert_allclose(lines[1].get_ydata() - offset, truth[:, 0], atol=1e-6)
    assert np.ptp(df.plot.density(ours, 0).get_ylim()) > TURN


def test_a_heading_that_is_unknown_at_first_is_found_at_the_cut(float32):
    members = np.linspace(-180, 180, 3600, endpoint=False)
    model = df.Model(df.Linear(1.0), df.Observation(noise=25.0), df.Ensemble(members), period=360)
    for y in (179.0, 0.0, 270.0):
        result = df.assimilate(df.ParticleFilter(3600), model, [1], [y], key=KEY)
        assert abs((result.mean[0, 0] - y + 180) % 360 - 180) < 0.1
        assert_allclose(result.variance, 25, rtol=0.02)


def test_a_kernel_and_its_gradient_follow_angles(twin):
    filter, ys = FILTERS["SqrtEnKF"], twin[1]
    kernel = df.kernel(filter, WRAPPED)
    state = kernel.init(key=KEY)
    for t, y in zip(TS[:4], ys, strict=False):
        state, info = kernel.step(state, t, y, key=KEY)
    assert_allclose(info.mean, df.assimilate(filter, WRAPPED, TS, ys, key=KEY).mean[3])

    def slope(model):
        return jax.grad(lambda c: df.loss(df.SqrtEnKF(20, inflation=c), model, TS, ys, key=KEY))(
            1.1
        )

    assert_allclose(slope(WRAPPED), slope(UNROLLED), rtol=1e-6)


def test_a_tree_names_the_angles_and_augment_keeps_them():
    dynamics = df.Map(
        jax.tree_util.Partial(
            lambda rate, t, x: {"heading": (x["heading"] + rate) % 360, "speed": x["speed"]}, 5.0
        )
    )
    prior = df.Gaussian({"heading": 355.0, "speed": 400.0}, 4.0)
    observation = df.Observation(df.Select(["heading"]), 4.0)
    model = df.Model(dynamics, observation, prior, period={"heading": 360, "speed": 0})
    result = df.assimilate(df.ExtendedKalman(), model, [1], [358.0])
    assert_allclose([result.mean["heading"], result.mean["speed"]], [[-1], [400]])
    plain = df.Model(df.Linear(1.0), df.Observation(noise=4.0), df.Gaussian(359.0, 4.0), period=360)
    wider = df.augment(plain, {"model.dynamics.matrix": df.Gaussian(1.0, 0.0)})
    assert_allclose(df.assimilate(df.ExtendedKalman(), wider, [1], [3.0]).mean, [[1, 1]])


@pytest.mark.parametrize("operator", [[[1.0, 0.0]], lambda t, x: x[:1]])
def test_an_operator_that_tells_turns_apart_is_refused(operator):
    def run(**options):
        model = df.Model(
            WRAPPED.dynamics, df.Observation(operator, 0.05, **options), PRIOR, period=[TURN, 0]
        )
        return df.assimilate(df.ExtendedKalman(), model, [1], [-3.0]).mean

    with pytest.raises(df.ArgumentError, match="give the `Observation` a `period`"):
        run()
    assert_allclose(run(period=TURN), df.assimilate(df.ExtendedKalman(), WRAPPED, [1], [-3.0]).mean)


def test_a_periodic_operator_needs_no_period(float32):
    observation = df.Observation(
        lambda t, x: jnp.array([jnp.sin(x[0]), 100 * jnp.cos(x[0]), x[1]]), 1.0
    )
    model = df.Model(WRAPPED.dynamics, observation, PRIOR, period=[TURN, 0])
    assert_allclose(df.forecast(df.ExtendedKalman(), model, [1]).mean[0, 0], 3.2 - TURN, rtol=1e-5)


def test_what_cannot_follow_angles_says_so():
    with pytest.raises(df.ArgumentError, match="each of the 2 variables"):
        df.Model(WRAPPED.dynamics, HEADING, PRIOR, period=[TURN])
    with pytest.raises(df.ArgumentError, match="cannot follow angles"):
        df.assimilate(df.GridFilter(-4.0, 4.0, 20), WRAPPED, [1], [0.0])


def test_a_lone_analysis_takes_a_period_and_misses_one():
    members = 5 * stats.zscore(np.random.default_rng(0).normal(size=50), ddof=1) % 360
    found = df.analyse(df.ETKF(50), members, df.Observation(noise=25.0), 4.0, key=KEY, period=360)
    assert_allclose([found.mean[0], found.variance[0]], [2, 12.5])
    with pytest.warns(UserWarning, match="pass `period=`"):
        df.analyse(df.ETKF(50), members, df.Observation(noise=25.0, period=360), 4.0, key=KEY)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: df.GaussianMixture([0.5, 0.5], [[355.0], [5.0]], [[[4.0]], [[4.0]]]),
        lambda: df.Ensemble([360 - 29**0.5, 0, 29**0.5]),
    ],
)
def test_a_prior_may_lie_across_the_seam(prior):
    model = df.Model(df.Linear(1.0), df.Observation(noise=1.0), prior(), period=360)
    result = df.forecast(df.ExtendedKalman(), model, [1])
    assert_allclose([result.mean[0, 0], result.variance[0, 0]], [0, 29], atol=1e-9)


@pytest.mark.parametrize("start", [0, -180, 17])
def test_members_spread_evenly_round_the_circle_follow_the_observation(start, float32):
    prior = df.Ensemble(start + np.linspace(0, 360, 200, endpoint=False))
    model = df.Model(df.Linear(1.0), df.Observation(noise=100.0), prior, period=360)
    result = df.assimilate(df.SqrtEnKF(200), model, [0], [135.0], key=KEY)
    # A Gaussian with the circle's variance pulls by at most 180 × 100 / 10,900.
    assert_allclose(result.mean, 135, atol=1.7)
    assert_allclose(result.variance, 100, rtol=0.02)


@pytest.mark.parametrize("own", [None, 360])
def test_angles_are_not_interpolated_but_their_sines_are(own):
    domain, prior = df.Domain(2), df.Gaussian([179.0, 183.0], 1.0)

    def run(operator, y):
        model = df.Model(df.Linear(1.0), df.Observation(operator, period=own), prior, period=360)
        return df.assimilate(df.ExtendedKalman(), model, df.Network([1.0], [[0.5]], [y], 0.01))

    with pytest.raises(df.ArgumentError, match="cannot interpolate angles"):
        run(df.Interpolate(domain), 182.0)
    sines = df.Interpolate(domain, field=lambda t, x: jnp.sin(jnp.radians(x)))
    assert_allclose(run(sines, np.sin(np.radians([179, 183])).mean()).mean, [[179, -177]])
