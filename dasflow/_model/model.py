"""The model: dynamics, observation and prior."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from .._arguments.values import instance, setting, to_float, to_numpy
from .._data.calendar import (
    as_dates,
    as_text,
    calendar_of,
    from_ticks,
    in_calendar,
    to_ticks,
    unit_of,
    year_ratio,
)
from .._distributions.base import Distribution
from .._distributions.gaussian import Gaussian
from .._distributions.structured import flat_of, layout_of_distribution
from .._errors import ArgumentError, warn
from .._jax.trees import is_split, is_traced, remembered, replace
from .._structures.layout import Layout
from .._timeline.inputs import Inputs
from .calls import Frame
from .dynamics.base import Dynamics
from .dynamics.quadratic import Quadratic, check_quadratic
from .observing.observation import Observation
from .resolution import check_value_resolution
from .schedule import as_times


class _KnownTime(eqx.Module):
    """A start time kept out of the array leaves, where float32 would round it."""

    value: float = eqx.field(static=True)
    date: int | None = eqx.field(static=True, default=None)  # microseconds since 1970
    calendar: str | None = eqx.field(static=True, default=None)


_CALENDAR_UNITS = [int(unit_of(name).astype(int)) for name in ("month", "year")]
_ZERO = _KnownTime(0.0)


class Model(eqx.Module):
    """A dynamical system and how it is observed.

    Runs use the floating-point type of the prior's mean.

    Args:
        dynamics: an `ODE`, `SDE`, `Map`, `Linear` or `External`, or `Dynamics` of your own.
        observation: an `Observation`.
        prior: the distribution of the state at `t0`. Its structure is that of every state.
        t0: the start time. An observation at `t0` gets no forecast. For times that are dates,
            give a date: the model's own time is zero there. One of cftime's sets the calendar.
        time_unit: how long one unit of the model's time is, for times that are dates: "second",
            "minute", "hour", "day", "week", "month", "year" (365.25 days) or a timedelta.
        names: the variables' names, for results and plots.
        inputs: `Inputs`, for the functions that take a parameter `u`.
        replace_failed: go on if fewer than half of the members blow up in a forecast, with new
            ones between healthy ones. The diagnostic `replaced` counts them.
    """

    dynamics: Dynamics
    observation: Observation
    prior: Distribution
    names: tuple[str, ...] | None = eqx.field(static=True)
    inputs: Any
    replace_failed: bool = eqx.field(static=True)
    _t0: Any
    _unit: int | None = eqx.field(static=True)  # in microseconds
    _sharding: NamedSharding | None = eqx.field(static=True, default=None, repr=False)

    def __init__(
        self,
        dynamics: Dynamics,
        observation: Observation,
        prior: Distribution,
        t0: Any = 0.0,
        *,
        time_unit: Any = None,
        names: Any = None,
        inputs: Inputs | None = None,
        replace_failed: bool = False,
    ):
        self.dynamics = instance(dynamics, "dynamics", Dynamics, "ODE(drift, dt)")
        self.observation = instance(observation, "observation", Observation, "Observation(noise=1)")
        self.prior = instance(prior, "prior", Distribution, "Gaussian(mean, cov)")
        self.inputs = instance(inputs, "inputs", Inputs | None, "Inputs(times, values)")
        self.replace_failed, prior = bool(replace_failed), flat_of(prior)
        self.names = None if names is None else tuple(map(str, np.atleast_1d(names)))
        if self.names is not None and len(self.names) != prior.mean.size:
            raise ArgumentError(
                f"`names` must name all {prior.mean.size} variables, but got {names}."
            )
        self._unit = None if time_unit is None else int(unit_of(time_unit).astype(int))
        date = as_dates(t0, "t0")
        if date is not None:
            if time_unit is None or date.ndim > 0 or date != date:
                raise ArgumentError("`t0` must be one number, or one date with a `time_unit`.")
            self._t0 = _KnownTime(0.0, int(to_ticks(date)), calendar_of(date))
        else:
            setting(t0, "t0")
            self._t0 = t0 if is_traced(t0) else _KnownTime(float(to_numpy(t0, "t0")))
        if (
            isinstance(prior, Gaussian)
            and not (is_traced(prior) or is_split(prior.mean))
            and prior.cov.ndim < 2
        ):
            check_value_resolution(prior.mean, np.asarray(prior.cov), prior.mean.dtype, "The prior")
        self.observation = located_observation(self)
        if isinstance(getattr(dynamics, "drift", None), Quadratic):
            check_quadratic(dynamics, frame_of(self), self.t0, prior)

    @property
    def t0(self) -> Any:
        """The start, in the model's own time."""
        return self._t0.value if isinstance(self._t0, _KnownTime) else self._t0

    def flatten(self, state: Any) -> Float[Array, "... state"]:
        """The flat vector that filters see, for a state or for several along leading axes.

        A scalar stands for all of a leaf, so this also makes settings for each variable, as in
        `Bounded(filter, low=model.flatten({"soil": 0.0, "level": -np.inf}))`.
        """
        layout = layout_of_model(self)
        if layout is not None:
            state = layout.flatten(state, "`state`", None, broadcast=True)
        return to_float(state, "state")

    def unflatten(self, flat: Float[Array, "... state"]) -> Any:
        """The inverse of `flatten`, with NaN where a field is masked."""
        layout = layout_of_model(self)
        return flat if layout is None else layout.unflatten(to_float(flat, "flat"))


def layout_of_model(model: Model) -> Layout | None:
    return layout_of_distribution(model.prior)


def frame_of(model: Model) -> Frame:
    return Frame(layout_of_model(model), None if model.inputs is None else model.inputs.row_shape)


def located_observation(model: Model) -> Observation:
    """The observation, with the positions of any variables that it selects by name."""
    return model.observation.located(layout_of_model(model), model.names)


def flat_state(model: Model, state: Any, name: str) -> Float[Array, " state"]:
    """One state of the user's, such as `initial`."""
    layout = layout_of_model(model)
    flat = state if layout is None else layout.flatten_either(state, f"`{name}`")
    return setting(flat, name, ndim=(0, 1))


def model_dates(model: Model, ts: Any, name: str = "ts") -> np.ndarray | None:
    """`ts` as dates, if it holds any. Text is read in the calendar of `t0`."""
    calendar = getattr(model._t0, "calendar", None)
    if calendar is not None and not is_traced(ts) and np.asarray(ts).dtype.kind == "U":
        return in_calendar(ts, calendar, f"`{name}`")
    dates = as_dates(ts, name)
    if dates is not None and calendar not in (None, calendar_of(dates)):
        raise ArgumentError(
            f"`t0` is in the {calendar} calendar, but `{name}` is in the "
            f"{calendar_of(dates) or 'usual'} one. Convert it with xarray's `convert_calendar`."
        )
    return dates


def model_times(model: Model, ts: Any, name: str = "ts") -> Any:
    """`ts` as a vector of the model's own times, from numbers, dates or time differences."""
    dates, start = model_dates(model, ts, name), getattr(model._t0, "date", None)
    if dates is None and getattr(getattr(ts, "dtype", None), "kind", None) != "m":
        return as_times(ts)
    if model._unit is None or (dates is not None and start is None):
        example = "" if dates is None else f"t0='{as_text(dates.ravel()[:1])[0]}', "
        raise ArgumentError(
            f"`{name}` holds dates or durations, so the model must say what its time is, as in "
            f"Model(..., {example}time_unit='day')."
        )
    if dates is None:
        return as_times(np.asarray(ts) / np.timedelta64(model._unit, "us"))
    calendar = calendar_of(dates)
    if calendar is None:
        return as_times((dates - np.datetime64(start, "us")) / np.timedelta64(model._unit, "us"))
    if model._t0.calendar is None:
        warn(
            f"`t0` was taken to be in the {calendar} calendar, like `{name}`. Give it as a cftime "
            "date, such as the record's first, so that all other dates are read in that calendar "
            "too."
        )
        start = to_ticks(in_calendar(from_ticks(np.array(start), None), calendar, "`t0`"))
    unit = model._unit * (year_ratio(calendar) if counts_in_months(model) else 1)
    return as_times((to_ticks(dates) - start) / unit)


def counts_in_months(model: Model) -> bool:
    """Whether its unit of time is a month or a year, whose lengths vary in a calendar."""
    return model._unit in _CALENDAR_UNITS


def without_clock(model: Model, **fields: Any) -> Model:
    """The model with these fields, and with its sharding noted, which tracing would hide."""
    return replace(model, _t0=_ZERO, _unit=None, _sharding=sharding_of(model), **fields)


def blank_state(model: Model) -> Float[Array, " state"]:
    """Zeros with the shape and type of the model's state."""
    return jnp.zeros(state_size(model), dtype_of(model))


@remembered
def state_size(model: Model) -> int:
    return flat_of(model.prior).mean.shape[-1]


@remembered
def sharding_of(model: Model) -> NamedSharding | None:
    """How the prior splits the variables of a flat state over devices, if it is known to."""
    if model._sharding is not None:
        return model._sharding
    prior = flat_of(model.prior)
    states: Any = (
        getattr(prior, prior.states_argument[0], None)
        if hasattr(prior, "states_argument")
        else None
    )
    sharding = None if is_traced(states) else getattr(states, "sharding", None)
    if not isinstance(sharding, NamedSharding) or len(sharding.spec) < np.ndim(states):
        return None
    axes = sharding.spec[-1]
    return (
        None
        if axes is None or sharding.is_fully_replicated
        else NamedSharding(sharding.mesh, PartitionSpec(axes))
    )


def origin_of(model: Model) -> tuple[int, int] | None:
    """The date from which its time counts and its unit, in microseconds, if it has them."""
    date = getattr(model._t0, "date", None)
    return None if date is None or model._unit is None else (date, model._unit)


def same_clock(a: Model, b: Model) -> bool:
    """Whether two models start at the same time, and count it in the same unit."""
    return (a._t0, a._unit) == (b._t0, b._unit)


def dtype_of(model: Model) -> Any:
    """The floating-point type that runs of this model use."""
    return jax.dtypes.canonicalize_dtype(_stored_dtype(model))


@remembered
def _stored_dtype(model: Model) -> Any:
    return next(x for x in jax.tree.leaves(model.prior) if eqx.is_inexact_array(x)).dtype
