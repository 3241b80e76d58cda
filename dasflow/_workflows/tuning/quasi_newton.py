"""Finish on a smooth loss with L-BFGS-B, and check the end against the measured curvature."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .history import History, Verdict
from .loss_function import LossFunction, Point
from .probing import Probe, probe

# The search has converged if Newton's step would gain less than this: 0.03 standard errors.
_GAIN = 5e-4
# Steps that the user chose have converged within half a standard error.
_LOOSE_GAIN = 0.125
_MOST_ROUNDS = 12
_MOST_STEPS = 300
# The curvature costs a gradient for each variable. Beyond the first number of them it is measured
# only when the steps have stalled, and beyond the second never.
_FREELY_MEASURED, MOST_MEASURED = 60, 300
_UNMEASURED = (
    f"the loss has stopped falling, but an optimum can be shown only for up to {MOST_MEASURED} "
    "numbers"
)
# Directions with less than this part of the variables' own curvature count as flat.
_FLAT = 1e-4


class _Local(NamedTuple):
    """The loss around a point, in the variables that no bound holds."""

    newton: Point  # the step, with each curvature taken as positive
    gain: float  # what it would gain
    downhill: Point | None  # a direction in which the loss curves down
    lengths: Point  # each variable's standard error, were the others known


def is_smooth(function: LossFunction, x: Point) -> bool:
    """Whether the exact gradient tells how the loss changes over a short step."""
    here, gradient = function.with_gradient(x)
    if not np.isfinite(gradient).all():
        return False
    step = -0.01 * np.where(gradient < 0, -1, 1) / np.sqrt(len(x))
    for _ in range(2):  # the step may be too long for the rule, but no step is too short
        moved = function.inside(x + step) - x
        moved = moved if moved.any() else function.inside(x - step) - x
        there, onward = function.with_gradient(x + moved)
        slopes = np.array([gradient @ moved, onward @ moved])
        error = abs(there - here - slopes.mean())
        if error <= 0.02 * np.abs(slopes).sum() + _rounding(function, here):
            return True
        step /= 10
    return False


def finish(function: LossFunction, history: History) -> Verdict:
    """Go on from the history's best point to the optimum."""
    lengths = longest = np.ones(function.size)
    for _ in range(_MOST_ROUNDS):
        before = history.best.loss
        _descend(function, history, lengths)
        x, loss = history.best.x, history.best.loss
        has_stalled = before - loss <= _negligible(function, loss)
        if function.size > _FREELY_MEASURED and not has_stalled:
            continue
        if function.size > MOST_MEASURED:
            return Verdict(False, _UNMEASURED)
        local = _measured(function, x, lengths, longest)
        if local is None:
            return Verdict(False, "the run fails right beside the best point")
        lengths = local.lengths
        if local.downhill is not None and _escaped(function, history, local.downhill):
            continue
        there = function.inside(x + local.newton)
        is_close = local.gain < _enough(function, loss)
        if history.left > 0 or not is_close:
            history.add(there, function.with_gradient(there)[0])
            if history.steps[-1].loss <= loss + _rounding(function, loss):
                history.prefer_last()
        if not (is_close or has_stalled):
            continue
        x = history.best.x
        found = _probed(function, x, loss, lengths, 4 * _negligible(function, loss))
        if found.is_lower:
            history.add(found.x, found.loss)
            # A logarithm keeps its scale. For any other variable, the way shows a better one.
            longest = np.where(function.is_logarithm, 1, np.maximum(longest, np.abs(found.x - x)))
            lengths = np.where(found.x == x, lengths, longest)
        elif is_close:
            return _verdict(function, local, found)
    return Verdict(False, "quasi-Newton steps stalled before the gradient vanished")


def judge_smooth(function: LossFunction, x: Point, loss: float) -> Verdict:
    """Whether other steps have ended near the optimum of a smooth loss."""
    if function.size > MOST_MEASURED:
        return Verdict(False, _UNMEASURED)
    ones = np.ones(function.size)
    local = _measured(function, x, ones, ones)
    if local is None:
        return Verdict(False, "the run fails right beside the best point")
    margin = max(_LOOSE_GAIN / _GAIN * _enough(function, loss), _rounding(function, loss))
    is_saddle = False
    if local.downhill is not None:
        aside = History()
        aside.add(x, loss)
        is_saddle = _escaped(function, aside, local.downhill) and aside.best.loss < loss - margin
    if is_saddle or not local.gain < margin:
        return Verdict(
            False, "the steps ended short of the optimum. Raise `steps`, or leave it out"
        )
    return _verdict(function, local, _probed(function, x, loss, local.lengths, margin))


def _probed(function: LossFunction, x: Point, loss: float, lengths: Point, margin: float) -> Probe:
    """By the compiled code that is at hand. A step of one of the `lengths` rises by about ½."""
    rise = _LOOSE_GAIN / _GAIN * _enough(function, loss)
    return probe(
        function, lambda x: function.with_gradient(x)[0], x, lengths, margin=margin, rise=rise
    )


def _verdict(function: LossFunction, local: _Local, found: Probe) -> Verdict:
    """On a point from which Newton's step is short."""
    doubt, distance = found.doubt(function), function.described(np.sqrt(2 * local.gain))
    return Verdict(doubt is None, doubt or f"the exact gradient puts the optimum {distance}")


def _enough(function: LossFunction, loss: float) -> float:
    """The gain that is left at convergence. Other losses have only their size to go by."""
    share = 1 if function.terms.is_likelihood else abs(loss) / function.terms.cycles
    return _GAIN * float(np.clip(share, function.rounding, 1))


def _rounding(function: LossFunction, loss: float) -> float:
    """A log-likelihood near zero is still a sum of terms near 1."""
    least = function.terms.cycles if function.terms.is_likelihood else 0
    return 8 * function.rounding * max(abs(loss), least)


def _negligible(function: LossFunction, loss: float) -> float:
    return max(_enough(function, loss), _rounding(function, loss))


def _descend(function: LossFunction, history: History, lengths: Point) -> None:
    from scipy.optimize import minimize

    origin = history.best.x
    first, slope = function.with_gradient(origin)
    # Between bounds the first step is the gradient itself, so this makes it at most 1 long.
    unit = max(float(np.linalg.norm(slope * lengths)), 1.0)
    best = first, np.zeros_like(origin), slope * lengths

    def loss(z: Point) -> tuple[float, Point]:
        nonlocal best
        x = function.inside(origin + z * lengths)
        value, gradient = function.with_gradient(x) if z.any() else (first, slope)
        gradient = gradient * lengths
        if z.any() and not history.add(x, value, gradient):
            # A failed run stands as a parabola whose lowest point is a quarter of the way here.
            value, gradient = best[0] + abs(best[2] @ (z - best[1])), -3 * best[2]
        elif value < best[0]:
            best = value, z.copy(), gradient
        return (value - first) / unit, gradient / unit

    def stop_when_settled(intermediate_result: object) -> None:
        ends.append(best[0])
        if len(ends) > 2 and ends[-3] - ends[-1] < _negligible(function, best[0]):
            raise StopIteration

    ends = [first]
    bounds = np.column_stack([function.low - origin, function.high - origin]) / lengths[:, None]
    options = {"maxfun": _MOST_STEPS, "maxls": 8, "maxcor": 30, "ftol": 0, "gtol": 0}
    minimize(
        loss,
        np.zeros_like(origin),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        callback=stop_when_settled,
        options=options,
    )


def _measured(function: LossFunction, x: Point, lengths: Point, longest: Point) -> _Local | None:
    """From differences over a part of the `lengths`. No step that it gives exceeds `longest`."""
    gradient = function.with_gradient(x)[1]
    if not np.isfinite(gradient).all():
        return None
    is_free = ~(((x <= function.low) & (gradient > 0)) | ((x >= function.high) & (gradient < 0)))
    rows = []
    for index in np.flatnonzero(is_free):
        step = np.zeros_like(x)
        # Long enough to survive the rounding of the variable itself.
        step[index] = max(0.01 * lengths[index], 64 * function.rounding * abs(x[index]))
        step *= -1 if x[index] + step[index] > function.high[index] else 1
        for _ in range(3):
            there, onward = function.with_gradient(x + step)
            if np.isfinite(there) and np.isfinite(onward).all():
                break
            step /= -8
        else:
            return None
        rows.append((onward - gradient)[is_free] / step[index])
    newton, downhill, lengths = np.zeros_like(x), None, lengths.copy()
    if not rows:
        return _Local(newton, 0.0, None, lengths)
    own, curvatures, axes = principal_axes(np.array(rows))
    along = axes.T @ (gradient[is_free] * own)
    steps = -along / np.maximum(np.abs(curvatures), _FLAT)
    newton[is_free] = own * (axes @ steps)
    if curvatures[0] < -10 * _FLAT:
        downhill = np.zeros_like(x)
        downhill[is_free] = own * axes[:, 0] * (1 if along[0] < 0 else -1)
        downhill /= max(np.abs(downhill / longest).max(), 1)
    lengths[is_free] = np.minimum(own, longest[is_free])
    newton /= max(np.abs(newton / longest).max(), 1)
    return _Local(newton, -along @ steps / 2, downhill, lengths)


def principal_axes(hessian: Float[np.ndarray, "n n"]) -> tuple[np.ndarray, ...]:
    """Each variable's own length, and in those units the rising curvatures and their axes."""
    diagonal = np.abs(np.diagonal(hessian))
    own = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    return own, *np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(own, own))


def _escaped(function: LossFunction, history: History, direction: Point) -> bool:
    """Leave a saddle, or the plain on which the logarithm of a tiny variance lies."""
    origin, level = history.best.x, history.best.loss
    margin = _negligible(function, level)
    for multiple in (0.25, 1, 2, 4, 6, 9, 12, 16, 20, 25, 30):
        x = function.inside(origin + multiple * direction)
        history.add(x, function.with_gradient(x)[0])
        if history.steps[-1].loss > history.best.loss + margin:
            break
    return history.best.loss < level - margin
