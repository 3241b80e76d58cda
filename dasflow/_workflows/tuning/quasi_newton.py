"""Finish on a smooth loss with L-BFGS-B, and check the end against the measured curvature."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .landscape import Landscape, Point
from .trail import Trail, Verdict

# The search has converged if Newton's step would gain less than this: 0.03 standard errors.
_GAIN = 5e-4
_MOST_ROUNDS = 8
_MOST_STEPS = 300
# The curvature is measured for so many variables, at one gradient each.
MOST_MEASURED = 60
# Directions with less than this part of the variables' own curvature count as flat.
_FLAT = 1e-4


class _Local(NamedTuple):
    """The landscape around a point, in the variables that no bound holds."""

    newton: Point  # the step, with each curvature taken as positive
    gain: float  # what it would gain
    downhill: Point | None  # a direction in which the landscape curves down
    lengths: Point  # each variable's standard error, were the others known
    is_idle: np.ndarray  # the variables that have neither slope nor curvature


def is_smooth(landscape: Landscape, x: Point) -> bool:
    """Whether the exact gradient tells how the height changes over a short step."""
    here, gradient = landscape.slope(x)
    if not np.isfinite(gradient).all():
        return False
    step = -0.01 * np.where(gradient < 0, -1, 1) / np.sqrt(len(x))
    for _ in range(2):  # the step may be too long for the rule, but no step is too short
        moved = landscape.inside(x + step) - x
        moved = moved if moved.any() else landscape.inside(x - step) - x
        there, onward = landscape.slope(x + moved)
        slopes = np.array([gradient @ moved, onward @ moved])
        error = abs(there - here - slopes.mean())
        if error <= 0.02 * np.abs(slopes).sum() + _rounding(landscape, here):
            return True
        step /= 10
    return False


def finish(landscape: Landscape, trail: Trail) -> Verdict:
    """Go on from the trail's best point to the optimum."""
    lengths = np.ones(landscape.size)
    for _ in range(_MOST_ROUNDS):
        before = trail.best.height
        _descend(landscape, trail, lengths)
        x, height = trail.best.x, trail.best.height
        if landscape.size > MOST_MEASURED:
            if before - height <= _negligible(landscape, height):
                return Verdict(True, "L-BFGS, started afresh, could not lower the loss")
            continue
        local = _measured(landscape, x, lengths)
        if local is None:
            return Verdict(False, "the run fails right beside the best point")
        lengths = local.lengths
        if local.downhill is not None and _escaped(landscape, trail, local.downhill):
            continue
        there = landscape.inside(x + local.newton)
        is_close = local.gain < _enough(landscape, height)
        if trail.left > 0 or not is_close:
            trail.add(there, landscape.slope(there)[0])
            if trail.steps[-1].height <= height + _rounding(landscape, height):
                trail.prefer_last()
        for place in np.flatnonzero(is_close & local.is_idle & ~landscape.is_of_module)[:1]:
            return Verdict(False, f"{landscape.entries[place][0]} does not change the loss")
        if is_close:
            distance = landscape.described(np.sqrt(2 * local.gain))
            return Verdict(True, f"the exact gradient puts the optimum {distance}")
    return Verdict(False, "quasi-Newton steps stalled before the gradient vanished")


def _enough(landscape: Landscape, height: float) -> float:
    """The gain that is left at convergence. Other losses have only their size to go by."""
    share = 1 if landscape.problem.is_likelihood else abs(height) / landscape.problem.cycles
    return _GAIN * float(np.clip(share, landscape.rounding, 1))


def _rounding(landscape: Landscape, height: float) -> float:
    """A log-likelihood near zero is still a sum of terms near 1."""
    least = landscape.problem.cycles if landscape.problem.is_likelihood else 0
    return 8 * landscape.rounding * max(abs(height), least)


def _negligible(landscape: Landscape, height: float) -> float:
    return max(_enough(landscape, height), _rounding(landscape, height))


def _descend(landscape: Landscape, trail: Trail, lengths: Point) -> None:
    from scipy.optimize import minimize

    origin = trail.best.x
    first, slope = landscape.slope(origin)
    # Between bounds the first step is the gradient itself, so this makes it at most 1 long.
    unit = max(float(np.linalg.norm(slope * lengths)), 1.0)
    best = first, np.zeros_like(origin), slope * lengths

    def height(z: Point) -> tuple[float, Point]:
        nonlocal best
        x = landscape.inside(origin + z * lengths)
        value, gradient = landscape.slope(x) if z.any() else (first, slope)
        gradient = gradient * lengths
        if z.any() and not trail.add(x, value, gradient):
            # A failed run stands as a parabola whose lowest point is a quarter of the way here.
            value, gradient = best[0] + abs(best[2] @ (z - best[1])), -3 * best[2]
        elif value < best[0]:
            best = value, z.copy(), gradient
        return (value - first) / unit, gradient / unit

    def stop_when_settled(intermediate_result: object) -> None:
        ends.append(best[0])
        if len(ends) > 2 and ends[-3] - ends[-1] < _negligible(landscape, best[0]):
            raise StopIteration

    ends = [first]
    bounds = np.column_stack([landscape.low - origin, landscape.high - origin]) / lengths[:, None]
    options = {"maxfun": _MOST_STEPS, "maxls": 8, "maxcor": 30, "ftol": 0, "gtol": 0}
    minimize(
        height,
        np.zeros_like(origin),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        callback=stop_when_settled,
        options=options,
    )


def _measured(landscape: Landscape, x: Point, lengths: Point) -> _Local | None:
    gradient = landscape.slope(x)[1]
    is_free = ~(((x <= landscape.low) & (gradient > 0)) | ((x >= landscape.high) & (gradient < 0)))
    rows = []
    for index in np.flatnonzero(is_free):
        step = np.zeros_like(x)
        # Long enough to survive the rounding of the variable itself.
        step[index] = max(0.01 * lengths[index], 64 * landscape.rounding * abs(x[index]))
        step *= -1 if x[index] + step[index] > landscape.high[index] else 1
        for _ in range(3):
            there, onward = landscape.slope(x + step)
            if np.isfinite(there) and np.isfinite(onward).all():
                break
            step /= -8
        else:
            return None
        rows.append((onward - gradient)[is_free] / step[index])
    newton, downhill, lengths = np.zeros_like(x), None, lengths.copy()
    if not rows:
        return _Local(newton, 0.0, None, lengths, is_free)
    own, curvatures, axes = principal_axes(np.array(rows))
    is_idle = is_free & (gradient == 0)
    is_idle[is_free] &= ~np.any(rows, axis=1)
    along = axes.T @ (gradient[is_free] * own)
    steps = -along / np.maximum(np.abs(curvatures), _FLAT)
    newton[is_free] = own * (axes @ steps)
    if curvatures[0] < -10 * _FLAT:
        downhill = np.zeros_like(x)
        downhill[is_free] = own * axes[:, 0] * (1 if along[0] < 0 else -1)
        downhill /= max(np.abs(downhill).max(), 1)
    lengths[is_free] = np.minimum(own, 1)
    return _Local(
        newton / max(np.abs(newton).max(), 1), -along @ steps / 2, downhill, lengths, is_idle
    )


def principal_axes(hessian: Float[np.ndarray, "n n"]) -> tuple[np.ndarray, ...]:
    """Each variable's own length, and in those units the rising curvatures and their axes."""
    diagonal = np.abs(np.diagonal(hessian))
    own = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    return own, *np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(own, own))


def _escaped(landscape: Landscape, trail: Trail, direction: Point) -> bool:
    """Leave a saddle, or the plain on which the logarithm of a tiny variance lies."""
    origin, level = trail.best.x, trail.best.height
    margin = _negligible(landscape, level)
    for multiple in (0.25, 1, 2, 4, 6, 9, 12, 16, 20, 25, 30):
        x = landscape.inside(origin + multiple * direction)
        trail.add(x, landscape.slope(x)[0])
        if trail.steps[-1].height > trail.best.height + margin:
            break
    return trail.best.height < level - margin
