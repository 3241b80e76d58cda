"""Small operations on pytrees."""

import copy
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

T = TypeVar("T")


class Plain(eqx.Module):
    """A private module whose methods are plain ones.

    equinox makes a new module of a method at each use, which costs more than most of ours do.
    """

    __getattribute__ = object.__getattribute__


def replace(module: T, **fields: Any) -> T:
    """A copy of `module` with some fields replaced, without running `__init__` again."""
    if isinstance(module, eqx.Module):
        # equinox would hold a `copy.copy` for ever, as an object that is still being initialised.
        return built(type(module), **vars(module) | fields)
    new = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(new, name, value)
    return new


def built(kind: type[T], /, **fields: Any) -> T:
    """A module from its fields, without the checks that make equinox's constructor slow."""
    new = object.__new__(kind)
    vars(new).update(fields)
    return new


def remembered(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn(module, *options)`, computed once for as long as that module lives."""
    results: dict[int, dict[tuple, T]] = {}

    @functools.wraps(fn)
    def wrapped(module: Any, *options: Hashable) -> T:
        if options in results.get(id(module), ()):
            return results[id(module)][options]
        result = fn(module, *options)
        if not is_traced(result):  # a tracer must not outlive its transformation
            if id(module) not in results:
                weakref.finalize(module, results.pop, id(module), None)
            results.setdefault(id(module), {})[options] = result
        return result

    return wrapped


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
        if not is_real or (
            isinstance(leaf, jax.Array) and leaf.dtype == dtype and not leaf.weak_type
        ):
            return leaf
        return jnp.asarray(leaf, dtype) if isinstance(leaf, jax.Array) else on_device(leaf, dtype)

    return jax.tree.map(convert, tree)


def on_device(host: Any, dtype: Any) -> Array:
    """A copy of a NumPy array, which stays known inside the caller's `jit` and compiles nothing.

    JAX may share the memory of an array that it is given, which its owner could change later.
    """
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(host, jax.dtypes.canonicalize_dtype(dtype)))


def nan_unless(succeeded: Bool[Array, ""] | bool, value: T) -> T:
    """`value`, with NaN in its floating-point leaves if not `succeeded`."""
    return jax.tree.map(
        lambda x: jnp.where(succeeded, x, jnp.nan) if eqx.is_inexact_array(x) else x, value
    )


def is_traced(tree: Any) -> bool:
    """Whether any part of `tree` is a JAX tracer, so that its value is unknown."""
    if isinstance(tree, np.ndarray):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(value: Any) -> bool:
    """Whether this is an array of typed random keys."""
    return eqx.is_array(value) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_split(value: Any) -> bool:
    """Whether this is a known array that lies on several devices."""
    return (
        isinstance(value, jax.Array) and not is_traced(value) and len(value.sharding.device_set) > 1
    )


def zeros_like(shapes: T) -> T:
    """Zeros for a tree of arrays or of their shapes."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
