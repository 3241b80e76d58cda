"""The model: dynamics, observation and prior."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._data.calendar import as_dates, unit_of
from .._distributions.base import Distribution
from .._distributions.gaussian import Gaussian
from .._errors import ArgumentError
from .._numerics.arguments import instance, is_traced, setting, to_numpy
from .._numerics.covariance import as_covariance
from .._numerics.trees import cast, floats_as_arrays, replace
from .dynamics import Dynamics
from .observation import Observation
from .ode import Differential
from .quadratic import Quadratic, check_quadratic
from .resolution import check_time_resolution, check_value_resolution, time_readers, typical_step
from .schedule import Schedule, as_times, from_clock, make_schedule, to_clock


class _KnownTime(eqx.Module):
    """A start time kept out of the array leaves, where float32 would round it."""

    value: float = eqx.field(static=True)
    date: int | None = eqx.field(static=True, default=None)  # microseconds since 1970


class Model(eqx.Module):
    """A dynamical system and how it is observed.

    Runs use the floating-point type of the prior's mean.

    Args:
        dynamics: an `ODE`, `SDE`, `Map` or `Linear`.
        observation: an `Observation`.
        prior: the distribution of the state at `t0`.
        t0: the start time. An observation at `t0` gets no forecast. For times that are dates,
            give a date: the model's own time is zero there.
        time_unit: how long one unit of the model's time is, for times that are dates: "second",
            "minute", "hour", "day", "week", "month", "year" (365.25 days) or a timedelta.
        names: the variables' names, for results and plots.
    """

    dynamics: Dynamics
    observation: Observation
    prior: Distribution
    names: tuple[str, ...] | None = eqx.field(static=True)
    _t0: Any
    _unit: int | None = eqx.field(static=True)  # in microseconds

    def __init__(
        self,
        dynamics: Dynamics,
        observation: Observation,
        prior: Distribution,
        t0: Any = 0.0,
        *,
        time_unit: Any = None,
        names: Any = None,
    ):
        self.dynamics = instance(dynamics, "dynamics", Dynamics, "ODE(drift, dt)")
        self.observation = instance(observation, "observation", Observation, "Observation(noise=1)")
        self.prior = instance(prior, "prior", Distribution, "Gaussian(mean, cov)")
        self.names = None if names is None else tuple(map(str, np.atleast_1d(names)))
        if self.names is not None and len(self.names) != prior.mean.size:
            raise ArgumentError(
                f"`names` must name all {prior.mean.size} variables, but got {names}."
            )
        self._unit = None if time_unit is None else int(unit_of(time_unit).astype(int))
        date = as_dates(t0, "t0")
        if date is not None:
            if time_unit is None or date.ndim > 0 or np.isnat(date):
                raise ArgumentError("`t0` must be one number, or one date with a `time_unit`.")
            self._t0 = _KnownTime(0.0, int(date.astype(int)))
        else:
            setting(t0, "t0")
            self._t0 = t0 if is_traced(t0) else _KnownTime(float(to_numpy(t0, "t0")))
        if isinstance(prior, Gaussian) and not is_traced(prior) and prior.cov.ndim < 2:
            check_value_resolution(prior.mean, np.asarray(prior.cov), prior.mean.dtype, "The prior")
        drift = getattr(dynamics, "drift", None)
        if isinstance(drift, Quadratic) and not is_traced((drift, t0, prior.mean, prior.variance)):
            check_quadratic(drift, self.t0, prior.mean, prior.variance)

    @property
    def t0(self) -> Any:
        """The start, in the model's own time."""
        return self._t0.value if isinstance(self._t0, _KnownTime) else self._t0


def model_times(model: Model, ts: Any) -> Any:
    """`ts` as a vector of the model's own times, from numbers, dates or time differences."""
    dates, start = as_dates(ts, "ts"), getattr(model._t0, "date", None)
    if dates is None and getattr(getattr(ts, "dtype", None), "kind", None) != "m":
        return as_times(ts)
    if model._unit is None or (dates is not None and start is None):
        example = "" if dates is None else f"t0='{np.datetime_as_string(dates.flat[0], 'auto')}', "
        raise ArgumentError(
            f"`ts` holds dates or durations, so the model must say what its time is, as in "
            f"Model(..., {example}time_unit='day')."
        )
    elapsed = np.asarray(ts) if dates is None else dates - np.datetime64(start, "us")
    return as_times(elapsed / np.timedelta64(model._unit, "us"))


def schedule_for(
    model: Model, times: Any, start: Any = None
) -> tuple[Schedule, Float[Array, "time+1 3"]]:
    """The schedule through `times` from the model's `t0`, or from the clock `start` of a run."""
    clock = to_clock(model.t0) if start is None else start
    schedule, clocks = make_schedule(
        model.dynamics, clock, times, dtype_of(model), resumed=start is not None
    )
    if not is_traced(clocks):
        _check_clock(model, from_clock(clocks))
    return schedule, clocks


def _check_clock(model: Model, edges: np.ndarray) -> None:
    dynamics, dtype = model.dynamics, dtype_of(model)
    step = typical_step(edges)

    def readers(part: Any) -> Callable[[], list[str]]:
        return lambda: time_readers(part, blank_state(model))

    check_time_resolution(edges[1:], step, dtype, readers(model.observation))
    if not isinstance(dynamics, Differential):
        return check_time_resolution(edges[:-1], step, dtype, readers(dynamics))
    check_time_resolution(edges, min(dynamics.dt, step), dtype, readers(dynamics), between=True)


def blank_state(model: Model) -> Float[Array, " state"]:
    """Zeros with the shape and type of the model's state."""
    return jnp.zeros(state_size(model), dtype_of(model))


def state_size(model: Model) -> int:
    return model.prior.mean.size


def same_clock(a: Model, b: Model) -> bool:
    """Whether two models start at the same time, and count it in the same unit."""
    return (a._t0, a._unit) == (b._t0, b._unit)


def dtype_of(model: Model) -> Any:
    """The floating-point type that runs of this model use."""
    leaf = next(x for x in jax.tree.leaves(model.prior) if eqx.is_inexact_array(x))
    return jax.dtypes.canonicalize_dtype(leaf.dtype)


def for_compiling(model: Model) -> Model:
    """The model without what would force a recompilation: Python floats, times and names."""
    return floats_as_arrays(replace(model, _t0=_KnownTime(0.0), _unit=None, names=None))


def factorised(model: Model) -> Model:
    """The model in its run's type, with constant covariances factorised once for all cycles."""
    model = cast(model, dtype_of(model))
    state, dynamics, observation = blank_state(model), model.dynamics, model.observation
    if eqx.is_array(dynamics.noise):
        noise = as_covariance(dynamics.noise, state.size, "dynamics.noise")
        dynamics = replace(dynamics, noise=noise)
    if eqx.is_array(observation.noise):
        size = observation.size(state)
        noise = as_covariance(observation.noise, size, "observation.noise", definite=True)
        observation = replace(observation, noise=noise)
    return replace(model, dynamics=dynamics, observation=observation)
