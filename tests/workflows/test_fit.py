"""Estimates and their errors, judged by closed forms."""

import pickle
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from fitting import NILE, POSITIVE, VARIANCES, fit, flat
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dasflow as df
from dasflow._compat import enable_x64


class Well(eqx.Module):
    centre: jax.Array
    width: jax.Array

    def __call__(self, t, x):
        z = (x - self.centre) / self.width
        return self.width * (z - z**3)


def test_origin_and_units_leave_the_optimum_where_it_was():
    def model(centre, width, unit):
        dynamics = df.SDE(Well(jnp.asarray(centre), jnp.asarray(width)), 1.2 * unit, dt=0.1)
        return df.Model(dynamics, df.Observation(noise=0.1 * unit**2), df.Gaussian(centre, unit**2))

    ts = 0.2 * np.arange(1, 301)
    ys = df.simulate(model(0.0, 2.0, 1.0), ts, key=jr.key(0))[1]
    paths, found = ["model.dynamics.drift.centre", "model.dynamics.drift.width"], []
    for origin, unit in ((0.0, 1.0), (-41.5, 1.0), (3e4, 100.0), (0.0, 1e-4)):
        start = model(origin, 1.5 * unit, unit)
        tuned = fit(start, ts, origin + unit * ys, paths, df.ExtendedKalman())
        assert tuned.converged
        found.append([*(flat(tuned.params) - [origin, 0]), *flat(tuned.standard_errors())])
        found[-1] = np.array(found[-1]) / unit
    assert_allclose(found, np.tile(found[0], (4, 1)), atol=0.01 * found[0][2:].min())


def independent(mean, noise):
    """Each observation is a fresh draw from N(mean, noise)."""
    mean = jnp.atleast_1d(mean)
    observation = df.Observation(lambda t, x: x + mean, noise)
    return df.Model(df.Linear(0.0), observation, df.Gaussian(np.zeros(mean.size), 0.0))


DRAWS = np.random.default_rng(2).normal(3, 2, 40)
TIMES, START, BOUNDS = np.arange(40), {"mean": 0.0, "noise": 1.0}, {"noise": POSITIVE}


@pytest.fixture(scope="module")
def normal():
    return fit(independent, TIMES, DRAWS, START, bounds=BOUNDS)


def test_covariance_and_intervals_of_a_normal_sample(normal):
    variance = DRAWS.var()
    expected = np.diag([variance / 40, 2 * variance**2 / 40])
    assert list(normal.covariance()) == ["mean", "noise"]
    assert_allclose(normal.covariance(), expected, rtol=2e-3, atol=1e-4)
    reach = stats.norm.ppf(0.95) * np.array([-1, 1])
    assert_allclose(normal.intervals(0.9)["noise"], variance * np.exp(reach / 20**0.5), rtol=1e-3)


def test_profile_has_the_closed_form_and_is_drawn(normal):
    def drop(mean):
        return 20 * np.log1p((mean - DRAWS.mean()) ** 2 / DRAWS.var())

    for profile in (normal.profile("mean"), normal.profile("mean", [1, 2, 2.5, 3, 3.5, 4, 5])):
        peak = -40 * normal.loss
        assert_allclose(peak - profile.log_likelihoods, drop(profile.values), atol=1e-4)
    high = optimize.brentq(lambda x: drop(x) - stats.chi2.ppf(0.95, 1) / 2, DRAWS.mean(), 9)
    coarse = normal.profile("mean", [0, 1.25, 2.5, 3.75, 5, 6])
    assert_allclose(coarse.interval()[1], high, atol=0.02)
    profile = normal.profile("mean")
    assert_allclose(profile.interval(), [2 * DRAWS.mean() - high, high], atol=0.005)
    shaded = df.plot.profile(profile).patches[0]
    assert_allclose(shaded.get_x() + shaded.get_width(), high, atol=0.005)


@pytest.mark.parametrize("prior", [df.Gaussian(1.0, 0.25), lambda x: -2 * (x - 1) ** 2])
def test_a_prior_gives_the_conjugate_posterior(prior):
    tuned = fit(
        lambda mean: independent(mean, 4.0), TIMES, DRAWS, {"mean": 0}, priors={"mean": prior}
    )
    assert_allclose(tuned.params["mean"], (10 * DRAWS.mean() + 4) / 14, atol=1e-4)
    assert_allclose(tuned.standard_errors()["mean"], 14**-0.5, rtol=1e-3)
    assert_allclose(tuned.log_likelihood, stats.norm.logpdf(DRAWS, tuned.params["mean"], 2).sum())


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("combine", [jnp.add, jnp.multiply, lambda a, b: a + 0 * b])
def test_what_the_data_cannot_identify_is_named(combine, x64):
    def model(a, b, noise):
        return independent(combine(a, b), noise)

    with enable_x64(x64), warnings.catch_warnings(action="ignore"):
        tuned = fit(model, TIMES, DRAWS, {"a": 1.0, "b": 2.0, "noise": 1.0}, bounds=BOUNDS)
        with pytest.warns(UserWarning, match="cannot identify"):
            errors = tuned.standard_errors()
    names = ("a", "b") if combine in (jnp.add, jnp.multiply) else ("b",)
    assert tuned.converged == (len(names) == 2)
    assert tuned.unidentified() == names and errors["b"] == np.inf
    assert_allclose(errors["noise"], DRAWS.var() / 20**0.5, rtol=0.01)


@pytest.mark.parametrize("start", [1.0, np.eye(1)])
def test_a_variance_that_runs_to_zero_is_on_its_bound(start):
    ys = 3 + (-1.0) ** TIMES  # no wandering level can help with these
    model = df.Model(df.Linear(1.0, start), df.Observation(noise=5.0), df.Gaussian(0.0, 1e4))
    with pytest.warns(UserWarning, match="on a bound of model.dynamics.noise"):
        tuned = fit(model, TIMES, ys, VARIANCES, burn_in=1)
    with pytest.warns(UserWarning, match="no standard error"):
        errors = flat(tuned.standard_errors())
    assert tuned.converged and np.isnan(errors[1])
    assert_allclose(errors[0], 40 / 39 * (2 / 39) ** 0.5, rtol=0.01)


def test_a_start_on_the_plain_of_a_tiny_variance_is_left():
    start = dict(zip(VARIANCES, (3e4, 1e-7), strict=True))
    tuned = fit(NILE.model, NILE.ts, NILE.ys, start, burn_in=1)
    assert_allclose(flat(tuned.params), [15099, 1469], rtol=0.005)
    assert pickle.loads(pickle.dumps(tuned)).standard_errors().keys() == set(VARIANCES)


def test_too_few_steps_are_reported():
    start = dict(zip(VARIANCES, (1e6, 1.0), strict=True))
    with pytest.warns(UserWarning, match="did not converge: its 3 steps ran out"):
        tuned = fit(NILE.model, NILE.ts, NILE.ys, start, steps=3)
    assert not tuned.converged and len(tuned.history["loss"]) == 3


@pytest.mark.parametrize("starts", [[{"a": 5.0}], 30])
def test_several_starts_find_the_higher_peak(starts):
    def model(a):  # the mean comes nearest to the data's where a > 0
        return independent(4 - (a**2 - 1) ** 2 + a / 2, 4.0)

    tuned = fit(model, TIMES, DRAWS + 3, {"a": -0.9}, starts=starts)
    assert tuned.starts[0].params["a"] < 0 < tuned.params["a"]
    assert tuned.loss == min(each.loss for each in tuned.starts)


SAMPLE = np.random.default_rng(3).multivariate_normal(
    np.zeros(3), [[2, -1, 0.3], [-1, 1, 0], [0.3, 0, 3]], 200
)
MOMENTS, BLOCKS = SAMPLE.T @ SAMPLE / 200, np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]], bool)


def test_held_zeros_of_a_covariance_give_the_blocks_own_moments():
    path, model = "model.observation.noise", independent(np.zeros(3), np.eye(3))
    tuned = fit(model, range(200), SAMPLE, path, fixed={path: ~BLOCKS})
    assert_allclose(tuned.params[path], MOMENTS * BLOCKS, rtol=1e-3)
    variances = np.diagonal(MOMENTS)
    wishart = np.sqrt((MOMENTS**2 + np.outer(variances, variances)) / 200)
    assert_allclose(tuned.standard_errors()[path], wishart * BLOCKS, rtol=0.01)


def test_a_row_of_zeros_stays_zero():
    start = np.array([[1, 0.1, 0], [0.1, 1, 0], [0, 0, 0]])
    model = df.Model(df.Linear(0.0, start), df.Observation(noise=0.1), df.Gaussian([0, 0, 0], 0.0))
    found = fit(model, range(1, 201), SAMPLE, "model.dynamics.noise").model.dynamics.noise
    assert_allclose(found[:2, :2], MOMENTS[:2, :2] - 0.1 * np.eye(2), rtol=1e-3)
    assert not found[2].any() and not found[:, 2].any()


def test_held_entries_of_an_array_keep_their_values():
    fixed = {"mean": [False, True, False]}
    tuned = fit(
        lambda mean: independent(mean, 1.0), range(200), SAMPLE, {"mean": [5, 7, 5]}, fixed=fixed
    )
    assert_allclose(tuned.params["mean"], [SAMPLE[:, 0].mean(), 7, SAMPLE[:, 2].mean()], atol=1e-4)
    assert_allclose(tuned.standard_errors()["mean"], np.array([1, 0, 1]) / 200**0.5, rtol=1e-3)


@pytest.mark.parametrize(
    "filter", [df.SqrtEnKF(200), df.ParticleFilter(500)], ids=["window", "resampling"]
)
def test_windows_and_resampling_do_not_bias_the_errors(filter):
    def model(a, variance):
        return df.Model(df.Linear(a, variance), df.Observation(noise=1.0), df.Gaussian(0.0, 2.0))

    ts = np.arange(1, 81)
    ys = df.simulate(model(0.8, 1.0), ts, key=jr.key(0))[1]
    arguments, bounds = (model, ts, ys, {"a": 0.5, "variance": 2.0}), {"variance": POSITIVE}
    exact = fit(*arguments, bounds=bounds)
    tuned = fit(*arguments, filter, bounds=bounds, key=jr.key(1), window=2)
    errors = flat(exact.standard_errors())
    assert tuned.converged
    assert_allclose((flat(tuned.params) - flat(exact.params)) / errors, 0, atol=0.5)
    assert_allclose(flat(tuned.standard_errors()), errors, rtol=0.2)
    if not filter.is_weighted:
        intervals = [each.profile("a", points=7).interval() for each in (tuned, exact)]
        assert_allclose(*intervals, atol=0.5 * errors[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"mean": [0]}}, "True where an entry is held"),
        ({"fixed": {"mean": True}}, "Leave it out"),
        ({"priors": {"sigma": jnp.negative}}, "not in `params`"),
        ({"priors": {"mean": stats.norm()}}, "jax.scipy.stats"),
        ({"starts": [{"noise": -1.0}]}, "outside the bounds"),
        ({"starts": [{"noise": [1.0, 2.0]}]}, "shape"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(df.ArgumentError, match=message):
        fit(independent, TIMES, DRAWS, START, bounds=BOUNDS, **options)


def test_only_a_likelihood_has_standard_errors():
    tuned = fit(
        independent, TIMES, DRAWS, START, bounds=BOUNDS, objective=lambda c: -c.log_likelihood
    )
    assert_allclose(tuned.params["mean"], DRAWS.mean(), atol=1e-3)
    with pytest.raises(df.ArgumentError, match="objective='likelihood'"):
        tuned.standard_errors()


def test_random_transitions_are_fitted_from_the_likelihoods_values():
    """A chain that gains a binomial number each step, and is seen all but exactly."""

    def model(chance):
        step = df.Map(lambda t, x, key: jr.binomial(key, 10, chance, x.shape, x.dtype))
        return df.Model(step, df.Observation(noise=0.04), df.Gaussian(0.0, 0.0))

    ys = np.random.default_rng(4).binomial(10, 0.3, 15)
    options = {"bounds": {"chance": (0.01, 0.99)}, "key": jr.key(0)}
    tuned = fit(model, range(1, 16), ys, {"chance": 0.6}, df.ParticleFilter(300), **options)
    chance = ys.mean() / 10
    error = np.sqrt(chance * (1 - chance) / 150)
    assert tuned.converged and abs(tuned.params["chance"] - chance) < 0.5 * error
    assert_allclose(tuned.standard_errors()["chance"], error, rtol=0.2)


def test_a_function_is_read_anew_in_each_call():
    noise = [4.0]

    def model(mean):
        return independent(mean["value"], noise[0])

    for noise[0] in (4.0, 100.0):
        tuned = fit(model, TIMES, DRAWS, {"mean": {"value": 0.0}})
        assert_allclose(tuned.loss, -stats.norm.logpdf(DRAWS, DRAWS.mean(), noise[0] ** 0.5).mean())


def test_short_steps_are_not_taken_for_convergence():
    with pytest.warns(UserWarning, match="still falling"):
        fit(independent, TIMES, DRAWS, {"mean": 0.0, "noise": 12.0}, optimiser=optax.adam(1e-4))


def test_an_argument_that_starts_on_a_bound_of_zero_moves():
    tuned = fit(independent, TIMES, DRAWS, START, bounds=BOUNDS | {"mean": POSITIVE})
    assert_allclose(tuned.params["mean"], DRAWS.mean(), atol=1e-3)


def test_a_parameter_in_the_inputs_is_refused():
    def model(scale):
        parts = (
            df.Linear(0.0),
            df.Observation(lambda t, x, u: scale * u, 1.0),
            df.Gaussian(0.0, 0.0),
        )
        return df.Model(*parts, inputs=df.Inputs(TIMES, scale * jnp.ones(40)))

    with pytest.raises(df.ArgumentError, match="Scale `u`"):
        fit(model, TIMES, DRAWS, {"scale": 1.0})


@pytest.mark.parametrize("filter", [df.Kalman(), df.ExtendedKalman()])
def test_a_standard_deviation_without_bounds_is_found(filter):
    """Beyond its best value the loss rises only as a logarithm."""
    ys = 5 + (DRAWS - 3) / 20
    tuned = fit(
        lambda mean, sd: independent(mean, sd**2), TIMES, ys, {"mean": 2.0, "sd": 0.5}, filter
    )
    assert tuned.converged
    assert_allclose(np.abs(flat(tuned.params)), [ys.mean(), ys.std()], rtol=1e-3)


def test_an_objective_that_falls_by_many_orders_is_finished():
    def model(root):
        return df.Model(df.Linear(1.0), df.Observation(noise=1.0), df.Gaussian(root + root**3, 0.0))

    tuned = fit(model, TIMES, DRAWS, {"root": 100.0}, objective=lambda c: (c.mean - c.y) ** 2)
    assert tuned.converged
    assert_allclose(tuned.model.prior.mean, DRAWS.mean(), rtol=1e-3)
