"""Filters and fits in files. Those in format3 guard the format, and must not be written again."""

from pathlib import Path

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dasflow as df

STORED = Path(__file__).parent / "format3"


def learned(seed, members=4, points=8, radius=2.0, **options):
    ring = df.Localisation(radius, df.Domain(points, period=True))
    options = {"width": 4, "depth": 1} | options
    return df.LearnedFilter(members, localisation=ring, key=jr.key(seed), **options)


def test_a_filter_comes_back_with_every_number_also_on_another_grid(tmp_path):
    df.save(learned(0, radius=2.5), tmp_path / "weights.nc")
    assert eqx.tree_equal(df.load(tmp_path / "weights.nc", like=learned(1)), learned(0, radius=2.5))
    larger = df.load(tmp_path / "weights.nc", like=learned(1, points=400))
    assert eqx.tree_equal(larger.network, learned(0).network) and larger.localisation.radius == 2.5


@pytest.mark.parametrize(
    ("like", "message"),
    [
        (None, "LearnedFilter with 4 members, but `like` is missing"),
        (learned(1, members=5), "`like` is a LearnedFilter with 5"),
        (learned(1, width=5), r"'network.first.weights' has the shape \(80, 5\)"),
        (learned(1, depth=0), "no place for it"),
        (learned(1, points=400, radius=1.0), "raise the `max_radius`"),
    ],
)
def test_a_filter_of_another_build_is_refused(like, message, tmp_path):
    df.save(learned(0), tmp_path / "weights.nc")
    with pytest.raises(df.ArgumentError, match=message):
        df.load(tmp_path / "weights.nc", like=like)


def test_numbers_do_not_go_into_other_parts(tmp_path):
    path = tmp_path / "weights.nc"
    df.save(df.EnKF(5, df.RelaxToPriorSpread(0.9)), path)
    with pytest.raises(df.ArgumentError, match=r"filter\.inflation = RelaxToPriorSpread"):
        df.load(path, like=df.EnKF(5, df.RelaxToPriorPerturbations(0.1)))

    def own(activation):
        return df.LearnedFilter(5, network=eqx.nn.MLP(16, 7, 4, 1, activation, key=jr.key(0)))

    df.save(own(jax.nn.gelu), path)
    with pytest.warns(UserWarning, match="activation = gelu"):
        df.load(path, like=own(jax.nn.relu))


def level(noise):
    return df.Model(df.Linear(1.0, 0.0), df.Observation(noise=noise), df.Gaussian(0.0, 0.0))


YS = np.array([1.0, -2.0, 3.0, -2.0])  # whose mean square, 4.5, is the best noise


@pytest.mark.parametrize(
    ("model", "params"), [(level(1.0), "model.observation.noise"), (level, {"noise": 1.0})]
)
def test_a_fit_comes_back_with_its_model_and_likelihood(model, params, tmp_path):
    fit = df.tune(df.Kalman(), model, np.arange(4), YS, params=params, starts=2, progress=False)
    df.save(fit, tmp_path / "fit.nc")
    plain, whole = (
        df.load(tmp_path / "fit.nc"),
        df.load(tmp_path / "fit.nc", like=(df.Kalman(), model)),
    )
    assert plain.model is None and len(plain.starts) == 2 and plain.converged
    assert_allclose([*plain.params.values(), whole.model.observation.noise], 4.5, rtol=1e-3)
    assert_allclose(plain.log_likelihood, -2 * np.log(2 * np.pi * 4.5) - 2, rtol=1e-6)
    assert_allclose(whole.history["loss"], fit.history["loss"])


def test_a_stored_fit_opens():
    fit = df.load(STORED / "fit.nc", like=(df.Kalman(), level(1.0)))
    assert_allclose(fit.model.observation.noise, 4.5, rtol=1e-3)
    assert_allclose(fit.log_likelihood, -2 * np.log(2 * np.pi * 4.5) - 2, rtol=1e-6)


def test_stored_weights_open_and_still_filter_well(float32):
    """They are for 5 members on this problem, where a tuned LETKF has an RMSE above 2."""
    e, ring = df.experiments.sparse_lorenz96(500), df.Localisation(5.0, df.Domain(40, period=True))
    like = df.LearnedFilter(5, localisation=ring, key=jr.key(9))
    trained, (truth, ys) = df.load(STORED / "weights.nc", like=like), e.data(key=jr.key(0))
    result = df.assimilate(trained.filter, e.model, e.ts, ys, key=jr.key(0))
    assert df.scores.rmse(result, truth, burn_in=50) < 1.5
    assert trained.loss == trained.history["loss"].min()
    assert "like those in training" in str(df.diagnose(result, burn_in=50, plot=False))
