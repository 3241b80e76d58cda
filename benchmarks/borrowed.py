"""Two models that others wrote, under a localised filter. Needs `pip install exponax pyqg-jax`.

Each function is all that a user writes. The members and the truth start from independent states on
the attractor.
"""

from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import dasflow as df

from .common import header, race, row, seeds, summary

MEMBERS = 32


def kolmogorov(key: jax.Array) -> tuple[df.Model, df.Filter, np.ndarray, Any]:
    """Vorticity on 64 × 64, with every fourth point each way observed every 0.25."""
    import exponax as ex

    stepper = ex.stepper.KolmogorovFlowVorticity(2, 2 * np.pi, 64, 0.01, diffusivity=0.02)
    domain = df.Domain(64, 64, period=True)
    noise = df.RandomField(jnp.zeros((1, 64, 64)), 1.0, 6.0, domain).sample(MEMBERS + 1, key=key)
    centred = noise - noise.mean(axis=(2, 3), keepdims=True)
    states = jax.jit(jax.vmap(ex.repeat(ex.RepeatedStepper(stepper, 25), 40)))(centred)
    is_seen = np.zeros((1, 64, 64), bool)
    is_seen[:, ::4, ::4] = True
    advance = ex.RepeatedStepper(stepper, 25)
    model = df.Model(
        df.Map(lambda t, x: advance(x), dt=0.25),
        df.Observation(df.Select(is_seen), noise=0.25),
        df.Ensemble(states[1:]),
    )
    filter = df.LETKF(MEMBERS, 1.05, localisation=df.Localisation(10.0, domain))
    return model, filter, 0.25 * np.arange(1, 31), states[0]


def two_layers(key: jax.Array) -> tuple[df.Model, df.Filter, np.ndarray, Any]:
    """Potential vorticity on 2 × 32 × 32, with a quarter of the upper layer observed every day."""
    import pyqg_jax

    qg = pyqg_jax.qg_model.QGModel(nx=32, ny=32, precision=pyqg_jax.state.Precision.DOUBLE)
    stepped = pyqg_jax.steppers.SteppedModel(qg, pyqg_jax.steppers.AB3Stepper(dt=14_400.0))

    def advance(q: jax.Array, steps: int) -> jax.Array:
        start = stepped.initialize_stepper_state(qg.create_initial_state(key).update(q=q))
        return jax.lax.fori_loop(0, steps, lambda _, s: stepped.step_model(s), start).state.q

    domain = df.Domain(32, 32, period=True)
    noise = df.RandomField(jnp.zeros((2, 32, 32)), 1e-12, 2.0, domain).sample(MEMBERS + 1, key=key)
    centred = noise - noise.mean(axis=(2, 3), keepdims=True)
    states = jax.jit(jax.vmap(lambda q: advance(q, 6000)))(centred)
    is_seen = np.zeros((2, 32, 32), bool)
    is_seen[0, ::2, ::2] = True
    model = df.Model(
        df.Map(lambda t, q: advance(q, 6), dt=1.0),
        df.Observation(df.Select(is_seen), noise=2e-6**2),
        df.Ensemble(states[1:]),
    )
    filter = df.LETKF(MEMBERS, 1.02, localisation=df.Localisation(5.0, domain))
    return model, filter, np.arange(1.0, 101.0), states[0]


def twin(build: Any, seed: int) -> tuple[float, float, float]:
    """The RMSE over the second half with and without data, and the analysis over the forecast."""
    model_key, data_key, key = jr.split(jr.key(seed), 3)
    model, filter, ts, start = build(model_key)
    world = df.Model(model.dynamics, model.observation, df.Gaussian(start, 0.0))
    truth, ys = df.simulate(world, ts, key=data_key)
    filtered = df.assimilate(filter, model, ts, ys, key=key)
    free = df.forecast(filter, model, ts, key=key, save=df.Save())
    errors = [float(df.scores.rmse(r, truth, burn_in=len(ts) // 2)) for r in (filtered, free)]

    def step() -> Any:
        later = [2 * ts[-1] - ts[-2]]
        return df.forecast(filter, model, later, key=key, state=filtered.state, save=df.Save())

    members = step().state.estimate
    forecast, analysis = race(
        [step, lambda: df.analyse(filter, members, model.observation, ys[-1], key=key)]
    )[1]
    return errors[0], errors[1], analysis / forecast


if __name__ == "__main__":
    header("Model", "RMSE", "Without data", "Analysis over forecast")
    for build, unit in ((kolmogorov, 1.0), (two_layers, 1e-6)):
        errors, free, costs = np.array([twin(build, seed) for seed in seeds(3)]).T
        row(build.__name__, summary(errors / unit, 2), summary(free / unit, 2), summary(costs, 2))
