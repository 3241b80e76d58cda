"""`MixtureFilter`, tuned and untuned, against tuned ensemble Kalman filters, over 10 twins."""

import jax.random as jr
import numpy as np

import dasflow as df

from .common import figure, header, row, run_named, save, seeds, summary, twins

SCORES = ("rmse", "crps", "coverage")


def _compare(experiment: df.experiments.Experiment, filters: dict[str, df.Filter]) -> None:
    header("Filter", "RMSE", "CRPS", "90% coverage")
    for label, filter in filters.items():
        table = df.sweep(
            filter,
            experiment.model,
            experiment.ts,
            repeats=10,
            key=jr.key(100),
            scores=SCORES,
            burn_in=experiment.burn_in,
            progress=False,
        )
        row(label, *(summary(table[name].fillna(np.inf).values) for name in SCORES))


def _ring(radius: float) -> df.Localisation:
    return df.Localisation(radius, range(40), period=40, max_radius=radius)


def lorenz63() -> None:
    e = df.experiments.lorenz63()
    others = {label: e.filters[label] for label in ("particle", "enkf")}
    _compare(e, {"tuned": e.filters["mixture"], "untuned": df.MixtureFilter(100), **others})


def lorenz96() -> None:
    e = df.experiments.lorenz96(2000)
    others = {"sqrt": df.SqrtEnKF(100, 1.01, rotate=True), "agm": df.AGM(100, 0.56)}
    _compare(e, {"tuned": e.filters["mixture"], "untuned": df.MixtureFilter(100), **others})


def local() -> None:
    filters = {
        "tuned": df.MixtureFilter(20, 0.95, 0.5, inflation=1.02, localisation=_ring(18.0)),
        "untuned": df.MixtureFilter(20, localisation=_ring(7.0)),
        "letkf": df.LETKF(20, 1.02, localisation=_ring(18.0), rotate=True),
    }
    _compare(df.experiments.lorenz96(1500), filters)


def hard() -> None:
    e = df.experiments.hard_lorenz96(500)
    filters = {"tuned": e.filters["mixture"], "global": df.MixtureFilter(400, 0.0, 0.2)}
    _compare(e, filters | {"untuned": df.MixtureFilter(400), "sqrt": e.filters["sqrt"]})


def double_well() -> None:
    e = df.experiments.brownian_double_well(members=100)
    data = list(twins(e, seeds(10)))
    header("Filter", "Distance from the grid filter", "RMSE", "CRPS", "90% coverage")
    exact = None
    for label in ("grid", "mixture", "bridge", "enkf"):
        scores, means = [], []
        for truth, ys, key in data:
            result = df.assimilate(
                e.filters[label], e.model, e.ts, ys, key=key, save=df.Save(states=True)
            )
            means.append(result.mean)
            scores.append([getattr(df.scores, name)(result, truth) for name in SCORES])
        exact = np.array(means) if exact is None else exact
        distances = np.sqrt(np.mean((np.array(means) - exact) ** 2, axis=(1, 2)))
        row(label, summary(distances), *map(summary, np.transpose(scores)))


def picture() -> None:
    """The picture on the manual's first page."""
    e = df.experiments.brownian_double_well(60, members=100)
    truth, ys, key = next(twins(e, seeds(1)))
    canvas, axes = figure(1, 3, (11, 2.6), sharey=True)
    titles = {"grid": "Exact", "mixture": "MixtureFilter(100)", "enkf": "EnKF(100)"}
    for (label, title), ax in zip(titles.items(), axes, strict=True):
        result = df.assimilate(
            e.filters[label], e.model, e.ts, ys, key=key, save=df.Save(states=True)
        )
        df.plot.density(result, truth=truth, ax=ax).set(title=title, ylabel="x", ylim=(-8, 8))
        ax.label_outer()
    save(canvas, "two_modes")


if __name__ == "__main__":
    run_named(lorenz63, lorenz96, local, hard, double_well, picture)
