"""Stordal et al., tables 1 to 4: the AGM on Lorenz-96, beside the paper's values.

`rmse` keeps its finished runs in output/, so it can be stopped and started again.
"""

import jax.random as jr
import numpy as np

import dasflow as df

from .common import OUTPUT, figure, header, row, run_named, save, seeds, summary, twins

BANDWIDTHS, ALPHAS = np.arange(4, 11) / 10, np.arange(11) / 10
# Rows: alpha from 0 to 1, then adaptive. Columns: the bandwidths. The paper has no KL at 0.4.
PAPER_RMSE = [
    [3.837, 0.739, 0.300, 0.294, 0.310, 0.333, 0.359],
    [3.866, 0.480, 0.290, 0.293, 0.312, 0.336, 0.362],
    [4.279, 3.149, 0.299, 0.295, 0.313, 0.339, 0.365],
    [4.535, 4.111, 0.441, 0.300, 0.317, 0.341, 0.367],
    [4.661, 4.386, 3.267, 0.324, 0.318, 0.343, 0.369],
    [4.765, 4.551, 4.150, 0.451, 0.318, 0.343, 0.371],
    [4.765, 4.668, 4.344, 2.019, 0.318, 0.345, 0.370],
    [4.893, 4.725, 4.516, 3.658, 0.323, 0.347, 0.372],
    [4.938, 4.801, 4.694, 4.286, 1.375, 0.360, 0.373],
    [4.977, 4.866, 4.693, 4.429, 3.187, 0.382, 0.375],
    [5.006, 4.907, 4.780, 4.568, 3.589, 0.475, 0.386],
    [3.667, 0.378, 0.289, 0.294, 0.313, 0.336, 0.362],
]
PAPER_KL = [
    [1.187, 0.947, 0.979, 1.368, 1.848, 2.550],
    [0.948, 0.776, 0.901, 1.319, 1.821, 2.542],
    [12.71, 0.632, 0.889, 1.221, 1.683, 2.364],
    [17.48, 0.679, 0.806, 1.097, 1.530, 2.210],
    [17.76, 11.93, 0.654, 0.954, 1.483, 2.196],
    [15.73, 17.61, 0.656, 0.908, 1.416, 2.012],
    [11.48, 15.95, 2.644, 0.803, 1.277, 1.706],
    [10.08, 13.66, 15.36, 0.773, 1.081, 1.790],
    [9.680, 11.65, 16.74, 0.659, 0.968, 1.576],
    [7.294, 11.94, 15.75, 7.163, 0.876, 1.412],
    [7.863, 10.31, 14.20, 14.23, 0.824, 1.395],
    [0.781, 0.703, 0.991, 1.277, 1.817, 2.514],
]
REFERENCE_PARTICLES = 50_000


def _print(bandwidths: np.ndarray, ours: np.ndarray, paper: list[list[float]]) -> None:
    header("α", *(f"h = {h}" for h in bandwidths))
    for alpha, *rows in zip([*ALPHAS, "adaptive"], ours, paper, strict=True):
        row(alpha, *(f"{a:.3g} ({b:.3g})" for a, b in zip(*rows, strict=True)))


def rmse() -> None:
    """Tables 1 and 2: the mean of 10 runs of 10,000 cycles, with the paper's in brackets."""
    e, options = df.experiments.stordal_lorenz96(), {"repeats": 10, "key": jr.key(100)}
    grid = {"filter.alpha": [*ALPHAS, None], "filter.bandwidth": BANDWIDTHS}
    table = df.sweep(
        df.AGM(100), e.model, e.ts, grid=grid, checkpoint=OUTPUT / "stordal.npz", **options
    )
    _print(BANDWIDTHS, table.rmse.mean("repeat", skipna=False).values, PAPER_RMSE)
    print("\nStandard deviations with adaptive α:", table.rmse[-1].std("repeat").values.round(3))
    print(
        "EnKF (0.644):", summary(df.sweep(e.filters["enkf"], e.model, e.ts, **options).rmse.values)
    )
    canvas, ax = figure(1, 1, (7, 5))
    df.plot.heat_map(table, ax=ax)
    save(canvas, "stordal")


def divergence() -> None:
    """Tables 3 and 4: the marginal KL divergence after 600 cycles, as the median of 4 runs.

    The reference is a regularised optimal-proposal particle filter over the last 60 cycles. It
    starts from 2,000 members of a square-root filter, since from the climate it would collapse.
    """
    e, scores, checks = df.experiments.stordal_lorenz96(600), [], []
    for _, ys, key in twins(e, seeds(4)):

        def final(filter: df.Filter, ys: np.ndarray = ys, key: object = key) -> df.Ensemble:
            return df.assimilate(filter, e.model, e.ts[: len(ys)], ys, key=key).state.estimate

        start = final(df.SqrtEnKF(2000, rotate=True), ys[:-60])
        model = df.Model(
            e.model.dynamics, e.model.observation, df.Gaussian(start.mean, start.cov), e.ts[-61]
        )
        particle = df.ParticleFilter(
            REFERENCE_PARTICLES, proposal=df.OptimalProposal(), regularisation=0.5
        )
        reference, second = (
            df.assimilate(particle, model, e.ts[-60:], ys[-60:], key=k).state.estimate
            for k in jr.split(key)
        )
        others = second, final(e.filters["enkf"]), final(df.MixtureFilter(100))
        reference = df.Ensemble(reference.sample(5000, key=key))
        checks.append([df.scores.marginal_kl(other, reference) for other in others])
        filters = (df.AGM(100, h, alpha) for alpha in [*ALPHAS, None] for h in BANDWIDTHS[1:])
        scores.append([df.scores.marginal_kl(final(filter), reference) for filter in filters])
    _print(BANDWIDTHS[1:], np.median(scores, axis=0).reshape(12, 6), PAPER_KL)
    names = "A second reference", "EnKF (6.699)", "MixtureFilter"
    for name, values in zip(names, np.transpose(checks), strict=True):
        print(f"{name}: {summary(values)}")


if __name__ == "__main__":
    run_named(rmse, divergence)
