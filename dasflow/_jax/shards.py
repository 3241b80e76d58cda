"""Let compiled code run inside the user's `shard_map`.

There JAX tracks which arrays differ between devices, and refuses a loop whose carry starts equal
on all of them and then differs. Ours do, and so do diffrax's. So a whole run is traced without
that tracking, as one operation whose outputs differ wherever any of its inputs does.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .._compat import as_varying, varying_axes, without_axis_checks

T = TypeVar("T")


def on_each_shard(fn: Callable[[], T]) -> T:
    """`fn()` as one operation inside `shard_map`, with reverse-mode derivatives."""
    with without_axis_checks():
        closed = eqx.filter_closure_convert(fn)
    arrays = jax.tree.leaves(eqx.filter(closed, eqx.is_array))
    axes = frozenset().union(*map(varying_axes, arrays))
    return _call(_varying(closed, axes), axes)


def untracked(arrays: T) -> T:
    """Inside `on_each_shard`, the same arrays without the mark that says where they differ.

    Any operation drops it there. Else a loop that starts from one of them would change its type.
    """

    def copied(x: Any) -> Any:
        if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(
                copied(jax.random.key_data(x)), impl=jax.random.key_impl(x)
            )
        return jax.lax.select(True, x, x)

    return jax.tree.map(copied, arrays)


def _varying(tree: T, axes: frozenset[Any]) -> T:
    return jax.tree.map(lambda x: as_varying(x, axes) if eqx.is_array(x) else x, tree)


@eqx.filter_custom_vjp
def _call(closed: Any, axes: frozenset[Any]) -> Any:
    with without_axis_checks():
        outputs = closed()
    return _varying(outputs, axes)


@_call.def_fwd
def _forward(perturbed: Any, closed: Any, axes: frozenset[Any]) -> tuple[Any, None]:
    return _call(closed, axes), None


@_call.def_bwd
def _backward(_: None, cotangents: Any, perturbed: Any, closed: Any, axes: frozenset[Any]) -> Any:
    free, fixed = eqx.partition(closed, perturbed)

    def paired(free: Any) -> Any:
        """Its gradient is the pullback. `jax.vjp` would compare the cotangents' varying axes."""
        outputs = eqx.combine(free, fixed)()
        products = jax.tree.map(
            lambda weight, x: jnp.sum(weight * x).real if eqx.is_inexact_array(weight) else None,
            cotangents,
            outputs,
            is_leaf=lambda x: x is None,
        )
        return sum(jax.tree.leaves(products))

    with without_axis_checks():
        gradient = jax.grad(paired)(free)
    return _varying(gradient, axes)
