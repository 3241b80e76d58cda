"""Measure how far a variable must move to matter, so that no step depends on origin or units."""

import math
from collections.abc import Callable

import numpy as np

from .loss_function import LossFunction, Point

# A variable's scale is the distance at which the loss is worse by this much on both sides: in
# nats a cycle for a likelihood, and otherwise as a part of the loss.
_WORSE = 0.25
# Beyond so many variables with units, those of one array share a scale.
_MOST_MEASURED = 24
_MOST_TRIALS = 16

Loss = Callable[[Point], float]


def natural_scales(function: LossFunction, loss: Loss, x: Point, here: float) -> Point:
    """A length for each variable. Logarithms, fractions and modules have 1."""
    transforms, scales = function.terms.parameters.transforms, np.ones(function.size)
    names = np.array([name for name, _ in function.entries])
    has_units = np.array([transforms[name].has_units for name in names])
    if has_units.sum() <= _MOST_MEASURED:
        groups = [np.arange(len(x)) == index for index in np.flatnonzero(has_units)]
    else:
        groups = [names == name for name in np.unique(names[has_units])]
    for group in groups:
        # The scale of the values is only a first guess, but for a shared scale it sets the shares.
        guess = np.where(x == 0, 1, np.abs(x)) * group
        guess = np.minimum(guess, (function.high - function.low) / 2)
        rise = _WORSE * function.terms.cycles * math.sqrt(group.sum())
        scales[group] = (guess * reach(function, loss, x, guess, here, rise))[group]
    return scales


def reach(
    function: LossFunction, loss: Loss, x: Point, step: Point, here: float, rise: float
) -> float:
    """The multiple of `step` at which the loss is `rise` above `here` on both sides of `x`.

    Far from the optimum that is across the valley. As the far side may rise very slowly, it is at
    most twice as far as the lowest point on the way. A bound counts as a wall. If one side never
    rises, it is the multiple at which the other does, and if neither does, 1.
    """
    losses: dict[float, float] = {}

    def is_above(multiple: float) -> bool:
        if multiple not in losses:
            there = x + multiple * step
            is_outside = (function.inside(there) != there).any()
            losses[multiple] = np.inf if is_outside else loss(there)
        return losses[multiple] > here + rise

    found = _threshold(lambda m: is_above(m) and is_above(-m))
    found = found or _threshold(lambda m: is_above(m) or is_above(-m)) or 1.0
    lowest = min(losses, key=losses.__getitem__)
    return min(found, 2 * abs(lowest)) if losses[lowest] < here - rise else found


def _threshold(is_far: Callable[..., bool]) -> float | None:
    """Where a condition starts to hold, within a factor of 1.5."""
    starts_far = is_far(1.0)
    edge, factor = 1.0, 0.25 if starts_far else 4.0
    for _ in range(_MOST_TRIALS):
        if is_far(edge * factor) != starts_far:
            near, far = sorted((edge, edge * factor))
            middle = math.sqrt(near * far)
            return math.sqrt(middle * (near if is_far(middle) else far))
        edge *= factor
    return None
