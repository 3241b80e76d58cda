"""Check a model's `period`, and that its observation agrees with it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments.values import NON_NEGATIVE, setting, to_numpy
from .._data.names import Names
from .._errors import ArgumentError, warn
from .._jax.trees import is_traced, replace
from .._numerics.angles import gathered, shortest
from .._structures.by_name import by_name, text_labels
from .._structures.fields import is_field
from .._structures.frozen import Frozen
from .._structures.layout import Layout, is_tree
from .observing.interpolate import Interpolate
from .observing.observation import Observation
from .observing.select import Select


def period_from(period: Any, layout: Layout | None, names: Names, variables: int) -> Frozen | None:
    """One for each variable, or None if none is an angle."""
    if period is None:
        return None
    if is_traced(period):
        raise ArgumentError("`period` cannot be traced.")
    if layout is not None and (is_tree(period) or is_field(period) or np.ndim(period) > 1):
        with jax.ensure_compile_time_eval():
            period = layout.flatten(period, "`period`", 0, broadcast=True)
    elif text_labels(period):
        period = by_name(to_numpy(period, "period"), text_labels(period), names, "`period`")
    setting(period, "period", NON_NEGATIVE, ndim=(0, 1))
    values = to_numpy(period, "period").astype(float)
    if values.shape not in ((), (variables,)):
        raise ArgumentError(
            f"`period` must be one number, or one for each of the {variables} variables with 0 for "
            f"those that are no angles, but has {values.size}."
        )
    return Frozen(np.broadcast_to(values, (variables,))) if values.any() else None


def with_periods_of_state(observation: Observation, period: Frozen | None) -> Observation:
    """An observation that only picks variables has their periods, unless it gives its own."""
    operator = observation.operator
    if period is None or observation.period is not None or not isinstance(operator, Select | None):
        return observation
    picked = period.values if operator is None else period.values[np.asarray(operator.indices)]
    return replace(observation, period=picked.ravel().copy()) if picked.any() else observation


def check_periodic(observation: Observation, period: Frozen | None, mean: Any) -> None:
    """Refuse a flat observation that tells the turns of an angle apart."""
    if period is None or observation.needs - {"sites"} or is_traced((observation, mean)):
        return
    operator, own = observation.operator, observation.period
    if isinstance(operator, Interpolate):
        if _first_changed(lambda t, x: operator.values(t, x).ravel(), None, period, mean) is None:
            return
        raise ArgumentError(
            "`Interpolate` cannot interpolate angles. Observe their cells with `Select`, or give "
            "it a `field` of their sines and cosines, with the data as such."
        )
    entry = _first_changed(observation, own, period, mean)
    if entry is not None:
        advice = "give the `Observation` a `period`" if own is None else "check its `period`"
        raise ArgumentError(
            f"Entry {entry} of the observation changes when an angle of the state goes round "
            f"once. If it is an angle itself, {advice}. If it counts the turns, that variable is "
            "no angle: give it a period of 0."
        )


def _first_changed(fn: Callable[..., Array], own: Any, period: Frozen, mean: Array) -> int | None:
    """The first entry of `fn(t, x)` that whole turns move by other than its `own` period."""
    turns = np.random.default_rng(0).integers(1, 4, (8, mean.size)) * period.values
    with jax.ensure_compile_time_eval():
        x = jnp.asarray(mean) + (0.1 * period.values).astype(mean.dtype)
        first, nearby, *others = (
            fn(0 * x[0], x + shift.astype(x.dtype))
            for shift in (0 * period.values, 0.3 * period.values, *turns)
        )
        if own is not None and own.size not in (1, first.size):
            return None  # which is refused elsewhere
        changes = np.abs(shortest(jnp.stack(others) - first, own)).max(axis=0)
        is_changed = changes > 1e-3 * (np.abs(nearby - first) + np.abs(first)) + 1e-5
    return int(is_changed.argmax()) if is_changed.any() else None


def warn_of_wrapped_members(
    observation: Observation, members: Float[Array, "member state"]
) -> None:
    """Warn if an observed angle lies on both sides of a seam, but is not declared as an angle."""
    operator, period = observation.operator, observation.period
    if period is None or not isinstance(operator, Select | None) or is_traced((period, members)):
        return
    picked = np.asarray(members)[:, slice(None) if operator is None else list(operator.indices)]
    if period.size not in (1, picked.shape[1]):
        return  # which is refused elsewhere
    with jax.ensure_compile_time_eval():
        together = np.asarray(gathered(jnp.asarray(picked), np.asarray(period)))
    if np.any(4 * together.var(axis=0) < picked.var(axis=0)):
        warn(
            "The members hold an angle on different turns, which the analysis takes as far apart. "
            "If they are wrapped, pass `period=`, with 0 for the variables that are no angles."
        )
