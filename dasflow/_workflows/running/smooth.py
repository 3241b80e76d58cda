"""Estimate each state from later observations too."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..._arguments.values import size
from ..._errors import ArgumentError
from ..._filters.base import Filter
from ..._filters.bounded import Bounded, unwrapped
from ..._filters.ensemble import EnsembleFilter
from ..._filters.exact.grid import GridFilter
from ..._filters.exact.kalman import SquareRootKalman
from ..._filters.iterative.lagged import LookingBack
from ..._jax.trees import replace
from ..._model.model import Model
from ..._timeline.inputs import Inputs
from ..running.arguments import check_pair, key_for
from ..running.assimilate import run_record
from ..running.driver import Keep
from ..running.failures import finished
from ..running.keeping import Save
from ..running.record import as_record
from ..running.result import Result
from .backward import Backward
from .fixed_lag import FixedLag, from_latest
from .grid import smoothed_on_grid
from .kalman import Linking


def smooth(
    filter: Filter,
    model: Model,
    ts: Any,
    ys: Any = None,
    *,
    key: PRNGKeyArray | None = None,
    lag: int | None = None,
    throw: bool = True,
    progress: bool = False,
    inputs: Inputs | None = None,
) -> Result:
    """Like `assimilate`, but each mean and variance also uses later observations.

    | Filter | Smoother |
    |---|---|
    | `Kalman`, the extended filters | Rauch-Tung-Striebel. `result.states` holds its Gaussians. |
    | `GridFilter` | Exact up to the grid. `result.states` holds its densities. |
    | An ensemble filter, `Bounded` too | Over the whole record. `result.states` holds paths. |
    | The same with a `lag` | Analyses the last `lag` ensembles with the present one. |
    | `LookBack`, `IEnKS` | The earlier states that they estimate anyway. |

    Args:
        filter: one of those. A localised ensemble filter needs a `lag`.
        model: the system and how it is observed.
        ts: the observation times.
        ys: the observations.
        key: a PRNG key.
        lag: for an ensemble filter, how many later observations each estimate uses.
        throw: as in `assimilate`.
        progress: show a progress bar.
        inputs: as in `assimilate`.
    """
    check_pair(filter, model)
    record, key = as_record(model, ts, ys, inputs=inputs), key_for(filter, key)

    def run(runner: Filter, save: Save) -> Result:
        return run_record(runner, model, record, key, Keep(save, progress=bool(progress)))

    states = Save(states=True)
    if isinstance(filter, EnsembleFilter | Bounded) and lag is not None:
        lagged = FixedLag(filter, size(lag, "lag"))
        result = lagged.smoothed(run(lagged, Save()))
    elif lag is not None:
        raise ArgumentError(f"`lag` is for a plain ensemble filter, not {type(filter).__name__}.")
    elif isinstance(filter, EnsembleFilter | Bounded):
        if unwrapped(filter)[0].localisation is not None:
            raise ArgumentError("To smooth with a localised filter, give a `lag`.")
        result = Backward(filter).smoothed(run(Backward(filter), states), key)
    elif isinstance(filter, SquareRootKalman):
        result = Linking(filter).smoothed(run(Linking(filter), states))
    elif isinstance(filter, GridFilter):
        result = smoothed_on_grid(filter, model, record, run(filter, states))
    elif isinstance(filter, LookingBack):
        result = run(filter, Save(fn=_trail))
        means = jnp.concatenate([result.mean[:, None], result.custom[:, :, 0]], axis=1)
        variances = jnp.concatenate([result.variance[:, None], result.custom[:, :, 1]], axis=1)
        result = from_latest(replace(result, custom=None), means, variances)
    else:
        raise ArgumentError(
            f"`smooth` needs a Kalman, grid or ensemble filter, but got {type(filter).__name__}."
        )
    return finished(result, filter, throw)


def _trail(state: Any) -> Any:
    return state.trail
