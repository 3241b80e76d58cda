"""Estimate each state from later observations too."""

from typing import Any

from jaxtyping import PRNGKeyArray

from ..._errors import ArgumentError
from ..._filters.base import Filter
from ..._filters.ensemble import EnsembleFilter
from ..._filters.exact.kalman import SquareRootKalman
from ..._model.inputs import Inputs
from ..._model.model import Model
from ..._numerics.arguments import size
from ..running.arguments import check_pair, key_for
from ..running.assimilate import finished, run_record
from ..running.keeping import Save
from ..running.record import as_record
from ..running.result import Result
from .fixed_lag import FixedLag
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

    `Kalman` gives the exact Rauch-Tung-Striebel smoother, and the extended filters its linearised
    form. `result.states` then holds the smoothed Gaussians. An ensemble filter analyses its last
    `lag` ensembles together with the present one, of which it inflates only the present.

    Args:
        filter: a Kalman filter or an ensemble filter.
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
    smoother: Linking | FixedLag
    if isinstance(filter, SquareRootKalman) and lag is None:
        smoother, save = Linking(filter), Save(states=True)
    elif isinstance(filter, EnsembleFilter) and lag is not None:
        smoother, save = FixedLag(filter, size(lag, "lag")), Save()
    else:
        raise ArgumentError(
            "`smooth` needs a Kalman filter without `lag`, or an ensemble filter with one, but got "
            f"{type(filter).__name__} and lag={lag}."
        )
    record, key = as_record(model, ts, ys, inputs=inputs), key_for(filter, key)
    result = smoother.smoothed(run_record(smoother, model, record, key, save, progress=progress))
    return finished(result, filter, throw)
