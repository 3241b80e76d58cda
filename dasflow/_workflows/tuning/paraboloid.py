"""Fit a quadratic to a rough loss, from its values alone.

Windows, resampling and discrete draws all bias a gradient, but not the values. They do make them
noisy, so the fit spans a region across which the loss rises by several times that noise. Ionides
et al. (2017) treat a simulated likelihood in the same way, along one axis.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .loss_function import LossFunction, Point
from .scales import reach

Matrix = Float[np.ndarray, "free free"]

# A fit needs about 1.5 n² runs for n variables.
MOST_VARIABLES = 10
# The region's edge lies this far above its middle, and at least so many times the noise.
_RISE, _RISE_OVER_NOISE = 2.0, 5.0
# So many runs close to the middle measure the noise.
_CLOSE = 6
_MOST_ROUNDS = 12
# A loss that lies so many times the region's rise above the others is beyond a cliff.
_CLIFF = 20.0


class Paraboloid(NamedTuple):
    """A fit around the lowest point.

    Attributes:
        x: that point.
        loss: the fit's loss there.
        hessian: its curvature.
        scatter: the covariance of `x` that the noise causes.
        noise: the standard deviation of the losses about a smooth surface.
        is_flat: the variables along which the loss does not rise.
    """

    x: Point
    loss: float
    hessian: Matrix
    scatter: Matrix
    noise: float
    is_flat: np.ndarray

    @property
    def blur(self) -> float:
        """How far the noise may have moved the lowest point, in standard errors."""
        return float(np.sqrt(np.trace(self.hessian @ self.scatter)))

    def distance(self, x: Point) -> float:
        """From the lowest point, in standard errors."""
        return float(np.sqrt((x - self.x) @ self.hessian @ (x - self.x)))


class _Fit(NamedTuple):
    """In coordinates in which the region is the unit ball."""

    loss: float
    gradient: Point
    hessian: Matrix
    gradient_cov: Matrix
    misfit: float


def lowest_paraboloid(
    function: LossFunction,
    x: Point,
    *,
    effort: int = 1,
    axes: Matrix | None = None,
    stops_at_cliff: bool = False,
) -> Paraboloid | None:
    """Move and shape a region until it holds the lowest point. None if no quadratic fits.

    Args:
        function: the loss.
        x: where to start.
        effort: multiplies the number of runs in the last fit.
        axes: a guess of the region, as columns.
        stops_at_cliff: give up when a region that fitted has grown or moved onto a cliff. It would
            mostly shrink and grow again until the rounds ran out.
    """
    rng, n = np.random.default_rng(0), function.size
    here = function.loss(x)
    noise = _noise(function, x, 1e-3 * np.eye(n) if axes is None else 0.03 * axes, rng)
    if axes is None:
        rise = max(_RISE, _RISE_OVER_NOISE * noise)
        lengths = [reach(function, function.loss, x, 0.1 * e, here, rise) for e in np.eye(n)]
        axes = np.diag(np.minimum(0.1 * np.array(lengths), _longest(function)))
    points, losses = np.empty((0, n)), np.empty(0)
    wider_misfit, has_fitted = np.inf, False
    for _ in range(_MOST_ROUNDS):
        rise = max(_RISE, _RISE_OVER_NOISE * noise)
        new = _design(function, x, axes, 1, rng)
        points, losses = np.vstack([points, new]), np.append(losses, _losses(function, new))
        is_on_cliff = losses[-len(new) :].max() > losses.min() + _CLIFF * rise
        if stops_at_cliff and has_fitted and is_on_cliff:
            return None
        fit = _fitted(points, losses, x, axes)
        if fit is not None and fit.misfit > 0.7 * wider_misfit and not is_on_cliff:
            # The error of a parabola would have shrunk with the region, so this is noise.
            noise = max(noise, fit.misfit)
            rise = max(_RISE, _RISE_OVER_NOISE * noise)
        wider_misfit = np.inf
        if fit is None or fit.misfit > max(2 * noise, rise / 5):  # a cliff, or no parabola
            axes, wider_misfit = axes / 1.6, np.inf if fit is None else fit.misfit
            continue
        has_fitted = True
        curvatures, turned = np.linalg.eigh(fit.hessian)
        step = -turned @ (turned.T @ fit.gradient / np.maximum(curvatures, rise / 4))
        length = np.linalg.norm(step)
        onward = function.inside(x + axes @ step / max(length, 1))
        stretch = np.clip(np.sqrt(2 * rise / np.maximum(curvatures, rise / 100)), 0.4, 2.5)
        too_long = np.max(np.abs(axes @ turned) / _longest(function)[:, None], axis=0)
        stretch = np.minimum(stretch, 1 / too_long)
        is_shaped = np.all((stretch > 0.6) & (stretch < 1.6))
        if is_shaped and np.linalg.norm(np.linalg.solve(axes, onward - x)) < 0.4:
            if effort > 1:
                x, axes = onward, axes @ turned * stretch
                new = _design(function, x, axes, effort, rng)
                points = np.vstack([points, new])
                fit = _fitted(points, np.append(losses, _losses(function, new)), x, axes) or fit
            return _as_paraboloid(function, fit, x, axes, noise, rise)
        x, axes = onward, axes @ turned * stretch
        if length > 1:  # the noise is often less near the optimum
            noise = _noise(function, x, 0.05 * axes, rng)
    return None


def noise_near(function: LossFunction, x: Point) -> float:
    """The standard deviation of the losses about a smooth surface."""
    return _noise(function, x, 1e-3 * np.eye(len(x)), np.random.default_rng(0))


def _longest(function: LossFunction) -> Point:
    """How far the region may reach. A variable that the loss ignores over this length is flat."""
    return np.minimum((function.high - function.low) / 2, 2.0)


def _losses(function: LossFunction, points: np.ndarray) -> np.ndarray:
    return np.array([function.loss(point) for point in points])


def _noise(function: LossFunction, x: Point, axes: Matrix, rng: np.random.Generator) -> float:
    """From second differences along a short line, which a smooth loss would make equal."""
    direction = rng.normal(size=len(x))
    direction = axes @ direction / np.linalg.norm(direction)
    direction *= np.where(function.inside(x + direction) == x + direction, 1, -1)
    losses = _losses(function, x + np.linspace(0, 1, _CLOSE + 2)[:, None] * direction)
    losses = losses[np.isfinite(losses)]
    return float(np.std(np.diff(losses, 2)) / np.sqrt(6)) if len(losses) > 4 else 0.0


def _design(
    function: LossFunction, x: Point, axes: Matrix, effort: int, rng: np.random.Generator
) -> Float[np.ndarray, "run free"]:
    """Opposite pairs on the region's edge, in random frames, and a few points near its middle."""
    n = len(x)
    frames = effort * max(-(-(n + 1) * (n + 2) // (2 * n)), 4 // n)
    edge = np.vstack([np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(frames)])
    edge *= rng.uniform(0.8, 1, (len(edge), 1))
    middle = 0.25 * edge[:: max(n, 2)]
    return function.inside(x + np.vstack([edge, -edge, middle, -middle]) @ axes.T)


def _fitted(points: np.ndarray, losses: np.ndarray, x: Point, axes: Matrix) -> _Fit | None:
    """Least squares through the points in the region, those of earlier regions included."""
    z = np.linalg.solve(axes, (points - x).T).T
    is_in = np.linalg.norm(z, axis=1) < 1.15
    z, losses, (i, j) = z[is_in], losses[is_in], np.triu_indices(len(x))
    terms = np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])
    if not np.isfinite(losses).all() or len(z) < terms.shape[1] + 3:
        return None
    weights = np.linalg.lstsq(terms, losses - losses.min(), rcond=None)[0]
    variance = np.sum((terms @ weights - losses + losses.min()) ** 2) / (len(z) - len(weights))
    linear, upper = slice(1, 1 + len(x)), np.zeros((len(x), len(x)))
    upper[i, j] = weights[1 + len(x) :]
    cov = variance * np.linalg.pinv(terms.T @ terms)[linear, linear]
    return _Fit(weights[0] + losses.min(), weights[linear], upper + upper.T, cov, variance**0.5)


def _as_paraboloid(
    function: LossFunction, fit: _Fit, x: Point, axes: Matrix, noise: float, rise: float
) -> Paraboloid:
    from scipy.optimize import lsq_linear

    curvatures, turned = np.linalg.eigh(fit.hessian)
    is_weak = curvatures < rise / 4
    shares = np.abs(axes @ turned[:, is_weak]) / np.linalg.norm(axes, axis=1, keepdims=True)
    curvatures = np.maximum(curvatures, rise / 4)
    root = np.sqrt(curvatures)[:, None] * turned.T @ np.linalg.inv(axes)
    target = -turned.T @ fit.gradient / np.sqrt(curvatures)
    step = lsq_linear(root, target, (function.low - x, function.high - x), method="bvls").x
    gain = (target @ target - np.sum((root @ step - target) ** 2)) / 2
    response = axes @ (turned / curvatures) @ turned.T
    return Paraboloid(
        x=function.inside(x + step),
        loss=fit.loss - gain,
        hessian=root.T @ root,
        scatter=response @ fit.gradient_cov @ response.T,
        noise=noise,
        # A weak direction that many variables share still has a largest share.
        is_flat=(shares >= np.minimum(shares.max(axis=0), 0.5)).any(axis=1),
    )
