"""Some variables of a result's saved states, as weighted points."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float

from ..._distributions.ensemble import Ensemble
from ..._distributions.fitting import BIC
from ..._distributions.modes import Modes, modes_of
from ..._errors import ArgumentError
from ..._numerics.angles import shortest

# So many draws stand for a state that is not made of points.
_DRAWS = 1000
# EM needs so many points for each variable.
_POINTS_PER_VARIABLE = 5
# Points are blurred by so many of their rounding errors.
_GRAIN = 4


def variable_in(result: Any, variable: int | str, argument: str = "variable") -> tuple[int, str]:
    """Its index in the flat state, and its name."""
    shape = result.flat.mean.shape
    if len(shape) != 2:
        raise ArgumentError(f"`result` must be one run, but its mean has shape {shape}.")
    names = result.names or [f"x[{index}]" for index in range(shape[1])]
    if variable not in names and variable not in range(-len(names), len(names)):
        raise ArgumentError(
            f"`{argument}` must be an index below {len(names)} or a name such as {names[0]!r}, "
            f"but got {variable!r}."
        )
    index = names.index(variable) if isinstance(variable, str) else variable
    return index, names[index]


def indices_in(result: Any, variables: Any) -> list[int]:
    """Those of one or several variables, or of all for None."""
    count = result.flat.mean.shape[-1]
    if variables is None:
        variables = range(count)
    listed = [variables] if isinstance(variables, str) or np.ndim(variables) == 0 else variables
    indices = [int(variable_in(result, each, "variables")[0]) % count for each in listed]
    if not indices or len(set(indices)) < len(indices):
        raise ArgumentError(f"`variables` must name some variables once each, but got {variables}.")
    return indices


def saved_points(
    result: Any, indices: list[int], user: str
) -> tuple[Float[np.ndarray, "saved point variable"], Float[np.ndarray, "saved point"]]:
    """The members and their weights, or draws from a state of another kind."""
    states = result.flat.states
    if states is None or not hasattr(states, "sample"):
        raise ArgumentError(f"{user} needs the run's states. Pass `save=Save(states=True)`.")
    states = jax.tree.map(jnp.asarray, states)
    if type(states).sample is Ensemble.sample:
        return np.asarray(states.particles)[..., indices], np.asarray(states.weights)
    columns = np.asarray(indices)
    points = jax.lax.map(lambda state: state.sample(_DRAWS, key=jr.key(0))[:, columns], states)
    return np.asarray(points), np.full(points.shape[:2], 1 / _DRAWS, points.dtype)


def saved_modes(result: Any, variables: Any, most: int, periods: Any) -> Modes:
    indices = indices_in(result, variables)
    points, weights = saved_points(result, indices, "`modes`")
    if points.shape[1] < _POINTS_PER_VARIABLE * len(indices):
        raise ArgumentError(
            f"{points.shape[1]} members cannot show the modes of {len(indices)} variables: each "
            f"needs {_POINTS_PER_VARIABLE}. Name fewer in `variables`, or use more members."
        )
    period = np.zeros(len(indices)) if periods is None else np.asarray(periods)[indices]
    for column in np.flatnonzero(period):
        points = points.copy()
        points[..., column] = _opened_at_widest_gap(points[..., column], period[column])
    is_good = np.isfinite(points).all(axis=(1, 2))
    weights = np.where(is_good[:, None], weights, 1)
    points = np.where(is_good[:, None, None], points, 0)
    # Rounding leaves a constant, or a conserved sum, a few distinct values, which are no peaks.
    grain = _GRAIN * np.finfo(points.dtype).eps * np.abs(points).max(axis=1, keepdims=True)
    points += grain * np.random.default_rng(0).normal(size=points.shape[1:]).astype(points.dtype)
    modes = modes_of(jnp.asarray(points), jnp.asarray(weights), BIC(most, restarts=2))
    modes = modes._replace(means=shortest(modes.means, period), peaks=shortest(modes.peaks, period))
    return Modes(*(np.where(is_good, np.asarray(x).T, np.nan).T for x in modes))


def _opened_at_widest_gap(angles: Float[np.ndarray, "saved point"], period: float) -> np.ndarray:
    """The same angles on a turn whose ends cut no mode in two."""
    ordered = np.sort(angles % period, axis=1)
    gaps = np.diff(ordered, axis=1, append=ordered[:, :1] + period)
    start = np.take_along_axis(ordered + gaps / 2, np.argmax(gaps, axis=1)[:, None], axis=1)
    return (angles - start) % period + start
