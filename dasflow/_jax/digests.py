"""Tell computations apart by their operations and numbers, whatever Python objects made them."""

import enum
import hashlib
import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._compat import open_jaxpr, traced_rule

# Parameters of JAX's operations that only label them.
_LABELS = ("name", "debug_info", "msg")


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def array_digest(value: Any) -> str:
    is_key = eqx.is_array(value) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(value) if is_key else value)
    return digest(f"{array.shape}{array.dtype}".encode() + array.tobytes())


class JaxprDigest:
    """A digest of a jaxpr that is the same in any process.

    Args:
        jaxpr: it, or a list that holds it and further arrays.
        with_rules: include the rules of `jax.custom_jvp`, which must be traced for that.

    Attributes:
        is_complete: false if the jaxpr holds Python code, such as a callback. Two different
            computations may then share a digest.
    """

    def __init__(self, jaxpr: Any, *, with_rules: bool = False):
        self.is_complete, self._with_rules, self._is_in_rule = True, with_rules, False
        self.text = digest(self._text(jaxpr).encode())

    def _text(self, value: Any) -> str:
        if (opened := open_jaxpr(value)) is not None:
            return digest(f"{self._equations(opened[0])}{self._text(opened[1])}".encode())
        if value is None or isinstance(value, int | float | complex | str | np.dtype | enum.Enum):
            return repr(value)
        if isinstance(value, list | tuple):
            return str([self._text(item) for item in value])
        if isinstance(value, set | frozenset):
            return str(sorted(map(self._text, value)))
        if isinstance(value, dict):
            return str({k: self._text(v) for k, v in sorted(value.items()) if k not in _LABELS})
        if not isinstance(value, jax.core.Tracer | type) and hasattr(value, "__array__"):
            return array_digest(value)
        if inspect.isfunction(value) and value.__module__[:4] == "jax." and not value.__closure__:
            return value.__qualname__  # such as a part of a random number generator
        if _is_setting(value):
            return repr(value)
        self.is_complete = False
        return type(value).__name__

    def _equations(self, jaxpr: Any) -> list[str]:
        numbers: dict[int, int] = {}

        def text(variable: Any) -> str:
            if hasattr(variable, "val"):  # a literal
                return f"{self._text(variable.val)}:{variable.aval}"
            return f"{numbers.setdefault(id(variable), len(numbers))}:{variable.aval}"

        lines = [str([text(v) for v in (*jaxpr.constvars, *jaxpr.invars)])]
        for equation in jaxpr.eqns:
            variables = [text(v) for v in (*equation.invars, *equation.outvars)]
            lines.append(f"{equation.primitive.name}{self._parameters(equation)}{variables}")
        return [*lines, str([text(v) for v in jaxpr.outvars])]

    def _parameters(self, equation: Any) -> str:
        parameters = dict(equation.params)
        if not self._with_rules or "jvp_jaxpr_fun" not in parameters:
            return self._text(parameters)
        rule = parameters.pop("jvp_jaxpr_fun")
        if self._is_in_rule:  # a rule calls its own function, so this would never end
            return self._text(parameters)
        self._is_in_rule = True
        rule_text = self._text(traced_rule(rule, len(equation.invars) - parameters["num_consts"]))
        self._is_in_rule = False
        return self._text(parameters) + rule_text


def _is_setting(value: Any) -> bool:
    """Whether this is an object of JAX's that its `repr` describes, such as a sharding."""
    home = type(value).__module__
    if isinstance(value, jax.sharding.Mesh) or home.startswith("jax._src.numpy"):
        return True
    holds_more = callable(value) or hasattr(value, "call_wrapped") or eqx.is_array(value)
    return home.startswith("jax") and not holds_more and " at 0x" not in repr(value)
