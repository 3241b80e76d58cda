"""Where a run stands: the filter's own state, its time, and all else that the next cycle needs.

A `RunState` holds the filter's estimate, the clocks, and a `Cursor` with what only a kernel needs
between two calls. Inside compiled code, a cycle works on a `Carry` of the estimate and the status.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._arguments.values import instance
from ..._distributions.diffuse import DiffuseGaussian
from ..._distributions.ensemble import Ensemble, plain_of
from ..._distributions.structured import Structured
from ..._errors import ArgumentError
from ..._filters.base import Filter
from ..._jax.trees import built, is_traced, replace
from ..._model.flat import FlatModel
from ..._structures.layout import Layout
from ..._timeline.clock import from_clock, to_clock
from .cycle import first_estimate


class Cursor(NamedTuple):
    """What a kernel must remember between calls, beyond the estimate and the time.

    Attributes:
        status, is_analysed, replaced: those of the `Carry`.
        awaits_analysis: whether the last call was a forecast.
        earlier: the clock before the state's oldest, where the last forecast's intervals began.
        precision: the relative rounding error of the last time given.
        inputs: for a filter that looks back, those held over each of the intervals, in flat rows.
    """

    status: Int[Array, ""]
    is_analysed: Bool[Array, ""]
    replaced: Int[Array, ""]
    awaits_analysis: Bool[Array, ""]
    earlier: Float[Array, " 3"]
    precision: Float[Array, ""]
    inputs: Float[Array, "lag+1 room"] | None = None


class RunState(eqx.Module):
    """Where a run stopped. Pass it as `state=`, or to a `kernel`, to go on from there.

    Attributes:
        estimate: the filter's own state, such as an `Ensemble`.
        cycles: the number of cycles done, which decides the random numbers of the next.

    Examples:
        >>> e = df.experiments.nile()
        >>> first = df.assimilate(df.Kalman(), e.model, e.ts[:50], e.ys[:50])
        >>> rest = df.assimilate(df.Kalman(), e.model, e.ts[50:], e.ys[50:], state=first.state)
        >>> print(rest.state.time, rest.mean[-1].round())
        1970.0 [798.]
    """

    estimate: Any
    cycles: Int[Array, ""]
    _clock: Float[Array, " 3*(lag+1)"]  # after those of the times that the filter looks back to
    _origin: tuple[int, int] | None = eqx.field(static=True, default=None, repr=False)
    _cursor: Cursor | None = eqx.field(default=None, repr=False)

    @property
    def time(self) -> Any:
        """The time at which the estimate holds."""
        return from_clock(self._clock[..., -3:])

    @property
    def status(self) -> Int[Array, ""]:
        """A `Status` code: zero, unless a step of a kernel failed. Later steps then do nothing."""
        return cursor_of(self).status


def state_at_rest(
    estimate: Any, cycles: Any, clocks: Any, origin: tuple[int, int] | None, is_analysed: Any
) -> RunState:
    """The state between two cycles of a run."""
    cursor = _resting(cycles, clocks.ravel(), is_analysed)
    return built(
        RunState,
        estimate=estimate,
        cycles=cycles,
        _clock=clocks.ravel(),
        _origin=origin,
        _cursor=cursor,
    )


def cursor_of(state: RunState) -> Cursor:
    """Its own. A state from a file may have none, and then rests after an analysis."""
    return state._cursor or _resting(state.cycles, state._clock, state.cycles > 0)


def is_at_rest(state: RunState) -> bool:
    """Whether a known state can do without its cursor."""
    cursor = cursor_of(state)
    return cursor.inputs is None and not (np.any(cursor.status) or np.any(cursor.awaits_analysis))


def in_own_precision(state: RunState) -> RunState:
    """With its clock split anew, if it is from a float64 run and this one would round it."""
    if state._clock.dtype == jax.dtypes.canonicalize_dtype(float) or is_traced(state._clock):
        return state
    clocks = to_clock(from_clock(state._clock.reshape(-1, 3)))
    cursor = cursor_of(state)._replace(
        earlier=to_clock(from_clock(cursor_of(state).earlier)),
        precision=np.asarray(cursor_of(state).precision, clocks.dtype),  # type: ignore[arg-type]
    )
    return replace(state, _clock=clocks.ravel(), _cursor=cursor)


def _resting(cycles: Any, clock: Any, is_analysed: Any) -> Cursor:
    xp: Any = jnp if is_traced((cycles, clock)) else np
    zero, earlier = xp.zeros(np.shape(cycles), np.int32), clock[..., :3]
    return Cursor(zero, is_analysed, zero, zero > 0, earlier, xp.zeros_like(earlier[..., 0]))


def clocks_of(state: RunState, lag: int, origin: tuple[int, int] | None) -> Float[Array, "lag+1 3"]:
    """The state's exact time, after those that a filter with this `lag` looks back to."""
    instance(state, "state", RunState, "the `.state` of an earlier result")
    if None not in (state._origin, origin) and state._origin != origin:
        raise ArgumentError(
            "`state` is from a model with another `t0` or `time_unit`, so its time would be "
            "misread. Give this model the same ones: the run goes on from the state's own date."
        )
    if state._clock.ndim > 1:
        raise ArgumentError(
            f"`state` holds a batch of shape {state._clock.shape[:-1]}. Map over it with jax.vmap."
        )
    if state._clock.size != 3 * (lag + 1):
        raise ArgumentError(
            f"`state` does not fit this filter: it is from one with a lag of "
            f"{state._clock.size // 3 - 1}, and this one's is {lag}."
        )
    return state._clock.reshape(-1, 3)


def checked_estimate(estimate: Any, filter: Filter, model: FlatModel, key: PRNGKeyArray) -> Any:
    """A given estimate, once it is known to have the form that this filter and model need."""
    fresh = first_estimate.shapes(filter, model, key)
    estimate = _like(fresh, estimate)
    if _outline(estimate) != _outline(fresh):  # any filter of plain members goes on from another's
        estimate, fresh = plain_of(estimate), plain_of(fresh)
    if isinstance(estimate, DiffuseGaussian) != isinstance(fresh, DiffuseGaussian):
        raise ArgumentError(
            "`state` does not fit this filter and model: only one of them has a diffuse prior. Go "
            "on with the prior and filter that made it. Once all its variances are finite, you can "
            "start anew from Gaussian(state.estimate.mean, state.estimate.cov) and `t0=state.time`."
        )
    if _outline(estimate) != _outline(fresh):
        raise ArgumentError(
            f"`state` does not fit this filter and model: it holds {_outline(estimate)}, but "
            f"they need {_outline(fresh)}."
        )
    return estimate


def in_structure(estimate: Any, layout: Layout | None) -> Any:
    """A flat estimate as the user gets it."""
    # A smoother's state holds several copies, and one that `load` could not build is a dict.
    if layout is None or isinstance(estimate, dict):
        return estimate
    is_wider = isinstance(estimate, Ensemble) and estimate.particles.shape[-1] != layout.size
    return estimate if is_wider else built(Structured, flat=estimate, layout=layout)


def _like(fresh: Any, stored: Any) -> Any:
    """A state that `load` could only return as a dict, in the class of `fresh`."""
    if not isinstance(stored, dict) or isinstance(fresh, dict):
        return stored
    if not all(hasattr(fresh, name) for name in stored):
        return stored
    fields = {name: _like(getattr(fresh, name), value) for name, value in stored.items()}
    return fresh._replace(**fields) if hasattr(fresh, "_replace") else replace(fresh, **fields)


def _outline(estimate: Any) -> str:
    leaves = ", ".join(f"{x.dtype}{list(x.shape)}" for x in jax.tree.leaves(estimate))
    return f"{type(estimate).__name__}({leaves})"
