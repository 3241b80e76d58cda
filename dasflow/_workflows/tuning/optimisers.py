"""Drive any optax optimiser, whatever it needs beyond the gradient."""

import logging
from collections.abc import Callable
from typing import Any

import optax
from jaxtyping import Array, Float

from ..._errors import ArgumentError
from ..._numerics.arguments import instance


def default_optimiser(steps: int, modules: dict[str, bool]) -> optax.GradientTransformation:
    """Adam on clipped gradients. The paths marked in `modules` take steps a tenth as long."""
    # Short memories: the gradient of a diverged filter is a hundred times that near the optimum.
    adam = optax.adam(optax.cosine_decay_schedule(0.15, steps, alpha=0.01), b1=0.5, b2=0.9)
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
