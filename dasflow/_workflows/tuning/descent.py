"""Gradient descent with an optax optimiser, which copes with a rough loss and a rough gradient."""

import logging
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ..._arguments.values import instance
from ..._errors import ArgumentError
from .history import History
from .loss_function import LossFunction, Point
from .transforms import Whole

# A variable is still on its way if its last steps all lead one way, and add up to this part of
# their length.
_STRAIGHT = 0.95
_FEWEST_JUDGED = 8
# Half a unit of loss is one standard error.
_GAIN = 0.5
_UNAIDED = "Without `steps` and `optimiser`, up to 10 numbers are found with no gradient"


def descend(
    function: LossFunction, history: History, x: Point, steps: int, optimiser: Any = None
) -> str | None:
    """Take so many steps from `x`, with the gradient of `loss` as its window cuts it.

    Returns:
        Why they have not settled, or None. Steps also settle where they are merely too short.
    """
    optimiser = optimiser or _default_optimiser(function, steps)
    stepper = Stepper(optimiser, function.as_tree(x), function.loss_of_tree)
    first, last_good, late = x, x, _Stretch()
    for step in range(steps):
        loss, gradient = function.with_gradient(x, is_exact=False)
        if not history.add(x, loss, gradient):
            x = (x + last_good) / 2
            continue
        if step >= steps // 2:
            late.add(x, loss, gradient)
        point, slope = function.as_tree(x), function.as_tree(gradient * function.unit)
        mean = jnp.asarray(loss * function.unit, jax.tree.leaves(point)[0].dtype)
        moved = function.from_tree(stepper.step(point, mean, slope))
        last_good, x = x, function.inside(moved)

    if steps < _FEWEST_JUDGED:
        return f"{steps} steps are too few to tell. Raise `steps`"
    if len(late.losses) < steps / 4:
        return "most of the last steps gave no finite loss and gradient"
    is_still = (x == first) & (late.length == 0) & (function.low < x) & (x < function.high)
    for place in np.flatnonzero(is_still & ~function.is_of_module)[:1]:
        return (
            f"the gradient by {function.entries[place][0]} is zero, so it did not move. {_UNAIDED}"
        )
    if late.is_on_its_way():
        return "the loss was still falling. Raise `steps`, or leave it out"
    return None


class _Stretch:
    """Some steps in a row. They may have been made short, so their gain alone tells nothing."""

    def __init__(self) -> None:
        self.losses: list[float] = []
        self.length: Any = 0.0
        self._ends: list[tuple[Point, Point]] = []

    def add(self, x: Point, loss: float, gradient: Point) -> None:
        if self._ends:
            self.length = self.length + np.abs(x - self._ends[-1][0])
        self.losses.append(loss)
        self._ends = [*self._ends[:1], (x, gradient)]

    def is_on_its_way(self) -> bool:
        """Whether it falls steadily, and a parabola along it promises much more."""
        (start, first), (end, last) = self._ends
        earlier, later = np.array_split(self.losses, 2)
        gain, noise = np.median(earlier) - np.median(later), np.median(np.abs(np.diff(later)))
        way = np.where(np.abs(end - start) > _STRAIGHT * self.length, end - start, 0)
        slope, curvature = last @ way, (last - first) @ way
        promises_more = slope < 0 and slope**2 > 2 * _GAIN * curvature
        return bool(way.any() and gain > 2 * noise and (gain > _GAIN or promises_more))


def _default_optimiser(function: LossFunction, steps: int) -> optax.GradientTransformation:
    """Adam on clipped gradients. Modules take steps a tenth as long."""
    transforms = function.terms.parameters.transforms
    # Short memories: the gradient of a diverged filter is a hundred times that near the optimum.
    adam = optax.adam(optax.cosine_decay_schedule(0.15, steps, alpha=0.01), b1=0.5, b2=0.9)
    modules = {name: isinstance(each, Whole) for name, each in transforms.items()}
    slower = optax.masked(optax.scale(0.1), modules)
    return optax.chain(optax.clip_by_global_norm(10.0), adam, slower)


class Stepper:
    """An optimiser with its state.

    Args:
        optimiser: an optax optimiser.
        start: the first point.
        loss: the loss at any point, for optimisers that search a line or probe the curvature.
    """

    def __init__(self, optimiser: Any, start: Any, loss: Callable[[Any], Float[Array, ""]]):
        instance(optimiser, "optimiser", optax.GradientTransformation, "optax.adam(0.1)")
        self._optimiser = optax.with_extra_args_support(optimiser)
        self._loss = lambda point, obj_fn=None: loss(point)  # a line search passes on every extra
        quiet = logging.getLogger("absl")  # `lookahead` remarks on a start with no slow copy
        quiet.addFilter(_not_about_lookahead)
        try:
            self._state = self._optimiser.init(start)
        finally:
            quiet.removeFilter(_not_about_lookahead)
        self._slow = start if isinstance(self._state, optax.LookaheadState) else None

    def step(self, point: Any, value: Float[Array, ""], gradient: Any) -> Any:
        """The next point."""
        params = point if self._slow is None else optax.LookaheadParams(point, self._slow)
        extras = {"value": value, "grad": gradient, "value_fn": self._loss, "obj_fn": self._loss}
        try:
            updates, self._state = self._optimiser.update(gradient, self._state, params, **extras)
        except (TypeError, AttributeError) as error:
            raise ArgumentError(
                f"`optimiser` needs more than the gradient, {', '.join(extras)} ({error}). Write "
                "your own loop around `loss`."
            ) from error
        params = optax.apply_updates(params, updates)
        if self._slow is None:
            return params
        self._slow = params.slow
        return params.fast


def _not_about_lookahead(record: logging.LogRecord) -> bool:
    return "LookaheadParams" not in record.getMessage()
