"""`calibrate`, against closed forms and importance sampling."""

import itertools
import multiprocessing
import operator
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import jax
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dasflow as df

calibrate = partial(df.calibrate, key=jr.key(0), progress=False)
RNG = np.random.default_rng(0)
A, Y = RNG.normal(size=(8, 5)), RNG.normal(size=8)
PRIOR = df.Gaussian(np.arange(5.0) / 4, 0.5 * np.eye(5) + 0.2)


def exact(noise, seen=slice(None)):
    H, P, m = A[seen], np.asarray(PRIOR.cov), np.asarray(PRIOR.mean)
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + noise[seen][:, seen])
    return m + gain @ (Y[seen] - H @ m), P - gain @ H @ P


@pytest.mark.parametrize(
    "simulator, options",
    [
        (lambda x: A @ x, {}),
        (jax.jit(lambda x: A @ x.at[0].add(0)), {}),
        (jax.jit(jax.vmap(lambda x: A @ x)), {"batched": True}),
    ],
)
def test_a_linear_simulator_gives_the_exact_posterior_in_two_passes(simulator, options):
    noise, seen = 0.7 * np.eye(8) + 0.3, np.arange(8) != 2
    fit = calibrate(simulator, PRIOR, np.where(seen, Y, np.nan), noise, 20, **options)
    assert fit.converged and fit.runs == 40
    for found, wanted in zip(
        (fit.ensemble.mean, fit.ensemble.cov), exact(noise, seen), strict=True
    ):
        assert_allclose(found, wanted, atol=1e-9)
    assert_allclose(fit.outputs, fit.ensemble.particles @ A.T)


def test_a_nonlinear_one_is_near_the_importance_sample():
    def simulator(x):
        return np.exp(0.3 * x @ A.T / 2)

    y, draws = simulator(np.ones(5)), np.asarray(PRIOR.sample(400_000, key=jr.key(1)))
    weights = np.exp(-np.sum((simulator(draws) - y) ** 2, axis=1) / (2 * 0.02))
    judge = df.Ensemble(draws, weights)
    fit = calibrate(simulator, PRIOR, y, 0.02)
    # As near as 200 exact draws would be, within two of their standard errors.
    assert np.all(np.abs(fit.ensemble.mean - judge.mean) < 2 * np.sqrt(judge.variance / 200))
    assert_allclose(fit.ensemble.variance, judge.variance, rtol=2 * (2 / 200) ** 0.5)
    assert fit.converged and not fit.modes.any()


@pytest.mark.parametrize("direction", [np.eye(30)[3], np.full(30, 30**-0.5)])
def test_two_modes_get_their_weights(direction):
    across = np.eye(30) - np.outer(direction, direction)

    def simulator(x):
        return np.append(across @ x, (direction @ x + 0.5) ** 2)

    fit = calibrate(simulator, df.Gaussian(np.zeros(30), 1.0), np.eye(31)[30], 0.05**2)
    along = np.asarray(fit.ensemble.particles) @ direction
    assert fit.converged
    assert_array_equal(fit.modes, along < -0.5)
    assert_allclose(fit.modes.mean(), 1 / (1 + np.e), atol=0.02)  # the prior at -1.5 and at 0.5
    assert_allclose(np.std(np.abs(along + 0.5)), 0.05 / 2, rtol=0.15)


def test_a_mixture_prior_keeps_its_components():
    prior = df.GaussianMixture([0.3, 0.7], [[-2.0], [2.0]], [[0.2], [0.5]])
    fit = calibrate(lambda x: x, prior, -0.3, 2.0, 1000)
    judge = prior.condition(df.Observation(noise=2.0), -0.3)
    assert_allclose(np.sort(np.bincount(fit.modes)) / 1000, np.sort(judge.weights), atol=1e-3)


def test_failed_runs_are_survived_counted_and_left_out():
    rng = np.random.default_rng(1)

    def flaky(x):
        chance = rng.uniform()
        if chance < 0.1:
            raise OSError("the solver crashed")
        return A @ x + (np.nan if chance < 0.15 else 1e12 if chance < 0.2 else 0)

    with pytest.warns(UserWarning, match="runs of the simulator failed.*crashed"):
        fit = calibrate(flaky, PRIOR, Y, 1.0)
    mean, cov = exact(np.eye(8))
    assert fit.converged and 130 < fit.ensemble.members < 185 and 30 < fit.failed < 100
    assert np.all(np.abs(fit.ensemble.mean - mean) < 2 * np.sqrt(np.diag(cov) / 160))
    with pytest.raises(df.RunError, match="Only 0 of 200.*ZeroDivisionError"):
        calibrate(lambda x: 1 / 0, PRIOR, Y, 1.0)


@pytest.mark.parametrize(
    "simulator, y, options, reason",
    [
        (lambda x: A @ x, 30 * Y, {}, "misfit is"),
        (lambda x: A @ x, Y, {"passes": 1}, "Raise `passes`"),
        (lambda x: 30 * np.sum(x**2), 90.0, {}, "linear fit leaves|still moving"),
        (lambda x: 30 * x[0] ** 2, 30.0, {"most_modes": 1}, "Raise `most_modes`"),
    ],
)
def test_it_says_why_it_has_not_converged(simulator, y, options, reason):
    with pytest.warns(UserWarning, match=reason):
        assert not calibrate(simulator, PRIOR, y, 1.0, **options).converged


def test_structures_and_labels_are_matched():
    prior = df.Gaussian({"b": 0.0, "a": np.zeros(2)}, 1e4)
    y = {"wells": pd.Series([1.0, 2.0], ["north", "south"]), "spring": 3.0}

    def simulator(x):
        return {"spring": x["b"], "wells": pd.Series(x["a"][::-1], ["south", "north"])}

    fit = calibrate(simulator, prior, y, {"wells": 0.01, "spring": 0.04}, 10)
    assert_allclose(fit.ensemble.mean["a"], [1, 2], rtol=1e-5)
    assert_allclose(fit.ensemble.variance["b"], 0.04, rtol=1e-5)
    with pytest.raises(df.ArgumentError, match="shape of `y`"):
        calibrate(lambda x: x, PRIOR, Y, 1.0)


def in_one_buffer(x, buffer=np.empty(8)):  # noqa: B008
    return np.matmul(A, x, out=buffer)


def test_executors_give_the_same_members():
    alone = calibrate(in_one_buffer, PRIOR, Y, 1.0, 12).ensemble.particles
    with ThreadPoolExecutor(1) as threads:
        fit = calibrate(in_one_buffer, PRIOR, Y, 1.0, 12, executor=threads)
    assert_array_equal(fit.ensemble.particles, alone)

    def means(**options):
        model = df.Model(df.External(operator.add, 0.1, **options), df.Observation(A, 1.0), PRIOR)
        return df.assimilate(df.EnKF(6), model, [1.0, 2.0], [Y, Y], key=jr.key(0)).mean

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        fit = calibrate(partial(np.dot, A), PRIOR, Y, 1.0, 12, executor=processes)
        assert_array_equal(means(executor=processes), means())
    assert_allclose(fit.ensemble.particles, alone)
    with pytest.raises(df.RunError, match="shutdown"):
        means(executor=processes)


def named(values, names):
    return xr.DataArray(values, {"well": list(names)})


@pytest.mark.parametrize(
    "y, simulator, batched",
    [
        (
            pd.Series({"a": 1, "b": -1}),
            lambda x: pd.DataFrame(x[:, ::-1], columns=["b", "a"]),
            True,
        ),
        (pd.Series({"a": 1, "b": -1}), lambda x: named(x[::-1], "ba"), False),
        (named([1, -1], "ab"), lambda x: pd.Series(x[::-1], ["b", "a"]), False),
        (named([1, -1], "ab"), pd.Series, False),
    ],
)
def test_outputs_and_a_covariance_follow_the_labels_of_y(y, simulator, batched):
    noise = pd.DataFrame(np.diag([3.0, 1.0]), ["b", "a"], ["b", "a"])
    fit = calibrate(simulator, df.Gaussian([0, 0], 1.0), y, noise, 10, batched=batched)
    assert_allclose(fit.ensemble.mean, [1 / 2, -1 / 4])


def test_datasets_rounded_labels_and_wrong_ones():
    prior, y = (
        df.Gaussian(np.zeros(3), 1.0),
        xr.Dataset({"head": named([2, 2, 2], [0.1, 0.2, 0.3])}),
    )

    def fitted(labels):
        return calibrate(lambda x: xr.Dataset({"head": named(x, labels)}), prior, y, 1.0, 10)

    assert_allclose(fitted(0.1 * np.arange(1, 4)).ensemble.mean, 1)
    with pytest.raises(df.ArgumentError, match="simulator"):
        fitted([0.1, 0.2, 0.7])


STANDARD, CLUSTERS = df.Gaussian(0.0, 1.0), RNG.normal(np.tile([-2, 2], 100), 0.3)
DRAWS = RNG.normal(size=(2, 400))
# Each column alone is standard normal.
BENT = np.column_stack([DRAWS[0], np.sign(np.abs(DRAWS[0]) - 0.6745) * np.abs(DRAWS[1])])


def grid_moments(simulator, mean, deviation, y, noise):
    x = mean + deviation * np.linspace(-6, 6, 4001)[:, None]
    misfits = np.sum((simulator(x) - y) ** 2, axis=1) / noise + ((x[:, 0] - mean) / deviation) ** 2
    judge = df.Ensemble(x, np.exp((misfits.min() - misfits) / 2))
    return judge.mean[0], judge.variance[0] ** 0.5


@pytest.mark.parametrize("seed", range(4))
def test_a_slight_fold_that_the_datum_lies_far_along_gives_both_modes(seed):
    fit = calibrate(np.square, STANDARD, 10.0, 1.5**2, batched=True, key=jr.key(seed))
    mean, deviation = grid_moments(np.square, 0, 1, 10, 1.5**2)
    assert fit.converged and abs(fit.ensemble.mean - mean) < 2 * deviation / 200**0.5
    assert_allclose(fit.ensemble.variance**0.5, deviation, rtol=0.02)


@pytest.mark.parametrize("seed", range(8))
def test_members_on_a_poor_optimum_go_back_to_the_best_run(seed):
    def wave(x):
        return 0.7 * np.sin(6 * x * np.linspace(0, 1, 300))

    y, prior = np.random.default_rng(0).normal(wave(5.2)), df.Gaussian(4.0, 0.4**2)
    fit = calibrate(wave, prior, y, 1.0, batched=True, key=jr.key(seed), passes=40)
    mean, deviation = grid_moments(wave, 4, 0.4, y, 1)
    assert fit.converged and abs(fit.ensemble.mean - mean) < 2 * deviation / 200**0.5


def test_a_well_too_narrow_to_settle_in_is_named():
    def simulator(x):
        return np.where(abs(x - 0.3) < 0.02, 6.0, x)

    # The well holds 99% of the posterior, and the members settle around 3.
    with pytest.warns(UserWarning, match=r"a run fitted better at \[0\.[23]"):
        assert not calibrate(simulator, STANDARD, 6.0, 1.0, batched=True).converged


def test_draws_from_a_gaussian_pass_as_one_also_when_they_repeat():
    for members in (400, 3000):
        assert calibrate(
            np.copy, df.Ensemble(DRAWS.T), [0, 0], 1.0, members, batched=True
        ).converged


def test_the_result_is_saved_and_loaded(tmp_path):
    prior = df.Gaussian({"a": 0.0, "b": np.zeros(2)}, 1.0)
    fit = calibrate(lambda x: {"sum": x["a"] + x["b"]}, prior, {"sum": np.ones(2)}, 1.0, 10)
    df.save(fit, tmp_path / "fit.nc")
    again = df.load(tmp_path / "fit.nc")
    assert repr(again) == repr(fit) and again.reason == fit.reason
    assert_array_equal(again.ensemble.particles["b"], fit.ensemble.particles["b"])
    assert_array_equal(again.outputs["sum"], fit.outputs["sum"])


@pytest.mark.parametrize(
    "simulator, prior, y, noise, reason",
    [
        (lambda x: x**2, STANDARD, 0.0, 1.0, "linear fit leaves"),
        (lambda x: np.maximum(x, 0), STANDARD, 0.0, 0.01, "linear fit leaves|still moving"),
        (lambda x: np.r_[x[0] ** 2, np.full(2000, x[1])], PRIOR, np.zeros(2001), 0.1, "linear fit"),
        (np.mean, df.Gaussian(np.zeros(400), 400.0), 2.0, 0.3, "use more of them"),
        (lambda x: x, df.Ensemble(CLUSTERS), 1.0, 1.0, "far from Gaussian"),
        (lambda x: x, df.Ensemble(np.exp(0.5 * DRAWS[0])), 3.0, 0.25, "far from Gaussian"),
        (lambda x: x - 1e9, df.Ensemble(1e9 + np.exp(DRAWS[0])), 3.0, 0.25, "far from Gaussian"),
        (lambda x: x, df.Ensemble(np.linspace(0, 1, 200)), 1.1, 0.01, "far from Gaussian"),
        (lambda x: x[0], df.Ensemble(BENT), 2.0, 0.01, "together far from Gaussian"),
        (np.prod, df.Gaussian(np.zeros(2), 1.0), 3.0, 4.0, "in the log-likelihood"),
        (lambda x: np.maximum(x - 4, 0), STANDARD, 0.1, 0.01, "the same for all members"),
    ],
)
def test_a_posterior_that_it_cannot_follow_is_no_convergence(simulator, prior, y, noise, reason):
    with pytest.warns(UserWarning, match=reason):
        calibrate(simulator, prior, y, noise)


@pytest.mark.filterwarnings("ignore:`calibrate` did not converge")
def test_the_few_members_that_fit_are_not_taken_for_blow_ups():
    fit = calibrate(lambda x: 1 / (1 + np.exp(-8 * (x - 1.2))), STANDARD, 0.8, 0.0625)
    assert fit.ensemble.members == 200 and abs(fit.ensemble.mean - 1.53) < 0.6  # by quadrature


def test_a_vague_prior_a_scalar_nan_and_an_exit():
    def simulator(x):
        if (calls := next(counter)) == 1:
            sys.exit(2)
        return A @ x if calls else np.nan

    counter = itertools.count()
    with pytest.warns(UserWarning, match="2 of .* failed.*sys.exit"):
        fit = calibrate(simulator, df.Gaussian(np.zeros(5), 1e14), A @ np.ones(5), 0.01)
    assert_allclose(fit.ensemble.cov, 0.01 * np.linalg.inv(A.T @ A), atol=1e-6)


def test_what_float32_cannot_hold_is_reported(float32):
    with pytest.warns(UserWarning, match="rounds away"):
        calibrate(lambda x: x - 2459000, df.Gaussian(2459000.25, 0.05**2), 0.35, 0.05**2)
    with pytest.raises(df.ArgumentError, match="too small for float32"):
        calibrate(lambda x: x, df.Gaussian([0.0, 0.0], [1e-38, 1.0]), [0.0, 0.0], 1.0)
