"""Find a fold: a direction along which two values of the parameters give the same outputs.

The largest part of what the regression leaves is fitted by a parabola in one direction. If the
posterior of that model has two peaks along it, each gets members of its own.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from .regression import Noise, Regression, regression
from .swarm import Pass, Swarm

# A fold must leave no more than this part of the variance that it is fitted to.
_LEFT = 0.3
# A free direction takes a degree of freedom for each coordinate, and needs so many to spare.
_SPARE = 30
_STARTS, _ITERATIONS = 12, 12
# A peak has this weight at least, and the valley beside it lies so far below it in logarithms.
_LEAST, _DEEP = 0.003, 1.5

Vector = Float[np.ndarray, " z"]


def branches(found: Pass) -> list[Swarm]:
    """The members that go on from this pass: as they are, or once for each of two peaks."""
    z = found.swarm.z[found.is_good]
    may_fold = found.swarm.may_fork and max(found.bend, found.pull) > 1
    direction = _fold(z, found.fit, found.swarm.frame.axes) if may_fold else None
    peaks = [] if direction is None else _peaks(z, found.errors, direction)
    if direction is None or len(peaks) < 2:
        return [found.onward]
    onward = found.onward.z
    along = (onward - z.mean(axis=0)) @ direction
    standard = (along - along.mean()) / along.std()
    response = standard @ onward / (standard @ along)
    return [
        dataclasses.replace(
            found.onward, z=onward + np.outer(mean + width * standard - along, response), last=None
        )
        for mean, width in peaks
    ]


def _fold(z: np.ndarray, fit: Regression, axes: np.ndarray) -> Vector | None:
    """The direction, scaled so that the members have unit variance along it."""
    N, rank = z.shape
    basis, root = np.linalg.qr(z - fit.centre)
    linear = np.column_stack([np.full(N, N**-0.5), basis])
    target = np.linalg.svd(fit.rest, full_matrices=False)[0][:, 0]

    def curved(columns: np.ndarray) -> np.ndarray:
        return columns - linear @ (linear.T @ columns)

    def left_by(directions: np.ndarray) -> np.ndarray:
        squares = curved((basis @ directions) ** 2)
        return 1 - (target @ squares) ** 2 / np.maximum(np.sum(squares**2, axis=0), 1e-300)

    def refined(direction: Vector) -> Vector:
        for _ in range(_ITERATIONS):  # Gauss-Newton on target = ±(basis · direction)²
            slopes = curved(basis * (basis @ direction)[:, None])
            full = np.linalg.lstsq(slopes.T @ slopes, slopes.T @ target, rcond=None)[0]
            sign = np.sign(target @ slopes @ direction)
            size = abs(target @ slopes @ direction) / np.sum((slopes @ direction) ** 2)
            direction = direction + sign * full / size
            direction /= np.linalg.norm(direction)
        return direction

    # The parameters themselves, and the principal Hessian directions of Li (1992).
    own = root @ axes[:, np.any(axes, axis=0)]
    own /= np.linalg.norm(own, axis=0)
    best, free = own[:, np.argmin(left_by(own))], N - rank - 2
    left = left_by(best) if free > 10 else 1.0
    if free - rank >= _SPARE and rank > 1:
        bounded = np.tanh(target * np.sqrt(N))
        starts = np.column_stack([best, np.linalg.eigh((basis.T * bounded) @ basis)[1]])
        for start in starts.T[np.argsort(left_by(starts))[:_STARTS]]:
            direction = refined(start)
            adjusted = left_by(direction) * (free / (free - rank)) ** 2
            if adjusted < left:
                best, left = direction, adjusted
            if left < _LEFT / 10:
                break
    return np.linalg.lstsq(root, best, rcond=None)[0] * np.sqrt(N) if left < _LEFT else None


def _peaks(z: np.ndarray, errors: np.ndarray, direction: Vector) -> list[tuple[float, float]]:
    """The mean and the width of each along the fold, where all other directions are linear."""
    centre, spread = z.mean(axis=0), np.linalg.norm(direction)
    fit = regression(np.column_stack([z, ((z - centre) @ direction) ** 2]), errors)
    unit, slopes = direction / spread, fit.slopes[:-1]
    across = Noise(np.vstack([slopes - np.outer(unit, unit @ slopes), fit.rest]))
    along = np.linspace(-5, 5, 4001)
    prior = (along + centre @ direction) / spread
    terms = across.power(np.array([fit.at(0 * fit.centre), unit @ slopes, fit.slopes[-1]]), -0.5)
    powers = np.column_stack([np.ones_like(along), prior, along**2])
    heights = -(prior**2 + np.sum((powers @ np.linalg.qr(terms.T).R.T) ** 2, axis=1)) / 2

    is_valley = (heights[1:-1] < heights[:-2]) & (heights[1:-1] <= heights[2:])
    parts = np.split(np.arange(along.size), 1 + np.flatnonzero(is_valley))
    weights, peaks = np.exp(heights - heights.max()), []
    for part in parts if len(parts) == 2 else ():
        is_deep = heights[part].max() > heights[parts[1][0]] + _DEEP
        if is_deep and weights[part].sum() > _LEAST * weights.sum():
            mean = np.average(along[part], weights=weights[part])
            width = np.sqrt(np.average((along[part] - mean) ** 2, weights=weights[part]))
            peaks.append((float(mean), float(max(width, along[1] - along[0]))))
    return peaks
