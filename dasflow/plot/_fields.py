"""Pictures of fields."""

from typing import Any

import numpy as np

from .._numerics.arguments import instance, to_float
from ..systems import ChannelFlow
from ._axes import Axes, axes


def streamlines(
    flow: ChannelFlow, x: Any, *, is_mode: bool = False, ax: Axes | None = None
) -> Axes:
    """A channel flow's streamlines over its speed.

    Args:
        flow: the system.
        x: one state.
        is_mode: `x` is a mode or a difference of states, so it has no inflow.
        ax: the axes to draw on.
    """
    instance(flow, "flow", ChannelFlow, "model.dynamics.drift")
    u, v = map(np.array, flow.velocities(to_float(x, "x")))
    u[0] *= not is_mode
    ax, speed = axes(ax, (8.0, 2.0)), np.hypot(u[1:] + u[:-1], v[:, 1:] + v[:, :-1]) / 2
    colours = ax.pcolormesh(*flow.edges, np.ma.array(speed, mask=flow.solid).T, vmin=0)
    stream_function = np.pad(np.cumsum(u, axis=1), ((0, 0), (1, 0)))
    levels = np.linspace(stream_function.min(), stream_function.max(), 16)[1:-1]
    if levels[0] < levels[-1]:
        ax.contour(
            *flow.edges, stream_function.T, levels, colors="w", linewidths=0.6, linestyles="-"
        )
    ax.figure.colorbar(colours, ax=ax, label="speed", pad=0.01)
    ax.set(xlabel="x", ylabel="y", facecolor="0.7")
    return ax
