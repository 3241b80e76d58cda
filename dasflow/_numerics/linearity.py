"""Tell from a function's trace whether it is affine."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Float


def is_affine(fn: Callable[[Array, Array], Array], x: Float[Array, " n"]) -> bool:
    """Whether the derivative of `fn(t, x)` in x is computed without reading x."""

    def derivative(x: Array, t: Array, direction: Array) -> Array:
        return jax.jvp(lambda x: fn(t, x), (x,), (direction,))[1]

    with jax.disable_jit():  # inline nested calls, so that each equation is one operation
        jaxpr = jax.make_jaxpr(derivative)(x, x[0], x).jaxpr
    reads_x = {id(jaxpr.invars[0])}
    for equation in jaxpr.eqns:
        if any(id(variable) in reads_x for variable in equation.invars):
            reads_x.update(id(variable) for variable in equation.outvars)
    return not any(id(variable) in reads_x for variable in jaxpr.outvars)
