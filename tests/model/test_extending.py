"""Subclasses and functions of the user's that do unusual things."""

import jax
import jax.random as jr
import numpy as np
from numpy.testing import assert_allclose

import dasflow as df

KEY = jr.key(0)


def model_of(dynamics):
    return df.Model(dynamics, df.Observation(noise=1.0), df.Gaussian(1.0, 0.0))


def test_a_function_may_read_a_mutable_array():
    rate = jax.new_ref(np.array(0.5))
    model = model_of(df.Map(lambda t, x: rate[...] * x))
    for value in (0.5, 0.9):
        rate[...] = value
        assert_allclose(df.forecast(df.EnKF(2), model, [1], key=KEY).mean, value)


def test_a_function_may_use_an_axis_of_its_caller():
    class Coupled(df.Map):
        def advance(self, particles, interval, key):
            return jax.vmap(lambda x: self.fn(0.0, x), axis_name="members")(particles)

    model = model_of(Coupled(lambda t, x: x - 0.25 * jax.lax.pmean(x, "members")))
    assert_allclose(df.forecast(df.EnKF(2), model, [1], key=KEY).mean, 0.75)


def test_a_filter_finds_the_fields_and_methods_of_a_subclass_of_model():
    class Scaled(df.Model):
        gain: float

        def __init__(self, gain):
            super().__init__(df.Linear(1.0), df.Observation(noise=1.0), df.Gaussian(1.0, 0.0))
            self.gain = gain

        def scaled(self, x):
            return self.gain * x

    class Scaling(df.EnKF):
        def init(self, model, *, key):
            state = super().init(model, key=key)
            return state.with_particles(model.scaled(state.particles))

    for gain in (2.0, 3.0):
        assert_allclose(df.forecast(Scaling(2), Scaled(gain), [1], key=KEY).mean, gain)


def test_a_prior_needs_no_fields():
    class One(df.Distribution):
        mean = property(lambda self: jax.numpy.ones(1))
        variance = property(lambda self: jax.numpy.zeros(1))

        def sample(self, count, *, key):
            return jax.numpy.ones((count, 1))

    model = df.Model(df.Linear(0.5), df.Observation(noise=1.0), One())
    assert_allclose(df.forecast(df.EnKF(2), model, [1], key=KEY).mean, 0.5)


def test_a_linearising_filter_sees_what_a_subclass_adds_to_a_step():
    class Halved(df.Map):
        def advance(self, particles, interval, key):
            return super().advance(particles, interval, key) / 2

    model = df.Model(Halved(lambda t, x: 3 * x), df.Observation(noise=1.0), df.Gaussian(1.0, 1.0))
    result = df.forecast(df.ExtendedKalman(), model, [1])
    assert_allclose([result.mean[0, 0], result.variance[0, 0]], [1.5, 2.25])
