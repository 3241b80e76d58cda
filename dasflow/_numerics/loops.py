"""A loop of unknown length that can be differentiated."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
from jaxtyping import Array, Bool

from .precision import full_precision

T = TypeVar("T")


def while_loop(
    go_on: Callable[[T], Bool[Array, ""]], step: Callable[[T], T], value: T, max_steps: int
) -> T:
    """`lax.while_loop` with at most `max_steps` steps, in forward and reverse mode.

    Only a run that is differentiated pays for the nested, checkpointed scans that this needs.
    """
    functions = tuple(eqx.filter_closure_convert(fn, value) for fn in (go_on, step))
    return _loop((*functions, value), max_steps=max_steps)


@eqx.filter_custom_jvp
def _loop(arguments: tuple, *, max_steps: int) -> Any:
    return eqxi.while_loop(*arguments, max_steps=max_steps, kind="lax")


@_loop.def_jvp
@full_precision
def _loop_jvp(primals: tuple, tangents: tuple, *, max_steps: int) -> tuple[Any, Any]:
    def bounded(arguments: tuple) -> Any:
        go_on, step, value = arguments
        return eqxi.while_loop(
            go_on, jax.checkpoint(lambda v: step(v)), value, max_steps=max_steps, kind="bounded"
        )

    return eqx.filter_jvp(bounded, primals, tangents)
