"""Stordal et al., figure 2: the posterior at the last time against the exact one."""

import numpy as np
from scipy import stats

import dasflow as df

from .common import figure, header, row, save, seeds, summary, twins


def exact_posterior(ts: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Final states and their weights, by quadrature over the start (eq. 4.1)."""
    start = np.linspace(-1.3, 1.1, 48_001)[:, None]
    paths = start / np.sqrt(start**2 + (1 - start**2) * np.exp(-2 * ts))
    log_p = stats.norm.logpdf(start[:, 0], -0.1, 0.2) + stats.norm.logpdf(ys, paths, 0.8).sum(1)
    return paths[:, -1], np.exp(log_p - log_p.max())


def main() -> None:
    experiment = df.experiments.bernoulli()
    filters = {f"AGM, h = {h}": df.AGM(1000, h, 1.0, threshold=0.5) for h in (0.1, 0.2, 0.6, 1.0)}
    filters |= {"EnKF": df.EnKF(1000), "particle filter": df.ParticleFilter(1000)}
    canvas, axes = figure(2, 3, (10, 5), sharex=True, sharey=True)
    header("Filter", "Wasserstein distance to the exact posterior")
    for (label, filter), ax in zip(filters.items(), axes.flat, strict=True):
        distances = []
        for _, ys, key in twins(experiment, seeds(20)):
            result = df.assimilate(filter, experiment.model, experiment.ts, ys, key=key)
            sample = np.ravel(result.state.estimate.sample(20_000, key=key))
            states, weights = exact_posterior(experiment.ts, np.ravel(ys))
            distances.append(stats.wasserstein_distance(sample, states, None, weights))
            if len(distances) == 1:
                style = {"bins": np.linspace(-1.5, 1.5, 46), "density": True}
                ax.hist(sample, alpha=0.6, label=label, **style)
                ax.hist(states, weights=weights, histtype="step", color="k", label="exact", **style)
                ax.legend(fontsize="small")
        row(label, summary(distances))
    save(canvas, "bernoulli")


if __name__ == "__main__":
    main()
