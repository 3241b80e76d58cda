"""Choose the searches that suit a loss, and run them in turn."""

from typing import Any, NamedTuple

import numpy as np

from ..running.preparing import is_localised
from .descent import descend
from .history import History, OutOfSteps, Verdict
from .loss_function import LossFunction, Point
from .paraboloid import MOST_VARIABLES, Matrix, Paraboloid, lowest_paraboloid
from .quasi_newton import finish, is_smooth
from .simplex import simplex_search

# A descent has so many steps, and is repeated while the loss still falls.
STEPS, _MOST_DESCENTS = 60, 4
# On a rough loss, the lowest point seen stands if it is this close to the fitted optimum.
_CLOSE = 0.25
# A localised filter's gradient costs 7 to 10 runs, and far more to compile. For so few of its own
# settings, a search by values is done sooner.
_FEW = 3


class Ending(NamedTuple):
    """How a search ended. A rough loss may have its fitted `paraboloid`."""

    verdict: Verdict
    is_smooth: bool | None = None
    paraboloid: Paraboloid | None = None

    def region(self, is_free: np.ndarray) -> Matrix | None:
        """Axes of two standard errors for a further fit of these variables, if they are known."""
        if self.paraboloid is None:
            return None
        hessian = self.paraboloid.hessian[np.ix_(is_free, is_free)]
        return 2 * np.linalg.cholesky(np.linalg.inv(hessian))


def is_linear(function: LossFunction) -> bool:
    """Whether the filter is Kalman's, whose loss is smooth however long the record."""
    terms = function.terms
    return terms.runs[0].filter._has_smooth_likelihood and terms.may_be_smooth


def spares_gradient(function: LossFunction) -> bool:
    """Whether only a few of a localised filter's own settings are tuned."""
    is_own = function.size <= _FEW and all(k.startswith("filter.") for k, _ in function.entries)
    return is_own and is_localised(function.terms.runs[0].filter)


def search(
    function: LossFunction, history: History, x: Point, gradient: Point | None, optimiser: Any
) -> Ending:
    """Search from `x`, where the `gradient` is as given, or None if there is none."""
    try:
        if optimiser is not None:
            return Ending(descend(function, history, x, history.most or STEPS, optimiser))
        return _by_default(function, history, x, gradient)
    except OutOfSteps:
        reason = f"its {history.most} steps ran out. Raise `steps`, or leave it out"
        return Ending(Verdict(False, reason))


def _by_default(
    function: LossFunction, history: History, x: Point, gradient: Point | None
) -> Ending:
    # Given a number of steps, the search spends no runs on a surface beyond them.
    may_fit = history.most is None and function.size <= MOST_VARIABLES
    if is_linear(function) and history.add(x, *function.with_gradient(x)):
        return Ending(finish(function, history), is_smooth=True)
    if gradient is None or (may_fit and not gradient.all()):
        history.add(x, function.loss(x))
        verdict = simplex_search(function, history)
        if spares_gradient(function):
            return Ending(verdict, is_smooth=False)
        reason = "there is no gradient, and no quadratic fits the loss around the best point"
        return _on_paraboloid(function, history, Verdict(False, reason))
    if function.terms.may_be_smooth and not is_linear(function) and history.left > 3:
        verdict = descend(function, history, x, min(STEPS, (history.most or 2 * STEPS) // 2))
        x = history.best.x
        if is_smooth(function, x):
            verdict = finish(function, history)
            if verdict.converged or not may_fit:
                return Ending(verdict, is_smooth=True)
        if may_fit and verdict.converged:
            return _on_paraboloid(function, history, verdict)
    if history.most is not None:
        if history.left < 1:
            raise OutOfSteps
        return Ending(descend(function, history, x, int(history.left)))
    for _ in range(_MOST_DESCENTS):
        verdict = descend(function, history, x, STEPS)
        x = history.best.x
        if verdict.converged:
            break
    return _on_paraboloid(function, history, verdict) if may_fit else Ending(verdict)


def _on_paraboloid(function: LossFunction, history: History, otherwise: Verdict) -> Ending:
    """End on the lowest point of a fitted paraboloid. The lowest value seen is partly luck."""
    paraboloid = lowest_paraboloid(function, history.best.x)
    if paraboloid is None:
        return Ending(otherwise, is_smooth=False)
    blur = np.sqrt(np.trace(paraboloid.hessian @ paraboloid.scatter))
    if paraboloid.distance(history.best.x) > max(_CLOSE, blur):
        lowest = history.best.loss
        history.add(paraboloid.x, function.loss(paraboloid.x))
        if history.steps[-1].loss > lowest + max(6 * paraboloid.noise, 0.5):
            return Ending(otherwise, is_smooth=False)
        history.prefer_last()
    for place in np.flatnonzero(paraboloid.is_flat)[:1]:
        reason = f"the loss hardly depends on {function.entries[place][0]} around the best point"
        return Ending(Verdict(False, reason), False, paraboloid)
    distance = function.described(max(blur, paraboloid.distance(history.best.x)))
    reason = f"a quadratic through the rough loss puts the optimum {distance}"
    return Ending(Verdict(True, reason), False, paraboloid)
