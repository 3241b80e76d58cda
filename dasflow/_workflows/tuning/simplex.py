"""Nelder and Mead's search, for a loss whose gradient is missing or dear."""

import numpy as np

from .landscape import Landscape, Point
from .trail import Trail, Verdict

_FIRST_SIZE, _LAST_SIZE = 0.5, 0.03
_RUNS_EACH = 60


def simplex_search(landscape: Landscape, trail: Trail) -> Verdict:
    """Go on from the trail's best point."""
    from scipy.optimize import minimize

    def height(x: Point) -> float:
        trail.add(x, landscape.height(x))
        return trail.steps[-1].height

    x = trail.best.x
    is_up = landscape.high - x >= np.minimum(_FIRST_SIZE, x - landscape.low)
    steps = np.diag(np.where(is_up, _FIRST_SIZE, -_FIRST_SIZE))
    options = {
        "initial_simplex": landscape.inside(np.vstack([x, x + steps])),
        "maxfev": _RUNS_EACH * len(x),
        "xatol": _LAST_SIZE,
        "fatol": np.inf,
    }
    bounds = np.column_stack([landscape.low, landscape.high])
    with np.errstate(invalid="ignore"):  # failed runs are infinitely high
        found = minimize(height, x, method="Nelder-Mead", bounds=bounds, options=options)
    if not found.success:
        return Verdict(False, "a search by the loss's values ran out of steps")
    return Verdict(True, "a search by the loss's values closed in on one point")
