import jax.random as jr
import numpy as np
import pytest
from judges import kalman_update
from numpy.testing import assert_allclose

import dasflow as df

KEY = jr.key(0)


@pytest.mark.parametrize("n", [3, 30])
def test_bandwidth_one_is_the_kalman_analysis(n):
    x, H = np.random.default_rng(0).normal(size=(12, n)), np.eye(n)[:2]
    filter = df.MixtureFilter(12, 1.0, inflation=1.0)
    posterior, info = df.analyse(
        filter, x, df.Observation(H, 0.5), [1, 2], key=KEY, return_diagnostics=True
    )
    mean, cov, evidence = kalman_update(x.mean(axis=0), np.cov(x.T), H, 0.5 * np.eye(2), [1, 2])
    assert_allclose(posterior.mean, mean, atol=1e-9)
    assert_allclose(posterior.cov, cov, atol=1e-9)
    assert_allclose(info["log_likelihood"], evidence)


def test_two_modes_get_their_exact_weights():
    e = df.experiments.reich_single_step()
    ours, exact = (
        df.assimilate(f, e.model, e.ts, e.ys, key=KEY)
        for f in (df.MixtureFilter(20_000), df.GaussianSum())
    )
    assert (
        abs(np.mean(ours.state.estimate.particles > 0) - exact.state.estimate.weights[1])
        < 4.5 * 0.5 / 100
    )
    assert ours.diagnostics["bandwidth"][0] < 0.05


def test_a_precise_observation_raises_the_bandwidth_to_keep_the_effective_size():
    x = np.random.default_rng(0).normal(size=(200, 10))
    filter = df.MixtureFilter(200, 0.1, 0.5)
    _, info = df.analyse(
        filter, x, df.Observation(noise=0.01), x[0], key=KEY, return_diagnostics=True
    )
    assert info["bandwidth"] > 0.8
    assert_allclose(info["effective_size"], 100, rtol=0.1)


def test_untuned_it_beats_a_tuned_enkf_on_lorenz63():
    e = df.experiments.lorenz63(500)
    grid = {"filter": [df.MixtureFilter(100), e.filters["enkf"]]}
    table = df.sweep(
        df.EnKF(100),
        e.model,
        e.ts,
        grid=grid,
        repeats=3,
        key=KEY,
        burn_in=e.burn_in,
        progress=False,
    )
    assert np.all(table.rmse.sel(filter="MixtureFilter") < table.rmse.sel(filter="EnKF"))


def test_untuned_and_localised_it_keeps_track_of_log_size():
    """With the inflation of a linear operator, this twin is lost within 200 cycles."""
    e = df.experiments.log_lorenz96(300)
    truth, ys = e.data(key=jr.key(2))
    result = df.assimilate(e.filters["mixture"], e.model, e.ts, ys, key=jr.key(52))
    assert df.scores.rmse(result, truth, burn_in=200) < 1
