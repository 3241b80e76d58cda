"""The steps of a search, and how it ended."""

from typing import Any, NamedTuple

import numpy as np

from .loss_function import Point


class Verdict(NamedTuple):
    converged: bool
    reason: str


class OutOfSteps(Exception):
    """The search has taken all the steps that it was given."""


class Step(NamedTuple):
    x: Point
    loss: float
    is_skipped: bool


class History:
    """Records steps, up to `most` of them, and knows the best.

    Args:
        most: None sets no limit.
        bar: a progress bar, or None.
        unit: turns a total loss into the mean that the bar shows.
        followed: the variables that `steps` keeps. `best` has all.
    """

    best: Step
    best_index: int

    def __init__(
        self, most: int | None = None, bar: Any = None, unit: float = 1.0, followed: Any = ...
    ):
        self.steps: list[Step] = []
        self.most, self.followed, self._bar, self._unit = most, followed, bar, unit

    @property
    def left(self) -> float:
        return np.inf if self.most is None else self.most - len(self.steps)

    def add(self, x: Point, loss: float, gradient: Point | None = None) -> bool:
        """Record a step, and say whether it gave numbers."""
        if self.left <= 0:
            raise OutOfSteps
        is_good = bool(np.isfinite(loss) and (gradient is None or np.isfinite(gradient).all()))
        self._last = Step(x.copy(), loss, not is_good)
        self.steps.append(self._last._replace(x=self._last.x[self.followed]))
        if len(self.steps) == 1 or loss < self.best.loss:
            self.prefer_last()
        if self._bar is not None:
            losses = {"loss": loss, "best": self.best.loss}
            shown = {name: f"{value * self._unit:.5g}" for name, value in losses.items()}
            self._bar.set_postfix(shown, refresh=False)
            self._bar.update()
        return is_good

    def prefer_last(self) -> None:
        """Take the last step for the best, though noise or rounding made another lower."""
        self.best, self.best_index = self._last, len(self.steps) - 1
