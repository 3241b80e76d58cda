"""Transform one setting into free variables that suit a search."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arguments.values import Range
from ..._errors import ArgumentError


class Transform(eqx.Module):
    """A map between a setting and its free variables. Equal limits hold a variable fixed."""

    has_units: ClassVar[bool] = False
    """Whether a step of 1 in a free variable could be of any size to the loss."""

    @abc.abstractmethod
    def to_free(self, value: Any) -> Any: ...

    @abc.abstractmethod
    def to_value(self, u: Any) -> Any: ...

    @abc.abstractmethod
    def limits(self) -> tuple[Any, Any]:
        """The least and the greatest free variables."""


class Entrywise(Transform):
    """Each entry has a free variable of its own. Those that do not move keep their start."""

    start: Float[Array, "..."]
    moves: Bool[Array, "..."]
    low: Float[Array, "..."]
    high: Float[Array, "..."]

    def to_free(self, value: Array) -> Array:
        return jnp.where(self.moves, value, 0)

    def to_value(self, u: Array) -> Array:
        return self._inside(u)

    def limits(self) -> tuple[Array, Array]:
        return self.to_free(self.low), self.to_free(self.high)

    def _inside(self, value: Array) -> Array:
        """Rounding must not take a value past a bound."""
        clipped = value + jax.lax.stop_gradient(jnp.clip(value, self.low, self.high) - value)
        return jnp.where(self.moves, clipped, self.start)


class Real(Entrywise):
    """value = u, in the user's own units."""

    has_units: ClassVar[bool] = True


class Logarithmic(Entrywise):
    """value = exp(u)."""

    def to_free(self, value: Array) -> Array:
        return jnp.log(jnp.where(self.moves, value, 1))

    def to_value(self, u: Array) -> Array:
        return self._inside(jnp.exp(u))


class LogCholesky(Transform):
    """value = (L₀T)(L₀T)ᵀ with T triangular and its diagonal exp(u / 2): always a covariance."""

    root: Float[Array, "n n"]

    def to_free(self, value: Array) -> Array:
        T = jax.scipy.linalg.solve_triangular(self.root, jnp.linalg.cholesky(value), lower=True)
        return 2 * (jnp.tril(T, -1) + jnp.diag(jnp.log(jnp.diagonal(T))))

    def to_value(self, u: Array) -> Array:
        T = jnp.tril(u, -1) / 2 + jnp.diag(jnp.exp(jnp.diagonal(u) / 2))
        L = jnp.matmul(self.root, T, precision="highest")
        return jnp.matmul(L, L.T, precision="highest")

    def limits(self) -> tuple[Array, Array]:
        high = jnp.tril(jnp.full_like(self.root, jnp.inf))
        return -high, high


class Patterned(Transform):
    """A covariance with some entries held: log variances on the diagonal, and correlations below.

    Where those make no covariance the value is NaN, and so the search turns back.
    """

    start: Float[Array, "n n"]
    moves: Bool[Array, "n n"]

    def to_free(self, value: Array) -> Array:
        variances = self._variances(value)
        correlations = value / jnp.sqrt(jnp.outer(variances, variances))
        return jnp.where(self.moves, jnp.tril(correlations, -1) + jnp.diag(jnp.log(variances)), 0)

    def to_value(self, u: Array) -> Array:
        variances = jnp.where(
            jnp.diagonal(self.moves), jnp.exp(jnp.diagonal(u)), self._variances(self.start)
        )
        scale, below = jnp.sqrt(variances), jnp.tril(u, -1)
        moved = (below + below.T) * jnp.outer(scale, scale) + jnp.diag(variances)
        value = jnp.where(self.moves, moved, self.start)
        root = jnp.linalg.cholesky(jnp.fill_diagonal(value, variances, inplace=False))
        return jnp.where(jnp.isfinite(root).all(), value, jnp.nan)

    def limits(self) -> tuple[Array, Array]:
        widest = jnp.fill_diagonal(jnp.ones_like(self.start), jnp.inf, inplace=False)
        high = jnp.where(jnp.tril(self.moves), widest, 0)
        return -high, high

    def _variances(self, value: Array) -> Float[Array, " n"]:
        """With ones for the variables that have none."""
        return jnp.where(jnp.diagonal(self.start) > 0, jnp.diagonal(value), 1)


class Whole(Transform):
    """A module, such as a network, whose arrays move as they are."""

    start: Any

    def to_free(self, value: Any) -> Any:
        def real(x: Array) -> Array:
            return jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x

        return jax.tree.map(real, eqx.filter(value, eqx.is_inexact_array))

    def to_value(self, u: Any) -> Any:
        def like(x: Array, start: Array) -> Array:
            return jax.lax.complex(x[0], x[1]) if jnp.iscomplexobj(start) else x

        arrays, rest = eqx.partition(self.start, eqx.is_inexact_array)
        return eqx.combine(jax.tree.map(like, u, arrays), rest)

    def limits(self) -> tuple[Any, Any]:
        high = jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), self.to_free(self.start))
        return jax.tree.map(jnp.negative, high), high


def transform_for(name: str, value: Any, allowed: Range, bounds: Any, fixed: Any) -> Transform:
    """The transform of a setting that starts at `value`, with the user's `bounds` and `fixed`."""
    is_matrix = eqx.is_array(value) and allowed.is_covariance and value.ndim == 2
    if bounds is not None and (is_matrix or not eqx.is_array(value)):
        raise ArgumentError(f"`bounds` cannot apply to {name!r}, a module or covariance matrix.")
    if not eqx.is_array(value):
        if fixed is not None:
            raise ArgumentError(f"`fixed` cannot apply to the module {name!r}. Name its arrays.")
        return Whole(value)
    value, moves = jnp.asarray(value), ~_mask(name, fixed, value.shape)
    if is_matrix:
        return _of_matrix(name, value, moves & moves.T)

    low, high = (None, None) if bounds is None else bounds
    low = allowed.low if low is None else np.maximum(low, allowed.low)
    high = allowed.high if high is None else np.minimum(high, allowed.high)
    limits = jnp.asarray(low, value.dtype), jnp.asarray(high, value.dtype)
    if not jnp.all((value >= limits[0]) & (value <= limits[1]) | ~moves):
        raise ArgumentError(f"{name!r} starts at {value}, outside its bounds ({low}, {high}).")
    if allowed.low == 0 and allowed.high != 1:
        moves &= np.asarray(value > 0)
        if not moves.any():
            raise ArgumentError(f"{name!r} must start above zero to be tuned, but is {value}.")
        return Logarithmic(value, jnp.asarray(moves), *limits)
    kind = Entrywise if math.isfinite(allowed.high - allowed.low) else Real
    return kind(value, jnp.asarray(moves), *limits)


def _of_matrix(name: str, value: Float[Array, "n n"], moves: np.ndarray) -> Transform:
    has_variance = np.diagonal(value) > 0
    root = jnp.linalg.cholesky(value[np.ix_(has_variance, has_variance)])
    if not (has_variance.any() and jnp.isfinite(root).all()):
        raise ArgumentError(
            f"{name!r} must start positive definite to be tuned, apart from rows of zeros. For "
            "another form of low rank, give `model` as a function of its parameters."
        )
    if has_variance.all() and moves.all():
        return LogCholesky(root)
    if not has_variance.all():
        moves &= np.asarray(value != 0)
    return Patterned(value, jnp.asarray(moves))


def _mask(name: str, fixed: Any, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.zeros(shape, bool) if fixed is None else np.array(fixed)
    if mask.dtype != bool or mask.shape != shape:
        raise ArgumentError(
            f"`fixed` for {name!r} must be an array of shape {shape} that is True where an entry "
            f"is held and False elsewhere, but got {fixed!r:.60}."
        )
    if mask.size and mask.all():
        raise ArgumentError(f"`fixed` holds all of {name!r}. Leave it out of `params` instead.")
    return mask
