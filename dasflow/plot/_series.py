"""Pictures with time on the horizontal axis."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._numerics.arguments import to_numpy
from .._workflows.result import Result
from ._axes import Axes, axes


def estimate(
    result: Result,
    variable: int = 0,
    *,
    ys: Any = None,
    truth: Any = None,
    transform: Callable[[np.ndarray], np.ndarray] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One variable's mean, with bands of one and two standard deviations.

    Args:
        result: a run.
        variable: the variable's index.
        ys: its observations: a vector, or a matrix with one column for each variable.
        truth: its true values, in the same form.
        transform: an increasing function to draw everything through, such as `np.exp`.
        ax: the axes to draw on.
    """
    ax, shown = axes(ax), transform or np.asarray
    times = np.asarray(result.times)
    mean, sd = np.asarray(result.mean[:, variable]), np.sqrt(result.variance[:, variable])
    (line,) = ax.plot(times, shown(mean), label="estimate")
    for width, label in ((2, "±1 and ±2 s.d."), (1, None)):
        band = shown(mean - width * sd), shown(mean + width * sd)
        ax.fill_between(times, *band, color=line.get_color(), alpha=0.18, lw=0, label=label)
    if truth is not None:
        ax.plot(times, shown(_column(truth, variable, "truth")), "k-", lw=0.8, label="truth")
    if ys is not None:
        ax.plot(times, shown(_column(ys, variable, "ys")), "C3.", ms=5, label="observed")
    ax.set(xlabel="time", ylabel=f"x[{variable}]")
    ax.locator_params(axis="x", integer=True)
    ax.legend(loc="upper right", fontsize="small", ncols=4)
    return ax


def _column(values: Any, variable: int, name: str) -> np.ndarray:
    array = to_numpy(values, name)
    return array if array.ndim == 1 else array[:, variable]
