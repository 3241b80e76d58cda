"""Everything that differs between the supported versions of JAX, from 0.7.2 on."""

import contextlib
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.experimental
import jax.extend

_jax: Any = jax  # a type checker sees one version alone


def enable_x64(value: bool = True) -> contextlib.AbstractContextManager[Any]:
    """Switch float64 on or off inside a `with` block."""
    home = _jax if hasattr(jax, "enable_x64") else _jax.experimental
    return home.enable_x64(value)


def varying_axes(array: Any) -> frozenset[Any]:
    """The axes of the enclosing `shard_map` along which an array differs between devices."""
    kind: Any = jax.typeof(array)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def as_varying(array: Any, axes: Iterable[Any]) -> Any:
    """The array, declared to differ along these axes."""
    missing = tuple(set(axes) - varying_axes(array))
    if not missing:
        return array
    if hasattr(_jax.lax, "pcast"):
        return _jax.lax.pcast(array, missing, to="varying")
    return _jax.lax.pvary(array, missing)


def checks_varying_axes() -> bool:
    """Whether this is inside a `shard_map` with `check_vma=True`, and that can be switched off."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return False
    switch = getattr(_switches(), "_check_vma", None)
    return switch is not None and switch.value


@contextlib.contextmanager
def without_axis_checks() -> Iterator[None]:
    """As if any enclosing `shard_map` had `check_vma=False`."""
    config = _switches()
    with contextlib.ExitStack() as stack:
        if checks_varying_axes():
            stack.enter_context(config._check_vma(False))
            if hasattr(config, "disable_bwd_checks"):  # newer versions compare cotangents' axes too
                stack.enter_context(config.disable_bwd_checks(True))
        yield


def _switches() -> Any:
    """JAX has no public ones for the checks of `shard_map`. Without these, JAX's own error tells
    the user to pass `check_vma=False`."""
    return sys.modules.get("jax._src.config")


def open_jaxpr(value: Any) -> tuple[Any, list[Any]] | None:
    """The equations and the constants of any kind of jaxpr, or None for anything else."""
    if hasattr(value, "jaxpr") and hasattr(value, "consts"):
        return value.jaxpr, list(value.consts)
    return (value, []) if isinstance(value, jax.extend.core.Jaxpr) else None


def is_tracing() -> bool:
    """Whether any transformation is under way, whose values a function might close over."""
    home = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else _jax.core
    now = home.get_opaque_trace_state(None)
    with _jax.core.eval_context():
        return now != home.get_opaque_trace_state(None)


def traced_rule(rule: Any, inputs: int) -> Any:
    """The jaxpr and the constants of a `custom_jvp`'s rule, or failing that the rule itself."""
    try:
        return rule.call_wrapped(*[False] * inputs)[:2]
    except Exception:  # JAX has no public way to trace it, and some rules refuse on purpose
        return rule
