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
