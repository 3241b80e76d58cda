"""Record what a function computes, so that compiled code belongs to that and not to the object.

`jit` tells functions apart by their identity. So it misses a change in a global that one reads,
and compiles a fresh `lambda` again. A recording is a pytree instead: its structure is the list of
operations, and its leaves are the real numbers that they use.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from .._compat import without_axis_checks
from .._errors import ArgumentError
from .digests import JaxprDigest
from .precision import full_precision
from .trees import built, is_traced

# The code of these packages computes from its arguments alone.
LIBRARIES = {"dasflow", "diffrax", "equinox", "jax", "builtins", "collections"}


@dataclasses.dataclass(frozen=True)
class _Program:
    """Operations whose first inputs are the hoisted arrays and then the hoisted scalars.

    Attributes:
        result: the structure of its result, and the parts of that which are no arrays.
        owner: where the digest is not complete, the function that was recorded.
    """

    digest: str
    result: tuple[Any, tuple[Any, ...]] = dataclasses.field(hash=False)
    owner: Any = dataclasses.field(hash=False)
    jaxpr: Any = dataclasses.field(compare=False, repr=False)

    def __deepcopy__(self, memo: Any) -> "_Program":
        return self

    def __reduce__(self) -> Any:
        raise ArgumentError(
            "Traced functions cannot be pickled. Pickle the filter and the model, and make the "
            "kernel from those again."
        )


class Recording(eqx.Module):
    """A function for arguments of one shape. It maps over any further axes in front of those."""

    arrays: tuple[Any, ...]
    scalars: tuple[Any, ...]  # a vector for each type, since every argument of a call costs time
    program: _Program = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        given, jaxpr = jax.tree.leaves(arguments), self.program.jaxpr
        wanted = jaxpr.in_avals[len(jaxpr.in_avals) - len(given) :]
        given = [_converted(x, like.dtype) for x, like in zip(given, wanted, strict=True)]
        outputs = iter(self._mapped(given, [like.shape for like in wanted]))
        structure, others = self.program.result
        return structure.unflatten([other[0] if other else next(outputs) for other in others])

    def _mapped(self, given: list[Array], shapes: list[tuple[int, ...]]) -> list[Array]:
        if [x.shape for x in given] == shapes:
            scalars = [vector[k] for vector in self.scalars for k in range(len(vector))]
            return jax.extend.core.jaxpr_as_fun(self.program.jaxpr)(*self.arrays, *scalars, *given)
        axes = [0 if x.ndim > len(shape) else None for x, shape in zip(given, shapes, strict=True)]
        if 0 not in axes:
            raise ArgumentError(
                f"A function of the model takes arrays of the shapes {shapes}, but got "
                f"{[x.shape for x in given]}."
            )
        return jax.vmap(lambda given: self._mapped(given, shapes), [axes])(given)


class _Unrecorded(Recording):
    fn: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.fn(*arguments)


def _converted(value: Any, dtype: Any) -> Array:
    if not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return jnp.asarray(value, dtype)
    if value.dtype == dtype:
        return value
    # A key of another generator seeds one of the kind that was recorded.
    words = jax.eval_shape(jr.key_data, jax.ShapeDtypeStruct((), dtype)).shape
    return jr.wrap_key_data(jr.bits(value, words, jnp.uint32))


def recording_of(fn: Callable[..., Any], *examples: Any, owner: Any) -> Recording:
    """What `fn` computes now, from arrays like `examples`.

    `owner` is the user's object behind `fn`. If the operations hold Python code, such as a callback
    or a `custom_vjp`, recordings are equal only if their owners are too. A function that reads a
    mutable array, or an axis of its caller's `vmap`, stays as it is.
    """
    result: list[Any] = []

    def arrays_of(*arguments: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(fn(*arguments))
        result[:] = structure, tuple(() if _is_number(x) else (x,) for x in leaves)
        return [x for x in leaves if _is_number(x)]

    try:
        traced = _trace(arrays_of, *examples)
    except NameError as error:
        if "axis name" not in str(error):
            raise
        traced = None
    if traced is None or any(isinstance(x, jax.Ref) for x in traced.consts):
        return built(_Unrecorded, arrays=(), scalars=(), program=None, fn=fn)
    jaxpr, arrays, scalars = _hoisted(traced)
    found = JaxprDigest(jaxpr, with_rules=True)
    identity = None if found.is_complete else eqx.filter(owner, eqx.is_array, inverse=True)
    program = _Program(found.text, (result[0], result[1]), jax.tree.flatten(identity), jaxpr)
    return built(Recording, arrays=arrays, scalars=scalars, program=program)


def fingerprint(fn: Callable[[Any], Any], module: Any) -> Hashable | None:
    """Equal for two modules if `fn` does the same with their arrays, and reads the same besides.

    It is None if `fn` fails.
    """
    arrays, rest = eqx.partition(module, eqx.is_array)
    try:
        traced = _trace(lambda arrays: fn(eqx.combine(arrays, rest)), arrays)
    except Exception:  # `fn` is only a probe. A real fault is raised where the module is used
        return None
    return object() if is_traced(traced.consts) else JaxprDigest(traced).text


def holds_users_code(tree: Any) -> bool:
    """Whether a tree holds a function, or an object of a class that is not from a library."""
    leaves, structure = jax.tree.flatten(tree)
    return any(map(callable, leaves)) or _holds_users_code(structure)


def is_users_class(kind: type) -> bool:
    return kind.__module__.partition(".")[0] not in LIBRARIES


def _holds_users_code(structure: Any) -> bool:
    node = structure.node_data()
    if node is None:
        return False
    is_function = node[0] is jax.tree_util.Partial
    return (
        is_function or is_users_class(node[0]) or any(map(_holds_users_code, structure.children()))
    )


def _trace(fn: Callable[..., Any], *examples: Any) -> Any:
    """A jaxpr, made under the settings in which compiled code will run it."""
    with without_axis_checks():
        return full_precision(jax.make_jaxpr(fn))(*examples)


def _hoisted(closed: Any) -> tuple[Any, tuple[Any, ...], tuple[Any, ...]]:
    """The jaxpr with its real numbers as inputs, so that new values need no compiling, and those.

    Whole numbers, zeros and exponents stay, since XLA simplifies by them.
    """
    core: Any = jax.extend.core
    jaxpr = closed.jaxpr
    by_type: dict[Any, list[tuple[Any, Any]]] = {}

    def variable_for(atom: Any) -> Any:
        if not (isinstance(atom, core.Literal) and _is_real(atom) and atom.aval.shape == ()):
            return atom
        if atom.val == 0:
            return atom
        variable = core.Var(atom.aval)
        by_type.setdefault(atom.aval.dtype, []).append((variable, atom.val))
        return variable

    equations = [
        each
        if each.primitive.name == "pow"
        else each.replace(invars=list(map(variable_for, each.invars)))
        for each in jaxpr.eqns
    ]
    outputs = list(map(variable_for, jaxpr.outvars))
    constants = list(zip(jaxpr.constvars, closed.consts, strict=True))
    moved = [
        (v, x) for v, x in constants if _is_real(v) or is_traced(x) or isinstance(x, jax.Array)
    ]
    kept = [(v, x) for v, x in constants if not any(v is other for other, _ in moved)]
    pairs = [*moved, *(pair for pairs in by_type.values() for pair in pairs)]
    opened = core.Jaxpr(
        [variable for variable, _ in kept],
        [*(variable for variable, _ in pairs), *jaxpr.invars],
        outputs,
        equations,
        jaxpr.effects,
        jaxpr.debug_info._replace(arg_names=("",) * (len(pairs) + len(jaxpr.invars))),
    )
    return (
        core.ClosedJaxpr(opened, [_own(x) for _, x in kept]),
        tuple(_own(x) for _, x in moved),
        tuple(np.array([x for _, x in pairs], dtype) for dtype, pairs in by_type.items()),
    )


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def _is_number(leaf: Any) -> bool:
    """Python's whole numbers and booleans are not, since they may set a shape or a branch."""
    return eqx.is_array(leaf) or isinstance(leaf, float | complex)


def _own(constant: Any) -> Any:
    """JAX may share a NumPy array's memory, which its owner can change later."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)
