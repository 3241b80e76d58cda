"""Notice cheaply that nothing which a user's functions can read has changed.

Tracing them again takes several times as long as a short run. So a second call with the same model
first compares their globals, closures and attributes. In any doubt they are traced.
"""

import enum
import functools
import operator
import types
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .digests import array_digest
from .recording import LIBRARIES

_MOST_OBJECTS = 2000
_CONSTANT = (type(None), int, float, complex, str, bytes, range, np.generic, np.dtype, enum.Enum)
_PURE = {*LIBRARIES, "functools", "jaxlib", "math", "numpy", "scipy"}


class Reads:
    """All that can be reached from some objects, as it is now."""

    def __init__(self, *roots: Any):
        self._objects: list[Any] = []
        self._contents: list[str] = []  # of the NumPy arrays, which can change in place
        self.is_complete, waiting, seen = True, list(roots), set()
        while waiting and self.is_complete:
            value = waiting.pop()
            self._objects.append(value)
            if isinstance(value, np.ndarray):
                self._contents.append(array_digest(value))
            elif id(value) not in seen:
                seen.add(id(value))
                parts = _parts(value)
                self.is_complete = parts is not None and len(self._objects) < _MOST_OBJECTS
                waiting += parts or ()

    def are_still(self, now: "Reads") -> bool:
        """Whether a later look surely found the same."""
        return (
            self.is_complete
            and now.is_complete
            and len(self._objects) == len(now._objects)
            and all(map(operator.is_, self._objects, now._objects))
            and self._contents == now._contents
        )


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
        return [x for items in own for name, x in items if _is_read(name)]
    if isinstance(value, types.FunctionType):
        return _parts_of_function(value)
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, property | staticmethod | classmethod):
        return [value.fget if isinstance(value, property) else value.__func__]
    if isinstance(value, list | tuple | dict):
        return [*value, *value.values()] if isinstance(value, dict) else list(value)
    kind = type(value)
    if isinstance(value, eqx.Module | types.SimpleNamespace):
        return [kind, *vars(value).values()]
    if hasattr(value, "__wrapped__"):  # as by `jax.jit`
        return [value.__wrapped__]
    return [] if kind.__module__.startswith("dasflow.") or isinstance(value, np.ufunc) else None


def _parts_of_function(fn: Any) -> list[Any] | None:
    try:
        parts = [cell.cell_contents for cell in fn.__closure__ or ()]
    except ValueError:  # a variable that is not set yet
        return None
    if _is_pure(fn.__globals__.get("__name__", "")):
        return parts
    defaults = [*(fn.__defaults__ or ()), *(fn.__kwdefaults__ or {}).values()]
    read = [fn.__globals__[name] for name in _names(fn.__code__) if name in fn.__globals__]
    return [fn.__code__, *parts, *defaults, *read, *vars(fn).values()]


def _names(code: types.CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [*code.co_names, *(name for each in inner for name in _names(each))]


def _is_read(attribute: str) -> bool:
    """Python's own attributes of a class play no part in a call."""
    return attribute == "__call__" or not attribute.startswith(("__", "_abc_"))


def _is_pure(module: str) -> bool:
    return module.partition(".")[0] in _PURE
