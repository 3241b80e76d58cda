"""`LookBack`, `IEnKS` and `Var4D`. On linear models the Kalman filter is their judge."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import dasflow as df

KEY = jr.key(0)
TS = np.array([0.5, 1.0, 2.2, 2.5, 3.0, 4.0, 4.5, 5.0])
YS = np.random.default_rng(0).normal(size=(8, 2))
YS[2], YS[4, 0] = np.nan, np.nan
RAIN = df.Inputs([0.0, 0.7, 2.3, 3.0, 6.0], [1.0, -2.0, 0.5, 3.0, 0.0])
START = np.random.default_rng(1).normal(size=(6, 2))
WIDE = df.Localisation(1e6, [0, 1])


def driven(prior, diffusion=None):
    def drift(t, x, u):
        return jnp.array([[-0.3, 0.8], [-0.8, -0.3]]) @ x + u[0]

    dynamics = df.ODE(drift, 0.1) if diffusion is None else df.SDE(drift, diffusion, 0.1)
    return df.Model(dynamics, df.Observation(noise=[0.5, 0.2]), prior, inputs=RAIN)


OF_START = df.Gaussian(START.mean(axis=0), np.cov(START.T))


@pytest.mark.parametrize(
    "filter",
    [
        df.LookBack(df.SqrtEnKF(6), 3, 4),
        df.LookBack(df.LETKF(6, localisation=WIDE), 2),
        df.IEnKS(6, 3, adaptive=None),
        df.IEnKS(6, 2, adaptive=None, localisation=WIDE),
    ],
    ids=["fixed passes", "adaptive and local", "IEnKS", "local IEnKS"],
)
def test_without_model_noise_it_is_the_kalman_filter_and_resumes(filter, tmp_path):
    """With inputs, gaps and irregular times."""
    model, exact = driven(df.Ensemble(START)), df.assimilate(df.Kalman(), driven(OF_START), TS, YS)
    result = df.assimilate(filter, model, TS, YS, key=KEY)
    assert_allclose(result.mean, exact.mean, atol=1e-7)
    assert_allclose(result.variance, exact.variance, rtol=1e-6)
    if getattr(getattr(filter, "filter", filter), "localisation", None) is None:
        assert_allclose(result.log_likelihoods, exact.log_likelihoods, atol=1e-7)
        first = df.assimilate(filter, model, TS[:4], YS[:4], key=KEY)
        df.save(first.state, tmp_path / "state.nc")
        state = df.load(tmp_path / "state.nc")
        second = df.assimilate(filter, model, TS[4:], YS[4:], key=KEY, state=state)
        assert state.time == TS[3] and np.array_equal(second.times, TS[4:])
        assert_allclose(second.mean, result.mean[4:], atol=1e-9)
    elif isinstance(filter, df.LookBack):  # a linear forecast takes one pass
        assert result.diagnostics["passes"].tolist() == [1, 1, 0, 1, 1, 1, 1, 1]


def keyed(t, x, key):
    return 0.9 * x + 0.6 * jr.normal(key, x.shape)


@pytest.mark.parametrize(
    "filter",
    [
        df.LookBack(df.MixtureFilter(4000, 0.0, 0.5, inflation=1.0), 3, 3),
        df.IEnKS(400, 2, adaptive=None),
    ],
    ids=["mixture", "IEnKS"],
)
@pytest.mark.parametrize("noise", ["SDE", "key"])
def test_with_model_noise_it_converges_to_the_kalman_filter(filter, noise):
    model = linear = driven(OF_START, 0.7)
    ts = TS if noise == "SDE" else np.arange(1, 9)
    if noise == "key":
        model = df.Model(df.Map(keyed), model.observation, OF_START)
        linear = df.Model(df.Linear(0.9, 0.36), model.observation, OF_START)
    ys = df.simulate(linear, ts, key=jr.key(1))[1] + 0 * YS
    exact = df.assimilate(df.Kalman(), linear, ts, ys)
    result = df.assimilate(filter, model, ts, ys, key=KEY)
    # Four standard errors, for weights that leave a quarter of the members effective.
    error = 4 / np.sqrt(filter.members / (4 if isinstance(filter, df.LookBack) else 1))
    assert np.abs((result.mean - exact.mean) / np.sqrt(exact.variance)).max() < 1.5 * error
    assert_allclose(result.variance, exact.variance, rtol=np.sqrt(2) * error)
    assert abs(result.log_likelihood - exact.log_likelihood) < np.sqrt(YS.size) * error


def test_smooth_gives_the_kalman_smoother_of_each_lag():
    result = df.smooth(
        df.LookBack(df.SqrtEnKF(6), 2, 1), driven(df.Ensemble(START)), TS, YS, key=KEY
    )
    for k in range(8):
        ys = np.where(np.arange(8)[:, None] <= k + 2, YS, np.nan)
        exact = df.smooth(df.Kalman(), driven(OF_START), TS, ys)
        assert_allclose(result.mean[k], exact.mean[k], atol=1e-7)
        assert_allclose(result.variance[k], exact.variance[k], rtol=1e-6)


def test_bounded_members_stay_inside_and_follow_the_grid_filter():
    model = df.Model(
        df.SDE(lambda t, x: 0.2 * (3 - x), lambda t, x: 0.3 * x, dt=0.25),
        df.Observation(likelihood=df.Poisson()),
        df.Gaussian(3.0, 0.3),
    )
    ts, ys = np.arange(1, 7), [2, 0, 0, 1, 4, 3]
    exact = df.assimilate(df.GridFilter(0.0, 25.0, 500), model, ts, ys)
    filter = df.LookBack(df.Bounded(df.MixtureFilter(4000)), 2, 2)
    result = df.assimilate(filter, model, ts, ys, key=KEY)
    assert result.state.estimate.particles.min() >= 0 and result.state.estimate.past.min() > 0
    # Four standard errors of 1,000 effective members.
    assert np.abs((result.mean - exact.mean) / np.sqrt(exact.variance)).max() < 4 / np.sqrt(1000)
    assert abs(result.log_likelihood - exact.log_likelihood) < 4 * np.sqrt(6 / 1000)


def test_looking_back_beats_the_plain_filter_on_lorenz63_and_counts_its_runs():
    e = df.experiments.lorenz63(400)
    truth, ys = e.data(key=KEY)
    plain, back = (
        df.assimilate(f, e.model, e.ts, ys, key=KEY)
        for f in (e.filters["sqrt"], df.LookBack(e.filters["sqrt"], 2))
    )
    assert df.scores.rmse(back, truth) < 0.7 * df.scores.rmse(plain, truth)
    passes = back.diagnostics["passes"]
    assert passes.min() < passes.max() <= 12
    assert_allclose(back.diagnostics["model_runs"], 2 + 2 * (1 + 1.4 * passes))


def test_sweep_and_loss_see_the_same_window():
    filter, model = df.LookBack(df.SqrtEnKF(6), 2, 2), driven(df.Ensemble(START))
    exact = df.assimilate(df.Kalman(), driven(OF_START), TS, YS).log_likelihood
    table = df.sweep(filter, model, TS, YS, key=KEY, progress=False)
    assert_allclose(table["log_likelihood"], exact)
    assert_allclose(
        df.loss(filter, model, TS, YS, key=KEY), df.loss(df.Kalman(), driven(OF_START), TS, YS)
    )


def test_var4d_finds_scipys_optimum():
    def step(t, x):
        return x + 0.3 * jnp.sin(x[::-1])

    model = df.Model(df.Map(step), df.Observation(noise=0.1), df.Gaussian([1.0, -0.5], 1.0))
    ys = np.array([[np.nan, np.nan], [0.2, 0.4]])
    result = df.assimilate(df.Var4D([0.5, 2.0], lag=2), model, [1, 2], ys)

    @jax.jit
    def cost(x):
        misfit = ys[1] - step(0, step(0, x))
        return jnp.sum((x - model.prior.mean) ** 2 / jnp.array([0.5, 2.0]) + misfit**2 / 0.1)

    best = optimize.minimize(cost, np.zeros(2), jac=jax.grad(cost), tol=1e-10).x
    assert_allclose(result.mean[1], step(0, step(0, best)), atol=1e-3)


def test_var3d_is_the_kalman_update_of_a_fixed_covariance():
    model = df.Model(df.Linear(0.9), df.Observation(noise=1.0), df.Gaussian(1.0, 7.0))
    result = df.assimilate(df.Var4D(3.0), model, [1, 2], [2.0, -1.0])
    first = 0.9 + 0.75 * 1.1
    assert_allclose(result.mean[:, 0], [first, 0.25 * 0.9 * first - 0.75])
    assert_allclose(result.variance, 0.75)
    assert_allclose(result.log_likelihoods[0], -np.log(8 * np.pi) / 2 - 1.1**2 / 8)


def test_what_cannot_work_is_named():
    filter, model = df.LookBack(df.SqrtEnKF(6), 3, 4), driven(df.Ensemble(START))
    with pytest.raises(df.ArgumentError, match="needs `assimilate`"):
        df.analyse(filter, START, model.observation, YS[0], key=KEY)
    with pytest.raises(df.ArgumentError, match=r"LookBack\(Bounded"):
        df.Bounded(filter)
    state = df.assimilate(filter, model, TS[:4], YS[:4], key=KEY).state
    with pytest.raises(df.ArgumentError, match="a lag of 3, and this one's is 1"):
        df.assimilate(df.LookBack(df.SqrtEnKF(6)), model, TS[4:], YS[4:], key=KEY, state=state)


def test_a_first_time_that_rounds_to_t0_takes_no_step_after_resuming():
    model = df.Model(df.Linear(0.5), df.Observation(noise=1.0), df.Ensemble(START), t0=0.1)
    filter, ts = df.LookBack(df.SqrtEnKF(6), 2, 1), np.float32([0.1, 1.1])
    state = df.assimilate(filter, model, ts[:1], YS[:1], key=KEY).state
    resumed = df.assimilate(filter, model, ts[1:], YS[1:2], key=KEY, state=state)
    assert_allclose(resumed.mean[0], df.assimilate(filter, model, ts, YS[:2], key=KEY).mean[1])


def test_a_mirror_image_outside_the_models_domain_means_many_passes():
    start = df.Ensemble([9.0, 1.0, 1.1, 0.9, 1.2, 0.8])
    model = df.Model(df.Map(lambda t, x: jnp.sqrt(x)), df.Observation(noise=100.0), start)
    result = df.assimilate(df.LookBack(df.SqrtEnKF(6)), model, [1], [1.0], key=KEY)
    assert result.diagnostics["passes"][0] == 12


def batch_problem(operator, seed):
    """Fifty parameters with the prior N(0, I), and data with unit noise."""
    rng = np.random.default_rng(seed)
    y = np.asarray(operator(0, rng.normal(size=50)))
    prior = df.Gaussian(np.zeros(50), 1.0)
    model = df.Model(df.Linear(1.0), df.Observation(operator, 1.0), prior)
    return model, [1.0], (y + rng.normal(size=y.size))[None]


def test_ienks_does_not_inflate_the_prior_itself():
    """Ten parameters do not show in the data, so they keep their spread."""
    A = np.random.default_rng(0).normal(size=(40, 100)) / 50**0.5
    problem = batch_problem(lambda t, x: 10 * (x[:40] @ A) + 3 * (x[:40] @ A) ** 3, 1)
    default, plain = (
        df.assimilate(filter, *problem, key=jr.key(0))
        for filter in (df.IEnKS(100), df.IEnKS(100, adaptive=None))
    )
    assert_allclose(default.variance, plain.variance, rtol=1e-6)
    assert_allclose(default.log_likelihood, plain.log_likelihood, rtol=1e-6)
    assert abs(default.diagnostics["misfit"][0] - 1) < 4 * (2 / 100) ** 0.5


def test_ienks_warns_when_it_does_not_fit_the_data():
    problem = batch_problem(lambda t, x: 10 * x**2, 0)
    with pytest.warns(UserWarning, match="does not fit the data in 1 of 1"):
        df.assimilate(df.IEnKS(100), *problem, key=jr.key(0))


def test_ienks_without_adaptive_inflation_keeps_a_float32_prior_among_float64_settings():
    prior = df.Gaussian(np.zeros(2, np.float32), 1.0)
    model = df.Model(df.Linear(1.0), df.Observation(noise=1.0), prior)
    result = df.assimilate(df.IEnKS(400, adaptive=None), model, [1], [[1.0, 1.0]], key=KEY)
    assert result.mean.dtype == np.float32
    assert_allclose(result.mean, 0.5, atol=4.5 / np.sqrt(400))
