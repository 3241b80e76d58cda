"""Walk away from a point along each variable, to see from values alone whether it is lowest.

Slope and curvature cannot tell an optimum from a plain, such as the one on which the logarithm of
a tiny variance lies. There both are lost in rounding, however much is to be gained further on.
"""

from typing import NamedTuple

import numpy as np

from .loss_function import LossFunction, Point
from .scales import Loss

# Each step of a walk is so many times as long as the last.
_GROWTH, _MOST_STEPS = 4.0, 12
_MOST_HALVINGS = 10
# A step from level ground to so many times the rise that ends a walk may hide a dip.
_SUDDEN = 8.0


class Probe(NamedTuple):
    """What the walks found.

    Attributes:
        x: the lowest point, which is the start unless another is clearly lower.
        loss: the loss there.
        is_lower: whether it is such another point.
        is_idle: the variables that change the loss in neither direction.
    """

    x: Point
    loss: float
    is_lower: bool
    is_idle: np.ndarray

    def doubt(self, function: LossFunction) -> str | None:
        """Why the start is no optimum, or None."""
        if self.is_lower:
            return "the loss is lower further on"
        for place in np.flatnonzero(self.is_idle)[:1]:
            return f"{function.entries[place][0]} does not change the loss"
        return None


def probe(
    function: LossFunction, loss: Loss, x: Point, lengths: Point, *, margin: float, rise: float
) -> Probe:
    """Walk to both sides. A module's weights are left out, as they are many and may well be idle.

    Args:
        function: gives the variables and their bounds.
        loss: its values.
        x: the start.
        lengths: each variable's first step.
        margin: a change of the loss that is neither noise nor negligible.
        rise: a walk ends where the loss is this much higher.
    """
    here, is_lower, is_idle = loss(x), False, np.zeros(len(x), bool)
    for place in np.flatnonzero(~function.is_of_module):
        axis, has_effect = np.arange(len(x)) == place, False
        for way in (1.0 * axis, -1.0 * axis):
            walk = _Walk(function, loss, x, way, here)
            walk.go(lengths[place], margin, max(rise, margin))
            has_effect = has_effect or any(walk.changes.values())
            distance = min(walk.changes, key=walk.changes.__getitem__)
            if walk.changes[distance] < -margin:
                x, here, is_lower = walk.point(distance), here + walk.changes[distance], True
                break
        is_idle[place] = not has_effect
    return Probe(x, here, is_lower, is_idle)


class _Walk:
    """The `changes` of the loss, by the distance from `x` in one direction."""

    def __init__(self, function: LossFunction, loss: Loss, x: Point, way: Point, here: float):
        self._function, self._loss, self._x, self._way, self._here = function, loss, x, way, here
        self.changes = {0.0: 0.0}

    def point(self, distance: float) -> Point:
        return self._function.inside(self._x + distance * self._way)

    def go(self, first: float, margin: float, rise: float) -> None:
        """Until the loss rises, or falls no further, or a bound is reached."""
        near = 0.0
        for far in first * _GROWTH ** np.arange(_MOST_STEPS):
            if near > 0 and np.array_equal(self.point(far), self.point(near)):
                return
            lowest, change = min(self.changes.values()), self._change(far)
            if lowest < -margin and change > lowest - margin:
                return
            if change > rise:
                self._search_edge(near, far, margin, rise)
                return
            near = far

    def _search_edge(self, near: float, far: float, margin: float, rise: float) -> None:
        """A plain's dip lies just before the loss rises, where a long step passes over it."""
        for _ in range(_MOST_HALVINGS):
            is_sudden = abs(self._change(near)) < margin and self._change(far) > _SUDDEN * rise
            if far - near <= 1 and not is_sudden:
                break
            middle = (near + far) / 2
            near, far = (near, middle) if self._change(middle) > rise else (middle, far)
        for back in range(1, 4):
            if near > back:
                self._change(near - back)

    def _change(self, distance: float) -> float:
        if distance not in self.changes:
            there = self.point(distance)
            is_start = np.array_equal(there, self._x)
            self.changes[distance] = 0.0 if is_start else self._loss(there) - self._here
        return self.changes[distance]
