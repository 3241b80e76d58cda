"""Nodes for the integral of a standard normal times a likelihood, for each observed entry."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

_NODES, _ZOOMS = 48, 7
# A density of unknown shape is scanned in steps of this size, for so many peaks.
_SCAN, _PEAKS = 0.25, 4

Nodes = Float[Array, "node obs"]
Integrand = Callable[[Nodes], Nodes]


def nodes_for(
    log_density: Integrand, datum: Float[Array, " obs"], *, has_one_peak: bool
) -> tuple[Nodes, Nodes]:
    """Nodes for the trapezoid rule and their log widths, which are least at each peak.

    `datum` is where to look for a peak far from zero.
    """
    peak, width = _highest(log_density, datum)
    low = jnp.maximum(jnp.minimum(peak, 0) - 7, peak - 20)
    high = jnp.minimum(jnp.maximum(peak, 0) + 7, peak + 20)
    if has_one_peak:
        return _around(peak, width, low, high)

    starts, is_found = _local_peaks(log_density, datum)
    others, widths = jax.vmap(lambda x: _zoomed(log_density, x, jnp.full_like(x, _SCAN)))(starts)
    is_new = is_found & (jnp.abs(others - peak) > _SCAN)
    peaks, widths = jnp.vstack([peak, jnp.where(is_new, others, peak)]), jnp.vstack([width, widths])
    # Each peak has the stretch that lies nearest to it. One that was found twice has none.
    middles, own = (peaks + peaks[:, None]) / 2, peaks[:, None]
    starts = jnp.maximum(
        jnp.max(jnp.where(peaks < own, middles, -jnp.inf), axis=1), jnp.minimum(low, peaks - 1)
    )
    ends = jnp.minimum(
        jnp.min(jnp.where(peaks > own, middles, jnp.inf), axis=1), jnp.maximum(high, peaks + 1)
    )
    nodes, log_widths = jax.vmap(_around)(peaks, widths, starts, ends)
    counts = jnp.vstack([jnp.ones_like(is_new[0]), is_new])[:, None]
    return nodes.reshape(-1, datum.size), jnp.where(counts, log_widths, -jnp.inf).reshape(
        -1, datum.size
    )


def _around(peak: Array, width: Array, low: Array, high: Array) -> tuple[Nodes, Nodes]:
    first, last = (jnp.arcsinh((edge - peak) / (2 * width)) for edge in (low, high))
    u = first + (last - first) * _even(0, 1, _NODES, peak)
    shares = np.ones((_NODES, 1), peak.dtype)
    shares[[0, -1]] = 0.5
    lengths = shares * 2 * width * jnp.cosh(u) * (last - first) / (_NODES - 1)
    return peak + 2 * width * jnp.sinh(u), jnp.log(lengths)


def _highest(log_density: Integrand, datum: Array) -> tuple[Array, Array]:
    """The highest point, sought near the forecast and on the way to the datum, and its width."""
    near = jnp.broadcast_to(_even(-6, 6, 13, datum), (13, datum.size))
    trials = jnp.concatenate([near, datum * _even(0.125, 1, 8, datum)])
    best = jnp.argmax(log_density(trials), axis=0)
    peak = jnp.take_along_axis(trials, best[None], axis=0)[0]
    reach = jnp.maximum(jnp.where(best < len(near) - 1, 0, jnp.abs(datum) / 8), 1)
    return _zoomed(log_density, peak, reach)


def _local_peaks(log_density: Integrand, like: Array) -> tuple[Nodes, Bool[Array, "node obs"]]:
    """The highest points of a scan, and whether they lie above both neighbours."""
    count = round(12 / _SCAN) + 1
    trials = jnp.broadcast_to(_even(-6, 6, count, like), (count, like.size))
    values = log_density(trials)
    is_peak = (values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])
    heights, places = lax.top_k(jnp.where(is_peak, values[1:-1], -jnp.inf).T, _PEAKS)
    return trials[1:-1, 0][places].T, (heights > -jnp.inf).T


def _zoomed(log_density: Integrand, peak: Array, reach: Array) -> tuple[Array, Array]:
    """The highest point within `reach` of this one, and its width."""

    def zoom(_: Array, search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        peak, reach, width = search
        trials = peak + reach * _even(-1, 1, 7, peak)
        values = log_density(trials)
        is_flat = jnp.maximum(values[0], values[-1]) > jnp.max(values, axis=0) - 1
        peak = jnp.take_along_axis(trials, jnp.argmax(values, axis=0)[None], axis=0)[0]
        return peak, reach / 3, jnp.where(is_flat, width, jnp.minimum(reach / math.e, width))

    peak, _, width = lax.fori_loop(0, _ZOOMS, zoom, (peak, reach, jnp.ones_like(peak)))
    return peak, width


def _even(first: float, last: float, count: int, like: Array) -> Any:
    return np.linspace(first, last, count, dtype=like.dtype)[:, None]
