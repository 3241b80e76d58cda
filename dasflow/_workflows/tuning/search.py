"""Choose the searches that suit a loss, and run them in turn."""

from typing import Any, NamedTuple

import numpy as np

from .descent import descend
from .history import History, OutOfSteps, Verdict
from .loss_function import LossFunction, Point
from .paraboloid import MOST_VARIABLES, Matrix, Paraboloid, lowest_paraboloid
from .quasi_newton import finish, is_smooth, judge_smooth
from .scoring import Scored, by_scoring, suits_scoring
from .simplex import rough_probe, simplex_search

# A descent has so many steps, and is repeated while the loss still falls.
STEPS, _MOST_DESCENTS = 60, 4
# On a rough loss, the lowest point seen stands if it is this close to the fitted optimum.
_CLOSE = 0.25
# For so few variables, a search by values can end a descent that no quadratic confirms. A gradient
# costs several values, so their first descent is short.
_FEW, _FIRST_STEPS_OF_FEW = 3, 24
# A search starts again from beyond a plain so many times.
_MOST_RESTARTS = 3
_NO_QUADRATIC = "no quadratic fits the rough loss around the best point"


class Ending(NamedTuple):
    """How a search ended. A rough loss may have its fitted `paraboloid`, or be `scored`."""

    verdict: Verdict
    is_smooth: bool | None = None
    paraboloid: Paraboloid | None = None
    scored: Scored | None = None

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


def search(
    function: LossFunction, history: History, x: Point, gradient: Point | None, optimiser: Any
) -> Ending:
    """Search from `x`, where the `gradient` is as given, or None if there is none."""
    try:
        if optimiser is not None:
            doubt = descend(function, history, x, history.most or STEPS, optimiser)
            return _judged(function, history, doubt)
        ending = _by_default(function, history, x, gradient)
        for _ in range(_MOST_RESTARTS):
            if ending.paraboloid is None or not ending.paraboloid.is_flat.any():
                break
            found = rough_probe(function, history.best.x)
            if not found.is_lower:
                break
            history.add(found.x, found.loss)
            ending = _by_default(function, history, found.x, gradient)
        return ending
    except OutOfSteps:
        reason = f"its {history.most} steps ran out. Raise `steps`, or leave it out"
        return Ending(Verdict(False, reason))


def _by_default(
    function: LossFunction, history: History, x: Point, gradient: Point | None
) -> Ending:
    # Given a number of steps, the search takes none by a surface beyond them.
    may_fit = history.most is None and function.size <= MOST_VARIABLES
    if is_linear(function) and history.add(x, *function.with_gradient(x)):
        return Ending(finish(function, history), is_smooth=True)
    if gradient is None or (may_fit and not gradient.all()):
        history.add(x, function.loss(x))
        simplex_search(function, history)
        reason = f"there is no gradient, and {_NO_QUADRATIC}"
        return _on_paraboloid(function, history) or Ending(Verdict(False, reason), False)
    has_settled, doubt = False, None
    steps = _FIRST_STEPS_OF_FEW if may_fit and function.size <= _FEW else STEPS
    if function.terms.may_be_smooth and not is_linear(function) and history.left > 3:
        doubt = descend(function, history, x, min(steps, (history.most or 2 * STEPS) // 2))
        x, has_settled = history.best.x, may_fit and doubt is None
        if is_smooth(function, x):
            verdict, has_settled = finish(function, history), False
            if verdict.converged or not may_fit:
                return Ending(verdict, is_smooth=True)
    if history.most is not None:
        if history.left < 1:
            raise OutOfSteps
        return _judged(function, history, descend(function, history, x, int(history.left)))
    if not may_fit and suits_scoring(function):
        verdict, scored = by_scoring(function, history, x)
        return Ending(verdict, is_smooth=False, scored=scored)
    for _ in range(0 if has_settled else _MOST_DESCENTS):
        doubt = descend(function, history, x, steps)
        x, steps = history.best.x, STEPS
        if doubt is None:
            break
    if not may_fit:
        return _judged(function, history, doubt)
    if doubt is None and _is_cornered(function, history.best.x):
        return Ending(Verdict(True, "the loss rises away from the bounds"), is_smooth=False)
    has_simplex = doubt is None and function.size <= _FEW
    ending = _on_paraboloid(function, history, stops_at_cliff=has_simplex)
    if ending is None and has_simplex:
        # As beside the cliff beyond which a filter loses track.
        return Ending(simplex_search(function, history), is_smooth=False)
    return ending or Ending(Verdict(False, doubt or _NO_QUADRATIC), is_smooth=False)


def _is_cornered(function: LossFunction, x: Point) -> bool:
    """Whether every variable is held by a bound. A quadratic through one side would be a guess."""
    is_on_bound = (x <= function.low) | (x >= function.high)
    return bool(is_on_bound.all()) and not rough_probe(function, x).is_lower


def _on_paraboloid(
    function: LossFunction, history: History, *, stops_at_cliff: bool = False
) -> Ending | None:
    """End on the lowest point of a fitted paraboloid. The lowest value seen is partly luck."""
    paraboloid = lowest_paraboloid(function, history.best.x, stops_at_cliff=stops_at_cliff)
    if paraboloid is None:
        return None
    # However near it is, an optimum on a bound must be reported there.
    is_on_bound = np.isclose(paraboloid.x, [function.low, function.high], 1e-9, 1e-12).any(axis=0)
    is_far = paraboloid.distance(history.best.x) > max(_CLOSE, paraboloid.blur)
    if is_far or (is_on_bound & (paraboloid.x != history.best.x)).any():
        lowest = history.best.loss
        history.add(paraboloid.x, function.loss(paraboloid.x))
        if history.steps[-1].loss > lowest + max(6 * paraboloid.noise, 0.5):
            return None
        history.prefer_last()
    return _by_paraboloid(function, paraboloid, history.best.x)


def _judged(function: LossFunction, history: History, doubt: str | None) -> Ending:
    """Examine the end of a descent, and take no further step. That it has settled shows nothing."""
    x, loss = history.best.x, history.best.loss
    if doubt is not None:
        return Ending(Verdict(False, doubt))
    if function.terms.may_be_smooth and is_smooth(function, x):
        return Ending(judge_smooth(function, x, loss), is_smooth=True)
    if function.size > MOST_VARIABLES:
        reason = (
            "the steps have settled, but on a rough loss an optimum can be shown only for up to "
            f"{MOST_VARIABLES} numbers. See whether a further `tune` from here lowers the loss"
        )
        return Ending(Verdict(False, reason), is_smooth=False)
    paraboloid = lowest_paraboloid(function, x)
    if paraboloid is not None:
        return _by_paraboloid(function, paraboloid, x)
    # Walks along the axes could all climb the sides of a slanting valley.
    doubt = _NO_QUADRATIC if function.size > 1 else rough_probe(function, x).doubt(function)
    reason = "the steps have settled, and the rough loss is no lower to either side"
    return Ending(Verdict(doubt is None, doubt or reason), is_smooth=False)


def _by_paraboloid(function: LossFunction, paraboloid: Paraboloid, x: Point) -> Ending:
    """Whether `x` is its lowest point, to within a standard error or what the noise hides."""
    for place in np.flatnonzero(paraboloid.is_flat)[:1]:
        reason = f"the loss hardly depends on {function.entries[place][0]} around the best point"
        return Ending(Verdict(False, reason), False, paraboloid)
    if paraboloid.distance(x) > max(1, 2 * paraboloid.blur):
        reason = "the steps ended short of the optimum. Leave out `steps` and `optimiser`"
        return Ending(Verdict(False, reason), False, paraboloid)
    distance = function.described(max(paraboloid.blur, paraboloid.distance(x)))
    reason = f"a quadratic through the rough loss puts the optimum {distance}"
    return Ending(Verdict(True, reason), False, paraboloid)
