"""Compiled code belongs to what a function computes."""

import functools
import os
import subprocess
import sys
from types import SimpleNamespace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
import pytest
from compiling import compiles_nothing
from numpy.testing import assert_allclose
from scipy import stats

import dasflow as df

KEY, TS, GAPS = jr.key(0), np.array([1.0, 2.0]), np.full(2, np.nan)
RATE, TABLE, SETTINGS, ARRAY = 0.5, {"rate": 0.5}, SimpleNamespace(rate=0.5), np.array([0.5])
PLAIN = type("Plain", (), {})()


@pytest.fixture
def set_rate(monkeypatch):
    """Changes the rate in all the places that a function may read it from."""

    def change(rate):
        monkeypatch.setitem(globals(), "RATE", rate)
        TABLE["rate"] = SETTINGS.rate = PLAIN.rate = ARRAY[0] = rate

    change(0.5)
    return change


class Shrink(eqx.Module):
    def __call__(self, t, x):
        return RATE * x


class OwnDynamics(df.Dynamics):
    def advance(self, particles, interval, key):
        return RATE * particles


class Pair(NamedTuple):
    factor: float

    def move(self, x):
        return RATE * self.factor * x


class Matrix(eqx.Module):
    def __matmul__(self, x):
        return RATE * x


class Decorated:
    def __init__(self, fn):
        functools.update_wrapper(self, fn)

    def __call__(self, t, x):
        return RATE * self.__wrapped__(t, x)


def importing(t, x):
    from sys import modules

    return modules[__name__].RATE * x


PAIR, MATRIX = Pair(1.0), Matrix()


def model_of(dynamics, observation=None):
    return df.Model(dynamics, observation or df.Observation(noise=1.0), df.Gaussian(1.0, 0.0))


READERS = {
    "global": df.Map(lambda t, x: RATE * x),
    "entry": df.Map(lambda t, x: TABLE["rate"] * x),
    "attribute": df.Map(lambda t, x: SETTINGS.rate * x),
    "plain object": df.Map(lambda t, x: PLAIN.rate * x),
    "helper": df.Map(lambda t, x: operator(t, x)),
    "array": df.Map(lambda t, x: ARRAY * x),
    "inside a loop": df.Map(lambda t, x: jax.lax.fori_loop(0, 1, lambda _, x: RATE * x, x)),
    "matrix": df.Linear(lambda t: RATE),
    "module": df.Map(Shrink()),
    "subclass": OwnDynamics(),
    "named tuple": df.Map(lambda t, x: PAIR.move(x)),
    "special method": df.Map(lambda t, x: MATRIX @ x),
    "decorator": df.Map(Decorated(lambda t, x: x)),
    "import": df.Map(importing),
}


@pytest.mark.parametrize("name", READERS)
def test_a_model_sees_what_its_dynamics_read_now(name, set_rate):
    old = model_of(READERS[name])
    for rate in (0.5, 0.9, 0.5):
        set_rate(rate)
        for model in (model_of(READERS[name]), old):
            result = df.assimilate(df.ExtendedKalman(), model, TS, GAPS)
            assert_allclose(result.mean[:, 0], [rate, rate**2])


def test_a_model_whose_functions_read_the_same_is_not_traced_again(monkeypatch):
    models = [
        model_of(READERS[name])
        for name in ("global", "entry", "attribute", "array", "module", "named tuple")
    ]
    before = [df.assimilate(df.ExtendedKalman(), model, TS, GAPS).mean for model in models]
    monkeypatch.setattr(jax, "make_jaxpr", None)
    assert_allclose([df.assimilate(df.ExtendedKalman(), m, TS, GAPS).mean for m in models], before)


def test_kalman_knows_a_recorded_loop_as_linear():
    assert_allclose(
        df.assimilate(df.Kalman(), model_of(READERS["inside a loop"]), [1], [np.nan]).mean, RATE
    )


def operator(t, x):
    return RATE * x


def density(y, predicted):
    return jax.scipy.stats.norm.logpdf(y, RATE * predicted)


def squared(cycle):
    return RATE * cycle.mean[0] ** 2


def scaled_mean(state):
    return RATE * state.mean


def noise(t):
    return RATE


STILL, OWN = df.Linear(1.0), df.ParticleFilter(2)


def stepped(model):
    kernel = df.kernel(df.Kalman(), model)
    return eqx.filter_jit(kernel.step)(kernel.init(), np.array(1.0), GAPS[:1])[1].mean


def held(model):
    kernel = df.kernel(df.Kalman(), model)
    return eqx.filter_jit(kernel.forecast)(kernel.init(), np.array(1.0), u=np.ones(1)).estimate.mean


def pushed(t, x, u):
    return RATE * u * x


def tuned(model):
    return df.tune(
        df.Kalman(), model, TS, [2.0, -1.0], params="model.observation.noise", progress=False
    )


def swept(model):
    return df.sweep(df.Kalman(), model, TS[:1], [0.0], progress=False).log_likelihood


def logpdf(mean=0.0, variance=1.0):
    return stats.norm.logpdf(0, mean, variance**0.5)


# Each gives a figure, and the same from the rate by hand.
VERBS = {
    "operator": (
        lambda: (
            df.assimilate(
                df.Kalman(), model_of(STILL, df.Observation(operator, 1.0)), [1], [0]
            ).log_likelihood
        ),
        logpdf,
    ),
    "noise": (
        lambda: (
            df.assimilate(
                df.Kalman(), model_of(STILL, df.Observation(noise=noise)), [1], [0]
            ).log_likelihood
        ),
        lambda rate: logpdf(1, rate),
    ),
    "density": (
        lambda: (
            df.assimilate(
                OWN,
                model_of(STILL, df.Observation(likelihood=df.LogDensity(density))),
                [1],
                [0],
                key=KEY,
            ).log_likelihood
        ),
        logpdf,
    ),
    "analyse": (
        lambda: df.analyse(
            OWN, np.ones(2), df.Observation(operator, 1.0), [0], key=KEY, return_diagnostics=True
        )[1]["log_likelihood"],
        logpdf,
    ),
    "simulate": (lambda: df.simulate(model_of(READERS["global"]), [1], key=KEY)[0], float),
    "smooth": (
        lambda: df.smooth(df.Kalman(), model_of(READERS["global"]), [1], [np.nan]).mean,
        float,
    ),
    "save": (
        lambda: (
            df.assimilate(
                df.Kalman(), model_of(STILL), [1], [0], save=df.Save(fn=scaled_mean)
            ).custom
        ),
        float,
    ),
    "objective": (
        lambda: df.loss(df.Kalman(), model_of(STILL), [1], [0], objective=squared),
        float,
    ),
    "kernel": (lambda: stepped(model_of(READERS["global"])), float),
    "kernel with u": (lambda: held(model_of(df.Map(pushed))), float),
    "sweep": (lambda: swept(model_of(READERS["global"])), logpdf),
    "tune": (
        lambda: tuned(model_of(READERS["global"])).params["model.observation.noise"],
        lambda rate: ((2 - rate) ** 2 + (1 + rate**2) ** 2) / 2,
    ),
}


@pytest.mark.parametrize("name", VERBS)
def test_every_verb_sees_what_any_function_reads(name, set_rate):
    ours, exact = VERBS[name]
    for rate in (0.5, 0.9):
        set_rate(rate)
        assert_allclose(np.squeeze(ours()), exact(rate), rtol=1e-3 if name == "tune" else 1e-10)


def fresh(rate):
    weights = np.array([rate])
    observation = df.Observation(lambda t, x: jax.nn.relu(weights * x), lambda t: 2 * rate)
    dynamics = df.Map(lambda t, x, key: rate * x + jr.normal(key, x.shape))
    return model_of(dynamics, observation)


def first_step(model):
    kernel = df.kernel(df.EnKF(4), model)
    return eqx.filter_jit(kernel.step)(kernel.init(key=KEY), TS[0], TS[:1], key=KEY)[1].mean


AGAIN = {
    "assimilate": lambda rate: (
        df.assimilate(
            df.EnKF(4),
            fresh(rate),
            TS,
            TS,
            key=KEY,
            save=df.Save(fn=lambda state: rate * state.mean),
        ).custom
    ),
    "loss": lambda rate: df.loss(
        df.EnKF(4), fresh(rate), TS, TS, key=KEY, objective=lambda c: rate * c.mean
    ),
    "grad": jax.grad(
        lambda rate: df.loss(df.Kalman(), model_of(df.Map(lambda t, x: rate * x)), TS, TS)
    ),
    "simulate": lambda rate: df.simulate(fresh(rate), TS, key=KEY)[1],
    "kernel": lambda rate: first_step(fresh(rate)),
    "sweep": lambda rate: swept(model_of(df.Map(lambda t, x: rate * x))).values,
    "tune": lambda rate: tuned(model_of(df.Map(lambda t, x: rate * x))).loss,
}


@pytest.mark.parametrize("name", AGAIN)
def test_a_fresh_lambda_compiles_nothing_even_with_other_numbers(name):
    first = AGAIN[name](0.5)
    with compiles_nothing():
        same, other = AGAIN[name](0.5), AGAIN[name](0.9)
    assert np.array_equal(same, first) and not np.allclose(other, first)


def test_the_count_of_compilations_can_fail():
    with pytest.raises(AssertionError), compiles_nothing():
        jax.jit(lambda x: x + 1)(1.0)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_functions_that_differ_only_in_their_derivative_share_no_code(kind):
    def slope_under(factor):
        identity = jax.custom_jvp(lambda x: x) if kind == "jvp" else jax.custom_vjp(lambda x: x)
        if kind == "jvp":
            identity.defjvps(lambda tangent, *_: factor * tangent)
        else:
            identity.defvjp(lambda x: (x, None), lambda _, cotangent: (factor * cotangent,))

        def last(start):
            model = df.Model(
                df.Map(lambda t, x: identity(x)), df.Observation(noise=1.0), df.Gaussian(start, 0.0)
            )
            return df.assimilate(df.EnKF(2), model, [1], [np.nan], key=KEY).mean[0, 0]

        return jax.grad(last)(1.0)

    assert_allclose([slope_under(2.0), slope_under(3.0)], [2, 3])


def test_a_filter_may_call_a_recorded_function_on_all_its_members():
    class Euler(df.EnKF):
        def forecast(self, state, transition, *, key):
            x = state.particles
            return state.with_particles(x + transition.dynamics.drift(0.0, x))

    result = df.assimilate(Euler(3), model_of(df.ODE(lambda t, x: 0.5 * x, 1.0)), TS, GAPS, key=KEY)
    assert_allclose(result.mean[:, 0], [1.5, 2.25])


def test_a_random_map_takes_keys_of_another_generator():
    model = model_of(df.Map(lambda t, x, key: x + jr.normal(key, x.shape)))
    result = df.assimilate(df.EnKF(2000), model, [1], [np.nan], key=jr.key(0, impl="rbg"))
    assert_allclose(result.variance, 1, atol=4.5 * np.sqrt(2 / 2000))


def test_counts_are_drawn_with_keys_of_another_generator():
    counts = df.Observation(likelihood=df.Poisson())
    model = df.Model(df.Linear(1.0), counts, df.Gaussian(np.full(2000, 5.0), 0.0))
    ys = df.simulate(model, [1], key=jr.key(0, impl="rbg"))[1]
    assert_allclose(ys.mean(), 5, atol=4.5 * np.sqrt(5 / 2000))


def test_a_donated_global_with_the_name_of_a_field_is_not_read(monkeypatch):
    class Decay(eqx.Module):
        speed: jax.Array

        def __call__(self, t, x):
            return self.speed * x

    monkeypatch.setitem(globals(), "speed", jax.numpy.ones(()))
    globals()["speed"].delete()
    model = model_of(df.Map(Decay(jax.numpy.array(0.5))))
    assert_allclose(df.assimilate(df.Kalman(), model, TS, GAPS).mean[:, 0], [0.5, 0.25])


CACHED = """
import sys, jax, numpy as np, dasflow as df
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_disable_most_optimizations", True)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
rate, key, ts = float(sys.argv[2]), jax.random.key(0), np.arange(1.0, 4)
drift = lambda t, x, u, dt: {"a": u[0] * dt - rate * x["a"], "b": x["a"]}
model = df.Model(
    df.ODE(drift, 0.5), df.Observation(noise=1.0), df.Gaussian({"a": 0.0, "b": 0.0}, 1.0),
    inputs=df.Inputs([0, 3], [1, 1]),
)
ys = df.simulate(model, ts, key=key)[1]
df.assimilate(df.EnKF(4), model, ts, ys, key=key)
df.loss(df.EnKF(4), model, ts, ys, key=key)
print(sum(name.endswith("cache_misses") for name in events))
"""


def test_a_second_process_finds_every_program_in_the_persistent_cache(tmp_path):
    def misses(rate, seed):
        command = [sys.executable, "-c", CACHED, str(tmp_path), rate]
        return int(subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed}))

    assert misses("0.5", "1") > 0
    assert misses("0.9", "2") == 0


class Stretching(df.SqrtEnKF):
    def forecast(self, state, transition, *, key):
        return state.with_particles(RATE * state.particles)


class Steep(df.Map):
    def advance_linearised(self, mean, factor, interval):
        return RATE * mean, RATE * factor


@jax.custom_jvp
def level(x):
    return x


level.defjvps(lambda tangent, *_: RATE * tangent)


def test_every_method_of_a_class_and_every_rule_sees_the_present_value(set_rate):
    still, steep = model_of(df.Linear(1.0)), model_of(Steep(lambda t, x: x))
    ruled = df.Model(df.Map(lambda t, x: level(x)), still.observation, df.Gaussian(0.0, 1.0))
    kernel = df.kernel(df.ExtendedKalman(), model_of(df.Map(Shrink())))
    for rate in (0.9, 0.5):
        set_rate(rate)
        found = [
            df.forecast(Stretching(2), still, [1], key=KEY).mean[0],
            df.forecast(df.ExtendedKalman(), steep, [1]).mean[0],
            df.forecast(df.ExtendedKalman(), ruled, [1]).variance[0] ** 0.5,
            kernel.forecast(kernel.init(), 1).estimate.mean,
        ]
        assert_allclose(found, rate)
