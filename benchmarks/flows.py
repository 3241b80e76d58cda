"""The experiments of Reich, Nannuru et al. and Bergemann and Reich, each with its figure.

`python -m benchmarks.flows` runs all. Name some to run only those.
"""

import jax.random as jr
import numpy as np
from scipy import stats

import dasflow as df

from .common import figure, header, rmses, row, run_named, save, seeds, summary, twins


def _run(experiment: df.experiments.Experiment, filter: df.Filter, ys: object, key: object):
    return df.assimilate(filter, experiment.model, experiment.ts, ys, key=key, throw=False)


def _sliced_distance(a: np.ndarray, b: np.ndarray) -> float:
    lines = np.random.default_rng(0).normal(size=(20, a.shape[1]))
    lines /= np.linalg.norm(lines, axis=1, keepdims=True)
    return float(np.mean([stats.wasserstein_distance(a @ v, b @ v) for v in lines]))


def single_step() -> None:
    """Sliced Wasserstein distance to the exact posterior: 4,000 members, mixture fitted by EM."""
    walk = df.GaussianMixture([0.5, 0.5], [[0.0, 0.0], [5.0, 5.0]], 1.25)
    cases = {
        "Reich 5.1": (df.experiments.reich_single_step().model.prior, 16.0, [np.pi]),
        "Nannuru, R = 0.25": (walk, 0.25, [4.5, 5.3]),
        "Nannuru, correlated R": (walk, np.array([[9.0, 6.0], [6.0, 9.0]]), [4.0, 4.5]),
    }
    filters = {
        "EnKF": df.EnKF(4000),
        "Reich": df.EGMF(4000, flow=df.Reich(cutoff=40.0), paths=40),
        "Nannuru": df.EGMF(4000, flow=df.Nannuru(cutoff=40.0), paths=40),
        "Bridge": df.EGMF(4000, paths=40),
    }
    canvas, axes = figure(3, 3, (10, 8))
    header("Case", "Exact draws", *filters)
    for (name, (prior, R, y)), panels in zip(cases.items(), axes, strict=True):
        observation, scores = df.Observation(noise=R), []
        posterior = prior.condition(observation, y)
        for seed in seeds(10):
            keys = jr.split(jr.key(seed), 4)
            x, exact = (
                prior.sample(4000, key=keys[0]),
                np.array(posterior.sample(40_000, key=keys[1])),
            )
            samples = [posterior.sample(4000, key=keys[2])]
            for index, (label, filter) in enumerate(filters.items()):
                options = {"key": keys[3], "return_diagnostics": True}
                moved, info = df.analyse(filter, x, observation, y, **options)
                samples.append(moved.particles)
                if "paths" in info and not scores:
                    df.plot.paths(info["paths"], ax=panels[index - 1]).set_title(f"{label}: {name}")
            scores.append([_sliced_distance(np.array(sample), exact) for sample in samples])
        row(name, *map(summary, np.transpose(scores)))
    save(canvas, "single_step")


def double_well() -> None:
    """RMS distance of the mean from the grid filter's, over 1,000 cycles."""
    canvas, axes = figure(2, 1, (9, 5), sharex=True)
    for noise, ax in zip((36.0, 4.0), axes, strict=True):
        experiment = df.experiments.brownian_double_well(noise=noise)
        data = list(twins(experiment, seeds(5)))
        exact = [_run(experiment, experiment.filters["grid"], ys, key).mean for _, ys, key in data]
        sizes = (20, 50, 100, 200) if noise == 36 else (50,)
        makers = {
            "EnKF": df.EnKF,
            "EGMF, Reich": lambda N: df.EGMF(N, flow=df.Reich(cutoff=100.0)),
            "EGMF, bridge": df.EGMF,
            "EGMF, bridge, BIC(4)": lambda N: df.EGMF(N, df.BIC(4)),
            "EGMF, bridge, kernels": lambda N: df.EGMF(N, df.Kernels(0.7 * N**-0.5)),
            "Rank histogram": df.RankHistogram,
            "Particle filter": df.ParticleFilter,
        }
        header(f"R = {noise:g}", *(f"{N} members" for N in sizes))
        ax.plot(experiment.ts[:100], exact[0][:100], "k", lw=2.5, label="grid")
        for label, make in makers.items():
            cells = []
            for N in sizes:
                means = [_run(experiment, make(N), ys, key).mean for _, ys, key in data]
                cells.append(
                    summary(np.sqrt(np.mean(np.subtract(means, exact) ** 2, axis=(1, 2))), 2)
                )
                if N == 50 and label in ("EnKF", "EGMF, bridge"):
                    ax.plot(experiment.ts[:100], means[0][:100], label=label)
            row(label, *cells)
        ax.set(title=f"R = {noise:g}, 50 members", ylabel="mean")
    axes[0].legend(ncols=3)
    save(canvas, "double_well")


def random_walk() -> None:
    experiments = [df.experiments.random_walk(correlation=c) for c in (0.0, 0.8)]
    header("Filter", "RMSE, diagonal noise", "RMSE, correlation 0.8")
    canvas, axes = figure(1, 3, (11, 3.6), sharex=True, sharey=True)
    truth, ys, key = next(twins(experiments[0], seeds(1)))
    for label, filter in experiments[0].filters.items():
        row(label, *(summary(rmses(experiment, filter, seeds(10))) for experiment in experiments))
    for label, ax in zip(("exact", "bridge", "nannuru-5"), axes, strict=True):
        ax.plot(*truth.T, "k.-", label="truth")
        ax.plot(*_run(experiments[0], experiments[0].filters[label], ys, key).mean.T, label=label)
        ax.legend()
    save(canvas, "random_walk")


def _position_errors(
    experiment: df.experiments.Experiment, label: str, count: int, ax: object
) -> str:
    errors = []
    for truth, ys, key in twins(experiment, seeds(count)):
        q = _run(experiment, experiment.filters[label], ys, key).mean[:, 0]
        if ax is not None and not errors:
            ax.plot(experiment.ts[::20], truth[::20, 0], "k", lw=0.6)
            ax.plot(experiment.ts[::20], q[::20], lw=0.8, label=label)
            ax.legend(loc="upper right")
        errors.append(np.sqrt(np.mean((q - truth[:, 0]) ** 2)))
    return summary(errors, 2)


def langevin() -> None:
    """RMS error of the position over 100,000 increments."""
    columns = (("kalman-bucy", 3), ("kalman-bucy", 10), ("perturbed", 10), ("extended", 10))
    canvas, axes = figure(3, 4, (13, 6), sharex=True, sharey=True)
    header("c", "Ensemble, 3 members", "Ensemble, 10", "Perturbed, 10", "Extended")
    for c, panels in zip((0.02, 0.1, 0.5), axes, strict=True):
        cells = zip(columns, panels, strict=True)
        row(
            c, *(_position_errors(df.experiments.langevin(c, N), k, 10, ax) for (k, N), ax in cells)
        )
        panels[0].set_ylabel(f"q, c = {c}")
    save(canvas, "langevin")


def reich_langevin() -> None:
    experiment = df.experiments.reich_langevin(duration=300.0)
    canvas, axes = figure(len(experiment.filters), 1, (9, 8), sharex=True)
    header("Filter", "RMS error of the position")
    for label, ax in zip(experiment.filters, axes, strict=True):
        row(label, _position_errors(experiment, label, 5, ax))
    save(canvas, "reich_langevin")


def lorenz63() -> None:
    experiment = df.experiments.reich_lorenz63()
    canvas, ax = figure(1, 1, (6, 3.5))
    header("Filter", "RMSE")
    for label, filter in experiment.filters.items():
        scores = rmses(experiment, filter, seeds(10))
        ax.plot([label] * scores.size, scores, "C0o")
        row(label, summary(scores, 2))
    ax.set_ylabel("RMSE of each seed")
    save(canvas, "reich_lorenz63")


if __name__ == "__main__":
    run_named(single_step, double_well, random_walk, langevin, reich_langevin, lorenz63)
