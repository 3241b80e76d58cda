"""A stored file of format 2, which every release must open. Never write it again."""

from pathlib import Path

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
