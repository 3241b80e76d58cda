"""The dynamics protocol, and dynamics that take one step per observation."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import ArgumentError
from .._numerics.arguments import COVARIANCE, Range, setting
from .._numerics.covariance import check_size, noise_setting
from .._numerics.dependence import is_affine
from .._numerics.functions import call, function
from .._numerics.stepping import Interval


class Dynamics(eqx.Module):
    """How the state moves from one observation time to the next.

    `noise`, if not None, is the covariance of Gaussian noise added once at the end of each move.
    """

    noise: eqx.AbstractVar[Any]

    def ranges(self) -> dict[str, Range]:
        return {"noise": COVARIANCE}

    @property
    def is_adaptive(self) -> bool:
        """Whether a controller picks its steps."""
        return False

    def functions(self) -> dict[str, Callable[[Array, Array], Any]]:
        """Its parts that may change with time, by name, each as a function of `(t, x)`."""
        return (
            {"noise": lambda t, x: call(self.noise, "noise(t)", t)} if callable(self.noise) else {}
        )

    @abc.abstractmethod
    def advance(
        self, particles: Float[Array, "member state"], interval: Interval, key: PRNGKeyArray
    ) -> Float[Array, "member state"]:
        """Move each member over the interval, leaving out `noise`."""

    @abc.abstractmethod
    def advance_linearised(
        self, mean: Float[Array, " state"], factor: Float[Array, "rank state"], interval: Interval
    ) -> tuple[Float[Array, " state"], Float[Array, "rank state"]]:
        """Move a mean, and a covariance factor by the tangent-linear model, leaving out `noise`."""

    @abc.abstractmethod
    def is_linear(self, x: Float[Array, " state"]) -> bool:
        """Whether a Gaussian stays Gaussian, for states shaped like `x`."""


def optional_noise(noise: Any) -> Any:
    return None if noise is None else noise_setting(noise, "noise")


def call_on_state(
    fn: Callable[[Array, Array], Any], t: Float[Array, ""], x: Float[Array, " state"], name: str
) -> Float[Array, " state"]:
    """`fn(t, x)` for a user's function that must return one value for each variable."""
    value = jnp.asarray(call(fn, f"{name}(t, x)", t, x), x.dtype)
    if value.shape != x.shape and not value.size == x.size == 1:
        raise ArgumentError(
            f"`{name}(t, x)` must return an array shaped like the state, {x.shape}, but returned "
            f"shape {value.shape}."
        )
    return value.reshape(x.shape)


class _Discrete(Dynamics):
    @abc.abstractmethod
    def _step(self, t: Float[Array, ""], x: Float[Array, " state"]) -> Float[Array, " state"]: ...

    def advance(
        self, particles: Float[Array, "member state"], interval: Interval, key: PRNGKeyArray
    ) -> Float[Array, "member state"]:
        return jax.vmap(lambda x: self._step(interval.start, x))(particles)

    def advance_linearised(
        self, mean: Float[Array, " state"], factor: Float[Array, "rank state"], interval: Interval
    ) -> tuple[Float[Array, " state"], Float[Array, "rank state"]]:
        mean, tangent = jax.linearize(lambda x: self._step(interval.start, x), mean)
        return mean, jax.vmap(tangent)(factor)

    def functions(self) -> dict[str, Callable[[Array, Array], Any]]:
        return {"matrix" if isinstance(self, Linear) else "fn": self._step} | super().functions()

    def is_linear(self, x: Float[Array, " state"]) -> bool:
        return is_affine(self._step, x)


class Map(_Discrete):
    """x ← fn(t, x) + noise, once per observation. `t` is the time that the step starts from.

    Args:
        fn: a function of the time and one state.
        noise: a covariance (scalar, diagonal or matrix), or a function of `t` that gives one.
    """

    fn: Callable[[Array, Array], Array]
    noise: Any

    def __init__(self, fn: Callable[[Array, Array], Any], noise: Any = None):
        self.fn = function(fn, "fn", "(t, x)")
        self.noise = optional_noise(noise)

    def _step(self, t: Float[Array, ""], x: Float[Array, " state"]) -> Float[Array, " state"]:
        return call_on_state(self.fn, t, x, "fn")


class Linear(_Discrete):
    """x ← matrix @ x + noise, once per observation.

    Args:
        matrix: a scalar, a diagonal or a matrix, or a function of the step's start time.
        noise: a covariance (scalar, diagonal or matrix), or a function of that time.
    """

    matrix: Any
    noise: Any

    def __init__(self, matrix: Any, noise: Any = None):
        self.matrix = (
            function(matrix, "matrix", "t")
            if callable(matrix)
            else setting(matrix, "matrix", ndim=(0, 1, 2))
        )
        self.noise = optional_noise(noise)

    def _step(self, t: Float[Array, ""], x: Float[Array, " state"]) -> Float[Array, " state"]:
        matrix = self.matrix
        if callable(matrix):
            matrix = jnp.asarray(call(matrix, "matrix(t)", t), x.dtype)
        check_size(matrix, x.size, "matrix")
        return matrix @ x if matrix.ndim == 2 else matrix * x
