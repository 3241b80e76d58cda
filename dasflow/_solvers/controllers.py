"""diffrax's step-size controllers, whose times are on the model's clock."""

import dataclasses
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments.values import to_numpy
from .._jax.trees import replace

_TIMES = ("step_ts", "jump_ts")


def as_static(controller: Any) -> Any:
    """The controller with its times as tuples, so that it can be part of a module's structure."""
    if not isinstance(controller, diffrax.ClipStepSizeController):
        return controller
    times = {
        name: tuple(to_numpy(values, name).tolist())
        for name in _TIMES
        if (values := getattr(controller, name)) is not None
    }
    return replace(controller, controller=as_static(controller.controller), **times)


def times_of(controller: Any, name: str) -> list[float]:
    """A static controller's `step_ts` or `jump_ts`, with those of the controllers inside it."""
    if not isinstance(controller, diffrax.ClipStepSizeController):
        return []
    return sorted([*(getattr(controller, name) or ()), *times_of(controller.controller, name)])


def counting_from(controller: Any, start: Float[Array, ""], largest_step: float) -> Any:
    """A static controller for a solve whose time is zero at `start`."""
    if isinstance(controller, diffrax.ClipStepSizeController):
        times = {
            name: np.asarray(values, start.dtype) - start
            for name in _TIMES
            if (values := getattr(controller, name)) is not None
        }
        inner = counting_from(controller.controller, start, largest_step)
        return replace(controller, controller=inner, **times)
    if isinstance(controller, diffrax.PIDController) and controller.dtmax is None:
        return dataclasses.replace(controller, dtmax=largest_step)
    return controller


def clock_time(controller: Any, start: Float[Array, ""], elapsed: Any) -> Float[Array, ""]:
    """`start + elapsed`, on the same side of each of the controller's jumps despite rounding."""
    jumps = np.asarray(times_of(controller, "jump_ts"), start.dtype)
    if jumps.size == 0:
        return start + elapsed
    passed = jnp.sum((jumps - start < elapsed) | (jumps <= start))
    earliest = np.append(-np.inf, np.nextafter(jumps, np.inf)).astype(start.dtype)
    latest = np.append(np.nextafter(jumps, -np.inf), np.inf).astype(start.dtype)
    return jnp.clip(start + elapsed, jnp.asarray(earliest)[passed], jnp.asarray(latest)[passed])
