"""A stored file of format 2, which every release must open. Never write it again."""

from pathlib import Path

import cftime
import jax.random as jr
import numpy as np
from numpy.testing import assert_allclose

import dasflow as df

FILE = Path(__file__).parent / "format2/look_back.nc"
FILTER, YS = df.LookBack(df.SqrtEnKF(4), 2, 1), [0.5, -0.2, 0.9, 0.1]
MEMBERS = {"a": np.array([0.0, 1.0, 2.0, -1.0]), "b": np.arange(8.0).reshape(4, 2) % 3}


def run(filter, prior, times, **options):
    model = df.Model(df.Linear(0.9), df.Observation(df.Select(["a"]), 1.0), prior)
    ys = [YS[t - 1] for t in times]
    return df.assimilate(filter, model, times, ys, key=jr.key(0), **options)


def test_a_structured_result_with_predictions_opens_and_its_window_resumes():
    stored, start = df.load(FILE), df.Ensemble(MEMBERS)
    prior = df.Gaussian(start.mean, start.cov)
    exact = run(df.Kalman(), prior, [1, 2, 3, 4], save=df.Save(predictions=True))
    assert_allclose(stored.mean["b"], exact.mean["b"][:3])
    assert_allclose(stored.predictions.variance, exact.predictions.variance[:3])
    assert_allclose(run(FILTER, start, [4], state=stored.state).mean["a"], exact.mean["a"][3:])


def test_a_stored_run_in_a_climate_calendar_opens_and_goes_on(float32):
    """A random walk from 0 with unit variances, seen at 2 and then 3."""
    result = df.load(Path(__file__).parent / "format2/calendar.nc")
    assert result.dates[-1] == cftime.Datetime360Day(2001, 2, 30)
    assert_allclose(result.mean[:, 0], [1, 2.2], rtol=1e-6)
    parts = df.Linear(1.0, 1.0, dt=1.0), df.Observation(noise=1.0), df.Gaussian(0.0, 0.0)
    model = df.Model(*parts, t0=cftime.Datetime360Day(2001, 2, 28), time_unit="day")
    later = df.forecast(df.Kalman(), model, ["2001-03-01"], state=result.state)
    assert_allclose(later.variance, 1.6, rtol=1e-6)
