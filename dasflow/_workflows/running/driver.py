"""The one loop over time, which runs every filter."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._errors import ArgumentError, Status
from ..._filters.base import Filter, Info
from ..._measurements.measurement import Measurement
from ..._model.model import Model, blank_state, dtype_of, factorised
from ..._model.schedule import Schedule
from ..._model.transition import Transition
from ..._numerics.memory import bytes_of, check_memory
from ..._numerics.precision import full_precision
from ..._numerics.trees import cast, nan_unless, replace, select
from .keeping import Save
from .objectives import Cycle, Objective, evaluate
from .progress import report_cycle


class Cycles(eqx.Module):
    """The inputs of a run. Every leaf has a leading time axis."""

    schedule: Schedule
    ys: Float[Array, "time obs"]
    numbers: Int[Array, " time"]  # counted from the start of the first call, across resumptions
    has_gaps: bool = eqx.field(static=True)
    truth: Float[Array, "time state"] | None = None


class Carry(NamedTuple):
    """What one cycle hands to the next. After a failure it stays as it was."""

    estimate: Any
    status: Int[Array, ""]
    completed: Int[Array, ""]


def starting_from(estimate: Any) -> Carry:
    return Carry(estimate, jnp.int32(Status.OK.value), jnp.int32(0))


@full_precision
def first_estimate(filter: Filter, model: Model, key: PRNGKeyArray) -> Any:
    """The filter's state at the model's start time."""
    estimate = cast(filter, dtype_of(model)).init(factorised(model), key=jr.fold_in(key, 0))
    advice = "Use fewer members, or an ensemble filter in place of one that holds a covariance."
    check_memory(
        8 * bytes_of(estimate), "The filter's state", advice
    )  # a cycle holds about 8 copies
    return estimate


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
) -> tuple[Carry, dict[str, Any]]:
    """Scan the cycles. Returns the last carry and the fields of the `Result`."""
    filter, cycles = cast((filter, cycles), dtype_of(model))
    _check_columns(cycles.ys, model)
    model, total = factorised(model), cycles.numbers.size
    keys = jax.vmap(lambda number: jr.split(jr.fold_in(key, number + 1)))(cycles.numbers)

    def step(
        carried: tuple[Carry, Any], inputs: tuple[Array, Cycles, Array]
    ) -> tuple[tuple[Carry, Any], dict[str, Any]]:
        (carry, thinned), (index, now, keys) = carried, inputs
        if window is not None:
            starts_window = (now.numbers % window == 0) & (now.numbers > 0)
            carry = select(starts_window, lax.stop_gradient(carry), carry)
        carry, outputs = _cycle(filter, model, carry, now, keys, save)
        is_ok = carry.status == Status.OK.value
        kept = nan_unless(is_ok, save._of_state(carry.estimate))
        if scores is not None:
            reported = (outputs[name] for name in ("mean", "variance", "log_likelihoods"))
            cycle = Cycle(now.schedule.times, now.ys, now.truth, carry.estimate, *reported)
            outputs["scores"] = nan_unless(
                is_ok, {k: evaluate(fn, cycle) for k, fn in scores.items()}
            )
        if progress:
            report_cycle(index, total)
        if thinned is None:
            return (carry, None), outputs | kept
        # The last row of each buffer takes the cycles that are not kept.
        row = jnp.where(index % save.every == 0, index // save.every, -1)
        return (carry, jax.tree.map(lambda all, one: all.at[row].set(one), thinned, kept)), outputs

    buffers = None
    if save.every > 1:
        rows, shapes = -(-total // save.every) + 1, jax.eval_shape(save._of_state, carry.estimate)
        buffers = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), shapes)
    indices = jnp.arange(total, dtype=jnp.int32)
    (carry, buffers), outputs = lax.scan(step, (carry, buffers), (indices, cycles, keys))
    return carry, outputs | jax.tree.map(lambda all: all[:-1], buffers or {})


def _cycle(
    filter: Filter, model: Model, carry: Carry, now: Cycles, keys: Array, save: Save
) -> tuple[Carry, dict[str, Any]]:
    """One forecast and analysis, and the check that they gave numbers."""
    was_ok, interval = carry.status == Status.OK.value, now.schedule.intervals
    if getattr(model.dynamics, "stepsize_controller", None) is not None:
        # Do not let an adaptive solver struggle through every cycle that follows a failure.
        interval = replace(interval, duration=jnp.where(was_ok, interval.duration, 0))
    transition = Transition(model.dynamics, interval)
    measurement = model.observation.at(
        now.schedule.times, now.ys, has_gaps=now.has_gaps, transition=transition
    )
    forecast = filter.forecast(carry.estimate, transition, key=keys[0])
    estimate, info = analyse_if_observed(filter, forecast, measurement, keys[1])

    outputs: dict[str, Any] = {
        "mean": info.pop("mean"),
        "variance": info.pop("variance"),
        "log_likelihoods": info.pop("log_likelihood"),
    }
    status = _first_fault(
        (Status.FORECAST_NOT_FINITE, all_finite(forecast.mean**2)),
        (Status.BAD_OBSERVATION, measurement.is_valid),
        (Status.IMPOSSIBLE_OBSERVATION, measurement.is_possible(outputs["log_likelihoods"])),
        (Status.ANALYSIS_NOT_FINITE, all_finite(*outputs.values(), estimate.mean)),
    )
    for earlier in (now.schedule.status, carry.status):
        status = status if earlier is None else jnp.where(earlier == 0, status, earlier)
    is_ok = status == Status.OK.value

    outputs["diagnostics"] = info | {"observed": measurement.count.astype(jnp.int32)}
    outputs |= save._of_forecast(forecast, measurement)
    estimate = select(is_ok, estimate, carry.estimate)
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
    return lax.cond(measurement.count > 0, analyse, lambda: (forecast, zeros | moments(forecast)))


def all_finite(*arrays: Array) -> Bool[Array, ""]:
    return jnp.all(jnp.isfinite(jnp.concatenate([jnp.ravel(array) for array in arrays])))


def _first_fault(*checks: tuple[Status, Bool[Array, ""]]) -> Int[Array, ""]:
    status = jnp.int32(Status.OK.value)
    for fault, passed in reversed(checks):
        status = jnp.where(passed, status, fault.value)
    return status


def _check_columns(ys: Float[Array, "time obs"], model: Model) -> None:
    needed = model.observation.size(blank_state(model))
    if ys.shape[1] != needed:
        raise ArgumentError(
            f"`ys` must have shape (time, obs) = ({ys.shape[0]}, {needed}), since the observation "
            f"operator gives {needed} entries, but has shape {ys.shape}."
        )
