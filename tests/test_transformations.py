"""The verbs under JAX's transformations and debugging modes."""

import subprocess
import sys
import weakref

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from judges import central_difference
from numpy.testing import assert_allclose

import dasflow as df

KEY, TS = jr.key(0), np.array([1.0, 2.0, 3.5])
YS = np.array([[0.3, np.nan], [np.nan, np.nan], [0.1, -0.4]])


def decaying(a, **options):
    dynamics = df.ODE(lambda t, x: -a * x, 0.25, **options)
    return df.Model(dynamics, df.Observation(noise=1.0), df.Gaussian([1.0, 2.0], 1.0))


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": diffrax.Tsit5(), "stepsize_controller": diffrax.PIDController(1e-8, 1e-8)}],
)
def test_loss_is_differentiated_by_what_a_function_closes_over(options):
    def loss(a):
        return df.loss(df.Kalman(), decaying(a, **options), TS, YS, window=None)

    assert_allclose(jax.grad(loss)(0.3), central_difference(loss, 0.3, 1e-4), rtol=1e-5)


def test_loss_has_forward_mode_and_follows_a_closure_in_the_objective():
    def loss(c):
        return df.loss(df.Kalman(), decaying(0.3), TS, YS, objective=lambda _: c**2, window=2)

    assert_allclose(jax.jacfwd(loss)(1.5), 3.0)


def test_hessian_through_singular_covariances():
    def log_likelihood(q):
        dynamics = df.Linear([[1, 1], [0, 1]], jnp.array([0, q]))
        model = df.Model(dynamics, df.Observation(df.Select([0]), 1.0), df.Gaussian([0, 1], 0))
        return df.assimilate(df.Kalman(), model, [1, 2, 3], [1, 2.5, 2]).log_likelihood

    curvature = jax.hessian(log_likelihood)(1.0)
    assert_allclose(curvature, central_difference(jax.grad(log_likelihood), 1.0), rtol=1e-6)
    assert_allclose(abs(curvature), 0.3047, atol=1e-4)


@pytest.mark.parametrize("members", [4, 12])
def test_hessian_through_repeated_eigenvalues(members):
    particles, y = jr.normal(KEY, (members, 6)), np.array([1, 2] + 4 * [np.nan])

    def moved(noise):
        observation = df.Observation(noise=jnp.ones(6).at[0].set(noise))
        return jnp.sum(
            df.analyse(df.ETKF(members), particles, observation, y, key=KEY).particles ** 3
        )

    assert_allclose(jax.hessian(moved)(0.7), central_difference(jax.grad(moved), 0.7), rtol=1e-6)


@pytest.mark.parametrize("mode", [jax.checking_leaks, lambda: jax.debug_nans(True)])
@pytest.mark.parametrize("filter", [df.Kalman(), df.MixtureFilter(10)])
def test_a_healthy_record_with_gaps_runs_in_debugging_modes(mode, filter):
    model, lag = decaying(0.3), None if isinstance(filter, df.Kalman) else 1
    with mode():
        result = df.assimilate(filter, model, TS, YS, key=KEY, save=df.Save(innovations=True))
        ahead = df.forecast(filter, model, TS + 3, key=KEY, state=result.state)
        smoothed = df.smooth(filter, model, TS, YS, key=KEY, lag=lag)
        slope = jax.grad(lambda a: df.loss(filter, decaying(a), TS, YS, key=KEY))(0.3)
        lone = df.analyse(df.ETKF(3), np.eye(3, 2), model.observation, YS[0], key=KEY)
    assert result.ok and ahead.ok and smoothed.ok and np.isfinite([slope, *lone.mean]).all()
    assert np.array_equal(np.isnan(result.innovations), np.isnan(YS))


SHARDED = """
import diffrax, jax, jax.numpy as jnp, jax.random as jr, numpy as np
import dasflow as df
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
mesh, P = jax.sharding.Mesh(np.array(jax.devices()), ("run",)), jax.sharding.PartitionSpec

def run(a, seeds):
    key, ts = jr.key(seeds[0]), [1.0, 2.0, 3.5]
    dynamics = df.ODE(lambda t, x: -a * x, 0.5, diffrax.Heun())
    model = df.Model(dynamics, df.Observation(noise=1.0), df.Gaussian([1.0, 2.0], 1.0))
    truth, ys = df.simulate(model, ts, key=key)
    result = df.assimilate(df.EnKF(10), model, ts, ys, key=key)
    return (df.scores.crps(result, truth) + df.loss(df.Kalman(), model, ts, ys))[None]

sharded = jax.shard_map(run, mesh=mesh, in_specs=(P(), P("run")), out_specs=P("run"))
ours = jax.jit(jax.value_and_grad(lambda a: sharded(a, jnp.arange(2)).sum()))(0.3)
plain = jax.jit(jax.value_and_grad(lambda a, seed: run(a, seed[None])[0]))
np.testing.assert_allclose(ours, np.sum([plain(0.3, seed) for seed in jnp.arange(2)], 0), 1e-4)
"""


def test_values_and_gradients_under_shard_map():
    assert subprocess.run([sys.executable, "-c", SHARDED]).returncode == 0


def test_a_finished_run_frees_its_arrays():
    particles = jnp.eye(3, 2)
    posterior = df.analyse(df.ETKF(3), particles, df.Observation(noise=1.0), [1, 2], key=KEY)
    alive = weakref.ref(posterior.with_particles(2 * particles).particles)
    assert alive() is None
