"""Each mistake gets an error that names the argument, what was given and what is needed."""

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import dasflow as df

KEY = jr.key(0)
TS, YS = np.arange(1.0, 4.0), np.ones((3, 2))

COUNTS = df.Observation(likelihood=df.Poisson())


def model(dynamics=None, observation=None, **options):
    return df.Model(
        dynamics or df.Linear(0.9, noise=1.0),
        observation or df.Observation(noise=1.0),
        df.Gaussian([0.0, 0.0], 1.0),
        **options,
    )


def run(m=None, ts=TS, ys=YS, filter=None, **options):
    return df.assimilate(filter or df.EnKF(5), m or model(), ts, ys, **{"key": KEY} | options)


def decay(t, x):
    return -x


MISTAKES = [
    (
        lambda: df.Observation(noise=[[1, 2], [2, 1]]),
        r"`noise`.*positive definite.*\[2\., 1\.\]",
    ),
    (lambda: df.Observation(noise=[[1, 0.5], [0, 1]]), "`noise` must be a symmetric"),
    (lambda: df.Observation(noise=-1.0), "noise.*above 0, but got -1"),
    (lambda: run(model(None, df.Observation(noise=0.0))), "positive definite.*zero. Use Kalman"),
    (lambda: df.Observation(), "`noise` is needed"),
    (lambda: df.Gaussian([0, 0], [1, -2]), "cov.*at least 0, but got -2"),
    (lambda: df.Gaussian([0, 0], np.eye(3)), r"`cov`.*\(2, 2\).*\(3, 3\)"),
    (lambda: df.Gaussian([0, np.nan], 1), "`mean` must be finite"),
    (lambda: df.Gaussian("a", 1), "`mean` must be a real number"),
    (lambda: df.GaussianMixture([1, -1], [0, 1], 1), "`weights` must be at least 0"),
    (lambda: df.GaussianMixture([1, 1, 1], [0, 1], 1), "`weights` has 3 entries.*2 means"),
    (lambda: df.Ensemble(np.ones((2, 1)), [0, 0]), "all are zero"),
    (lambda: df.EnKF(members=1), "`members`.*at least 2, but got 1"),
    (lambda: df.EnKF(10.5), "`members` must be a whole number"),
    (lambda: df.EnKF(10, inflation=0), "`inflation` must be above 0"),
    (lambda: df.AGM(10, alpha=2), "`alpha`.*at most 1, but got 2"),
    (lambda: df.AGM(10, 1.5, shrink=True), "`bandwidth`.*at most 1"),
    (lambda: df.ParticleFilter(10, resampler="systematic"), "`resampler` must be an object"),
    (lambda: df.ODE(decay, dt=0), "`dt` must be above 0"),
    (lambda: df.ODE(df.systems.Lorenz63, dt=0.1), "`drift` must be a function"),
    (lambda: df.ODE(decay, 0.1, diffrax.Tsit5), "`solver`.*the class Tsit5"),
    (lambda: df.ODE(decay, 0.1, diffrax.KenCarp3()), "special terms"),
    (lambda: df.ODE(decay, 0.1, stepsize_controller=diffrax.PIDController(1, 1)), "error estimate"),
    (lambda: run(ts=[1, 3, 2]), r"`ts`.*increasing.*ts\[1\] = 3.0 .* ts\[2\] = 2.0"),
    (lambda: run(ts=(1.7e9 + TS).astype("float32")), "If float32 rounded"),
    (lambda: run(ts=[1, 2, np.nan]), r"ts\[2\] is nan"),
    (lambda: run(model(t0=2.0)), "before the model's `t0` = 2.0"),
    (lambda: run(model(df.ODE(decay, 0.1)), ts=1.7e9 + TS), "Check `dt`.*`t0`"),
    (lambda: run(ys=YS.T), r"`ys`.*\(2, 3\).*transposed"),
    (lambda: run(ys=np.ones((3, 4))), r"`ys`.*\(time, 2\).*4 columns"),
    (lambda: run(ys=YS * np.inf), r"`ys\[0, 0\]` is infinite"),
    (lambda: run(key=None), "`EnKF` draws random numbers"),
    (lambda: run(key=0), "`key` must be one key"),
    (lambda: run(filter=df.EnKF), "`filter`.*the class EnKF"),
    (lambda: run(filter=df.EnKF(5, [1, 1, 1])), r"`inflation`.*\(2,\).*\(3,\)"),
    (lambda: run(model(df.Map(lambda t, x: x[:1]))), r"`fn\(t, x\)`.*\(2,\).*\(1,\)"),
    (lambda: run(model(df.ODE(df.systems.Lorenz63(), 1.0))), "Lorenz63 has 3 variables"),
    (lambda: run(model(df.Linear(np.eye(3)))), r"`matrix`.*\(3, 3\)"),
    (lambda: run(model(df.SDE(decay, np.ones((3, 1)), 1.0))), "`diffusion` must have one row"),
    (lambda: run(model(None, df.Observation(df.Select([0, 2]), 1.0))), "`indices` holds 2"),
    (lambda: run(model(None, df.Observation(np.ones((2, 3)), 1.0))), "`operator`.*2 variables"),
    (lambda: run(model(None, df.Observation(noise=np.ones(3)))), r"observation.noise.*\(3,\)"),
    (lambda: run(model(df.Map(lambda t, x: x**2)), filter=df.Kalman()), "`dynamics` is not linear"),
    (
        lambda: run(model(df.SDE(decay, lambda t, x: x, 1.0)), filter=df.Kalman()),
        "`dynamics` is not linear",
    ),
    (
        lambda: run(model(None, df.Observation(lambda t, x: jnp.abs(x), 1)), filter=df.Kalman()),
        "`observation` is not linear",
    ),
    (
        lambda: run(model(None, df.Observation(noise=lambda t, x: 1 + x**2)), filter=df.Kalman()),
        "the noise depends on the state",
    ),
    (
        lambda: run(
            model(df.Linear(1)), filter=df.ParticleFilter(5, proposal=df.OptimalProposal())
        ),
        "additive model noise",
    ),
    (lambda: run(model(df.ODE(lambda t, x: np.interp(t, TS, TS) * x, 1))), "line .*jnp.interp"),
    (lambda: run(model(df.Map(lambda t, x: YS[t]))), r"`fn\(t, x\)`.*cannot be an index"),
    (lambda: run(model(df.Linear(lambda t: jnp.ones(4)[t]))), r"`matrix\(t\)`.*an index"),
    (lambda: run(model(df.Linear(1, lambda t: TS[int(t)]))), r"`noise\(t\)`.*an index"),
    (lambda: run(model(df.SDE(decay, lambda t, x: 1 if t else 2, 1))), "diffusion.*jnp.where"),
    (lambda: run(model(df.ODE(lambda x: -x, 1))), r"`drift\(t, x\)`.*but takes \(x\)"),
    (lambda: run(model(df.ODE(lambda t, y, args: -y, 1))), r"takes \(t, y, args\).*default"),
    (lambda: run(model(df.ODE(lambda x, t: x[0] * x, 1))), "The time comes first"),
    (lambda: run(model(None, df.Observation(lambda x: x, 1))), r"`operator\(t, x\)`.*takes"),
    (lambda: run(model(None, COUNTS), ys=3.5 * YS), "3.5 in row 0.*whole numbers"),
    (lambda: run(model(None, COUNTS), ys=-YS), "-1 in row 0.*from 0 on"),
    (lambda: run(state=run().state), "must begin after the time of `state`"),
    (lambda: run(ts=TS + 3, filter=df.EnKF(6), state=run().state), "`state` does not fit"),
    (lambda: df.analyse(df.EnKF(3), YS.T, df.Observation(noise=1), TS, key=KEY), "3 members"),
    (lambda: df.analyse(df.EnKF(3), YS, df.Observation(noise=1), TS, key=KEY), r"`y`.*\(2,\)"),
    (lambda: df.analyse(df.Kalman(), YS, df.Observation(noise=1), [1, 1]), "an ensemble filter"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[m for _, m in MISTAKES])
def test_mistake_is_named(mistake, message):
    with pytest.raises(df.DasflowError, match=message) as caught:
        mistake()
    assert isinstance(caught.value, ValueError)


def test_other_containers_equal_clean_arrays():
    scalar = df.Model(df.Linear(1, noise=1), df.Observation(noise=2), df.Gaussian(0, 1))
    clean = run(scalar, ys=np.array([[1.0], [np.nan], [3.0]]))
    for ts, ys in [
        ([1, 2, 3], [1, None, 3]),
        (range(1, 4), np.ma.array([1, 99, 3], mask=[0, 1, 0])),
        (pd.Index([1, 2, 3]), pd.Series([1, pd.NA, 3], dtype="Int64")),
        (jnp.arange(1, 4), pd.DataFrame({"flow": [1, np.nan, 3]})),
        (xr.DataArray(TS), xr.DataArray([1, np.nan, 3])),
    ]:
        assert_array_equal(run(scalar, ts, ys).mean, clean.mean)
    assert_array_equal(run(ys=YS.astype(int), key=jr.PRNGKey(0)).mean, run().mean)


def test_faults_in_traced_values_become_a_status():
    @jax.jit
    def status(ts, variance):
        m = model(df.ODE(decay, 0.1, max_steps=16), df.Observation(noise=variance))
        return run(m, ts, filter=df.Kalman()).status

    assert status(TS, 1.0) == df.Status.OK
    assert status(TS[np.array([0, 2, 1])] / 2, 1.0) == df.Status.BAD_TIMES
    assert status(10 * TS, 1.0) == df.Status.TOO_MANY_STEPS
    assert status(TS, -1.0) == df.Status.BAD_OBSERVATION


@pytest.mark.parametrize(
    ("filter", "variables", "save", "message"),
    [
        (df.Kalman(), 10**6, None, "1,000,000 variables needs about .* GB"),
        (df.EnKF(10**5), 10**3, df.Save(states=True), "result needs about .* GB.*every"),
        (df.EGMF(10**6, df.Kernels()), 1, None, "flow needs about .* GB"),
    ],
)
def test_what_cannot_fit_in_memory_is_refused(filter, variables, save, message):
    observation = df.Observation(df.Select([0]), 1.0)
    model = df.Model(df.Linear(1.0), observation, df.Gaussian(np.zeros(variables), 1.0))
    times = np.arange(10**4 if save else 10)
    with pytest.raises(ValueError, match=message):
        df.assimilate(filter, model, times, 0.0 * times, key=jr.key(0), save=save)


@pytest.mark.parametrize(
    "filter", [df.ParticleFilter(9), df.MixtureFilter(9), df.GridFilter(-9, 9)]
)
def test_a_count_at_a_rate_of_zero_is_named(filter):
    counts = df.Observation(lambda t, x: 0 * x, likelihood=df.Poisson())
    scalar = df.Model(df.Linear(1.0), counts, df.Gaussian(0.0, 1.0))
    with pytest.raises(df.RunError, match="t = 2,.*impossible.*rate of 0"):
        run(scalar, ys=[0, 3, 0], filter=filter)


WIDE = df.Gaussian(np.zeros(10**6), 1.0)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: df.Localisation(3e5, range(10**6)), "1,000,000 places .* GB.*smaller `radius`"),
        (lambda: df.Ensemble(np.zeros((2, 10**6))).cov, "GB.*variance"),
        (lambda: WIDE.condition(df.Observation(df.Select([0]), 1.0), 0.0), "GB"),
        (lambda: WIDE.sample(10**6, key=KEY), "GB.*fewer"),
        (lambda: run(filter=df.ParticleFilter(10**11)), "GB.*fewer members"),
        (lambda: df.sweep(df.EnKF(5), model(), TS, key=KEY, repeats=10**11), "GB.*`repeats`"),
        (lambda: run(ys=[[1, 2], [3], [4, 5]]), "`ys` must be .*rectangular"),
        (lambda: run(ts=[1, [2], 3]), "`ts` must be .*rectangular"),
        (lambda: df.loss(df.Kalman(), model(), TS, [[[1, 2], [3], [4, 5]]]), "`ys`.*rectangular"),
        (lambda: df.sweep(df.Kalman(), model(), TS, [[1, 2], [3], [4, 5]]), "`ys`.*rectangular"),
        (lambda: jax.jit(lambda y: run(ys=[[y, y], [y], [y, y]]))(1.0), "`ys`.*rectangular"),
    ],
)
def test_oversized_and_ragged_input_is_refused_at_once(mistake, message):
    with pytest.raises(df.ArgumentError, match=message):
        mistake()
