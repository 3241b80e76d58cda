"""Diffuse priors, fixed lags and drawn paths of the Kalman filter, against statsmodels."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import statsmodels.api as sm
from catalogue import CASES, TIMES, YS, problem
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import dasflow as df
from dasflow._compat import enable_x64

KEY, T = jr.key(0), 40
TS = np.arange(float(T))


def structural(noise=0.3):
    """A trend, four seasons, a regressor and a step that begins late, with gaps."""
    rng = np.random.default_rng(0)
    regressors = np.c_[50 + 10 * rng.normal(size=T), TS >= 25]
    ys = np.cumsum(rng.normal(size=T)) + regressors @ [0.2, 3.0]
    ys[[1, 2, 17]] = np.nan
    options = {"seasonal": 4, "exog": regressors, "mle_regression": False}
    peer = sm.tsa.UnobservedComponents(ys, "lltrend", use_exact_diffuse=True, **options)
    fit = peer.smooth([noise, 0.5, 0.01, 0.05])
    design, shocks = jnp.asarray(peer["design"]), peer["selection"]
    model = df.Model(
        df.Linear(peer["transition"], shocks @ peer["state_cov"] @ shocks.T),
        df.Observation(lambda t, x: design[..., t.astype(int)] @ x, noise),
        df.Gaussian(np.zeros(7), np.inf),
    )
    return model, ys, fit


@pytest.mark.parametrize("noise", [0.3, 0.0])
@pytest.mark.parametrize("bits, tolerance", [(64, 1e-7), (32, 2e-3)])
def test_a_structural_model_equals_statsmodels_exact_diffuse_one(noise, bits, tolerance):
    with enable_x64(bits == 64):
        model, ys, fit = structural(noise)
        run, smoothed = (verb(df.Kalman(), model, TS, ys) for verb in (df.assimilate, df.smooth))
    assert_allclose(run.log_likelihoods, fit.llf_obs, atol=tolerance)
    assert_allclose(run.mean[25:], fit.filtered_state.T[25:], atol=tolerance)
    assert_array_equal(np.isinf(run.variance[:, -1]), TS < 25)
    assert np.isfinite(run.variance[20:, :-1]).all()
    assert_allclose(smoothed.mean, fit.smoothed_state.T, atol=tolerance)
    assert_allclose(smoothed.states.cov, fit.smoothed_state_cov.T, atol=max(tolerance, 1e-5))


def test_paths_have_the_smoothed_moments_and_those_between_times():
    (model, ys, fit), count = structural(), 20_000
    paths = np.asarray(df.smooth(df.Kalman(), model, TS, ys, draws=count, key=KEY).states.particles)
    variances = np.diagonal(fit.smoothed_state_cov)
    errors = (paths - fit.smoothed_state.T[:, None]) / np.sqrt(variances)[:, None]
    limit = 5 * np.sqrt(2 / count)  # of a mean product of two standard normals
    assert np.abs(errors.mean(axis=1)).max() < limit
    assert np.abs(errors.var(axis=1) - 1).max() < limit
    between = np.diagonal(fit.smoothed_state_autocov)[:-1] / np.sqrt(variances[1:] * variances[:-1])
    assert_allclose((errors[1:] * errors[:-1]).mean(axis=1)[26:], between[26:], atol=limit)


def test_several_correlated_entries_are_the_limit_of_a_wide_prior():
    rng = np.random.default_rng(1)
    A, H, root = (rng.normal(size=shape) for shape in [(4, 4), (3, 4), (3, 3)])
    H[1] = 2 * H[0]  # which fixes nothing new
    ys = rng.normal(size=(6, 3))
    ys[0, 2] = np.nan

    def smoothed(wide):
        prior = df.Gaussian(np.ones(4), np.diag([wide, wide, 0.5, wide]))
        model = df.Model(df.Linear(A / 2, 0.1), df.Observation(H, root @ root.T), prior)
        return df.smooth(df.Kalman(), model, TS[:6], ys)

    exact, wide = smoothed(np.inf), smoothed(1e10)
    assert_allclose(exact.mean, wide.mean, atol=1e-5)
    assert_allclose(exact.variance, wide.variance, atol=1e-5)
    assert_allclose(exact.log_likelihood, wide.log_likelihood + 1.5 * np.log(1e10), atol=1e-5)


@pytest.mark.parametrize("variance", [np.inf, 2.0])
def test_a_lag_equals_smoothing_each_shorter_record(variance):
    dynamics = df.Linear([[1.0, 1.0], [0.0, 1.0]], [0.1, 0.02])
    model = df.Model(dynamics, df.Observation(df.Select(0), 0.5), df.Gaussian([0, 0], variance))
    ys = np.array([0.3, np.nan, np.nan, np.nan, 2.0, 1.4, 3.1])
    lagged = df.smooth(df.Kalman(), model, TS[:7], ys, lag=2)
    for k in range(7):
        cut = df.smooth(df.Kalman(), model, TS[:7], np.where(TS[:7] <= k + 2, ys, np.nan))
        assert_allclose(lagged.variance[k], cut.variance[k])
        assert_allclose(lagged.mean[k], cut.mean[k], atol=1e-12)
    assert np.isinf(lagged.variance[1]).all() == np.isinf(variance)


def level_and_cycle(memory, variance, form=jnp.array):
    prior = df.Gaussian(np.zeros(2), form([np.inf, variance / (1 - memory**2)]))
    dynamics = df.Linear(jnp.array([1.0, memory]), jnp.array([0.05, variance]))
    return df.Model(dynamics, df.Observation(np.ones((1, 2)), 0.1), prior)


def test_fits_and_gradients_where_part_of_the_prior_is_stationary():
    start = np.zeros(2)
    ys = np.asarray(df.simulate(level_and_cycle(0.6, 1.0), TS, key=KEY, initial=start)[1])
    params, bounds = (
        {"memory": 0.3, "variance": 2.0},
        {"memory": (-0.99, 0.99), "variance": (0, None)},
    )
    fit = df.tune(
        df.Kalman(), level_and_cycle, TS, ys, params=params, bounds=bounds, progress=False
    )
    peer = sm.tsa.UnobservedComponents(ys, "llevel", autoregressive=1, use_exact_diffuse=True)
    theirs = peer.fit_constrained({"sigma2.irregular": 0.1, "sigma2.level": 0.05}, disp=False)
    assert_allclose([fit.params["variance"], fit.params["memory"]], theirs.params[2:], rtol=1e-3)
    assert_allclose(fit.log_likelihood, theirs.llf, atol=1e-5)

    def smoothed(memory):
        result = df.smooth(df.Kalman(), level_and_cycle(memory, 1.0, list), TS[:5], ys[:5])
        return result.mean, result.variance, result.log_likelihood

    check_grads(jax.jit(smoothed), (0.5,), order=1)


def test_what_is_still_unknown_is_reported_as_such(tmp_path):
    prior = df.Gaussian(
        {"seen": 0.0, "never": 0.0, "known": 1.0}, {"seen": np.inf, "never": np.inf, "known": 2.0}
    )
    observation = df.Observation(df.Select("seen"), 1.0, reject_beyond=4)
    model, ys = df.Model(df.Linear(1.0), observation, prior), [1e3, 1e3 + 1, 1e3 + 2]
    save = df.Save(innovations=True, predictions=True, states=True)
    run = df.assimilate(df.Kalman(), model, TS[:3], ys, save=save)
    assert_allclose(run.mean["seen"], [1e3, 1e3 + 0.5, 1e3 + 1])
    assert_allclose(run.innovations[:, 0], [np.nan, 0.5**0.5, 1.5**0.5])
    assert_array_equal(run.predictions.quantile([0.1, 0.9])[:, 0, 0], [-np.inf, np.inf])
    assert_array_equal(run.quantile([0.1, 0.9])["never"][:, -1], [-np.inf, np.inf])
    smoothed = df.smooth(df.Kalman(), model, TS[:3], ys).variance
    assert_allclose([smoothed[name][0] for name in ("seen", "never", "known")], [1 / 3, np.inf, 2])
    with pytest.raises(df.ArgumentError, match="have not fixed"):
        df.smooth(df.Kalman(), model, TS[:3], ys, draws=5, key=KEY)

    df.save(df.assimilate(df.Kalman(), model, TS[:1], ys[:1]).state, tmp_path / "state.nc")
    later = df.assimilate(df.Kalman(), model, TS[1:3], ys[1:], state=df.load(tmp_path / "state.nc"))
    assert_allclose(later.variance["never"], np.inf)
    assert_allclose(later.mean["seen"], run.mean["seen"][1:])
    df.save(df.Gaussian(0.0, np.inf), tmp_path / "prior.nc")
    level = df.Model(df.Linear(1.0), df.Observation(noise=1.0), df.load(tmp_path / "prior.nc"))
    assert_allclose(df.assimilate(df.Kalman(), level, [0.0], [5.0]).mean, 5)


# `Var4D` has a background covariance of its own.
@pytest.mark.parametrize("name", sorted(set(CASES) - {"Kalman", "ExtendedKalman", "Var4D"}))
def test_every_other_filter_refuses_a_diffuse_prior(name):
    model = problem(CASES[name], prior_variance=np.inf)
    with pytest.raises(df.ArgumentError, match="infinite variances"):
        df.assimilate(CASES[name].make(1.0), model, TIMES, YS, key=KEY)


def test_bad_requests_are_refused():
    model = df.Model(df.Linear(1.0), df.Observation(noise=1.0), df.Gaussian(0.0, 1.0))
    for filter, options, message in [
        (df.Kalman(), {"draws": 3}, "key"),
        (df.Kalman(), {"draws": 3, "lag": 2, "key": KEY}, "Leave out `lag`"),
        (df.EnKF(5), {"draws": 3, "key": KEY}, "for the Kalman filters"),
    ]:
        with pytest.raises(df.ArgumentError, match=message):
            df.smooth(filter, model, [1.0], [0.0], **options)
    with pytest.raises(df.ArgumentError, match="no covariances"):
        df.Gaussian([0, 0], [[np.inf, 1], [1, 2]])
    with pytest.raises(df.ArgumentError, match="at least 0"):
        df.Gaussian([0, 0], [np.inf, -1])


DAYS = np.arange(120.0)
REGRESSORS = {
    "a zero up to round-off": [np.maximum(0, np.sin(2 * np.pi * (DAYS + 6) / 12))],
    "a pulse": [np.exp(-(((DAYS - 60) / 8) ** 2))],
    "slow waves": [DAYS / 120, *(f(k * DAYS / 30) for k in (1, 2) for f in (np.sin, np.cos))],
    "huge units": [1e9 * np.sin(DAYS)],
}


@pytest.mark.parametrize("name", REGRESSORS)
def test_regressors_that_hardly_show_at_first_give_least_squares_at_every_time(name, float32):
    X = np.column_stack([np.ones(120), *REGRESSORS[name]]).astype(np.float32).astype(float)
    ys = 10 + np.random.default_rng(0).normal(size=120)
    observation = df.Observation(lambda t, x: jnp.asarray(X)[t.astype(int)] @ x, 1.0)
    model = df.Model(df.Linear(1.0), observation, df.Gaussian(0 * X[0], np.inf))
    result, fit = df.smooth(df.Kalman(), model, DAYS, ys), sm.OLS(ys, X).fit()
    errors = np.sqrt(np.diag(fit.normalized_cov_params))
    assert np.abs((result.mean - fit.params) / errors).max() < 0.01
    assert_allclose(np.sqrt(result.variance) / errors, 1, rtol=0.01)
    exact = -(fit.ssr + 120 * np.log(2 * np.pi) + np.linalg.slogdet(X.T @ X)[1]) / 2
    assert_allclose(result.log_likelihood, exact, atol=0.01)


def regression_on(x):
    ys = np.float32(np.random.default_rng(0).normal(size=60) + 0.5 * DAYS[:60])
    observation = df.Observation(lambda t, b, u: b[0] + b[1] * u[0], 1.0)
    prior, inputs = df.Gaussian([0, 0], np.inf), df.Inputs(DAYS[:60], np.float32(x))
    return df.Kalman(), df.Model(df.Linear(1.0), observation, prior, inputs=inputs), DAYS[:60], ys


@pytest.mark.filterwarnings("error")
def test_predictions_keep_the_thin_direction_of_an_uncentred_regressor(float32):
    run = df.assimilate(*regression_on(1e5 + DAYS[:60]), save=df.Save(predictions=True))
    X = np.vander(DAYS[:60], 2)
    exact = 1 + X[-1] @ np.linalg.solve(X[:-1].T @ X[:-1], X[-1])
    assert_allclose(run.predictions.variance[-1], exact, rtol=0.01)


@pytest.mark.parametrize("x", [1e6 + DAYS[:60], 1.7e9 + 60 * DAYS[:60], 2000 + DAYS[:60] / 365])
def test_a_regressor_that_float32_cannot_tell_from_a_constant_is_reported(x, float32):
    with pytest.warns(UserWarning, match="cannot tell some diffuse"):
        df.assimilate(*regression_on(x))
    with pytest.warns(UserWarning, match="cannot tell some diffuse"):
        df.tune(*regression_on(x), params="model.observation.noise", progress=False)


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("gap", [30, 45, 70])
def test_a_stable_variable_is_fixed_however_late_it_is_first_seen(gap, bits):
    ys = np.random.default_rng(0).normal(size=(120, 2))
    ys[:gap, 1] = np.nan
    with enable_x64(bits == 64):
        prior = df.Gaussian([0, 0], np.inf)
        model = df.Model(df.Linear([1, 0.5], 1.0), df.Observation(noise=1.0), prior)
        result = df.assimilate(df.Kalman(), model, DAYS, ys)
    steady = np.roots([0.25, 1.75, -1]).max()  # P = (P / 4 + 1) / (P / 4 + 2)
    assert np.isfinite(result.variance[gap:]).all()
    assert_allclose(result.variance[-1, 1], steady, rtol=1e-5)
    if bits == 64:  # with a flat prior, the first estimate is the observation
        assert_allclose([result.mean[gap, 1], result.variance[gap, 1]], [ys[gap, 1], 1])


def test_a_diffuse_state_is_refused_by_a_finite_prior_with_advice_that_works():
    def model(prior, t0=0.0):
        return df.Model(df.Linear(1.0, 1.0), df.Observation(noise=1.0), prior, t0=t0)

    diffuse = model(df.Gaussian(0.0, np.inf))
    state = df.assimilate(df.Kalman(), diffuse, [1.0], [2.0]).state
    with pytest.raises(df.ArgumentError, match="only one of them has a diffuse prior"):
        df.assimilate(df.Kalman(), model(df.Gaussian(0.0, 1.0)), [2.0], [5.0], state=state)
    anew = model(df.Gaussian(state.estimate.mean, state.estimate.cov), state.time)
    assert_allclose(df.assimilate(df.Kalman(), anew, [2.0], [5.0]).mean, 4)


@pytest.mark.parametrize("options", [{"freq_seasonal": [{"period": 4}]}, {"exog": np.full(T, 2.0)}])
def test_a_direction_that_is_never_seen_stays_unknown(options):
    """The first has sin π in its matrix, and the second a constant beside the level."""
    ys = np.random.default_rng(0).normal(size=T)
    peer = sm.tsa.UnobservedComponents(
        ys, "llevel", use_exact_diffuse=True, mle_regression=False, **options
    )
    fit, shocks = peer.smooth(np.full(peer.k_params, 0.5)), peer["selection"]
    model = df.Model(
        df.Linear(peer["transition"], shocks @ peer["state_cov"] @ shocks.T),
        df.Observation(peer.ssm.design[..., 0], 0.5),
        df.Gaussian(np.zeros(peer.k_states), np.inf),
    )
    result = df.assimilate(df.Kalman(), model, TS, ys)
    assert_allclose(result.log_likelihoods, fit.llf_obs, atol=1e-7)
    assert np.isinf(result.variance[-1]).tolist() in ([False] * 4 + [True], [True, True])


def test_the_extended_filter_linearises_at_its_estimate():
    def run(variance):
        dynamics = df.Map(lambda t, x: x + jnp.sin(x) / 3, 0.1)
        model = df.Model(dynamics, df.Observation(noise=0.2), df.Gaussian(0.0, variance))
        return df.assimilate(df.ExtendedKalman(), model, TS[:5], [2.0, 2.5, 2.4, 3.0, 3.3])

    exact, wide = run(np.inf), run(1e10)
    assert_allclose([exact.mean, exact.variance], [wide.mean, wide.variance], rtol=1e-7)
    assert_allclose(exact.log_likelihoods[1:], wide.log_likelihoods[1:], rtol=1e-7)


def test_scores_and_plots_of_a_diffuse_start_and_what_it_refuses():
    parts = df.Linear([[1.0, 1.0], [0.0, 1.0]], 0.1), df.Observation(df.Select(0), 1.0)
    model, ys = df.Model(*parts, df.Gaussian([0, 0], np.inf)), 100 + TS[:6, None]
    run = df.assimilate(df.Kalman(), model, TS[:6], ys, save=df.Save(states=True, predictions=True))
    assert df.scores.crps(run, run.mean) == np.inf
    assert_allclose(df.scores.predictive(run, ys)["rmse"], 0, atol=1e-9)
    df.plot.density(run, 1).figure.canvas.draw()
    with pytest.raises(df.ArgumentError, match="no `inflation`"):
        df.assimilate(df.ExtendedKalman(1.1), model, TS[:6], ys)
    with pytest.raises(df.ArgumentError, match="cannot have angles"):
        df.assimilate(df.Kalman(), df.Model(*parts, model.prior, period=360), TS[:6], ys)


def test_an_estimate_that_is_still_diffuse_is_no_prior():
    filter, model, ts, ys = regression_on(DAYS[:60])
    early = df.assimilate(filter, model, ts[:1], ys[:1]).state.estimate
    with pytest.raises(df.ArgumentError, match="not yet fixed every variable"):
        df.Model(model.dynamics, model.observation, early, inputs=model.inputs)
    fixed = df.assimilate(filter, model, ts[:2], ys[:2]).state.estimate
    built = jax.jit(lambda: df.Model(model.dynamics, df.Observation(noise=1.0), fixed).prior.mean)
    assert_allclose(built(), fixed.mean)
