"""Stored files of format 3, which every release must open. Never write them again."""

from pathlib import Path

import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dasflow as df

FILE, KEY = Path(__file__).parent / "format3/kernel.nc", jr.key(0)


def looking_back():
    dynamics = df.Map(lambda t, x, u: 0.5 * x + u)
    model = df.Model(dynamics, df.Observation(noise=1.0), df.Ensemble([-2.0, 0.0, 2.0]))
    return df.kernel(df.LookBack(df.SqrtEnKF(3), 1, 1), model)


def test_a_state_after_a_forecast_with_a_held_input_opens_and_is_analysed():
    """The forecast to t = 1 with u = 3 is N(3, 1). The analysis must run it again with that u."""
    state, info = looking_back().analyse(df.load(FILE), 5.0, key=KEY, u=np.zeros(1))
    assert_allclose([info.mean[0], info.variance[0], state.time, state.cycles], [4, 0.5, 1, 1])


def test_a_result_with_an_angle_opens_and_is_scored_the_short_way():
    """Its mean is 1 degree, halfway from 358 to 4."""
    result = df.load(FILE.with_name("angle.nc"))
    assert_allclose([result.mean[0, 0], df.scores.rmse(result, [[359.0]])], [1, 2], atol=1e-4)


def two_places():
    prior = df.GaussianMixture([1, 1], [-3.0, 3.0], 0.01)
    return df.Model(df.Linear(1.0, 1e-4), df.Observation(noise=9.0), prior)


def test_a_mode_that_only_the_stored_patches_hold_comes_back():
    """It was stored after four observations of 3, which make the odds e⁸ to 1."""
    state = df.load(FILE.with_name("patches.nc"))
    assert state.estimate.particles.min() > 0
    ts, ys = np.arange(5.0, 13), np.full(8, -3.0)
    result = df.assimilate(df.MixtureFilter(40), two_places(), ts, ys, key=KEY, state=state)
    assert_allclose(result.mean[-1], -3, atol=0.2)


def trend():
    dynamics = df.Linear([[1.0, 1.0], [0.0, 1.0]])
    return df.Model(dynamics, df.Observation(df.Select(0), 1.0), df.Gaussian([0, 0], np.inf))


def test_a_diffuse_state_with_an_unknown_slope_opens_and_goes_on():
    """It has seen 3 at t = 0. With 5 at t = 1, the line goes through both."""
    result = df.assimilate(
        df.Kalman(), trend(), [1.0], [5.0], state=df.load(FILE.parent / "diffuse.nc")
    )
    assert_allclose([result.mean[0], result.variance[0]], [[5, 2], [1, 2]])


def test_a_filter_with_its_build_opens_and_refuses_another():
    stored = FILE.parent / "build.nc"
    assert df.load(stored, like=df.SqrtEnKF(5, rotate=True)).inflation == 1.25
    with pytest.raises(df.ArgumentError, match="rotate"):
        df.load(stored, like=df.SqrtEnKF(5))


def test_a_calibration_opens():
    """Of x with the prior N(0, 1), from x + noise = 2 with a variance of 1."""
    fit = df.load(FILE.parent / "calibrated.nc")
    assert fit.converged and fit.runs == 16
    assert_allclose([fit.ensemble.mean[0], fit.ensemble.variance[0]], [1, 0.5], rtol=1e-5)
    assert_allclose(fit.outputs, fit.ensemble.particles[:, 0], rtol=1e-5)
