"""Check a user's rows of data against the `Observation` that they are of."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..._arguments.values import to_data
from ..._errors import ArgumentError
from ..._jax.trees import is_traced
from ..._numerics.covariance import Covariance
from ..resolution import check_value_resolution


def checked_row(observation: Any, y: Any, state: Any) -> Float[Array, " obs"]:
    """One observation of the user's as a vector, for a flat state shaped like `state`."""
    y, needed = to_data(y, "y"), observation.size(state)
    if y.size != needed or y.ndim > 1:
        raise ArgumentError(
            f"`y` must have shape ({needed},), like the operator's output, but has shape {y.shape}."
        )
    if isinstance(y, np.ndarray) and np.isinf(y).any():
        raise ArgumentError("`y` holds an infinite value. Mark a missing entry with NaN.")
    observation.check_values(y.reshape(1, -1), state.dtype, "y")
    return y.reshape(-1)


def check_rows(observation: Any, ys: Any, dtype: Any, name: str) -> None:
    """See `Observation.check_values`."""
    if not isinstance(ys, np.ndarray):
        return
    if observation.likelihood is not None:
        observation.likelihood.check_data(np.asarray(ys), name)
        return
    noise = observation.noise
    noise = noise.variance if isinstance(noise, Covariance) else noise
    if eqx.is_array(noise) and not is_traced(noise):
        noise = np.asarray(noise)
        variances = np.diagonal(noise) if noise.ndim == 2 else noise
        if variances.shape in ((), ys.shape[1:]):
            check_value_resolution(ys, variances, dtype, f"`{name}`")
