"""The one way in which dasflow compiles a function."""

from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from .._compat import checks_varying_axes, without_axis_checks
from .reads import reals_read_by_classes
from .shards import on_each_shard, untracked

P = ParamSpec("P")
T = TypeVar("T")

_ARRAYS = (jax.Array, np.ndarray, np.generic)


class compiled(Generic[P, T]):
    """Like `equinox.filter_jit`, for positional arguments and a result of arrays alone.

    It flattens its arguments once, which matters where a call does one small cycle. Matrix products
    get full precision, and it works inside the user's `shard_map`.
    """

    def __init__(self, fn: Callable[P, T]):
        def of_leaves(arrays: list[Any], others: tuple[Any, ...], structure: Any, _: Any) -> T:
            leaves = [x if not other else other[0] for x, other in zip(arrays, others, strict=True)]
            with jax.default_matmul_precision("highest"):
                return fn(*structure.unflatten(leaves))  # type: ignore[call-arg]

        of_leaves.__name__ = fn.__name__  # for JAX's logs and profiles
        self._jitted = jax.jit(of_leaves, static_argnums=(1, 2, 3))
        self.__doc__ = fn.__doc__

    def __call__(self, *args: P.args, **_: P.kwargs) -> T:
        if checks_varying_axes():
            arrays, *static = _split(args)
            return on_each_shard(lambda: self._jitted(untracked(arrays), *static))
        return self._jitted(*_split(args))

    def shapes(self, *args: P.args, **_: P.kwargs) -> T:
        """The result with a `ShapeDtypeStruct` for each array. A later call reuses the trace."""
        with without_axis_checks():
            shapes = self._jitted.eval_shape(*_split(args))
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes)


def _split(args: tuple[Any, ...]) -> tuple[list[Any], tuple[Any, ...], Any, Any]:
    """The arrays, the other leaves with their types, the structure, and what its classes read."""
    leaves, structure = jax.tree.flatten(args)
    others = tuple(() if isinstance(x, _ARRAYS) else (x, type(x)) for x in leaves)
    arrays = [None if other else x for x, other in zip(leaves, others, strict=True)]
    return arrays, others, structure, reals_read_by_classes(structure)
