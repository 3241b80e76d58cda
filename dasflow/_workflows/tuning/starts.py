"""The points from which `tune` searches."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._arguments.values import size
from ..._errors import ArgumentError
from .loss_function import LossFunction, Point
from .parameters import Values, as_value


def further_starts(function: LossFunction, first: Values, starts: Any) -> list[Point]:
    """The points that the argument `starts` adds to the `first` values."""
    if isinstance(starts, int | np.integer):
        widths = np.where(function.is_of_module, 0.1, 2.0)
        widths = np.minimum(widths, (function.high - function.low) / 2)
        draws = np.random.default_rng(0).normal(size=(size(starts, "starts") - 1, function.size))
        return list(function.inside(function.start + widths * draws))
    if not isinstance(starts, list | tuple) or not all(isinstance(s, Mapping) for s in starts):
        raise ArgumentError(
            f"`starts` must be a number, or a list of dicts of values by path, but got "
            f"{starts!r:.60}."
        )
    return [_point(function, first, start) for start in starts]


def _point(function: LossFunction, first: Values, start: Mapping[str, Any]) -> Point:
    for name, value in start.items():
        if name not in first:
            raise ArgumentError(f"`starts` names {name!r}, which is not in `params`.")
        shapes = [getattr(x, "shape", None) for x in (as_value(name, value), first[name])]
        if shapes[0] != shapes[1]:
            raise ArgumentError(f"`starts` gives {name!r} the shape {shapes[0]}, not {shapes[1]}.")
    x = function.point_of(first | {name: as_value(name, value) for name, value in start.items()})
    if not (np.isfinite(x).all() and np.allclose(x, function.inside(x))):
        raise ArgumentError(f"The start {dict(start)!r:.80} is outside the bounds.")
    return function.inside(x)
