"""Everything that differs between the supported versions of JAX, from 0.7.2 on."""

import contextlib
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
    """Whether this is inside a `shard_map` with `check_vma=True`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes) and _switches()._check_vma.value


@contextlib.contextmanager
def without_axis_checks() -> Iterator[None]:
    """As if the enclosing `shard_map` had `check_vma=False`."""
    config = _switches()
    with contextlib.ExitStack() as stack:
        stack.enter_context(config._check_vma(False))
        if hasattr(config, "disable_bwd_checks"):  # newer versions compare cotangents' axes too
            stack.enter_context(config.disable_bwd_checks(True))
        yield


def _switches() -> Any:
    from jax._src import config  # JAX has no public one for the checks of `shard_map`

    return config


def open_jaxpr(value: Any) -> tuple[Any, list[Any]] | None:
    """The equations and the constants of any kind of jaxpr, or None for anything else."""
    if hasattr(value, "jaxpr") and hasattr(value, "consts"):
        return value.jaxpr, list(value.consts)
    return (value, []) if isinstance(value, jax.extend.core.Jaxpr) else None


def is_tracing() -> bool:
    """Whether any transformation is under way, whose values a function might close over."""
    from jax._src import core

    return not core.trace_state_clean()
