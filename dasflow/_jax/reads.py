"""Notice cheaply that nothing which a user's functions can read has changed.

Tracing them again takes several times as long as a short run. So a second call with the same model
first compares their globals, closures and attributes. In any doubt they are traced.
"""

import collections
import dis
import enum
import functools
import operator
import types
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .digests import array_digest
from .recording import LIBRARIES, is_users_class
from .trees import is_traced, remembered

_MOST_OBJECTS = 2000
_CONSTANT = (type(None), int, float, complex, str, bytes, range, np.generic, np.dtype, enum.Enum)
_OF_NAMED_TUPLES = dict(vars(collections.namedtuple("Single", "only")))
_NOT_IN_CALLS = {"init", "repr", "eq", "hash", "setattr", "delattr", "getnewargs", "replace"}
_PURE = {*LIBRARIES, "functools", "jaxlib", "math", "numpy", "scipy"}


class Reads:
    """All that can be reached from some objects, as it is now."""

    def __init__(self, *roots: Any):
        self._objects: list[Any] = []
        self._contents: list[str] = []  # of the NumPy arrays, which can change in place
        self.is_complete, waiting, seen = True, list(roots), set()
        while waiting and len(self._objects) < _MOST_OBJECTS:
            value = waiting.pop()
            self._objects.append(value)
            if isinstance(value, np.ndarray):
                self._contents.append(array_digest(value))
            elif id(value) not in seen:
                seen.add(id(value))
                parts = _parts(value)
                self.is_complete &= parts is not None
                waiting += parts or ()
        self.is_complete &= not waiting

    @property
    def reals(self) -> Hashable:
        """The real numbers and the arrays that were found. Whole numbers may be mere counters."""
        arrays = [x for x in self._objects if isinstance(x, jax.Array) and not is_traced(x)]
        return (
            *(repr(x) for x in self._objects if isinstance(x, float | np.floating)),
            *self._contents,
            *(_digest_of(x) for x in arrays if not x.is_deleted()),  # as after a donation
        )

    def are_still(self, now: "Reads") -> bool:
        """Whether a later look surely found the same."""
        return (
            self.is_complete
            and now.is_complete
            and len(self._objects) == len(now._objects)
            and all(map(operator.is_, self._objects, now._objects))
            and self._contents == now._contents
        )


def reals_read_by_classes(structure: Any) -> Hashable:
    """Those that the methods of the user's own classes in a tree can read, besides their fields."""
    classes = _users_classes(structure)
    return Reads(*classes).reals if classes else None


@functools.lru_cache(maxsize=256)
def _users_classes(structure: Any) -> tuple[type, ...]:
    found, waiting = [], [structure]
    while waiting:
        node = waiting.pop()
        waiting += node.children()
        if node.node_data() is not None and is_users_class(node.node_data()[0]):
            found.append(node.node_data()[0])
    return tuple(found)


_digest_of = remembered(array_digest)  # a JAX array never changes


def _parts(value: Any) -> list[Any] | None:
    """The objects that `value` refers to, or None if those cannot be listed."""
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, (*_CONSTANT, jax.Array, types.CodeType)):
        return []
    if isinstance(value, types.ModuleType):
        return [] if _is_pure(value.__name__) else None
    if isinstance(value, type):
        own = (vars(kind).items() for kind in value.__mro__ if not _is_pure(kind.__module__))
        return [x for items in own for name, x in items if _is_read(name, x)]
    if isinstance(value, types.FunctionType):
        return _parts_of_function(value)
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, property | staticmethod | classmethod):
        return [value.fget if isinstance(value, property) else value.__func__]
    kind = type(value)
    if kind in (list, tuple, dict):
        return [*value, *value.values()] if kind is dict else list(value)
    if isinstance(value, tuple) and not hasattr(value, "__dict__"):  # a named tuple
        return [kind, *value]
    if isinstance(value, eqx.Module | types.SimpleNamespace):
        return [kind, *vars(value).values()]
    if _is_pure(kind.__module__) and hasattr(value, "__wrapped__"):  # as by `jax.jit`
        return [value.__wrapped__, getattr(value, "jvp", None)]
    return [] if kind.__module__.startswith("dasflow.") or isinstance(value, np.ufunc) else None


def _parts_of_function(fn: Any) -> list[Any] | None:
    try:
        parts = [cell.cell_contents for cell in fn.__closure__ or ()]
    except ValueError:  # a variable that is not set yet
        return None
    if _is_pure(fn.__globals__.get("__name__", "")):
        return parts
    if _imports_others(fn.__code__):
        return None
    defaults = [*(fn.__defaults__ or ()), *(fn.__kwdefaults__ or {}).values()]
    read = [fn.__globals__[name] for name in _names(fn.__code__) if name in fn.__globals__]
    return [fn.__code__, *parts, *defaults, *read, *vars(fn).values()]


def _names(code: types.CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [*code.co_names, *(name for each in inner for name in _names(each))]


@functools.lru_cache(maxsize=1024)
def _imports_others(code: types.CodeType) -> bool:
    """Whether the code imports a module whose values may change."""
    steps = dis.get_instructions(code)
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return any(s.opname == "IMPORT_NAME" and not _is_pure(s.argval) for s in steps) or any(
        map(_imports_others, inner)
    )


def _is_read(name: str, attribute: Any) -> bool:
    """Whether an attribute of a class can play a part in a call. Those that Python adds do not."""
    if name.startswith("__"):
        return isinstance(attribute, types.FunctionType) and name[2:-2] not in _NOT_IN_CALLS
    is_field = type(attribute) is type(_OF_NAMED_TUPLES["only"])
    return not (
        is_field or name.startswith("_abc_") or (name[0] == "_" and name in _OF_NAMED_TUPLES)
    )


def _is_pure(module: str) -> bool:
    return module.partition(".")[0] in _PURE
