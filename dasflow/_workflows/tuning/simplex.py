"""Nelder and Mead's search, for a loss whose gradient is missing or dear."""

import numpy as np

from .history import History, Verdict
from .loss_function import LossFunction, Point

_FIRST_SIZE, _LAST_SIZE = 0.5, 0.03
_RUNS_EACH = 60


def simplex_search(function: LossFunction, history: History) -> Verdict:
    """Go on from the history's best point."""
    from scipy.optimize import minimize

    def loss(x: Point) -> float:
        history.add(x, function.loss(x))
        return history.steps[-1].loss

    x = history.best.x
    is_up = function.high - x >= np.minimum(_FIRST_SIZE, x - function.low)
    steps = np.diag(np.where(is_up, _FIRST_SIZE, -_FIRST_SIZE))
    options = {
        "initial_simplex": function.inside(np.vstack([x, x + steps])),
        "maxfev": _RUNS_EACH * len(x),
        "xatol": _LAST_SIZE,
        "fatol": np.inf,
    }
    bounds = np.column_stack([function.low, function.high])
    with np.errstate(invalid="ignore"):  # failed runs are infinitely high
        found = minimize(loss, x, method="Nelder-Mead", bounds=bounds, options=options)
    if not found.success:
        return Verdict(False, "a search by the loss's values ran out of steps")
    return Verdict(True, "a search by the loss's values closed in on one point")
