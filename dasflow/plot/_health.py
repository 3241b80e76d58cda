"""The picture of `diagnose`."""

from typing import Any

import numpy as np

from .._workflows.running.result import Result
from ._series import along_time, times_of


def draw_health(result: Result, rows: np.ndarray) -> Any:
    """A figure of these cycles, with a panel for each thing that the run kept."""
    import matplotlib.pyplot as plt

    observed = np.asarray(result.diagnostics["observed"])[rows]
    series: dict[str, Any] = {}
    if result.innovations is None:
        series["log-likelihood\nfor each entry"] = result.log_likelihoods[rows] / np.maximum(
            observed, 1
        )
    else:
        z = np.ma.masked_invalid(np.asarray(result.innovations)[rows])
        series["error over its\nexpected size"] = (
            np.sqrt(np.mean(z**2, axis=1)) if z.shape[1] > 1 else z[:, 0]
        )
    if "effective_size" in result.diagnostics:
        sizes = np.asarray(result.diagnostics["effective_size"])[rows]
        series["effective\nmembers"] = np.where(observed > 0, sizes, np.nan)
    if result.rejected is not None:
        series["values\nset aside"] = np.asarray(result.rejected)[rows].sum(axis=1)

    figure = plt.figure(figsize=(9, 0.9 + 1.7 * len(series)), layout="constrained")
    grid = figure.add_gridspec(len(series), 4)
    panels = [figure.add_subplot(grid[row, :3]) for row in range(len(series))]
    for ax, (name, values) in zip(panels, series.items(), strict=True):
        ax.plot(times_of(result)[rows], values, ".-", lw=0.5, ms=3)
        along_time(ax, result, name).label_outer()
    for ax in panels[1:]:
        ax.sharex(panels[0])
        ax.set_ylim(bottom=0)
    if result.innovations is not None and z.count():
        for level in (1,) if z.shape[1] > 1 else (-2, 2):
            panels[0].axhline(level, color="k", lw=0.8)
        ax, edges = figure.add_subplot(grid[0, 3]), np.linspace(-6, 6, 37)
        ax.hist(np.clip(z.compressed(), -6, 6), edges.tolist(), density=True)
        ax.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k", lw=0.8, label="ideal")
        ax.set(xlabel="all errors, cut at ±6", yticks=[])
        ax.legend(fontsize="small")
    return figure
