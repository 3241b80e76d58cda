"""The one loop over time, which runs every filter."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._distributions.ensemble import Ensemble
from ..._distributions.marginals import weighted_states
from ..._errors import ArgumentError, Status
from ..._filters.base import Filter, Info
from ..._filters.local.chunks import taken
from ..._jax.loops import either, scan_first
from ..._jax.memory import bytes_of, check_memory
from ..._jax.precision import full_precision
from ..._jax.trees import cast, nan_unless, replace, select
from ..._measurements.measurement import Measurement
from ..._model.boundary import factorised
from ..._model.model import Model, blank_state, dtype_of, layout_of_model, sharding_of
from ..._structures.layout import Layout
from ..._timeline.interval import Interval
from .cycles import Cycles
from .keeping import Save, kept_of_forecast, kept_of_state
from .objectives import Cycle, Objective, evaluate
from .progress import report_cycle
from .safeguards import mended, screened

# A cycle holds about this many copies of the filter's state.
_COPIES = 8


class Carry(NamedTuple):
    """What one cycle hands to the next. After a failure it stays as it was."""

    estimate: Any
    status: Int[Array, ""]
    completed: Int[Array, ""]

    @property
    def is_ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK.value


class _Loop(NamedTuple):
    carry: Carry
    thinned: dict[str, Any] | None  # what `Save(every=)` has kept so far


class _Step(NamedTuple):
    position: Int[Array, ""]
    cycle: Cycles
    forecast_key: PRNGKeyArray
    analysis_key: PRNGKeyArray


def starting_from(estimate: Any) -> Carry:
    zero: Any = np.int32(0)
    return Carry(estimate, zero, zero)


@full_precision
def first_estimate(filter: Filter, model: Model, key: PRNGKeyArray) -> Any:
    """The filter's state at the model's start time."""
    estimate = cast(filter, dtype_of(model)).init(factorised(model), key=jr.fold_in(key, 0))
    advice = "Use fewer members, or an ensemble filter in place of one that holds a covariance."
    check_memory(_COPIES * bytes_of(estimate), "The filter's state", advice)
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), spread(estimate, model))


@full_precision
def run_cycles(
    filter: Filter,
    model: Model,
    carry: Carry,
    cycles: Cycles,
    key: PRNGKeyArray,
    *,
    save: Save,
    window: int | None = None,
    progress: bool = False,
    scores: dict[str, Objective] | None = None,
    count: Any = None,
) -> tuple[Carry, dict[str, Any]]:
    """Scan the cycles. Returns the last carry and the fields of the `Result`.

    With a `count`, only so many run, and there is no reverse mode.
    """
    filter, cycles = cast((filter, cycles), dtype_of(model))
    layout, model, total = layout_of_model(model), factorised(model), cycles.numbers.size
    if cycles.schedule.sites is None:
        _check_columns(cycles.values, model)

    def advance(loop: _Loop, step: _Step) -> tuple[_Loop, dict[str, Any]]:
        carry, number = loop.carry, step.cycle.numbers
        if window is not None:
            starts_window = (number % window == 0) & (number > 0)
            carry = select(starts_window, lax.stop_gradient(carry), carry)
        carry, outputs = _cycle(filter, model, carry, step, cycles.table, save)
        kept = nan_unless(carry.is_ok, kept_of_state(save, carry.estimate, layout))
        if scores is not None:
            outputs["scores"] = nan_unless(
                carry.is_ok, _scored(scores, step.cycle, carry, outputs, layout)
            )
        if progress:
            report_cycle(step.position, total)
        if loop.thinned is None:
            return _Loop(carry, None), outputs | kept
        # The last row of each buffer takes the cycles that are not kept.
        row = jnp.where(step.position % save.every == 0, step.position // save.every, -1)
        thinned = jax.tree.map(lambda all, one: all.at[row].set(one), loop.thinned, kept)
        return _Loop(carry, thinned), outputs

    buffers = None
    if save.every > 1:
        rows = -(-total // save.every) + 1
        shapes = jax.eval_shape(lambda state: kept_of_state(save, state, layout), carry.estimate)
        buffers = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), shapes)
    keys = jax.vmap(lambda number: jr.split(jr.fold_in(key, number + 1)))(cycles.numbers)
    steps = _Step(
        jnp.arange(total, dtype=jnp.int32), replace(cycles, table=None), keys[:, 0], keys[:, 1]
    )
    end, outputs = scan_first(count, advance, _Loop(carry, buffers), steps)
    return end.carry, outputs | jax.tree.map(lambda all: all[:-1], end.thinned or {})


def _cycle(
    filter: Filter, model: Model, carry: Carry, step: _Step, table: Interval | None, save: Save
) -> tuple[Carry, dict[str, Any]]:
    """One forecast and analysis, and the check that they gave numbers."""
    now = step.cycle
    transition = now.schedule.transition(model.dynamics, table)
    if model.dynamics.is_adaptive:  # do not let it struggle through the cycles after a failure
        transition = transition.only_if(carry.is_ok)
    observation, reports = model.observation, {}
    forecast = filter.forecast(carry.estimate, transition, key=step.forecast_key)
    if model.replace_failed:
        forecast, reports["replaced"] = mended(forecast, jr.fold_in(step.forecast_key, 2**30))

    when, spare_key = (
        observation.moment_or_time(now.schedule.moment),
        jr.fold_in(step.analysis_key, 2**30),
    )
    present = filter.observable(forecast)
    given = observation.at(when, now.ys, has_gaps=now.seen is not None, transition=transition)
    given = replace(given, is_repeat=now.repeats).averaged_over(lambda: weighted_states(present))
    given = _seen_in_place(given, model)
    measurement, outputs = given, kept_of_forecast(save, present, given, spare_key)
    if observation.reject_beyond is not None:
        measurement, outputs["rejected"], penalty = screened(
            present, given, observation.reject_beyond, spare_key
        )
    estimate, info = analyse_if_observed(filter, forecast, measurement, step.analysis_key)
    if observation.reject_beyond is not None:
        info["log_likelihood"] += penalty

    mean, variance, log_likelihood = map(info.pop, ("mean", "variance", "log_likelihood"))
    status = _first_fault(
        (Status.FORECAST_NOT_FINITE, all_finite(forecast.mean**2)),
        (Status.BAD_OBSERVATION, measurement.is_valid),
        (Status.IMPOSSIBLE_OBSERVATION, measurement.is_possible(log_likelihood)),
        (Status.ANALYSIS_NOT_FINITE, all_finite(mean, variance, log_likelihood, estimate.mean)),
    )
    if now.schedule.status is not None:
        status = jnp.where(now.schedule.status == Status.OK.value, status, now.schedule.status)
    status = jnp.where(carry.is_ok, status, carry.status)
    is_ok = status == Status.OK.value

    outputs |= {
        "mean": mean,
        "variance": variance,
        "log_likelihoods": log_likelihood,
        "diagnostics": info | reports | {"observed": measurement.count.astype(jnp.int32)},
    }
    estimate = spread(select(is_ok, estimate, carry.estimate), model)
    completed = carry.completed + is_ok.astype(jnp.int32)
    return Carry(estimate, status, completed), nan_unless(is_ok, outputs)


def analyse_if_observed(
    filter: Filter, forecast: Any, measurement: Measurement, key: PRNGKeyArray
) -> tuple[Any, Info]:
    """The analysis with its mean and variance. With nothing observed, the forecast unchanged."""

    def moments(state: Any) -> Info:
        return {"mean": state.mean, "variance": state.variance}

    def analyse() -> tuple[Any, Info]:
        estimate, info = filter.analyse(forecast, measurement, key=key)
        if "log_likelihood" not in info:
            raise ArgumentError(
                f"`{type(filter).__name__}.analyse` must return its state and a dict that holds "
                f"'log_likelihood', but the dict holds {sorted(info)}."
            )
        return estimate, moments(estimate) | info

    if measurement.seen is None:
        return analyse()
    analyse = jax.jit(analyse)  # so that it is traced once for the shapes and for the branch
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(analyse)[1])
    return either(measurement.count > 0, analyse, lambda: (forecast, zeros | moments(forecast)))


def spread(estimate: Any, model: Model) -> Any:
    """A state whose members are split over the devices as the model's prior is."""
    sharding = sharding_of(model)
    if sharding is None or not isinstance(estimate, Ensemble):
        return estimate
    by_member = NamedSharding(sharding.mesh, PartitionSpec(None, *sharding.spec))
    return estimate.with_particles(lax.with_sharding_constraint(estimate.particles, by_member))


def _seen_in_place(measurement: Measurement, model: Model) -> Measurement:
    """With a selection that keeps a split state split. XLA's own would gather what it selects."""
    sharding, variables = sharding_of(model), measurement.variables
    if sharding is None or variables is None or model.observation.operator is None:
        return measurement
    return replace(measurement, operator=lambda t, x: taken(x, np.asarray(variables), sharding))


def all_finite(*arrays: Array) -> Bool[Array, ""]:
    return functools.reduce(jnp.logical_and, (jnp.all(jnp.isfinite(array)) for array in arrays))


def _scored(
    scores: dict[str, Objective],
    now: Cycles,
    carry: Carry,
    outputs: dict[str, Any],
    layout: Layout | None,
) -> dict[str, Array]:
    cycle = Cycle(
        t=now.schedule.times,
        y=now.ys,
        truth=now.truth,
        state=carry.estimate,
        mean=outputs["mean"],
        variance=outputs["variance"],
        log_likelihood=outputs["log_likelihoods"],
    )
    return {name: evaluate(fn, cycle, layout) for name, fn in scores.items()}


def _first_fault(*checks: tuple[Status, Bool[Array, ""]]) -> Int[Array, ""]:
    status = jnp.int32(Status.OK.value)
    for fault, passed in reversed(checks):
        status = jnp.where(passed, status, fault.value)
    return status


def _check_columns(ys: Float[Array, "time obs"], model: Model) -> None:
    needed = model.observation.size(blank_state(model))
    if ys.shape[1] != needed:
        raise ArgumentError(
            f"`ys` must have shape (time, obs) = (time, {needed}), since the observation "
            f"operator gives {needed} entries, but has {ys.shape[1]} columns."
        )
