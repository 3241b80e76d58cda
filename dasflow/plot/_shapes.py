"""Pictures of members and mixtures in state space."""

from typing import Any

import numpy as np

from .._arguments.values import to_numpy
from .._distributions.mixture import factored_mixture
from .._distributions.structured import flat_of
from .._errors import ArgumentError
from ._axes import Axes, axes


def paths(paths: Any, variables: Any = None, *, most: int = 150, ax: Axes | None = None) -> Axes:
    """The members' paths through a flow.

    Args:
        paths: one cycle of the diagnostic `paths` of `EGMF(paths=...)`: (step, member, state).
        variables: one index, drawn against fictitious time, or two, drawn against each other.
            The default is the first two.
        most: the most members to draw.
        ax: the axes to draw on.
    """
    values = to_numpy(paths, "paths")
    if values.ndim != 3:
        raise ArgumentError(
            f"`paths` must have shape (step, member, state), but has shape {values.shape}. Pick "
            "one cycle, as in result.diagnostics['paths'][0]."
        )
    shown = np.atleast_1d(range(min(values.shape[2], 2)) if variables is None else variables)
    ax, lines = axes(ax, (5.0, 4.0)), [values[:, :most, index] for index in shown]
    labels = [f"x[{index}]" for index in shown]
    if len(lines) == 1:
        s = np.broadcast_to(np.linspace(0, 1, len(values))[:, None], lines[0].shape)
        lines, labels = [s, *lines], ["fictitious time", *labels]
    ax.plot(lines[0], lines[1], color="0.5", lw=0.4)
    ax.plot(lines[0][0], lines[1][0], "C0.", ms=4, label="forecast")
    ax.plot(lines[0][-1], lines[1][-1], "C1.", ms=4, label="analysis")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.legend(fontsize="small")
    return ax


def ellipses(
    mixture: Any,
    variables: tuple[int, int] = (0, 1),
    *,
    samples: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """One-standard-deviation ellipses of a mixture's components, heavier for more weight.

    Args:
        mixture: a `GaussianMixture` or a `Gaussian`.
        variables: the two variables to draw.
        samples: states to draw as dots beneath.
        ax: the axes to draw on.
    """
    mixture, pair = factored_mixture(flat_of(mixture)), list(variables)
    if mixture.means.shape[1] < 2:
        raise ArgumentError("`mixture` must have at least two variables to be drawn as ellipses.")
    ax = axes(ax, (5.0, 4.0))
    if samples is not None:
        ax.plot(*to_numpy(samples, "samples")[:, pair].T, ".", color="0.6", ms=1.5)
    angle, weights = np.linspace(0, 2 * np.pi, 80), np.asarray(mixture.weights)
    for weight, mean, cov in zip(weights, np.asarray(mixture.means), mixture.covs, strict=True):
        if weight > 0:
            variances, directions = np.linalg.eigh(np.asarray(cov)[np.ix_(pair, pair)])
            outline = directions * np.sqrt(np.abs(variances)) @ [np.cos(angle), np.sin(angle)]
            ax.plot(*(mean[pair, None] + outline), "C3", lw=0.5 + 1.5 * weight / weights.max())
    ax.set(xlabel=f"x[{pair[0]}]", ylabel=f"x[{pair[1]}]")
    return ax
