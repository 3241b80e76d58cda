"""Put the angles of a filter's state on one turn."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._jax.trees import replace, select
from .._numerics.angles import gathered, shortest
from .ensemble import Ensemble
from .gaussian import FactoredGaussian
from .mixture import FactoredMixture, GaussianMixture


def on_one_turn(state: Any, period: Any) -> Any:
    """The same distribution on the circle. A state of another kind stays as it is."""
    if period is None:
        return state
    period = _for_copies(period, state.mean)
    if isinstance(state, Ensemble):
        return state._gathered(period)
    if isinstance(state, FactoredMixture | GaussianMixture):
        return replace(state, means=gathered(state.means, period, state.weights))
    if isinstance(state, FactoredGaussian):
        return replace(state, mean=shortest(state.mean, period))
    return state


def moments_with_angles(
    forecast: Any, analysis: Any, reported: tuple[Array, Array], period: Any
) -> tuple[Float[Array, " state"], Float[Array, " state"]]:
    """The mean and the variance that a filter reported, put right for angles.

    A forecast that reaches round the circle may have its weight on both of its ends. The moments
    of the analysis, which is on one turn, then stand in.
    """
    if period is None:
        return reported
    period = _for_copies(period, reported[0])
    is_wide = (period > 0) & (forecast.variance > (period / 12) ** 2)
    mean, variance = select(is_wide, (analysis.mean, analysis.variance), reported)
    return shortest(mean, period), variance


def _for_copies(period: Any, like: Array) -> np.ndarray:
    """A smoother holds several states side by side. Any other variables are taken as plain."""
    period = np.asarray(period)
    copies, rest = divmod(like.size, period.size)
    return np.pad(period, (0, like.size - period.size)) if rest else np.tile(period, copies)
