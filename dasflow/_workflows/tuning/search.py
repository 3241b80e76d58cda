"""Choose the searches that suit a loss, and run them in turn."""

from typing import Any, NamedTuple

import numpy as np

from ..._filters.exact.kalman import Kalman
from ..running.preparing import is_localised
from .descent import descend
from .landscape import Landscape, Point
from .quasi_newton import finish, is_smooth
from .simplex import simplex_search
from .surface import MOST_VARIABLES, Matrix, Quadratic, lowest_quadratic
from .trail import OutOfSteps, Trail, Verdict

# A descent has so many steps, and is repeated while the loss still falls.
STEPS, _MOST_DESCENTS = 60, 4
# On a rough loss, the lowest point seen stands if it is this close to the fitted optimum.
_CLOSE = 0.25
# A localised filter's gradient costs 7 to 10 runs, and far more to compile. For so few of its own
# settings, a search by values is done sooner.
_FEW = 3


class Ending(NamedTuple):
    """How a search ended. A rough loss may have its fitted `quadratic`."""

    verdict: Verdict
    is_smooth: bool | None = None
    quadratic: Quadratic | None = None

    def region(self, is_free: np.ndarray) -> Matrix | None:
        """Axes of two standard errors for a further fit of these variables, if they are known."""
        if self.quadratic is None:
            return None
        hessian = self.quadratic.hessian[np.ix_(is_free, is_free)]
        return 2 * np.linalg.cholesky(np.linalg.inv(hessian))


def is_linear(landscape: Landscape) -> bool:
    """Whether the filter is Kalman's, whose loss is smooth however long the record."""
    problem = landscape.problem
    return type(problem.runs[0].filter) is Kalman and problem.may_be_smooth


def spares_gradient(landscape: Landscape) -> bool:
    """Whether only a few of a localised filter's own settings are tuned."""
    is_own = landscape.size <= _FEW and all(k.startswith("filter.") for k, _ in landscape.entries)
    return is_own and is_localised(landscape.problem.runs[0].filter)


def search(
    landscape: Landscape, trail: Trail, x: Point, gradient: Point | None, optimiser: Any
) -> Ending:
    """Search from `x`, where the `gradient` is as given, or None if there is none."""
    try:
        if optimiser is not None:
            return Ending(descend(landscape, trail, x, trail.most or STEPS, optimiser))
        return _by_default(landscape, trail, x, gradient)
    except OutOfSteps:
        reason = f"its {trail.most} steps ran out. Raise `steps`, or leave it out"
        return Ending(Verdict(False, reason))


def _by_default(landscape: Landscape, trail: Trail, x: Point, gradient: Point | None) -> Ending:
    # Given a number of steps, the search spends no runs on a surface beyond them.
    may_fit = trail.most is None and landscape.size <= MOST_VARIABLES
    if is_linear(landscape) and trail.add(x, *landscape.slope(x)):
        return Ending(finish(landscape, trail), is_smooth=True)
    if gradient is None or (may_fit and not gradient.all()):
        trail.add(x, landscape.height(x))
        verdict = simplex_search(landscape, trail)
        if spares_gradient(landscape):
            return Ending(verdict, is_smooth=False)
        reason = "there is no gradient, and no quadratic fits the loss around the best point"
        return _on_surface(landscape, trail, Verdict(False, reason))
    if landscape.problem.may_be_smooth and not is_linear(landscape) and trail.left > 3:
        verdict = descend(landscape, trail, x, min(STEPS, (trail.most or 2 * STEPS) // 2))
        x = trail.best.x
        if is_smooth(landscape, x):
            verdict = finish(landscape, trail)
            if verdict.converged or not may_fit:
                return Ending(verdict, is_smooth=True)
        if may_fit and verdict.converged:
            return _on_surface(landscape, trail, verdict)
    if trail.most is not None:
        if trail.left < 1:
            raise OutOfSteps
        return Ending(descend(landscape, trail, x, int(trail.left)))
    for _ in range(_MOST_DESCENTS):
        verdict = descend(landscape, trail, x, STEPS)
        x = trail.best.x
        if verdict.converged:
            break
    return _on_surface(landscape, trail, verdict) if may_fit else Ending(verdict)


def _on_surface(landscape: Landscape, trail: Trail, otherwise: Verdict) -> Ending:
    """End on the lowest point of a fitted quadratic. The lowest value seen is partly luck."""
    quadratic = lowest_quadratic(landscape, trail.best.x)
    if quadratic is None:
        return Ending(otherwise, is_smooth=False)
    blur = np.sqrt(np.trace(quadratic.hessian @ quadratic.scatter))
    if quadratic.distance(trail.best.x) > max(_CLOSE, blur):
        lowest = trail.best.height
        trail.add(quadratic.x, landscape.height(quadratic.x))
        if trail.steps[-1].height > lowest + max(6 * quadratic.noise, 0.5):
            return Ending(otherwise, is_smooth=False)
        trail.prefer_last()
    for place in np.flatnonzero(quadratic.is_flat)[:1]:
        reason = f"the loss hardly depends on {landscape.entries[place][0]} around the best point"
        return Ending(Verdict(False, reason), False, quadratic)
    distance = landscape.described(max(blur, quadratic.distance(trail.best.x)))
    reason = f"a quadratic through the rough loss puts the optimum {distance}"
    return Ending(Verdict(True, reason), False, quadratic)
