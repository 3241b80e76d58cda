"""The arrays of a tree by dotted path, as files hold them."""

from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

from ..._errors import ArgumentError
from ..._jax.trees import is_key

T = TypeVar("T")


def arrays_of(tree: Any) -> dict[str, np.ndarray]:
    """Every array and Python float in it. A random key is its integers."""
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    return {_name(path): _plain(x) for path, x in leaves if _is_stored(x)}


def with_arrays(tree: T, arrays: Mapping[str, np.ndarray], source: str) -> T:
    """The tree with those of the same paths, in its own precision. An empty array takes any shape.

    Raises:
        ArgumentError: if one is missing from `source`, or has another shape.
    """

    def replaced(path: Any, old: Any) -> Any:
        if not _is_stored(old):
            return old
        name, like = _name(path), _plain(old)
        new = arrays.get(name)
        if new is None or (new.shape != like.shape and like.size and new.size):
            has = "none" if new is None else f"the shape {new.shape}"
            raise ArgumentError(f"{name!r} has the shape {like.shape}, but {source} has {has}.")
        if is_key(old):
            return jr.wrap_key_data(jnp.asarray(new), impl=jr.key_impl(old))
        if new.dtype.kind == "V":  # as NumPy stores bfloat16
            new = new.view(like.dtype)
        return float(new) if isinstance(old, float) else jnp.asarray(new.astype(like.dtype))

    return jax.tree_util.tree_map_with_path(replaced, tree)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _is_stored(x: Any) -> bool:
    return eqx.is_array(x) or isinstance(x, float)


def _plain(x: Any) -> np.ndarray:
    return np.asarray(jr.key_data(x) if is_key(x) else x)
