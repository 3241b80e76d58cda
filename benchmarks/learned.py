"""`LearnedFilter` beside tuned `LETKF`s, over 10 twins. The turbulence needs exponax.

Weights and tuned settings are kept in output/learned, and later runs reuse them. Coverage is
that of the Gaussian 90% interval.
"""

import dataclasses
import itertools
import json
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import dasflow as df

from .common import OUTPUT, header, rmses, row, run_named, seeds, summary, twins

jax.config.update("jax_enable_x64", False)  # as users train

X = df.experiments
Point = tuple[float, float, bool]  # logarithms of inflation and radius, and whether to rotate
RING = df.Domain(40, period=True)


class Problem(NamedTuple):
    """An experiment on a grid, and the radius that both kinds of filter start from."""

    name: str
    experiment: X.Experiment
    domain: df.Domain
    radius: float
    sizes: Mapping[str, int] = {}  # of the network
    options: Mapping[str, Any] = {}  # for `train`


def observed(e: X.Experiment, observation: df.Observation, **changes: Any) -> X.Experiment:
    return dataclasses.replace(
        e, model=df.Model(e.model.dynamics, observation, e.model.prior), **changes
    )


def sparse_problem() -> Problem:
    return Problem("sparse", X.sparse_lorenz96(1500), RING, 5.0)


def waves_problem() -> Problem:
    """Kuramoto-Sivashinsky with every eighth of 128 points observed every 1, with variance 1."""
    e = observed(X.kuramoto_sivashinsky(1500), df.Observation(df.Select(range(0, 128, 8)), 1.0))
    return Problem("waves", e, df.Domain(128, period=True), 12.0)


def turbulence_problem() -> Problem:
    """Kolmogorov flow on 32 × 32, with every fourth point each way observed every 0.25."""
    import exponax as ex

    stepper = ex.stepper.KolmogorovFlowVorticity(2, 2 * np.pi, 32, 0.05, diffusivity=0.01)
    advance, domain = ex.RepeatedStepper(stepper, 5), df.Domain(32, 32, period=True)
    is_seen = np.zeros((1, 32, 32), bool)
    is_seen[:, ::4, ::4] = True
    model = df.Model(
        df.Map(lambda t, x: advance(x - jnp.mean(x)), dt=0.25),
        df.Observation(df.Select(is_seen), noise=0.25),
        df.RandomField(jnp.zeros((1, 32, 32)), 4.0, 3.0, domain),
    )
    e = X.Experiment(model, 0.25 * np.arange(1, 301), {}, burn_in=60)
    return Problem("turbulence", e, domain, 6.0, options={"batch": 1})


def trained(p: Problem, members: int, steps: int, *data: Any, name: str = "") -> df.Filter:
    """On twins, or on the times and observations in `data`."""
    near = df.Localisation(p.radius, p.domain)
    filter = df.LearnedFilter(members, localisation=near, key=jr.key(0), **p.sizes)
    path = OUTPUT / "learned" / f"{name or p.name}-{members}.nc"
    if not path.exists():
        start, e = time.perf_counter(), p.experiment
        found = df.train(
            filter,
            e.model,
            *data or [e.ts],
            key=jr.key(1),
            steps=steps,
            progress=False,
            **p.options,
        )
        print(
            f"{path.stem}: {steps} steps in {(time.perf_counter() - start) / 60:.1f} min. {found}"
        )
        df.save(found, path)
    return df.load(path, like=filter).filter


def tuned_letkf(p: Problem, members: int) -> df.Filter:
    """On three other twins: by ever smaller steps from a guess and from the best of a grid."""
    e, scores = p.experiment, {}

    def letkf(excess: float, radius: float, rotate: bool) -> df.Filter:
        near = df.Localisation(p.radius * 2.0**radius, p.domain, max_radius=1e3)
        return df.LETKF(members, 1 + 0.8 / members * 2.0**excess, localisation=near, rotate=rotate)

    def score(point: Point) -> float:
        if point not in scores:
            scores[point] = np.mean(rmses(e, letkf(*point), range(3)))
        return scores[point]

    def descended(best: Point) -> Point:
        for step in (1.0, 0.5, 0.25):
            last = None
            while best != last:
                (a, b, c), last = best, best
                moves = [(a + s, b, c) for s in (step, -step)]
                moves += [(a, b + s / 2, c) for s in (step, -step)]
                best = min([best, *moves, (a, b, not c)], key=score)
        return best

    path = OUTPUT / "learned" / f"{p.name}-{members}.json"
    if not path.exists():
        coarse = min(itertools.product((-3.0, -1.0, 1.0), (-1.5, -0.5, 0.5), [False]), key=score)
        path.write_text(json.dumps(min(map(descended, [(0.0, 0.0, True), coarse]), key=score)))
    return letkf(*json.loads(path.read_text()))


def measure(name: str, e: X.Experiment, filter: df.Filter, count: int = 10) -> None:
    """Print a row. A twin is lost if it fails, or if its RMSE is over twice the median."""
    errors, coverages, times = [], [], []
    for truth, ys, key in twins(e, seeds(count)):
        start = time.perf_counter()
        result = df.assimilate(filter, e.model, e.ts, ys, key=key, throw=False)
        times.append(1e3 * (time.perf_counter() - start) / len(e.ts))
        errors.append(np.nan_to_num(df.scores.rmse(result, truth, burn_in=e.burn_in), nan=np.inf))
        coverages.append(df.scores.coverage(result, truth, burn_in=e.burn_in))
    lost = np.sum(~(np.array(errors) < 2 * np.median(errors)))
    settings = f"{filter.inflation:.3f}, {filter.localisation.radius:.1f}"
    cells = summary(errors), f"{np.nanmedian(coverages):.2f}", lost, f"{np.median(times):.2g}"
    row(name, f"{type(filter).__name__}({filter.members})", *cells, settings)


def contest(p: Problem, steps: dict[int, int], others: list[int]) -> None:
    """Learned filters by their members and steps, and then LETKFs by their members."""
    filters = [trained(p, members, count) for members, count in steps.items()]
    header("Problem", "Filter", "RMSE", "Coverage", "Lost", "ms a cycle", "Inflation, radius")
    for filter in filters:
        measure(p.name, p.experiment, filter)
    for members in others:
        measure(p.name, p.experiment, tuned_letkf(p, members))


SPARSE_STEPS = {5: 10_000, 10: 10_000, 40: 8000}


def sparse() -> None:
    contest(sparse_problem(), SPARSE_STEPS, [5, 10, 20, 40, 100])


def transfer() -> None:
    """A mean of roots grows with the variables under each root, so it also scores 40 at a time."""
    filter = trained(sparse_problem(), 10, SPARSE_STEPS[10])
    header("Variables", "RMSE", "RMSE of each 40", "Root of the mean of all squares")
    for variables, cycles in ((40, 1500), (4000, 500)):
        e, scores = X.sparse_lorenz96(cycles, variables), []
        moved = filter.on(df.Domain(variables, period=True))
        for truth, ys, key in twins(e, seeds(10)):
            errors = df.assimilate(moved, e.model, e.ts, ys, key=key).mean - truth
            squares = np.square(errors[e.burn_in :])
            sizes = variables, 40, squares.size
            scores.append([np.sqrt(squares.reshape(-1, n).mean(axis=1)).mean() for n in sizes])
        row(variables, *map(summary, np.transpose(scores)))


def likelihood() -> None:
    p, record = sparse_problem(), X.sparse_lorenz96(20_000)
    filter = trained(p, 10, 5000, record.ts, record.data(key=jr.key(2))[1], name="likelihood")
    measure("sparse, by the likelihood", p.experiment, filter)


def hard() -> None:
    contest(Problem("hard", X.hard_lorenz96(), RING, 8.0), {20: 8000}, [20, 40])


def standard() -> None:
    sizes = {"virtual": 5, "width": 48, "depth": 4}
    contest(Problem("standard", X.lorenz96(), RING, 6.0, sizes), {5: 18_000}, [5, 20])


def waves() -> None:
    contest(waves_problem(), {8: 4000}, [8, 24])


def turbulence() -> None:
    contest(turbulence_problem(), {8: 2000}, [8])


def elsewhere() -> None:
    """The weights of the sparse Lorenz-96 on systems that they were not trained for."""
    p = sparse_problem()
    e, filter = (
        dataclasses.replace(p.experiment, ts=p.experiment.ts[:600]),
        trained(p, 10, SPARSE_STEPS[10]),
    )

    def forced(forcing: float) -> X.Experiment:
        model = eqx.tree_at(lambda m: m.dynamics.drift.forcing, e.model, jnp.asarray(forcing))
        return dataclasses.replace(e, model=model)

    def sensors(every: int, noise: float = 1.0) -> X.Experiment:
        return observed(e, df.Observation(df.Select(range(0, 40, every)), noise))

    systems = {"as trained": e} | {f"forcing {x}": forced(float(x)) for x in (6, 9, 12)}
    systems |= {f"noise variance {x}": sensors(4, x) for x in (0.1, 4.0)}
    systems |= {f"interval {x}": dataclasses.replace(e, ts=e.ts * x / 0.15) for x in (0.06, 0.3)}
    systems |= {f"{40 // x} sensors": sensors(x) for x in (1, 2, 8)}
    header("System", "RMSE", "Coverage", "Tuned LETKF(10)", "Noticed")
    for name, other in systems.items():
        errors, coverages, noticed = [], [], 0
        for truth, ys, key in twins(other, seeds(10)):
            keep = df.Save(innovations=True)
            result = df.assimilate(
                filter, other.model, other.ts, ys, key=key, save=keep, throw=False
            )
            errors.append(
                np.nan_to_num(df.scores.rmse(result, truth, burn_in=e.burn_in), nan=np.inf)
            )
            coverages.append(df.scores.coverage(result, truth, burn_in=e.burn_in))
            problems = df.diagnose(result, burn_in=e.burn_in, plot=False).problems
            noticed += any("trained" in line for line in problems)
        plain = rmses(other, tuned_letkf(p._replace(name=name, experiment=other), 10), seeds(10))
        row(name, summary(errors, 2), f"{np.nanmedian(coverages):.2f}", summary(plain, 2), noticed)


if __name__ == "__main__":
    run_named(sparse, transfer, likelihood, hard, standard, waves, turbulence, elsewhere)
