"""Each verb gives one answer, whatever the precision, the units, the origins and the order.

The conformance suite holds every filter to the same under `assimilate`.
"""

from typing import NamedTuple

import jax.random as jr
import numpy as np
import pytest
from catalogue import CASES, TIMES, YS, problem
from numpy.testing import assert_allclose

import dasflow as df
from dasflow._compat import enable_x64

KEY, KALMAN, ENSEMBLE = jr.key(0), df.Kalman(), df.ETKF(20)


class Frame(NamedTuple):
    """One way to write the problem down."""

    units: np.ndarray = np.ones(2)
    origin: float = 0.0
    t0: float = 0.0
    order: tuple = (0, 1)

    @property
    def model(self):
        return problem(CASES["Kalman"], **self._asdict())

    @property
    def record(self):
        return self.model, TIMES + self.t0, self.into(YS)

    def into(self, x):
        return (self.origin + x * self.units)[..., self.order]

    def out_of(self, x):
        return (np.asarray(x, float)[..., self.order] - self.origin) / self.units

    def moments(self, result):
        variance = np.asarray(result.variance)[..., self.order] / self.units**2
        return np.append(self.out_of(result.mean), variance)

    def per_cycle(self, log_likelihood):
        """Without the change of units in the density."""
        return (log_likelihood + np.sum(np.log(self.units) * ~np.isnan(YS))) / len(YS)


def forecast(f):
    return f.moments(df.forecast(KALMAN, *f.record[:2]))


def smooth(f):
    return f.moments(df.smooth(KALMAN, *f.record))


def lagged(f):
    return f.moments(df.smooth(ENSEMBLE, *f.record, key=KEY, lag=2))


def analyse(f):
    members = f.into(np.random.default_rng(0).normal(size=(20, 2)))
    return f.moments(df.analyse(ENSEMBLE, members, f.model.observation, f.into(YS[0]), key=KEY))


def simulate(f):
    return f.out_of(df.simulate(*f.record[:2], key=KEY))


def loss(f):
    return f.per_cycle(-len(YS) * df.loss(KALMAN, *f.record, window=4))


def sweep(f):
    return f.per_cycle(df.sweep(KALMAN, *f.record, progress=False).log_likelihood.values)


def tune(f):
    options = {"params": "filter.inflation", "steps": 5, "progress": False}
    return df.tune(df.ExtendedKalman(), *f.record, **options).history["filter.inflation"]


def scores(f):
    result, truth = df.assimilate(KALMAN, *f.record), f.into(np.nan_to_num(YS))
    return np.append(
        df.scores.rank_histogram(result, truth), df.scores.coverage(result, truth, 0.5)
    )


@pytest.mark.parametrize(
    "verb", [forecast, smooth, lagged, analyse, simulate, loss, sweep, tune, scores]
)
def test_a_verb_gives_the_same_answer_in_any_frame(verb):
    expected, rng = verb(Frame()), np.random.default_rng(0)
    units = 10 ** rng.uniform(-6, 6, 2)
    frames = [Frame(units, origin=100 * units * rng.normal(size=2), t0=rng.uniform(-1e6, 1e6))]
    if verb not in (lagged, simulate):  # their draws belong to positions in the state
        frames.append(Frame(order=(1, 0)))
    for frame in frames:
        assert_allclose(verb(frame), expected, atol=1e-7)
    with enable_x64(False):
        assert_allclose(verb(Frame(units, 10 * units, t0=100.0)), expected, atol=1e-3)
