"""Transform settings into free variables that suit a gradient step."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._errors import ArgumentError
from ..paths.lookup import Setup, is_static, look_up, range_of, with_values


class _Scaled(eqx.Module):
    """value = scale * u, so that a step in u is relative to the starting size."""

    scale: Float[Array, "..."]
    low: Float[Array, ""]
    high: Float[Array, ""]

    def to_free(self, value: Array) -> Array:
        return value / self.scale

    def to_value(self, u: Array) -> Array:
        return self.scale * u

    def project(self, u: Array) -> Array:
        return jnp.clip(u, self.low / self.scale, self.high / self.scale)


class _Logarithmic(eqx.Module):
    """value = exp(u)."""

    low: Float[Array, ""]
    high: Float[Array, ""]

    def to_free(self, value: Array) -> Array:
        return jnp.log(value)

    def to_value(self, u: Array) -> Array:
        value = jnp.exp(u)  # rounding must not take it past a bound
        return value + jax.lax.stop_gradient(jnp.clip(value, self.low, self.high) - value)

    def project(self, u: Array) -> Array:
        return jnp.clip(u, jnp.log(self.low), jnp.log(self.high))


class _LogCholesky(eqx.Module):
    """value = (L₀T)(L₀T)ᵀ with T triangular and its diagonal exp(u / 2): always a covariance."""

    start: Float[Array, "n n"]

    def to_free(self, value: Array) -> Array:
        return jnp.zeros_like(value)

    def to_value(self, u: Array) -> Array:
        T = jnp.tril(u, -1) / 2 + jnp.diag(jnp.exp(jnp.diagonal(u) / 2))
        L = jnp.matmul(self.start, T, precision="highest")
        return jnp.matmul(L, L.T, precision="highest")

    def project(self, u: Array) -> Array:
        return u


class _Unchanged(eqx.Module):
    """A whole module, such as a network, whose arrays move as they are."""

    def to_free(self, value: Any) -> Any:
        return eqx.filter(value, eqx.is_inexact_array)

    def to_value(self, u: Any) -> Any:
        return u

    def project(self, u: Any) -> Any:
        return u


class Transforms(eqx.Module):
    """Free variables for the settings at some paths, each kept inside its range."""

    maps: dict[str, Any]

    def __init__(self, setup: Setup, paths: Sequence[str], bounds: Mapping[str, Any]):
        for path in set(bounds) - set(paths):
            raise ArgumentError(f"`bounds` names {path!r}, which is not in `params`.")
        self.maps = {path: _transform(setup, path, bounds.get(path)) for path in paths}

    def to_free(self, setup: Setup) -> dict[str, Any]:
        return {path: m.to_free(_as_array(look_up(setup, path))) for path, m in self.maps.items()}

    def to_values(self, free: dict[str, Any]) -> dict[str, Any]:
        return {path: m.to_value(free[path]) for path, m in self.maps.items()}

    def project(self, free: dict[str, Any]) -> dict[str, Any]:
        return {path: m.project(free[path]) for path, m in self.maps.items()}

    @property
    def modules(self) -> dict[str, bool]:
        """Which paths hold whole modules."""
        return {path: isinstance(m, _Unchanged) for path, m in self.maps.items()}

    def apply(self, setup: Setup, free: dict[str, Any]) -> Setup:
        """The setup at the point `free`."""
        values = self.to_values(free)
        for path, m in self.maps.items():
            if isinstance(m, _Unchanged):
                values[path] = eqx.combine(values[path], look_up(setup, path))
        return with_values(setup, values)


def _as_array(value: Any) -> Any:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return jnp.asarray(value, float) if is_number else value


def _transform(setup: Setup, path: str, bounds: Any) -> Any:
    if path.startswith("model.inputs"):
        raise ArgumentError(
            "Inputs are data, and cannot be tuned. Scale `u` by a parameter instead."
        )
    value, allowed = _as_array(look_up(setup, path)), range_of(setup, path)
    if not _is_trainable(setup, path, value):
        hint = "" if is_static(setup, path) else " Give it a number to start from."
        raise ArgumentError(
            f"{path!r} cannot be tuned: it must hold real numbers, but is "
            f"{look_up(setup, path)!r:.60}.{hint}"
        )
    is_matrix = eqx.is_array(value) and allowed.is_covariance and value.ndim == 2
    if bounds is not None and (is_matrix or not eqx.is_array(value)):
        raise ArgumentError(f"`bounds` cannot apply to {path!r}, a module or covariance matrix.")
    if not eqx.is_array(value):
        return _Unchanged()
    if is_matrix:
        start = jnp.linalg.cholesky(value)
        if not jnp.isfinite(start).all():
            raise ArgumentError(f"{path!r} must start positive definite to be tuned.")
        return _LogCholesky(start)

    low, high = (None, None) if bounds is None else bounds
    low = allowed.low if low is None else max(low, allowed.low)
    high = allowed.high if high is None else min(high, allowed.high)
    if not np.all((np.asarray(value) >= low) & (np.asarray(value) <= high)):
        raise ArgumentError(f"{path!r} starts at {value}, outside its bounds ({low}, {high}).")
    limits = jnp.asarray(low, value.dtype), jnp.asarray(high, value.dtype)
    if allowed.low == 0 and allowed.high != 1:
        if not (value > 0).all():
            raise ArgumentError(f"{path!r} must start above zero to be tuned, but is {value}.")
        return _Logarithmic(*limits)
    is_fraction = allowed.high == 1
    return _Scaled(jnp.where(is_fraction | (value == 0), 1, jnp.abs(value)), *limits)


def _is_trainable(setup: Setup, path: str, value: Any) -> bool:
    return not is_static(setup, path) and any(map(eqx.is_inexact_array, jax.tree.leaves(value)))
