"""Models outside JAX, and members that blow up."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dasflow as df

KEY, TS, YS = jr.key(0), [0.0, 1.0, 2.5], [0.3, -0.2, 0.6]
PRIOR = df.Gaussian({"a": 0.5}, 1.0)


def run(dynamics, filter=None, **options):
    model = df.Model(dynamics, df.Observation(noise=1.0), PRIOR, **options)
    return df.assimilate(filter or df.EnKF(4), model, TS, YS, key=KEY)


def in_numpy(t, x, dt):
    return {"a": np.exp(-dt) * x["a"] + np.sin(t)}


def in_a_program(t, x, dt):
    code = f"import math; print(math.exp(-{dt}) * {float(x['a'])} + math.sin({t}))"
    return {"a": float(subprocess.check_output([sys.executable, "-S", "-c", code]))}


@pytest.mark.parametrize(
    "dynamics",
    [df.External(in_numpy, 0.1, batched=True), df.External(in_a_program, 0.1, workers=2)],
)
def test_equals_the_same_model_in_jax(dynamics):
    twin = run(df.Map(lambda t, x, dt: {"a": jnp.exp(-dt) * x["a"] + jnp.sin(t)}, 0.1))
    assert_allclose(run(dynamics).mean["a"], twin.mean["a"])


def test_each_member_has_its_own_repeatable_generator():
    dynamics = df.External(lambda t, x, rng: {"a": rng.normal()}, dt=0.5)
    members = [run(dynamics).state.estimate.particles["a"] for _ in range(2)]
    assert np.array_equal(*members) and np.unique(members[0]).size == 4


def test_derivatives_are_refused_and_exceptions_are_quoted():
    with pytest.raises(df.ArgumentError, match="no derivatives"):
        jax.grad(lambda x: run(df.External(in_numpy), df.EnKF(4, x)).log_likelihood)(1.0)
    with pytest.raises(df.ArgumentError, match="filter with members"):
        run(df.External(in_numpy), df.Kalman())
    with pytest.raises(df.RunError, match="t = 2.5.*ZeroDivisionError") as caught:
        run(df.External(lambda t, x, dt: {"a": x["a"] + 1 / (t - 1)}))
    assert np.isfinite(caught.value.result.mean["a"][:2]).all()


@pytest.mark.parametrize("filter", [df.ETKF(40), df.ParticleFilter(40)])
@pytest.mark.parametrize("bad", [np.nan, 1e12])
def test_failed_members_are_replaced_on_request(filter, bad):
    def fragile(t, x, dt):
        return {"a": jnp.where(x["a"] > 1, bad, x["a"])}

    with pytest.warns(UserWarning, match="blew up and were replaced, first at index 1"):
        result = run(df.Map(fragile), filter, replace_failed=True)
    assert 0 < result.diagnostics["replaced"][1] < 20 and np.all(result.variance["a"] < 1)
    with pytest.raises(df.RunError):
        run(df.Map(lambda t, x, dt: {"a": x["a"] * np.nan}), filter, replace_failed=True)


def counting(fail=lambda t, x: False):
    """x + 1, and the list of the times at which it was called."""
    calls = []

    def fn(t, x):
        calls.append(t)
        if fail(t, x):
            raise RuntimeError(f"call {len(calls)}")
        return x + 1

    return fn, calls


def plain(dynamics, prior=None, **options):
    return df.Model(dynamics, df.Observation(noise=1.0), prior or df.Gaussian(0.0, 0.0), **options)


@pytest.mark.parametrize("batched", [False, True])
def test_the_other_members_go_on_after_one_has_failed(batched):
    def fn(t, x):
        assert np.isfinite(x).all()
        return np.where((t == 0) & (x < 0), np.nan, x + 1)

    prior = df.Ensemble([-1.0, 0.0, 0.0, 0.0, 0.0])
    model = plain(df.External(fn, dt=1, batched=batched), prior, replace_failed=True)
    with pytest.warns(UserWarning, match="1 members"):
        assert_allclose(df.forecast(df.EnKF(5), model, [10], key=KEY).mean, 10)


@pytest.mark.parametrize("filter", [df.EnKF(5), df.LookBack(df.EnKF(5), 2, 1)])
def test_a_failed_run_calls_no_more_and_quotes_the_first_error(filter):
    fn, calls = counting(lambda t, x: t >= 2)
    with pytest.raises(df.RunError, match="for member 0 at t = 2") as caught:
        df.assimilate(filter, plain(df.External(fn)), np.arange(1, 501), np.zeros(500), key=KEY)
    assert f"call {calls.index(2) + 1}'" in str(caught.value)
    assert len(calls) == 15 if isinstance(filter, df.EnKF) else len(calls) < 100


def test_a_loss_runs_each_cycle_once_and_leaves_the_model_its_threads(monkeypatch):
    monkeypatch.setattr("dasflow._jax.threads._libraries", None)
    fn, calls = counting()
    df.loss(df.EnKF(2), plain(df.External(fn)), np.arange(1, 22), np.zeros(21), key=KEY)
    assert len(calls) == 2 * 21


def test_float64_may_be_switched_on_for_one_block():
    # A fresh process, since the callback's thread would see the suite's own setting.
    code = """
import jax.random as jr, numpy as np, dasflow as df
from dasflow._compat import enable_x64
with enable_x64(True):
    dynamics, prior = df.External(lambda t, x: x + 1e-12), df.Gaussian(np.ones(50), 0.0)
    model = df.Model(dynamics, df.Observation(noise=1.0), prior)
    mean = np.asarray(df.forecast(df.EnKF(50), model, np.arange(1, 21), key=jr.key(0)).mean)
np.testing.assert_allclose(mean[-1] - 1, 2e-11, rtol=1e-3)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_advice_for_an_operator_in_numpy_leads_to_the_right_result():
    def run_with(operator):
        model = df.Model(
            df.Linear(1.0, dt=0.5), df.Observation(operator, 1.0), df.Gaussian(0.0, 1.0)
        )
        return df.assimilate(df.EnKF(4), model, TS, YS, key=KEY).mean

    for operator in (lambda t, x: np.sin(x), df.External(lambda t, x: np.sin(x))):
        with pytest.raises(df.ArgumentError, match="pure_callback"):
            run_with(operator)
    called_back = run_with(lambda t, x: jax.pure_callback(np.sin, x, x, vmap_method="sequential"))
    assert_allclose(called_back, run_with(lambda t, x: jnp.sin(x)))


def test_a_function_that_returns_nothing_is_told_so():
    with pytest.raises(df.RunError, match="returned None"):
        df.forecast(df.EnKF(2), plain(df.External(lambda t, x: None)), [1], key=KEY)


BUFFER = np.zeros(1)


def into_buffer(t, x, u):
    BUFFER[:] = x + 2 * u
    return BUFFER


def doubling_in_place(t, x, u):
    u *= 2
    return x + u


@pytest.mark.parametrize("fn", [into_buffer, doubling_in_place])
def test_members_share_no_array(fn):
    model = plain(df.External(fn), df.Ensemble([1.0, 2, 3]), inputs=df.Inputs([0, 1], [1, 1]))
    members = df.forecast(df.EnKF(3), model, [1], key=KEY).state.estimate.particles
    assert_allclose(members[:, 0], [3, 4, 5])


def test_a_masked_result_is_a_failed_member():
    model = plain(df.External(lambda t, x: np.ma.masked_greater(x, 2.5)), df.Ensemble([1.0, 2, 3]))
    assert not df.forecast(df.EnKF(3), model, [1], key=KEY, throw=False).ok


def test_a_checkpoint_sees_a_change_in_the_model(tmp_path):
    def swept(rate):
        model = plain(df.External(lambda t, x: rate * x), df.Gaussian(1.0, 1.0))
        options = {"key": KEY, "checkpoint": tmp_path / "sweep.npz", "progress": False}
        return df.sweep(df.EnKF(4), model, [1, 2], [0.3, 0.1], **options).log_likelihood

    assert_allclose(swept(0.5), swept(0.5))
    with pytest.raises(df.ArgumentError, match="the model's equations"):
        swept(0.9)
