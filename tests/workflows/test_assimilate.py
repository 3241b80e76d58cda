import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dasflow as df

KEY = jr.key(0)
MODEL = df.Model(
    df.SDE(lambda t, x: -x, 1.0, dt=0.1), df.Observation(noise=1.0), df.Gaussian([0, 1], 1.0)
)
TS = np.array([0.0, 0.2, 0.4, 1.5, 1.6, 2.0, 2.1])
YS = np.random.default_rng(0).normal(size=(7, 2))


def test_halves_with_other_step_counts_equal_one_run_in_float32_unix_time(float32):
    model, ts = df.Model(MODEL.dynamics, MODEL.observation, MODEL.prior, 1.7e9), 1.7e9 + TS
    whole = df.assimilate(df.AGM(20), model, ts, YS, key=KEY)
    first = df.assimilate(df.AGM(20), model, ts[:3], YS[:3], key=KEY)
    second = df.assimilate(df.AGM(20), model, ts[3:], YS[3:], key=KEY, state=first.state)
    assert first.state.time == ts[2] and second.state.cycles == 7
    assert_allclose(np.concatenate([first.mean, second.mean]), whole.mean, atol=1e-5)
    assert_array_equal(whole.times, ts)


def test_forecast_past_the_last_observation():
    model = df.Model(df.Linear(0.5, 1.0), df.Observation(noise=1.0), df.Gaussian(0.0, 1.0))
    state = df.assimilate(df.Kalman(), model, [0], [4.0]).state
    ahead = df.forecast(df.Kalman(), model, [1, 2], state=state)
    assert_allclose(ahead.mean[:, 0], [1, 0.5])
    assert_allclose(ahead.variance[:, 0], [1.125, 1.125 / 4 + 1])


def test_saving_and_thinning():
    every = df.assimilate(df.EnKF(9), MODEL, TS, YS, key=KEY, save=df.Save(states=True))
    save = df.Save(states=True, fn=lambda ensemble: ensemble.particles.max(), every=3)
    third = df.assimilate(df.EnKF(9), MODEL, TS, YS, key=KEY, save=save)
    assert df.assimilate(df.EnKF(9), MODEL, TS, YS, key=KEY).states is None
    assert_allclose(every.states.mean, every.mean)
    assert_allclose(third.states.particles, every.states.particles[::3])
    assert_allclose(third.custom, third.states.particles.max(axis=(1, 2)))
    assert_array_equal(third.saved_times, TS[::3])


def test_window_stops_gradients_and_leaves_values():
    def last_mean(start, window):
        model = df.Model(df.Linear(0.5), df.Observation(noise=1.0), df.Gaussian(start, 0.0))
        return df.forecast(df.Kalman(), model, [1, 2, 3], window=window).mean[-1, 0]

    assert jax.value_and_grad(last_mean)(8.0, None) == (1, 0.125)
    assert jax.value_and_grad(last_mean)(8.0, 3) == (1, 0.125)
    assert jax.value_and_grad(last_mean)(8.0, 2) == (1, 0)


def test_one_bad_run_does_not_sink_a_batch():
    def run(rate, throw):
        model = df.Model(df.Linear(rate), df.Observation(noise=1.0), df.Gaussian(1.0, 1.0))
        return df.forecast(df.EnKF(5), model, [1, 2, 3], key=KEY, throw=throw)

    rates = jnp.array([0.5, 1e100])
    batch = jax.vmap(lambda rate: run(rate, False))(rates)
    assert batch.ok.tolist() == [True, False] and np.isfinite(batch.mean[0]).all()
    with pytest.raises(df.RunError, match="t = 2, "):
        jax.vmap(lambda rate: run(rate, True))(rates)


def test_everything_traced_gives_the_same_result():
    run = lambda filter, model, ts, ys: df.assimilate(filter, model, ts, ys, key=KEY)  # noqa: E731
    arguments = df.EnKF(9), MODEL, TS, YS
    assert_allclose(jax.jit(run)(*arguments).mean, run(*arguments).mean)


def test_a_users_filter_needs_only_the_three_functions():
    class Nudging(df.Filter):
        gain: float

        def init(self, model, *, key):
            return df.Ensemble(model.prior.mean[None])

        def forecast(self, state, transition, *, key):
            return state

        def analyse(self, state, measurement, *, key):
            x = state.mean + self.gain * measurement.innovation(state.mean)
            return df.Ensemble(x[None]), {"log_likelihood": measurement.log_likelihood(state.mean)}

    assert_allclose(df.assimilate(Nudging(1.0), MODEL, TS, YS, key=KEY).mean, YS)
    tuned = df.tune(Nudging(1.0), MODEL, TS, YS, params="filter.gain", key=KEY, progress=False)
    assert tuned.filter.gain < 0.7  # the record is white noise


def test_progress_bar_reaches_the_end(capsys):
    df.assimilate(df.Kalman(), MODEL, TS, YS, progress=True)
    jax.effects_barrier()
    assert "7/7" in capsys.readouterr().err
