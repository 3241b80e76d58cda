"""Small linear problems with random features, and their answers from one dense joint Gaussian."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from judges import random_cov
from scipy import stats

import dasflow as df

CELLS, NAMES, START = np.array([10.0, 20, 30, 40]), list("abcd"), np.datetime64("2020-02-27")
PERIOD, THRESHOLD, LAST = 50.0, 6.0, 12


@dataclasses.dataclass
class Record:
    """Whole times, a matrix and variances for each, and values of which one may be an outlier."""

    ts: np.ndarray
    H: np.ndarray
    R: np.ndarray
    ys: np.ndarray
    is_outlier: np.ndarray
    places: np.ndarray
    us: np.ndarray


class Problem:
    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.structure = rng.choice(["flat", "dict", "field"])
        self.sensors = rng.choice(["all", "select", "matrix", "network"])
        if self.sensors == "network" and self.structure == "dict":
            self.structure = "field"
        self.labels, self.gaps, self.inputs, self.rejects, self.dates, self.x64, self.traced = (
            rng.random(7) < 0.5
        )
        self.angle = self.sensors in ("all", "select") and rng.random() < 0.5
        self.A, self.B = 0.25 * rng.normal(size=(4, 4)), rng.normal(size=(4, 2)) * self.inputs
        if self.angle:  # it goes round, and nothing else depends on its turn
            self.A[:, 0] = [1, 0, 0, 0]
        self.push = np.array([7.0 * self.angle, 0, 0, 0])
        self.Q, self.mean, self.cov = (
            rng.uniform(0.1, 0.5, 4),
            rng.normal(size=4),
            random_cov(rng, 4),
        )
        self.picked = rng.permutation(4)[:2] if self.sensors == "select" else np.arange(4)
        self.H = rng.normal(size=(3, 4)) if self.sensors == "matrix" else np.eye(4)[self.picked]
        self.R = rng.uniform(0.2, 1, len(self.H))
        self.records = [self._record() for _ in range(rng.integers(1, 3))]

    def __repr__(self):
        flags = ["labels", "gaps", "inputs", "angle", "rejects", "dates", "x64", "traced"]
        return " ".join([self.structure, self.sensors, *(f for f in flags if getattr(self, f))])

    def _record(self):
        rng = self.rng
        ts, places = np.cumsum(rng.integers(1, 3, 5)), rng.uniform(10, 40, (5, 4))
        H, R = np.tile(self.H, (5, 1, 1)), np.tile(self.R, (5, 1))
        if self.sensors == "network":
            H = np.stack([np.interp(places, CELLS, unit) for unit in np.eye(4)], axis=-1)
            R = rng.uniform(0.2, 1, (5, 4))
        us = rng.normal(size=(LAST + 1, 2))
        path = rng.multivariate_normal(*self.joint(us)).reshape(-1, 4)
        ys = np.einsum("tij,tj->ti", H, path[ts]) + rng.normal(size=R.shape) * R**0.5
        is_outlier = np.zeros(ys.shape, bool)
        if self.rejects:
            is_outlier[rng.integers(5), np.flatnonzero(self._periods_of_entries == 0)[0]] = True
        if self.gaps:
            ys[(rng.random(ys.shape) < 0.3) & ~is_outlier] = np.nan
        return Record(ts, H, R, ys + 60 * is_outlier, is_outlier, places, us)

    @property
    def _periods_of_entries(self):
        return PERIOD * self.angle * (self.H[:, 0] == 1)

    # The oracle.

    def joint(self, us):
        """The mean and covariance of the states at the times 0 to LAST, end to end."""
        means, loadings = [self.mean], [np.eye(4, 4 * (LAST + 1))]
        for t in range(LAST):
            means.append(self.A @ means[-1] + self.B @ us[t] + self.push)
            loadings.append(self.A @ loadings[-1] + np.eye(4, 4 * (LAST + 1), 4 * (t + 1)))
        shocks = np.diag(np.tile(self.Q, LAST + 1))
        shocks[:4, :4] = self.cov
        return np.concatenate(means), np.vstack(loadings) @ shocks @ np.vstack(loadings).T

    def given(self, record, cycles):
        """The mean and covariance at each whole time, given the good data of the first cycles."""
        mean, cov = self.joint(record.us)
        rows, columns = np.nonzero((np.isfinite(record.ys) & ~record.is_outlier)[:cycles])
        G = np.zeros((len(rows), LAST + 1, 4))
        G[np.arange(len(rows)), record.ts[rows]] = record.H[rows, columns]
        G = G.reshape(len(rows), mean.size)
        gain = np.linalg.solve(G @ cov @ G.T + np.diag(record.R[rows, columns]), G @ cov).T
        mean, cov = mean + gain @ (record.ys[rows, columns] - G @ mean), cov - gain @ G @ cov
        return mean.reshape(-1, 4), np.einsum("titj->tij", cov.reshape(LAST + 1, 4, -1, 4))

    def log_likelihoods(self, record, robust=False):
        found = []
        for k, t in enumerate(record.ts):
            mean, cov = (x[t] for x in self.given(record, k))
            errors = record.ys[k] - record.H[k] @ mean
            S = record.H[k] @ cov @ record.H[k].T + np.diag(record.R[k])
            out = record.is_outlier[k] & robust
            used = np.isfinite(errors) & ~out
            value = 0
            if used.any():
                value = stats.multivariate_normal.logpdf(errors[used], cov=S[used][:, used])
            tail = stats.pareto.logpdf(
                abs(errors[out]), 1, scale=THRESHOLD * np.diag(S)[out] ** 0.5
            )
            found.append(value + np.sum(tail + stats.norm.logsf(THRESHOLD)))
        return np.array(found)

    # The same problem in a user's terms.

    def state(self, x, leading=()):
        if self.structure == "dict":
            return {"b": x[..., 1:], "a": x[..., 0]}
        if self.structure == "field":
            return xr.DataArray(x, coords=[*leading, ("x", CELLS)])
        return x

    def vector(self, state):
        if self.structure == "dict":
            return jnp.concatenate([jnp.asarray(state["a"])[..., None], state["b"]], axis=-1)
        return jnp.asarray(getattr(state, "values", state))

    def times(self, ts):
        return (
            START + np.asarray(ts) * np.timedelta64(1, "D") if self.dates else 1.0 * np.asarray(ts)
        )

    def inputs_of(self, record, may_shuffle=True):
        if not self.inputs:
            return None
        order = [1, 0] if self.labels and may_shuffle else [0, 1]
        names = np.array(["rain", "wind"])[order].tolist()
        return df.Inputs(self.times(np.arange(LAST + 1)), record.us[:, order], names=names)

    def model(self):
        def step(t, x, u=np.zeros(2)):  # noqa: B008
            x = self.A @ self.vector(x) + self.B @ u + self.push
            x = x.at[0].set(x[0] % PERIOD) if self.angle else x
            return self.state(x) if self.structure == "dict" else x

        dynamics = (lambda t, x, u: step(t, x, u)) if self.inputs else step
        operator = {
            "all": None,
            "select": df.Select(self.picked),
            "matrix": lambda t, x: self.H @ self.vector(x),
            "network": df.Interpolate(df.Domain(CELLS)),
        }[self.sensors]
        noise = None if self.sensors == "network" else self.R
        return df.Model(
            df.Map(dynamics, self.state(self.Q), dt=1),
            df.Observation(operator, noise, reject_beyond=THRESHOLD if self.rejects else None),
            df.Gaussian(self.state(self.mean), self.cov),
            self.times(0)[()],
            time_unit="day" if self.dates else None,
            names=NAMES if self.structure == "flat" else None,
            inputs=self.inputs_of(self.records[0], may_shuffle=False),
            period=[PERIOD, 0, 0, 0] if self.angle else None,
        )

    def values(self, record):
        """With each angle on a turn of its own."""
        return record.ys + self._periods_of_entries * self.rng.integers(-2, 3, record.ys.shape)

    def data(self, record, rows=slice(None), values=None):
        """The `ts` and `ys` of some cycles. Labelled ones come in any order."""
        ts = self.times(record.ts[rows])
        ys = (self.values(record) if values is None else values)[rows]
        if self.sensors == "network":
            order = self.rng.permutation(ys.size) if self.labels else np.arange(ys.size)
            columns = np.repeat(ts, 4), record.places[rows], ys, record.R[rows] ** 0.5
            return (df.Network(*(column.ravel()[order] for column in columns)),)
        order = self.rng.permutation(ys.shape[1])
        if not self.labels or self.sensors == "matrix" or values is not None:
            return ts, ys
        if self.structure == "flat":
            return ts, pd.DataFrame(ys[:, order], columns=np.array(NAMES)[self.picked][order])
        if self.sensors == "select":
            return ts, ys
        given = self.state(ys, [("time", ts)])
        return ts, given if self.structure == "dict" else given.isel(x=order)

    def truth(self, record, states):
        order = self.rng.permutation(4) if self.labels else np.arange(4)
        if self.structure == "flat":
            return pd.DataFrame(states[:, order], columns=np.array(NAMES)[order])
        given = self.state(states, [("time", self.times(record.ts))])
        return given if self.structure == "dict" else given.isel(x=order)
