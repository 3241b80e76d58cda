"""Whether the intervals of `tune` are right: by their coverage, and against a long MCMC run."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import dasflow as df

from .common import header, row, run_named, seeds

RECORDS = 100


def _coverage(
    filter: df.Filter, build: Any, ts: Any, true: dict, start: dict, **options: Any
) -> None:
    """Fit simulated records. One that gets no interval counts as a miss."""
    estimates, errors, covers, converged = [], [], [], 0
    build = eqx.Partial(build)  # a module, so that all the fits share their compiled code
    for seed in seeds(RECORDS):
        data_key, key = jr.split(jr.key(seed))
        ys = df.simulate(build(**true), ts, key=data_key)[1]
        with warnings.catch_warnings(action="ignore"):
            tuned = df.tune(filter, build, ts, ys, params=start, key=key, progress=False, **options)
            converged += tuned.converged
            try:
                intervals = tuned.intervals(0.95)
            except df.RunError:
                continue
            estimates.append([tuned.params[name] for name in true])
            errors.append([tuned.standard_errors()[name] for name in true])
        covers.append([intervals[k][0] <= x <= intervals[k][1] for k, x in true.items()])
    print(f"\n{converged} of {RECORDS} converged, and {len(covers)} have intervals.")
    header("Parameter", "True", "Mean estimate", "Their s.d.", "Median standard error", "Covered")
    columns = np.mean(estimates, 0), np.std(estimates, 0, ddof=1), np.median(errors, 0)
    for index, (name, value) in enumerate(true.items()):
        covered = f"{np.sum(covers, 0)[index] / RECORDS:.0%}"
        row(name, value, *(f"{column[index]:.4f}" for column in columns), covered)


def double_well() -> None:
    """dx = rate (x - x³) dt + noise, observed 300 times with variance 0.1."""

    def build(rate: Any, noise: Any) -> df.Model:
        dynamics = df.SDE(lambda t, x: rate * (x - x**3), noise, dt=0.05)
        return df.Model(dynamics, df.Observation(noise=0.1), df.Gaussian(0.0, 1.0))

    true, start = {"rate": 1.0, "noise": 0.7}, {"rate": 0.5, "noise": 1.0}
    bounds = dict.fromkeys(true, (0, None))
    _coverage(df.MixtureFilter(100), build, 0.5 * np.arange(1, 301), true, start, bounds=bounds)


def lorenz96() -> None:
    """The forcing, from 150 cycles of the standard twin."""
    e = df.experiments.lorenz96(150)
    prior = df.Gaussian(e.data(key=jr.key(0))[0][-1], 0.1)

    def build(forcing: Any) -> df.Model:
        return df.Model(df.ODE(df.systems.Lorenz96(forcing), 0.05), e.model.observation, prior)

    _coverage(df.SqrtEnKF(40, 1.02), build, e.ts, {"forcing": 8.0}, {"forcing": 7.0})


def influenza() -> None:
    """The two rates, against particle-marginal MCMC with flat priors on their logarithms."""
    import blackjax

    e = df.experiments.influenza()
    filter = e.filters["particle"]

    def build(infection: Any, recovery: Any) -> df.Model:
        dynamics = df.Map(df.systems.SIR(infection, recovery), dt=0.25)
        return df.Model(dynamics, e.model.observation, e.model.prior)

    start = {"infection": 1.0, "recovery": 0.2}
    options = {"params": start, "bounds": dict.fromkeys(start, (0, None)), "progress": False}
    fits = [df.tune(filter, build, e.ts, e.ys, key=jr.key(seed), **options) for seed in seeds(5)]

    def log_density(position: tuple) -> jax.Array:
        logs, key = position
        run = df.assimilate(
            df.ParticleFilter(200), build(*jnp.exp(logs)), e.ts, e.ys, key=key, throw=False
        )
        return run.log_likelihood

    def propose(key: jax.Array, position: tuple) -> tuple:
        step_key, filter_key = jr.split(key)
        return position[0] + 0.12 * jr.normal(step_key, (2,)), filter_key

    sampler = blackjax.rmh(log_density, propose)

    def step(state: Any, key: jax.Array) -> tuple:
        state = sampler.step(key, state)[0]
        return state, jnp.exp(state.position[0])

    first = sampler.init((jnp.log(jnp.array([2.0, 0.5])), jr.key(0)))
    draws = jax.lax.scan(step, first, jr.split(jr.key(1), 10_000))[1][500:]
    print("\nEffective draws:", blackjax.ess(draws[None]).round())
    header("Method", "Infection rate (95%)", "Recovery rate (95%)")
    row(
        "MCMC",
        *(
            "{:.3f} ({:.3f}–{:.3f})".format(*q)
            for q in np.quantile(draws, [0.5, 0.025, 0.975], 0).T
        ),
    )
    for seed, fit in zip(seeds(5), fits, strict=True):
        cells = ("{:.3f} ({:.3f}–{:.3f})".format(fit.params[k], *fit.intervals()[k]) for k in start)
        row(f"`tune`, key {seed}", *cells)


if __name__ == "__main__":
    run_named(double_well, lorenz96, influenza)
