"""A kernel's calls as compiled code: from a `RunState` to the cycle, and back."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._distributions.structured import flat_of
from ..._errors import Status
from ..._filters.base import Filter
from ..._jax.compiling import compiled
from ..._jax.trees import cast, replace, select
from ..._model.flat import FlatModel
from ..._model.model import dtype_of
from ..._timeline.pace import Pace
from ..._timeline.timeline import Timeline
from .cycle import (
    Carry,
    Observed,
    StepInfo,
    analysis_half,
    cycle,
    cycle_keys,
    forecast_half,
    measurement_of,
    unless_failed,
)
from .state import Cursor, RunState, checked_estimate, cursor_of, in_structure


class Call(NamedTuple):
    """The arguments that the three calls share.

    Attributes:
        u: the input to hold, or None.
    """

    filter: Filter
    model: FlatModel
    pace: Pace
    key: PRNGKeyArray
    u: Float[Array, "..."] | None


class When(NamedTuple):
    """The time of a step as a clock, with its relative rounding error. None is the next one."""

    clock: Float[Array, " 3"] | None
    precision: Float[Array, ""]


@compiled
def step(
    call: Call, state: RunState, when: When, y: Float[Array, " obs"]
) -> tuple[RunState, StepInfo]:
    filter, model, before = _opened(call, state)
    moved, now = _moved_on(call, state, when)
    keys = cycle_keys(call.key, state.cycles)
    carry, info, _, _ = cycle(filter, model, before, now, Observed(y), keys)
    return _closed(carry, moved, state, model, awaits_analysis=False), _in_structure(info, model)


@compiled
def forecast(call: Call, state: RunState, when: When) -> RunState:
    filter, model, before = _opened(call, state)
    moved, now = _moved_on(call, state, when)
    carry = forecast_half(filter, model, before, now, cycle_keys(call.key, state.cycles)[0])
    return _closed(unless_failed(carry, before, model), moved, state, model, awaits_analysis=True)


@compiled
def analyse(call: Call, state: RunState, y: Float[Array, " obs"]) -> tuple[RunState, StepInfo]:
    filter, model, before = _opened(call, state)
    cursor, clocks = cursor_of(state), state._clock.reshape(-1, 3)
    # Without a forecast before it, this is a cycle of its own that takes no time.
    counted = replace(state, cycles=state.cycles + (~cursor.awaits_analysis).astype(jnp.int32))
    earlier = jnp.where(cursor.awaits_analysis, cursor.earlier, clocks[0])
    now = _timeline(call, jnp.vstack([earlier, clocks]), cursor)
    before = before.with_fault(now.status)
    measurement = measurement_of(model, now, Observed(y), before)
    key = cycle_keys(call.key, counted.cycles - 1)[1]
    carry, info = analysis_half(filter, model, before, measurement, key)
    state = _closed(
        unless_failed(carry, before, model), counted, state, model, awaits_analysis=False
    )
    return state, _in_structure(info, model)


def _opened(call: Call, state: RunState) -> tuple[Filter, FlatModel, Carry]:
    cursor, estimate = (
        cursor_of(state),
        checked_estimate(flat_of(state.estimate), *call[:2], call.key),
    )
    carry = Carry(estimate, cursor.status, cursor.is_analysed, cursor.replaced)
    return cast(call.filter, dtype_of(call.model)), call.model, carry


def _moved_on(call: Call, state: RunState, when: When) -> tuple[RunState, Timeline]:
    """The state with its time, its inputs and its count one cycle on, and that cycle."""
    cursor, clocks = cursor_of(state), state._clock.reshape(-1, 3)
    clocks = jnp.vstack([clocks, call.pace.arrival(clocks[-1], *when)])
    inputs = cursor.inputs
    if inputs is not None:
        row = jnp.zeros(0, inputs.dtype) if call.u is None else call.u.ravel()
        inputs = jnp.vstack([inputs[1:], jnp.pad(row, (0, inputs.shape[1] - row.size))])
    is_first = state.cycles == 0
    is_clear = call.pace.is_clear(jnp.vstack([cursor.earlier, clocks]), when.precision, is_first)
    cursor = cursor._replace(earlier=clocks[0], precision=when.precision, inputs=inputs)
    now = _timeline(call, clocks, cursor)
    status: Any = now.status
    now = replace(now, status=jnp.where(is_clear, status, Status.BAD_TIMES.value))
    return replace(state, cycles=state.cycles + 1, _clock=clocks[1:].ravel(), _cursor=cursor), now


def _timeline(call: Call, clocks: Float[Array, "lag+2 3"], cursor: Cursor) -> Timeline:
    u, inputs = call.u, None
    if u is not None and cursor.inputs is not None:
        inputs = cursor.inputs[:, : u.size].reshape(-1, *u.shape)
    elif u is not None:
        inputs = jnp.broadcast_to(u, (len(clocks) - 1, *u.shape))
    now = call.pace.timeline(clocks, cursor.precision, inputs, dtype_of(call.model))
    return now if u is None or now.inputs is None else replace(now, inputs=u)


def _closed(
    carry: Carry, new: RunState, old: RunState, model: FlatModel, *, awaits_analysis: bool
) -> RunState:
    """The state with this carry. After a fault its time is the old one's, like its estimate."""
    cursor = cursor_of(new)._replace(awaits_analysis=jnp.bool_(awaits_analysis))
    cycles, clock, cursor = select(
        carry.is_ok, (new.cycles, new._clock, cursor), (old.cycles, old._clock, cursor_of(old))
    )
    cursor = cursor._replace(
        status=carry.status, is_analysed=carry.is_analysed, replaced=carry.replaced
    )
    return replace(
        old,
        estimate=in_structure(carry.estimate, model.layout),
        cycles=cycles,
        _clock=clock,
        _cursor=cursor,
    )


def _in_structure(info: StepInfo, model: FlatModel) -> StepInfo:
    if model.layout is None:
        return info
    return info._replace(
        mean=model.layout.unflatten(info.mean), variance=model.layout.unflatten(info.variance)
    )
