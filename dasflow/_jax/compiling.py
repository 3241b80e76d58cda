"""`jit` for arguments that mix arrays with other objects, at little cost for each call."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

_ARRAYS = (jax.Array, np.ndarray, np.generic)


def compiled(fn: Callable[P, T]) -> Callable[P, T]:
    """Like `equinox.filter_jit`, for positional arguments and a result of arrays alone.

    It flattens its arguments once, which matters where a call does one small cycle.
    """

    @functools.partial(jax.jit, static_argnums=(1, 2))
    def of_leaves(arrays: list[Any], others: tuple[Any, ...], structure: Any) -> T:
        leaves = [other[0] if other else array for array, other in zip(arrays, others, strict=True)]
        return fn(*structure.unflatten(leaves))  # type: ignore[call-arg]

    @functools.wraps(fn)
    def wrapped(*args: P.args, **_: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten(args)
        others = tuple(() if isinstance(x, _ARRAYS) else (x, type(x)) for x in leaves)
        arrays = [None if other else x for x, other in zip(leaves, others, strict=True)]
        return of_leaves(arrays, others, structure)

    return wrapped
