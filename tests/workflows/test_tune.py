import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dasflow as df

KEY = jr.key(0)
NILE = df.experiments.nile()


def tune_nile(params, filter=None, **options):
    model = df.Model(df.Linear(1, 500), df.Observation(noise=30_000), NILE.model.prior, t0=1871)
    options = {"params": params, "progress": False, "key": KEY} | options
    return df.tune(filter or df.Kalman(), model, NILE.ts, NILE.ys, **options)


def test_whole_run_gradient_reaches_the_nile_mle():
    params = ["model.observation.noise", "model.dynamics.noise"]
    tuned = tune_nile(params, window=None, burn_in=1, steps=200)
    assert_allclose(list(tuned.params.values()), [15099, 1469.1], rtol=0.01)
    result = df.assimilate(tuned.filter, tuned.model, NILE.ts, NILE.ys)
    assert tuned.loss == tuned.history["loss"].min()
    assert_allclose(tuned.loss, -result.log_likelihoods[1:].mean())
    assert tuned.model.t0 == 1871


def test_bounds_hold_and_windows_that_do_not_divide_the_record_keep_the_loss():
    path = "model.observation.noise"
    tuned = tune_nile(path, bounds={path: (25_000, None)}, window=30)
    assert_allclose(tuned.history[path].min(), 25_000)
    result = df.assimilate(tuned.filter, tuned.model, NILE.ts, NILE.ys)
    assert_allclose(tuned.loss, -result.log_likelihood / 100)


def test_bandwidth_given_as_an_int_trains():
    tuned = tune_nile("filter.bandwidth", df.AGM(50, bandwidth=1), steps=20)
    assert tuned.filter.bandwidth != 1 and tuned.loss < tuned.history["loss"][0]


def test_covariance_matrix_reaches_the_sample_covariance():
    ys = np.random.default_rng(0).multivariate_normal([0, 0], [[2, -1.2], [-1.2, 1]], 200)
    model = df.Model(df.Linear(0.0), df.Observation(noise=np.eye(2)), df.Gaussian([0, 0], 0.0))
    tuned = df.tune(
        df.Kalman(), model, range(200), ys, params="model.observation.noise", progress=False
    )
    assert_allclose(tuned.model.observation.noise, ys.T @ ys / 200, rtol=0.01)


def test_rescues_a_diverged_enkf_on_lorenz96():
    e = df.experiments.lorenz96(500)
    (_, ys), (truth, fresh) = e.data(key=jr.key(1)), e.data(key=jr.key(2))
    start = df.EnKF(40, 1.0)
    tuned = df.tune(
        start, e.model, e.ts, ys, params="filter.inflation", key=KEY, steps=30, progress=False
    )
    before, after = (
        df.scores.rmse(df.assimilate(f, e.model, e.ts, fresh, key=KEY), truth, burn_in=e.burn_in)
        for f in (start, tuned.filter)
    )
    assert before > 1 and after < 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": "filter.bandwith"}, "AGM has no 'bandwith', only .*bandwidth"),
        ({"params": "filter.members"}, "cannot be tuned"),
        ({"params": "filter.alpha"}, "Give it a number"),
        ({"params": "filter.bandwidth", "bounds": {"filter.bandwidth": (1, 2)}}, "outside"),
        ({"params": "filter.bandwidth", "bounds": {"filter.alpha": (0, 1)}}, "not in `params`"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(df.ArgumentError, match=message):
        tune_nile(filter=df.AGM(10), **options)
