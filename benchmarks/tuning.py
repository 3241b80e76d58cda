"""What `tune` finds, scored on fresh records or against known values."""

import itertools
import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import dasflow as df

from .common import header, rmses, row, run_named, seeds, summary, twins

CASES = (
    ("inflation", lambda x: df.EnKF(40, x), (1.0, 1.3), np.arange(1.02, 1.101, 0.005)),
    ("bandwidth", lambda x: df.AGM(100, x), (0.4, 1.0), np.arange(0.48, 0.701, 0.02)),
)


def bad_starts() -> None:
    """Tune on one Lorenz-96 record, and score on fresh ones against a fine grid."""
    training, fresh = df.experiments.lorenz96(1000), df.experiments.lorenz96(2000)
    header("Setting", "Start", "Record", "Tuned", "RMSE on fresh data", "Over the grid's best")
    for name, make, starts, grid in CASES:
        medians = [np.median(rmses(fresh, make(x), seeds(5))) for x in grid]
        row(name, "grid", "", f"{grid[np.argmin(medians)]:.3f}", f"{min(medians):.3f}", "")
        for start in starts:
            for record, (_, ys, key) in enumerate(twins(training, (200, 201))):
                tuned = df.tune(
                    make(start),
                    training.model,
                    training.ts,
                    ys,
                    params=[f"filter.{name}"],
                    key=key,
                    progress=False,
                )
                scores = rmses(fresh, tuned.filter, seeds(5))
                excess = f"{np.median(scores) / min(medians) - 1:+.1%}"
                value = f"{getattr(tuned.filter, name):.3f}"
                row(name, start, record + 1, value, summary(scores), excess)


def _with(model: df.Model, **parts: object) -> df.Model:
    given = {"dynamics": model.dynamics, "observation": model.observation, "prior": model.prior}
    return df.Model(**given | parts, t0=model.t0)


def parameters() -> None:
    """Model parameters from the observations alone."""
    header("Record", "Parameter", "Start", "Found", "Reference")

    def report(record: str, tuned: df.Tuned, references: list[float]) -> None:
        for (path, value), reference in zip(tuned.params.items(), references, strict=True):
            row(record, path, f"{tuned.history[path][0]:.4g}", f"{value:.5g}", reference)

    e = df.experiments.nile()
    model = _with(e.model, dynamics=df.Linear(1.0, 500.0), observation=df.Observation(noise=3e4))
    paths = ["model.observation.noise", "model.dynamics.noise"]
    options = {"progress": False}
    report(
        "Nile",
        df.tune(df.Kalman(), model, e.ts, e.ys, params=paths, burn_in=1, **options),
        [15099, 1469.1],
    )

    e = df.experiments.lynx_hare()
    drift = df.systems.LotkaVolterra(1.0, 0.05, 1.0, 0.05, log=True)
    paths = [f"model.dynamics.drift.{name}" for name in ("alpha", "beta", "gamma", "delta")]
    paths += ["model.observation.noise", "model.dynamics.diffusion"]
    model = _with(e.model, dynamics=df.SDE(drift, 0.2, dt=0.01))
    tuned = df.tune(df.ExtendedKalman(), model, e.ts, e.ys, params=paths, **options)
    report("lynx and hare", tuned, [0.55, 0.028, 0.80, 0.024, 0.0625, 0])

    e = df.experiments.lorenz96(1000)
    wrong = {
        "dynamics": df.ODE(df.systems.Lorenz96(6.0), 0.05),
        "observation": df.Observation(noise=3.0),
    }
    paths = ["model.dynamics.drift.forcing", "model.observation.noise", "filter.inflation"]
    for _, ys, key in twins(e, (200, 201, 202)):
        filter = df.SqrtEnKF(30, 1.2)
        tuned = df.tune(
            filter,
            _with(e.model, **wrong),
            e.ts,
            ys,
            params=paths,
            key=key,
            burn_in=100,
            progress=False,
        )
        report("Lorenz-96", tuned, [8, 1, ""])


def against_a_grid() -> None:
    """Bandwidth, inflation and radius together, by `tune` and on 10 × 10 × 10 points."""
    e, fresh = df.experiments.lorenz96(1000), df.experiments.lorenz96(1500)
    e_model = _with(e.model, prior=df.Gaussian(fresh.data(key=jr.key(0))[0][-1], 0.1))
    truth, ys = df.simulate(e_model, e.ts, key=jr.key(200))

    def make(bandwidth: float, inflation: float, radius: float) -> df.Filter:
        localisation = df.Localisation(radius, range(40), period=40)
        return df.AGM(8, bandwidth, shrink=True, inflation=inflation, localisation=localisation)

    grid = {
        "filter.bandwidth": np.linspace(0.1, 1, 10),
        "filter.inflation": np.linspace(1, 1.18, 10),
        "filter.localisation.radius": np.geomspace(1.5, 15, 10),
    }
    arguments, options = (
        (make(0.5, 1.15, 2.0), e_model, e.ts, ys),
        {"key": jr.key(1), "progress": False},
    )
    start = time.perf_counter()
    tuned = df.tune(*arguments, params=list(grid), **options)
    middle = time.perf_counter()
    scores = df.sweep(*arguments, grid=grid, **options).log_likelihood.squeeze("repeat")
    times = middle - start, time.perf_counter() - middle
    best = scores.isel(scores.argmax(...))
    header("Search", "Bandwidth", "Inflation", "Radius", "Loss", "RMSE on fresh data", "Seconds")
    found = tuned.params.values(), [best[path].item() for path in grid]
    for name, values, loss, spent in zip(
        ("`tune`", "grid"), found, (tuned.loss, -best.item() / e.ts.size), times, strict=True
    ):
        rmse = summary(rmses(fresh, make(*values), seeds(10)))
        row(name, *(f"{x:.3f}" for x in (*values, loss)), rmse, f"{spent:.0f}")
    for seed in (201, 202):
        other = df.simulate(e_model, e.ts, key=jr.key(seed))[1]
        start = time.perf_counter()
        again = df.tune(*arguments[:3], other, params=list(grid), **options)
        spent = time.perf_counter() - start
        cells = (f"{x:.3f}" for x in (*again.params.values(), again.loss))
        rmse = summary(rmses(fresh, again.filter, seeds(10)))
        row("`tune`, another record", *cells, rmse, f"{spent:.0f}")


class Incomplete(eqx.Module):
    """Lorenz-96 without its damping, -x, and a network to stand in for what is missing."""

    net: eqx.nn.MLP

    def __call__(self, t: jax.Array, x: jax.Array) -> jax.Array:
        return df.systems.Lorenz96()(t, x) + x + 5 * jax.vmap(self.net)(x / 5)


def network() -> None:
    e, fresh = df.experiments.lorenz96(300), df.experiments.lorenz96(1500)
    net = eqx.nn.MLP("scalar", "scalar", 8, 1, activation=jnp.tanh, key=jr.key(0))
    net = eqx.tree_at(
        lambda n: (n.layers[1].weight, n.layers[1].bias), net, replace_fn=jnp.zeros_like
    )
    model = _with(e.model, dynamics=df.ODE(Incomplete(net), 0.05, noise=0.1))
    (_, ys, key), filter = next(twins(e, [200])), df.SqrtEnKF(30, 1.02)
    options = {"key": key, "progress": False, "steps": 80, "window": 10}
    without = df.tune(
        filter, model, e.ts, ys, params="model.dynamics.noise", **options | {"steps": 20}
    )
    learned = df.tune(
        filter,
        model,
        e.ts,
        ys,
        params=["model.dynamics.noise", "model.dynamics.drift.net"],
        **options,
    )
    header("Model", "RMSE on fresh data")
    for name, assumed in (
        ("no damping", without.model),
        ("learned", learned.model),
        ("true", e.model),
    ):
        scores = [
            df.scores.rmse(
                df.assimilate(filter, assumed, fresh.ts, ys, key=key), truth, burn_in=fresh.burn_in
            )
            for truth, ys, key in twins(fresh, seeds(10))
        ]
        row(name, summary(scores))
    x = jnp.array([-4.0, 0.0, 4.0, 8.0])
    print(
        "\nLearned term at",
        x,
        "is",
        (5 * jax.vmap(learned.model.dynamics.drift.net)(x / 5)).round(2),
    )


def uneven_network() -> None:
    """An inflation for each variable and the taper's shape, against the best two scalars."""
    base = df.experiments.lorenz96(2000)
    observed = [*range(20), *range(22, 40, 3)]  # one half in full, and a third of the other
    prior = df.Gaussian(base.data(key=jr.key(0))[0][-1], 0.1)
    model = _with(base.model, observation=df.Observation(df.Select(observed), 1.0), prior=prior)
    e = df.experiments.Experiment(model, base.ts, {}, burn_in=100)
    records = list(twins(e, (0, 1)))
    truths, ys = (jnp.stack(part) for part in list(zip(*records, strict=True))[:2])

    def make(inflation: Any, radius: float, taper: df.Taper | None = None) -> df.Filter:
        localisation = df.Localisation(radius, range(40), period=40, taper=taper)
        return df.LETKF(8, inflation, localisation=localisation)

    grid = itertools.product(
        np.arange(1.01, 1.085, 0.01), (3.0, 4.0, 5.0, 6.0, 7.0, 8.5, 10.0, 12.0)
    )
    scalars = min(grid, key=lambda point: np.mean(rmses(e, make(*point), range(4))))
    start = make(np.full(40, scalars[0]), 1.25 * scalars[1], df.LearnedTaper(7))
    paths = ["filter.inflation", "filter.localisation.taper"]
    options = {"params": paths, "key": jr.key(0), "progress": False, "burn_in": e.burn_in}
    filters = {f"scalars: inflation {scalars[0]:.2f}, radius {scalars[1]}": make(*scalars)}
    # The grid's best lies close to where the filter loses track.
    filters["safer scalars: inflation 1.04, radius 7"] = make(1.04, 7.0)
    for objective, truth in (("likelihood", None), ("rmse", truths)):
        tuned = df.tune(start, model, e.ts, ys, objective=objective, truth=truth, **options)
        filters[f"learned by {objective}"] = tuned.filter
        print(tuned.reason, *(np.round(x, 2) for x in tuned.params.values()), sep="\n")
    header("Settings", "RMSE on 20 fresh twins", "Over the scalars', twin by twin")
    scores = {name: rmses(e, filter, seeds(20)) for name, filter in filters.items()}
    for name, values in scores.items():
        row(name, summary(values), summary(values / next(iter(scores.values()))))


if __name__ == "__main__":
    run_named(bad_starts, parameters, against_a_grid, network, uneven_network)
