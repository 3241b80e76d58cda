"""Each feature of a model works with each verb, and gives what a plainly written model gives."""

import cftime
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dasflow as df

KEY, TS = jr.key(0), np.arange(1.0, 9)
YS = np.random.default_rng(0).normal(1, 1, (8, 2))
NOISE = "model.observation.noise"
SEEN, PRIOR = df.Observation(noise=0.5), df.Gaussian([0.0, 0.0], 1.0)
START = cftime.datetime(2001, 2, 27, calendar="360_day")
DATES = cftime.num2date(TS, "days since 2001-02-27", "360_day")


def step(t, x):
    return 0.8 * x + 0.3


def by_name(t, x, u):
    return {name: 0.8 * value + u[0] for name, value in x.items()}


PLAIN = df.Model(df.Map(step, dt=1.0), SEEN, PRIOR)
# Each stands for the plain model, with its times and data. None has noise, since inputs would
# change its random numbers.
FEATURES = {
    "structure and inputs": (
        df.Model(
            df.Map(by_name, dt=1.0),
            SEEN,
            df.Gaussian({"a": 0.0, "b": 0.0}, 1.0),
            inputs=df.Inputs([0, 9], [0.3, 0.3]),
        ),
        (TS, {"a": YS[:, 0], "b": YS[:, 1]}),
    ),
    "calendar and network": (
        df.Model(
            PLAIN.dynamics,
            df.Observation(df.Interpolate(df.Domain(2)), 0.5),
            PRIOR,
            t0=START,
            time_unit="day",
        ),
        (df.Network(np.repeat(DATES, 2), np.tile([0.0, 1], 8), YS.ravel()),),
    ),
}


def smoothing(model, data, folder):
    return df.smooth(df.Kalman(), model, *data).flat.mean


def looking_back(model, data, folder):
    filter = df.LookBack(df.Bounded(df.SqrtEnKF(6), low=-20.0), 2, passes=1)
    result = df.smooth(filter, model, *data, key=KEY)
    df.save(result, folder / "result.nc")
    return df.load(folder / "result.nc").flat.mean


def fitting(model, data, folder):
    tuned = df.tune(df.Kalman(), model, *data, params=NOISE, progress=False)
    return tuned.params[NOISE], tuned.standard_errors()[NOISE]


def sweeping(model, data, folder):
    options = {
        "grid": {NOISE: [0.5, 1.0]},
        "progress": False,
        "checkpoint": folder / f"{id(model)}.npz",
    }
    return df.sweep(df.Kalman(), model, *data, key=KEY, **options).log_likelihood


def diagnosing(model, data, folder):
    result = df.assimilate(df.Kalman(), model, *data, save=df.Save(innovations=True))
    return jnp.array(df.diagnose(result).figure.axes[0].lines[0].get_ydata())


@pytest.mark.parametrize("verb", [smoothing, looking_back, fitting, sweeping, diagnosing])
def test_pair(verb, tmp_path):
    expected = verb(PLAIN, (TS, YS), tmp_path)
    for name, (model, data) in FEATURES.items():
        assert_allclose(verb(model, data, tmp_path), expected, rtol=1e-4, err_msg=name)
