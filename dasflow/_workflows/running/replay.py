"""Run a failed cycle again, to name the member, the variable or the entry at fault.

Looking for them in every cycle would slow the runs that succeed.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._distributions.marginals import as_members, weighted_states
from ..._distributions.structured import flat_of
from ..._errors import Status
from ..._filters.base import Filter
from ..._jax.compiling import compiled
from ..._jax.trees import cast
from ..._model.dynamics.external import runs_on_host
from ..._model.flat import FlatModel, flat_model
from ..._model.model import Model, dtype_of
from ..cycling.cycle import cycle_keys, forecast_half, measurement_of, starting_from
from ..cycling.state import RunState
from .arguments import key_for
from .cycles import Cycles, make_cycles
from .preparing import prepared
from .record import Record
from .result import Result


class Replay(NamedTuple):
    """The arguments of a run, besides its filter."""

    model: Model
    record: Record
    key: PRNGKeyArray | None
    state: RunState | None


def replayed_cause(filter: Filter, replay: Replay, result: Result) -> str | None:
    """Why a run met numbers that are not finite, if that can be said better than by its status."""
    model, record, key, state = replay
    status = Status(int(result.status))
    is_numerical = status in (Status.FORECAST_NOT_FINITE, Status.ANALYSIS_NOT_FINITE)
    if not is_numerical or runs_on_host(model.dynamics):
        return None
    cycles = make_cycles(model, record, state, filter.looks_back)[0]
    now = cycles.with_table(None).map_rows(lambda rows: rows[int(result.failed_at)])
    states, predicted = map(
        np.asarray,
        _forecast_again(
            prepared(filter, model, [record], is_fixed=True),
            flat_model(model, record.inputs),
            flat_of(result.state.estimate),
            now.with_table(cycles.timeline.table),
            key_for(filter, key),
        ),
    )
    has_members = as_members(flat_of(result.state.estimate)) is not None
    if status == Status.FORECAST_NOT_FINITE:
        culprit = _first_lost(states, has_members, "variable", result.names)
        return culprit and f"{status.cause}. It shows in {culprit}"
    culprit = _first_lost(predicted, has_members, "entry", None)
    if culprit is not None:
        return f"the observation operator is not finite in {culprit}. Keep the state in its domain"
    if model.observation.is_exact:
        return (
            "an exact observation has nothing left to tell: the forecast has no variance there, or "
            "two exact entries observe the same. Drop one, or give them a little `noise`"
        )
    return None


@compiled
def _forecast_again(
    filter: Filter, model: FlatModel, estimate: Any, now: Cycles, key: PRNGKeyArray
) -> tuple[Float[Array, "point state"], Float[Array, "point obs"]]:
    filter, now = cast((filter, now), dtype_of(model))
    key = cycle_keys(key, now.numbers)[0]
    forecast = forecast_half(filter, model, starting_from(estimate), now.timeline, key)
    measurement = measurement_of(model, now.timeline, now.observed, forecast)
    states = weighted_states(filter.observable(forecast.estimate))[1]
    return states, measurement.masked(measurement.predict_all(states))


def _first_lost(
    rows: np.ndarray, has_members: bool, column: str, names: tuple[str, ...] | None
) -> str | None:
    """The first column with a value that is not finite, or whose square is not, and its member."""
    is_lost = ~(np.abs(rows) < np.sqrt(np.finfo(rows.dtype).max))
    if not is_lost.any():
        return None
    member, index = np.argwhere(is_lost)[0]
    place = f"{column} {index if names is None else repr(names[index])}"
    count = is_lost.any(axis=1).sum()
    return f"{place} of member {member} ({count} of {len(rows)} failed)" if has_members else place
