"""Lay a run's times on a model: its steps, the pieces of its inputs, and the checks of both."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._errors import ArgumentError
from .._jax.trees import is_traced, replace
from .._timeline.clock import from_clock, relative_error, to_clock
from .._timeline.epoch import Epoch
from .._timeline.inputs import Inputs, Series, in_order, times_in
from .._timeline.pieces import cut_at_knots, one_for_each_step, step_starts
from .._timeline.steps import UNEVEN, Stepping
from .._timeline.timeline import Timeline, timeline_through
from .dynamics.base import Dynamics
from .flat import FlatModel, flat_model
from .model import Model, blank_state, dtype_of, epoch_of, layout_of_model
from .resolution import check_time_resolution, time_readers, typical_step


def timeline_of(
    model: Model, times: Any, start: Any = None, inputs: Inputs | None = None, lag: int = 0
) -> tuple[Timeline, Float[Array, "time+1 3"]]:
    """The cycles through `times` from the model's `t0` or from the clock `start`, and their clocks.

    `inputs` stand in for the model's own. With a `lag`, `start` has that many more clocks before
    it, and so have those that come back.
    """
    inputs, epoch = model.inputs if inputs is None else inputs, epoch_of(model)
    inputs = in_order(inputs, model.inputs, layout_of_model(model))
    stepping = stepping_of(model.dynamics, epoch)
    first = to_clock(model.t0)[None].repeat(lag + 1, axis=0) if start is None else start
    timeline, clocks = timeline_through(
        stepping, first, times, dtype_of(model), resumed=start is not None
    )
    if is_traced(clocks):
        if inputs is not None:
            raise ArgumentError(
                "With `inputs`, the times must be known before tracing. Close over `ts` as a NumPy "
                "array, and go on from a `state` outside `jit`. Or scan over a `kernel`."
            )
        return timeline.looking_back(lag), clocks
    edges = from_clock(clocks)
    if timeline.intervals.duration[lag] == 0:
        edges[: lag + 1] = edges[lag + 1]
    check_clock(model.dynamics, edges[lag:], dtype_of(model), lambda: flat_model(model, inputs))
    _check_even(model, edges[lag + (start is None) :])
    if inputs is not None:
        check_takes_inputs(model)
        timeline = _with_inputs(model, inputs, timeline, edges, relative_error(times))
    return timeline.looking_back(lag), clocks


def stepping_of(dynamics: Dynamics, epoch: Epoch) -> Stepping:
    leeway = UNEVEN if epoch.counts_in_months else 0.0
    most = getattr(dynamics, "max_steps", 4096)
    return Stepping(dynamics.longest_step, dynamics.is_discrete, most, leeway)


def check_takes_inputs(model: Model) -> None:
    if "u" not in model.dynamics.needs | model.observation.needs:
        raise ArgumentError(
            "The model has `inputs`, but no function takes them. Give one a parameter `u` with no "
            "default, as in `lambda t, x, u:`."
        )


def _with_inputs(
    model: Model, inputs: Inputs, timeline: Timeline, edges: np.ndarray, eps: float
) -> Timeline:
    dynamics, dtype, epoch = model.dynamics, dtype_of(model), epoch_of(model)
    counts = np.broadcast_to(timeline.intervals.count, edges.size - 1)
    landmarks = np.append(step_starts(edges, counts), edges[-1]) if dynamics.is_discrete else edges
    series = Series(inputs, times_in(epoch, inputs), landmarks, eps)
    if "u" in model.observation.needs:
        timeline = replace(timeline, inputs=series.at(edges[1:]))
    if "u" not in dynamics.needs:
        return timeline
    if dynamics.is_discrete:
        pieces, table = one_for_each_step(series, edges, counts, dtype)
    else:
        stepping = stepping_of(dynamics, epoch)
        pieces, table = cut_at_knots(
            series, edges, lambda a, b: stepping.intervals(a, b - a, eps * np.abs(b), dtype)
        )
    return replace(timeline, pieces=pieces, table=table)


def check_clock(
    dynamics: Dynamics, edges: np.ndarray, dtype: Any, flat: Callable[[], FlatModel]
) -> None:
    """Refuse, or warn of, functions that read times which `dtype` blurs. `flat` is slow."""
    shortest = min(
        np.diff(edges).min(), dynamics.longest_step or getattr(dynamics, "dt", None) or np.inf
    )
    if np.finfo(dtype).eps * np.abs(edges).max() < 1e-3 * shortest:  # as it nearly always is
        return
    step = typical_step(edges)

    def readers(part: str) -> Callable[[], list[str]]:
        return lambda: time_readers(getattr(flat(), part), blank_state(flat()))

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
    if gaps.max() > (1 + UNEVEN) * gaps.min() and "dt" not in dynamics.needs:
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
