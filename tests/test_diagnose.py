"""Each fault is planted in data from a known model, and a sound run must raise no alarm."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import dasflow as df

TS, SAVE = np.arange(1, 401), df.Save(innovations=True)


def model(q=1.0, r=1.0, **options):
    return df.Model(df.Linear(0.9, q), df.Observation(noise=r, **options), df.Gaussian([0, 0], 5.0))


def data(seed=0):
    return np.array(df.simulate(model(), TS, key=jr.key(seed))[1])


def problems(assumed, ys, filter=None, **options):
    options = {"key": jr.key(0), "save": SAVE, "throw": False} | options
    result = df.assimilate(filter or df.Kalman(), assumed, TS[: len(ys)], ys, **options)
    return " ".join(df.diagnose(result, plot=False).problems)


@pytest.mark.parametrize("cycles", [15, 400])
def test_sound_runs_raise_no_alarm(cycles):
    assert not any(problems(model(), data(seed)[:cycles]) for seed in range(30))


@pytest.mark.parametrize(
    ("assumed", "change", "expected"),
    [
        (model(0.2, 0.2), 0, "too sure"),
        (model(5.0, 5.0), 0, "too wide"),
        (model(0.05, 3.0), 0, "too slowly"),
        (model(), [0, 10.0], "The data of entry 1 lie"),
        (model(), 25 * (TS % 50 == 0)[:, None], "outliers"),
        (model(), 5 * ((TS > 280) * (-1) ** TS)[:, None], "lost track near 281"),
        (model(0.01, 0.01, reject_beyond=3.0), 0, "rejects good data"),
    ],
)
def test_a_planted_fault_is_named(assumed, change, expected):
    assert expected in problems(assumed, data() + change)


def test_collapsing_weights_a_failure_and_missing_innovations_are_named():
    assert "weights collapse" in problems(model(r=0.001), data(), df.ParticleFilter(50))
    assert "not checked" in problems(model(), data(), save=df.Save())
    assert "failed at 101" in problems(model(), data() + 1e200 * (TS > 100)[:, None])


def test_the_picture_has_a_panel_for_each_thing_kept():
    assumed, filter = model(reject_beyond=4.0), df.ParticleFilter(300)
    result = df.assimilate(filter, assumed, TS, data(), key=jr.key(0), save=SAVE)
    found = df.diagnose(result)
    assert len(found.figure.axes) == 4 and len(str(found).splitlines()) == 3
    drawn = found.figure.axes[1].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, result.diagnostics["effective_size"])


def test_a_right_model_whose_noise_depends_on_the_state_gets_no_advice():
    observation = df.Observation(lambda t, x: 0 * x, lambda t, x: jnp.exp(x))
    volatile = df.Model(df.Linear(0.95, 0.2), observation, df.Gaussian(0.0, 2.0))
    ts, save = np.arange(1.0, 601.0), df.Save(innovations=True)
    ys = df.simulate(volatile, ts, key=jr.key(0))[1]
    result = df.assimilate(df.MixtureFilter(100), volatile, ts, ys, key=jr.key(1), save=save)
    assert df.diagnose(result, plot=False).problems == ()
