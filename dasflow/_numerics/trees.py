"""Small operations on pytrees."""

import copy
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

T = TypeVar("T")


def replace(module: T, **fields: Any) -> T:
    """A copy of `module` with some fields replaced, without running `__init__` again."""
    new: Any
    if isinstance(module, eqx.Module):
        # equinox would hold a `copy.copy` for ever, as an object that is still being initialised.
        new, fields = object.__new__(type(module)), vars(module) | fields
    else:
        new = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(new, name, value)
    return new


def select(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """`jnp.where` over every leaf of two trees with one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def floats_as_arrays(tree: T) -> T:
    """Make Python floats array leaves, so that a new value does not recompile."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, tree)


def cast(tree: T, dtype: Any) -> T:
    """Convert every real floating-point leaf to `dtype`."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)

    def convert(leaf: Any) -> Any:
        is_real = eqx.is_inexact_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, dtype) if is_real else leaf

    return jax.tree.map(convert, tree)


def nan_unless(succeeded: Bool[Array, ""] | bool, value: T) -> T:
    """`value`, with NaN in its floating-point leaves if not `succeeded`."""
    return jax.tree.map(
        lambda x: jnp.where(succeeded, x, jnp.nan) if eqx.is_inexact_array(x) else x, value
    )
