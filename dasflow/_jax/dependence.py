"""Tell from a function's trace what its result depends on."""

from collections.abc import Callable
from typing import Any

import jax
from jax.interpreters import partial_eval
from jaxtyping import Array, Float

from .._compat import open_jaxpr


def reads_first(fn: Callable[..., Any], first: Array, *others: Any) -> bool:
    """Whether any result of `fn(first, *others)` is computed from `first`."""
    jaxpr = jax.make_jaxpr(fn)(first, *others).jaxpr
    if not any(_reached(jaxpr, [True] + [False] * (len(jaxpr.invars) - 1))):
        return False
    # JAX's own analysis sees into loops and branches, but counts a print as a use.
    is_used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    return is_used[-len(jaxpr.invars)]


def is_affine(fn: Callable[[Array, Array], Array], x: Float[Array, " n"]) -> bool:
    """Whether the derivative of `fn(t, x)` in x is computed without reading x."""

    def derivative(x: Array, t: Array, direction: Array) -> Array:
        return jax.jvp(lambda x: fn(t, x), (x,), (direction,))[1]

    with jax.disable_jit():  # unroll loops, so that each equation is one operation
        return not reads_first(derivative, x, x[0], x)


def _reached(jaxpr: Any, inputs: list[bool]) -> list[bool]:
    """Which outputs the marked inputs reach. Jitted calls are followed, and loops taken whole."""
    marked = {id(variable) for variable, mark in zip(jaxpr.invars, inputs, strict=True) if mark}
    for equation in jaxpr.eqns:
        reads = [id(variable) in marked for variable in equation.invars]
        writes = [any(reads)] * len(equation.outvars)
        inner = open_jaxpr(equation.params.get("jaxpr"))
        if any(reads) and inner is not None and equation.primitive.name == "jit":
            writes = _reached(inner[0], reads)
        marked.update(id(v) for v, mark in zip(equation.outvars, writes, strict=True) if mark)
    return [id(variable) in marked for variable in jaxpr.outvars]
