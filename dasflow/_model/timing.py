"""Lay a run's times on a model: its steps, the pieces of its inputs, and the checks of both."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._errors import ArgumentError
from .._jax.trees import is_traced, replace
from .._timeline.inputs import Inputs, Series
from .._timeline.interval import Interval
from .._timeline.pieces import cut_at_knots, one_for_each_step, step_starts
from .boundary import flattened
from .model import Model, blank_state, counts_in_months, dtype_of, model_times
from .resolution import check_time_resolution, time_readers, typical_step
from .schedule import Schedule, from_clock, intervals_of, make_schedule, relative_error, to_clock

# Calendar months differ from their mean length by less than this part.
_UNEVEN = 0.11


class Timetable(NamedTuple):
    """A run's cycles, the table of pieces that their spans point into, and their exact times."""

    schedule: Schedule
    table: Interval | None
    clocks: Float[Array, "time+1 3"]


def timetable(
    model: Model, times: Any, start: Any = None, inputs: Inputs | None = None, lag: int = 0
) -> Timetable:
    """The cycles through `times` from the model's `t0`, or from the clock `start` of a run.

    `inputs` stand in for the model's own. With a `lag`, `start` has that many more clocks before
    it, and so have those that come back.
    """
    model = model if inputs is None else replace(model, inputs=inputs)
    whole = _timetable(model, times, start, lag)
    return whole._replace(schedule=whole.schedule.looking_back(lag)) if lag else whole


def _timetable(model: Model, times: Any, start: Any, lag: int) -> Timetable:
    schedule, clocks = make_schedule(
        model.dynamics,
        to_clock(model.t0)[None].repeat(lag + 1, axis=0) if start is None else start,
        times,
        dtype_of(model),
        resumed=start is not None,
        leeway=_UNEVEN if counts_in_months(model) else 0.0,
    )
    if is_traced(clocks):
        if model.inputs is not None:
            raise ArgumentError(
                "With `inputs`, the times must be known before tracing. Close over `ts` as a NumPy "
                "array, and go on from a `state` outside `jit`."
            )
        return Timetable(schedule, None, clocks)
    edges = from_clock(clocks)
    if schedule.intervals.duration[lag] == 0:
        edges[: lag + 1] = edges[lag + 1]
    _check_clock(model, edges[lag:])
    _check_even(model, edges[lag + (start is None) :])
    if model.inputs is None:
        return Timetable(schedule, None, clocks)
    return Timetable(
        *_with_inputs(model, model.inputs, schedule, edges, relative_error(times)), clocks
    )


def _with_inputs(
    model: Model, inputs: Inputs, schedule: Schedule, edges: np.ndarray, eps: float
) -> tuple[Schedule, Interval | None]:
    dynamics, dtype = model.dynamics, dtype_of(model)
    if "u" not in dynamics.needs | model.observation.needs:
        raise ArgumentError(
            "The model has `inputs`, but no function takes them. Give one a parameter `u` with no "
            "default, as in `lambda t, x, u:`."
        )
    knots, table = model_times(model, inputs.times, "inputs"), None
    counts = np.broadcast_to(schedule.intervals.count, edges.size - 1)
    if dynamics.is_discrete:
        series = Series(inputs, knots, np.append(step_starts(edges, counts), edges[-1]), eps)
    else:
        series = Series(inputs, knots, edges, eps)
    if "u" in model.observation.needs:
        schedule = replace(schedule, inputs=series.at(edges[1:]))
    if "u" in dynamics.needs:
        if dynamics.is_discrete:
            span, table = one_for_each_step(series, edges, counts, dtype)
        else:
            span, table = cut_at_knots(
                series, edges, lambda a, b: intervals_of(dynamics, a, b - a, eps * np.abs(b), dtype)
            )
        schedule = replace(schedule, span=span)
    return schedule, table


def _check_clock(model: Model, edges: np.ndarray) -> None:
    dynamics, dtype = model.dynamics, dtype_of(model)
    shortest = min(
        np.diff(edges).min(), dynamics.longest_step or getattr(dynamics, "dt", None) or np.inf
    )
    if np.finfo(dtype).eps * np.abs(edges).max() < 1e-3 * shortest:  # as it nearly always is
        return
    step = typical_step(edges)

    def readers(part: str) -> Callable[[], list[str]]:
        return lambda: time_readers(getattr(flattened(model), part), blank_state(model))

    check_time_resolution(edges[1:], step, dtype, readers("observation"))
    own = getattr(dynamics, "dt", None) or step
    is_between = not dynamics.is_discrete or (own < step and own != round(own))
    times = edges if is_between else edges[:-1]
    check_time_resolution(times, min(own, step), dtype, readers("dynamics"), between=is_between)


def _check_even(model: Model, times: np.ndarray) -> None:
    """Warn if dynamics that take one step for each observation meet gaps of other lengths."""
    dynamics, gaps = model.dynamics, np.diff(times)
    gaps, ends = gaps[gaps > 0], times[1:][gaps > 0]
    if not dynamics.is_discrete or dynamics.longest_step is not None or gaps.size < 2:
        return
    if gaps.max() > (1 + _UNEVEN) * gaps.min() and "dt" not in dynamics.needs:
        usual = np.sort(gaps)[(gaps.size - 1) // 2]
        k = np.abs(np.log(gaps / usual)).argmax()
        warnings.warn(
            f"The times are uneven: the gap before t = {ends[k]:.12g} is {gaps[k]:.4g}, and the "
            f"usual "
            f"one {usual:.4g}. {type(dynamics).__name__} takes one step across each. Give it "
            f"`dt=`, "
            "the length of its step, or let its functions take a parameter `dt`.",
            stacklevel=2,
        )
