"""Estimates and their errors, judged by statsmodels."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from fitting import NILE, POSITIVE, VARIANCES, fit, flat
from numpy.testing import assert_allclose

import dasflow as df
from dasflow._compat import enable_x64


def nile_case():
    judge = sm.tsa.UnobservedComponents(NILE.ys[:, 0], "llevel")

    def ours(start):
        model = df.Model(df.Linear(1, start[1]), df.Observation(noise=start[0]), NILE.model.prior)
        return fit(model, np.arange(100), NILE.ys, VARIANCES, burn_in=1)

    judge.ssm.initialize_approximate_diffuse(1e7)
    return judge, ours


def arma(phi, theta, variance):
    """The state is an autoregression and its last value, which start stationary."""
    stationary = variance / (1 - phi**2) * jnp.array([[1, phi], [phi, 1]])
    return df.Model(
        df.Linear(jnp.array([[phi, 0], [1, 0]]), jnp.array([variance, 0])),
        df.Observation(jnp.array([[1, theta]]), noise=0.0),
        df.Gaussian([0.0, 0.0], stationary),
    )


def arma_case():
    rng = np.random.default_rng(0)
    ys = sm.tsa.arma_generate_sample([1, -0.7], [1, 0.4], 300, 1.5, rng.standard_normal, burnin=50)

    def ours(start):
        start = dict(zip(("phi", "theta", "variance"), start, strict=True))
        bounds = {"phi": (-0.999, 0.999), "theta": (-1, 1), "variance": POSITIVE}
        return fit(arma, np.arange(300), ys, start, bounds=bounds)

    return sm.tsa.SARIMAX(ys, order=(1, 0, 1)), ours


class Regression(eqx.Module):
    slope: jax.Array

    def __call__(self, t, x, u):
        return x[:1] + x[1:2] + self.slope * u


def seasonal_case():
    rng, n = np.random.default_rng(1), 200
    u, season = rng.normal(size=n), [3.0, -1.0, -4.0]
    for _ in range(n - 3):
        season.append(-sum(season[-3:]) + 0.4 * rng.normal())
    ys = 20 + np.cumsum(0.7 * rng.normal(size=n)) + season + 2.5 * u + rng.normal(size=n)
    matrix = np.array([[1, 0, 0, 0], [0, -1, -1, -1], [0, 1, 0, 0], [0, 0, 1, 0]])

    def ours(start):
        model = df.Model(
            df.Linear(matrix, [start[1], start[2], 0, 0]),
            df.Observation(Regression(jnp.asarray(start[3])), start[0]),
            df.Gaussian(np.zeros(4), 1e6),
            inputs=df.Inputs(np.arange(n), u),
        )
        paths = [*VARIANCES, "model.observation.operator.slope"]
        return fit(model, np.arange(n), ys, paths, burn_in=4)

    return sm.tsa.UnobservedComponents(ys, "llevel", seasonal=4, exog=u), ours


@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize(
    ("case", "factors"),
    [
        (nile_case, [(10, 0.1), (0.1, 10), (10, 10), (0.1, 0.1)]),
        (arma_case, [(0.1, 0.1, 10), (0.1, 0.1, 0.1)]),
        (seasonal_case, [(10, 0.1, 10, 0.1), (0.1, 10, 0.1, 10), (10, 10, 10, 10)]),
    ],
    ids=["nile", "arma", "seasonal"],
)
def test_agrees_with_statsmodels_from_starts_ten_times_off(case, factors, x64):
    judge, ours = case()
    best = judge.fit(disp=False, pgtol=1e-9, factr=10, cov_type="approx")
    for factor in factors:
        start = best.params * np.array(factor)
        with enable_x64(x64), warnings.catch_warnings():
            warnings.simplefilter("error")
            tuned = ours(start)
            estimates, errors = flat(tuned.params), flat(tuned.standard_errors())
        assert tuned.converged
        assert (errors[estimates == 0] == 0).all()
        assert_allclose((estimates[estimates != 0] - best.params) / best.bse, 0, atol=0.02)
        assert_allclose(errors[estimates != 0], best.bse, rtol=0.02)
        assert tuned.evaluations <= 3 * judge.fit(start, disp=False).mle_retvals["fcalls"]
