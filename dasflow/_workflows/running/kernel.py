"""A filter and a model as pure functions of a state, for loops of the user's own."""

import datetime
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._arguments.values import setting, to_float
from ..._errors import ArgumentError, Status, warn
from ..._filters.base import Filter
from ..._jax.threads import one_blas_thread
from ..._jax.trees import cast, floats_as_arrays, is_traced, replace
from ..._model.calls import Frame
from ..._model.flat import FlatModel, flat_model, flat_model_in
from ..._model.model import (
    Model,
    dtype_of,
    epoch_of,
    frame_of,
    layout_of_model,
    located_observation,
    sharding_of,
    state_shape,
)
from ..._model.observing.entries import Entries
from ..._model.observing.probing import response_of
from ..._model.observing.rows import checked_row
from ..._model.timing import check_clock, check_takes_inputs, stepping_of
from ..._structures.layout import has_structure
from ..._timeline.clock import relative_error, to_clock
from ..._timeline.epoch import Epoch
from ..._timeline.input_labels import Header
from ..._timeline.inputs import header_of, in_order, row_in_order
from ..._timeline.interval import step_length
from ..._timeline.pace import Pace, pace_of
from ..cycling import kernel_steps
from ..cycling.cycle import StepInfo, first_estimate
from ..cycling.kernel_steps import Call, When
from ..cycling.state import (
    RunState,
    clocks_of,
    cursor_of,
    in_own_precision,
    in_structure,
    state_at_rest,
)
from .arguments import check_pair, key_for, largest_side
from .preparing import prepared_for
from .shaped import entries_of, flat_row

# A filter that looks back keeps room for inputs of this size, unless `init` is shown larger ones.
_INPUT_ROOM = 64


def kernel(filter: Filter, model: Model, *, every: Any = None) -> "FilterKernel":
    """The cycle that `assimilate` repeats, as pure functions to use under `jit`, `vmap` and `grad`.

    ```python
    model = df.Model(df.Linear(0.9, noise=0.5), df.Observation(noise=1.0), df.Gaussian(0.0, 1.0))
    kernel, key = df.kernel(df.SqrtEnKF(30), model), jax.random.key(0)
    state = kernel.init(key=key)
    for t, y in [(1.0, 0.3), (2.0, 1.1)]:
        state, info = kernel.step(state, t, y, key=key)
    ```

    With one key throughout, such a loop equals `assimilate`.
    To differentiate by a setting, or to map over one, make the kernel inside your function.

    Args:
        filter: any filter.
        model: any model but one that is observed by a `Network`.
        every: the fixed time between steps, as a number or a timedelta. It fixes the number of the
            model's own steps, which makes gradients far quicker, and keeps large times exact.

    Raises:
        ArgumentError: if an argument cannot be used.

    Examples:
        >>> model = df.Model(df.Linear(1.0), df.Observation(noise=1.0), df.Gaussian(0.0, 1.0))
        >>> kernel = df.kernel(df.Kalman(), model)
        >>> state, info = jax.jit(kernel.step)(kernel.init(), 1.0, 2.0)
        >>> print(info.mean.round(2))
        [1.]
    """
    return FilterKernel(filter, model, every=every)


class FilterKernel(eqx.Module):
    """What `kernel` returns.

    A step that fails raises nothing. It reports a `status`, gives NaN, and leaves the state as it
    was, and so do all later steps. Check `info.status`, or `state.status` at the end.

    Attributes:
        filter: the filter.

    Examples:
        >>> model = df.Model(df.Linear(1.0), df.Observation(noise=1.0), df.Gaussian(0.0, 1.0))
        >>> kernel = df.kernel(df.Kalman(), model)
        >>> state = kernel.forecast(kernel.init(), 1.0)
        >>> state, info = kernel.analyse(state, 2.0)
        >>> print(info.mean.round(2))
        [1.]
    """

    filter: Filter
    _pace: Pace
    _epoch: Epoch
    _names: tuple[str, ...] | None = eqx.field(static=True)
    _header: Header | None = eqx.field(static=True)  # of the model's inputs
    # Where only a step shows the shape of the inputs, this is the user's model, without `_entries`.
    _model: Model
    _entries: Entries | None = eqx.field(static=True)
    _identity: Hashable = eqx.field(static=True)  # tells the user's `jit` that such a one is new

    def __init__(self, filter: Filter, model: Model, *, every: Any = None):
        check_pair(filter, model)
        if "sites" in model.observation.needs:
            raise ArgumentError(
                "A kernel takes observations of one size, so it cannot follow a `Network`. Give "
                "`Interpolate` the `places` of all sensors, and NaN for those that are silent."
            )
        if model.inputs is not None:
            check_takes_inputs(model)
        dynamics, epoch, dtype = model.dynamics, epoch_of(model), dtype_of(model)
        takes_inputs = "u" in dynamics.needs, "u" in model.observation.needs
        every = None if every is None else step_length(_in_models_time(every, epoch), "every")
        inputs = in_order(model.inputs, None, layout_of_model(model))
        self._pace = pace_of(
            stepping_of(dynamics, epoch), every, inputs, epoch, dtype, takes_inputs
        )
        self.filter = prepared_for(
            filter, layout_of_model(model), None, sharding_of(model), is_fixed=True
        )
        self._epoch, self._names, self._header = epoch, model.names, header_of(inputs)
        if model.inputs is None and any(takes_inputs):
            self._model, self._entries, self._identity = floats_as_arrays(model), None, object()
            return
        flat = self._model = flat_model(model)
        self._entries = entries_of(located_observation(model), frame_of(model), state_shape(model))
        self._identity, step = None, every or dynamics.longest_step
        if step is not None and not is_traced(model.t0):
            check_clock(dynamics, model.t0 + step * np.arange(3), dtype, lambda: flat)

    def __hash__(self) -> int:
        return id(self)  # `jax.jit(kernel.step)` needs one, and arrays have none

    def init(self, *, key: PRNGKeyArray | None = None, u: Any = None) -> RunState:
        """The state at the model's `t0`.

        Args:
            key: a PRNG key. Filters that draw nothing need none.
            u: an example of the inputs. Only a filter that looks back needs one, and only if they
                have more than 64 numbers.
        """
        u, lag = self._as_input(u), self.filter.looks_back
        model = self._flat(u)
        with one_blas_thread(largest_side(self.filter, model)):
            estimate = first_estimate(self.filter, model, key_for(self.filter, key))
        clocks = to_clock(self._epoch.start)[None].repeat(lag + 1, axis=0)
        state = state_at_rest(
            in_structure(estimate, model.layout), np.int32(0), clocks, self._epoch.origin, np.False_
        )
        if lag and self._entries is None and self._pace.dynamics_take_inputs:
            room: Any = np.zeros((lag + 1, max(_INPUT_ROOM, np.size(u))), dtype_of(model))
            state = replace(state, _cursor=cursor_of(state)._replace(inputs=room))
        return state

    def step(
        self, state: RunState, t: Any, y: Any, *, key: PRNGKeyArray | None = None, u: Any = None
    ) -> tuple[RunState, StepInfo]:
        """`forecast` to the time `t`, and `analyse` the observation `y` there.

        Args:
            state: from `init`, from an earlier step, or `result.state`.
            t: a number or a date, not before `state.time`. With `every`, None is the next time.
            y: the observed values, in the structure of the operator's result. NaN marks a gap.
            key: a PRNG key. The state counts its cycles, so pass the same one to every step.
            u: an input to hold from `state.time` to `t`, in place of the model's `Inputs`.
        """
        call, state = self._call(state, key, u), in_own_precision(state)
        new, info = kernel_steps.step(call, state, self._when(state, t, call), self._row(y, call))
        self._check_time(state, new, t)
        _warn_of_lost_totals(call.model, state, new)
        return new, info

    def forecast(
        self, state: RunState, t: Any, *, key: PRNGKeyArray | None = None, u: Any = None
    ) -> RunState:
        """The state at the time `t`, with no observation. The arguments are those of `step`.

        It counts as a row of the record, so a model's `reset` applies in each call.
        """
        call, state = self._call(state, key, u), in_own_precision(state)
        new = kernel_steps.forecast(call, state, self._when(state, t, call))
        self._check_time(state, new, t)
        _warn_of_lost_totals(call.model, state, new)
        return new

    def analyse(
        self, state: RunState, y: Any, *, key: PRNGKeyArray | None = None, u: Any = None
    ) -> tuple[RunState, StepInfo]:
        """The state given the observation `y` at its own time. The arguments are those of `step`.

        Several analyses at one time inflate once. Pass `u` again if the observation takes it, or
        if the filter runs the model again, as `LookBack` does.
        """
        call, state = self._call(state, key, u), in_own_precision(state)
        return kernel_steps.analyse(call, state, self._row(y, call))

    def _flat(self, u: Array | None) -> FlatModel:
        if isinstance(self._model, FlatModel):
            return self._model
        return flat_model_in(self._model, self._frame(u))

    def _frame(self, u: Array | None) -> Frame:
        return Frame(layout_of_model(self._model), None if u is None else u.shape)

    def _call(self, state: RunState, key: Any, u: Any) -> Call:
        lag, u = self.filter.looks_back, self._as_input(u)
        clocks_of(state, lag, self._epoch.origin)
        room = cursor_of(state).inputs
        if (
            u is not None
            and lag
            and self._pace.dynamics_take_inputs
            and (room is None or room.shape[1] < u.size)
        ):
            raise ArgumentError(
                f"{type(self.filter).__name__} runs the model again through earlier inputs, but "
                "`state` has no room for this `u`. Use a model without `inputs`, and start from "
                "`kernel.init(key=key, u=u)`."
            )
        return Call(self.filter, self._flat(u), self._pace, key_for(self.filter, key), u)

    def _as_input(self, u: Any) -> Float[Array, "..."] | None:
        if u is None:
            return None
        if not (self._pace.dynamics_take_inputs or self._pace.observation_takes_inputs):
            raise ArgumentError(
                "`u` is given, but no function of the model takes it. Give one a parameter `u` "
                "with no default, as in `lambda t, x, u:`."
            )
        model = self._model
        layout = model.layout if isinstance(model, FlatModel) else layout_of_model(model)
        u = to_float(row_in_order(u, self._header, layout), "u")
        u = setting(u.reshape(u.shape or 1), "u", ndim=(max(u.ndim, 1),))
        own = self._model.inputs
        if own is not None and u.shape != own.row_shape:
            raise ArgumentError(
                f"`u` must have the shape of a row of the model's inputs, {own.row_shape}, but has "
                f"shape {u.shape}."
            )
        return cast(u, dtype_of(self._model))

    def _when(self, state: RunState, t: Any, call: Call) -> When:
        kind = jax.dtypes.canonicalize_dtype(float)
        if t is None:
            if self._pace.every is None:
                raise ArgumentError("`t` is needed, unless the kernel was made with `every=`.")
            return When(None, np.zeros((), kind))  # type: ignore[arg-type]
        times = self._epoch.times(t, "t")
        if times.size != 1:
            raise ArgumentError(f"`t` must be one time, but has shape {times.shape}.")
        if not is_traced((times, state._clock)) and times[0] > state.time:
            edges = np.array([state.time, times[0]])
            check_clock(call.model.dynamics, edges, dtype_of(call.model), lambda: call.model)
        return When(to_clock(times[0]).astype(kind), np.asarray(relative_error(times), kind))  # type: ignore[arg-type]

    def _row(self, y: Any, call: Call) -> Float[Array, " obs"]:
        model, x = call.model, state_shape(call.model)
        if hasattr(y, "iloc") or hasattr(y, "coords") or has_structure(y):
            entries = self._entries or entries_of(
                located_observation(self._model), self._frame(call.u), x
            )
            inputs = None if model.inputs is None else model.inputs.row_shape
            entries = entries.answering(response_of(model.observation, inputs, x.dtype))
            y = flat_row(y, entries, self._names, x.size)
        return cast(checked_row(model.observation, y, x), x.dtype)

    def _check_time(self, old: RunState, new: RunState, t: Any) -> None:
        """Where the time of a step is known, a bad one is the caller's mistake."""
        if is_traced((new.status, old.status)) or old.status != Status.OK:
            return
        status = Status(int(new.status))
        if status in (Status.BAD_TIMES, Status.TOO_MANY_STEPS):
            every = self._pace.every
            declared = "" if every is None else f" of a kernel with `every={every:g}`"
            raise ArgumentError(
                f"A step{declared} cannot go from the time of `state`, {old.time:.12g}, to "
                f"`t` = {t}: {status.cause}."
            )


def _in_models_time(every: Any, epoch: Epoch) -> Any:
    if not isinstance(every, datetime.timedelta | np.timedelta64):
        return every
    if np.datetime_data(np.timedelta64(every).dtype)[0] in ("Y", "M", "generic"):
        raise ArgumentError(f"`every` must be a fixed length of time, but got {every!r}.")
    if epoch.unit is None or epoch.counts_in_months:
        raise ArgumentError(
            "A timedelta for `every` needs a model whose `time_unit` is a week or less. Give a "
            "number, in the model's own time."
        )
    return np.timedelta64(every) / np.timedelta64(epoch.unit, "us")


def _warn_of_lost_totals(model: FlatModel, old: RunState, new: RunState) -> None:
    if model._reset is None or is_traced((old, new)):
        return
    if cursor_of(old).awaits_analysis and new.time > old.time:
        warn(
            "Each forecast starts the model's `reset` at zero, so the totals of the one before are "
            "lost. Go from report to report in one call. For a missing report, `step` with NaN."
        )
