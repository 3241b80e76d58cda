"""Problems with several modes: the CRPS over that of a very large particle filter, and its price.

The Plaza parts need the logs in the gtsam package, or in the folder that PLAZA names. Scores are
kept in output/modes, so a run that was stopped goes on. Delete that folder to start afresh.
"""

import dataclasses
import importlib.util
import json
import os
import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.random as jr
import numpy as np

import dasflow as df

from .common import OUTPUT, figure, header, row, run_named, save, seeds, twins

X = df.experiments
TUNING_SEEDS = range(12)
# A large filter is scored by so many of its particles.
_MOST_SCORED = 2000


class Case(NamedTuple):
    experiment: X.Experiment
    truth: Any
    ys: Any
    key: Any


class Problem(NamedTuple):
    """Its cases for some seeds, and how many of its first variables are scored."""

    name: str
    cases: Callable[[Sequence[int]], list[Case]]
    scored: int


def _twins(name: str, experiment: X.Experiment, scored: int) -> Problem:
    return Problem(
        name, lambda seeds: [Case(experiment, *x) for x in twins(experiment, seeds)], scored
    )


def _plaza(number: int) -> Problem:
    """18 episodes: three pairs of beacons, from six times. The seeds are the filter's alone."""

    def cases(seeds: Sequence[int]) -> list[Case]:
        spec = importlib.util.find_spec("gtsam")
        if spec is None and "PLAZA" not in os.environ:
            raise SystemExit("Run `pip install gtsam`, or set PLAZA to the folder of its logs.")
        folder = Path(os.environ.get("PLAZA") or Path(spec.origin).parent / "Data")
        episodes = [
            X.plaza(120, beacons, start, folder / f"Plaza{number}_.mat")
            for beacons in ([0, 1], [2, 3], [0, 2])
            for start in np.arange(6) * (60 if number == 2 else 300)
        ]
        keys = [jr.split(jr.key(seed), len(episodes)) for seed in seeds[:: len(episodes) // 2]]
        return [
            Case(e, e.truth, e.ys, k) for own in keys for e, k in zip(episodes, own, strict=True)
        ]

    return Problem(f"Plaza{number}", cases, 2)


RANGES, TERRAIN = _twins("Ranges", X.ranges(), 2), _twins("Terrain", X.terrain(), 2)


def _thinned(state: Any) -> Any:
    return state.sample(min(state.members, _MOST_SCORED), key=jr.key(0))


def _crps(members: np.ndarray, truth: np.ndarray) -> float:
    N, members = members.shape[1], np.sort(members, axis=1)
    spread = np.mean(members * ((2 * np.arange(N) + 1 - N) / N)[:, None])
    return float(np.nan_to_num(np.abs(members - truth[:, None]).mean() - spread, nan=np.inf))


def _kept(name: str, work: Callable[[], Any]) -> Any:
    file = OUTPUT / "modes" / (re.sub(r"\W+", "_", name) + ".json")
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(work()))
    return json.loads(file.read_text())


def _measured(problem: Problem, filter: df.Filter, cases: list[Case]) -> tuple[list[float], float]:
    """The CRPS of each case, and the milliseconds of a cycle."""
    scores, times = [], []
    for e, truth, ys, key in cases:
        start, save = time.perf_counter(), df.Save(fn=_thinned)
        result = df.assimilate(filter, e.model, e.ts, ys, key=key, save=save, throw=False)
        members = np.asarray(result.custom)[..., : problem.scored]
        times.append(1e3 * (time.perf_counter() - start) / len(e.ts))
        scores.append(_crps(members, np.asarray(truth)[:, : problem.scored]))
    return scores, float(np.median(times))


def _reported(
    problem: Problem, label: str, make: Callable[[], df.Filter]
) -> tuple[np.ndarray, float]:
    scores, milliseconds = _kept(
        f"{problem.name} {label}", lambda: _measured(problem, make(), problem.cases(seeds(32)))
    )
    return np.array(scores), milliseconds


def _judge(problem: Problem) -> np.ndarray:
    """The judge runs once on each set of data."""
    cases = problem.cases(seeds(32))
    distinct = list({id(case.ys): case for case in cases}.values())
    filter = cases[0].experiment.filters["particle"]
    scores = _kept(f"{problem.name} judge", lambda: _measured(problem, filter, distinct))[0]
    return np.resize(scores, len(cases))


def _ratio(scores: np.ndarray, judge: np.ndarray) -> str:
    """Of the means, with a 90% bootstrap interval, and the median of the cases' own."""
    picks = np.random.default_rng(0).integers(len(scores), size=(2000, len(scores)))
    low, high = np.quantile(scores[picks].mean(axis=1) / judge[picks].mean(axis=1), [0.05, 0.95])
    ratio = scores.mean() / judge.mean()
    return f"{ratio:.2f} ({low:.2f}–{high:.2f}); {np.median(scores / judge):.2f}"


def _table(*problems: Problem) -> None:
    header("Problem", "Judge's CRPS", "`MixtureFilter(200)`", "`components=1`", "`SqrtEnKF(200)`")
    for problem in problems:
        own = problem.cases(seeds(1))[0].experiment.filters["mixture"]
        filters = {
            "mixture 200": own,
            "one shape 200": df.MixtureFilter(200, localisation=own.localisation, components=1),
            "sqrt 200": df.SqrtEnKF(200),
        }
        judge = _judge(problem)
        scores = [_reported(problem, k, lambda f=f: f)[0] for k, f in filters.items()]
        row(problem.name, f"{judge.mean():.2f}", *(_ratio(each, judge) for each in scores))
        jax.clear_caches()


def small() -> None:
    other = _twins("Terrain, another landscape", X.terrain(landscape=1), 2)
    _table(RANGES, TERRAIN, other, _twins("Lorenz-63 by one range", X.range_lorenz63(), 3))


def wells() -> None:
    e = X.double_wells()
    whole = dataclasses.replace(e, filters={**e.filters, "mixture": df.MixtureFilter(200)})
    local = _twins("Six double wells", e, 6)
    _table(local)
    scores = _reported(_twins(local.name, whole, 6), "not local", lambda: whole.filters["mixture"])
    print("Without localisation:", _ratio(scores[0], _judge(local)))


def plaza() -> None:
    _table(_plaza(2), _plaza(1))


def parked() -> None:
    """In how many of 100 runs each mode has at least 0.15 of the members at the end."""
    e = X.parked_robot()
    header("Filter", "Runs with both modes")
    for filter in (e.filters["mixture"], df.MixtureFilter(200, components=1)):
        results = (
            df.assimilate(filter, e.model, e.ts, ys, key=key) for _, ys, key in twins(e, seeds(100))
        )
        shares = np.array([np.mean(r.state.estimate.particles[:, 1] > 0) for r in results])
        row(f"components={filter.components}", np.sum(np.minimum(shares, 1 - shares) >= 0.15))


# For each kind of filter its sizes, and for a size the candidates among which it is tuned.
KINDS: dict[str, tuple[tuple[int, ...], Callable[[int], list[df.Filter]]]] = {
    "MixtureFilter": ((100, 200, 400, 800), lambda N: [df.MixtureFilter(N)]),
    "ParticleFilter": (
        (200, 800, 3200, 12800, 51200),
        lambda N: [df.ParticleFilter(N, regularisation=r) for r in (0.0, 0.03, 0.1, 0.3, 1.0)],
    ),
    "EGMF": (
        (200, 800),
        lambda N: [
            df.EGMF(N, df.EM(k, restarts=1), inflation=f) for k in (4, 10) for f in (1.0, 1.02)
        ],
    ),
    "AGM": (
        (200, 800, 3200),
        lambda N: [df.AGM(N, h, alpha) for h in (0.05, 0.15, 0.3, 0.6) for alpha in (1.0, None)],
    ),
    "EnKF": ((200, 3200), lambda N: [df.EnKF(N, f) for f in (1.0, 1.02, 1.05, 1.15)]),
}


def _curves(problem: Problem) -> dict[str, np.ndarray]:
    """For each kind, rows of members, the ratio to the judge, and milliseconds."""
    judge, curves = _judge(problem).mean(), {}

    def tuned(candidates: list[df.Filter]) -> df.Filter:
        cases = problem.cases(TUNING_SEEDS)
        if len(candidates) == 1:
            return candidates[0]
        return min(candidates, key=lambda filter: np.mean(_measured(problem, filter, cases)[0]))

    header(problem.name, "Members", "CRPS over the judge's", "ms a cycle")
    for kind, (sizes, make) in KINDS.items():
        found = [_reported(problem, f"{kind} {N}", lambda N=N, m=make: tuned(m(N))) for N in sizes]
        curves[kind] = np.array(
            [(N, scores.mean() / judge, ms) for N, (scores, ms) in zip(sizes, found, strict=True)]
        )
        for N, ratio, milliseconds in curves[kind]:
            row(kind, f"{N:.0f}", f"{ratio:.2f}", f"{milliseconds:.2g}")
        jax.clear_caches()
    return curves


def price_of_ranges() -> None:
    _curves(RANGES)


def price_of_terrain() -> None:
    _curves(TERRAIN)


def picture() -> None:
    canvas, axes = figure(2, 2, (9, 6), sharey="row")
    for problem, pair in zip((RANGES, TERRAIN), axes, strict=True):
        for kind, curve in _curves(problem).items():
            for ax, cost in zip(pair, (curve[:, 0], curve[:, 2]), strict=True):
                ax.loglog(cost, curve[:, 1], "o-", label=kind)
        pair[0].set(xlabel="members", ylabel=f"{problem.name}: CRPS over the judge's")
        pair[0].set_yticks([1, 2, 5, 10], ["1", "2", "5", "10"])
        pair[0].tick_params(which="minor", labelleft=False)
        pair[1].set(xlabel="ms a cycle")
    axes[0, 1].legend(fontsize="small")
    save(canvas, "modes")


if __name__ == "__main__":
    run_named(small, wells, plaza, parked, price_of_ranges, price_of_terrain, picture)
