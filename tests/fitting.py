"""What the tests of fits share."""

import numpy as np

import dasflow as df

NILE = df.experiments.nile()
VARIANCES = ["model.observation.noise", "model.dynamics.noise"]
POSITIVE = (0, None)


def fit(model, ts, ys, params, filter=None, **options):
    return df.tune(filter or df.Kalman(), model, ts, ys, params=params, progress=False, **options)


def flat(by_name):
    return np.concatenate([np.ravel(value) for value in by_name.values()])
