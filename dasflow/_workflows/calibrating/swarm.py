"""The members around one mode, and their Gauss-Newton step.

With errors e(z) in units of the noise, and their slopes A over the ensemble, member i solves

    z + e(z) Wᵀ = z₀ᵢ (I + W Wᵀ)^½,    W = A (I + Ω)⁻¹.

That is exact on a linear model, with no perturbed data. Each member keeps its own e, so together
they follow a curved valley. Ω is the covariance that the slopes leave. As extra noise it shortens
the first steps, and it fades as the members close in.
"""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from .frame import Frame
from .regression import Noise, Regression, regression

# A run that misses the data by this many times what most do, or the noise, has blown up.
_WILD = 30.0
_SLOWEST = 0.1

Members = Float[np.ndarray, "member z"]


@dataclasses.dataclass(frozen=True)
class Swarm:
    """Members that are yet to be run.

    Attributes:
        last: where they were before, and the whole step that was found there.
        may_fork: false once its branches have met again.
    """

    frame: Frame
    z: Members
    last: tuple[Members, Members] | None = None
    may_fork: bool = True

    @property
    def points(self) -> Float[np.ndarray, "member n"]:
        return self.frame.origins + self.z @ self.frame.axes


@dataclasses.dataclass(frozen=True)
class Pass:
    """Members that have been run.

    Attributes:
        is_good: whose run can be used.
        errors: those of the good members.
        onward: the members after their step.
        shift: how far that moves their mean and their spread, in standard deviations.
        bend: the largest variance that the slopes leave, over the noise's.
    """

    swarm: Swarm
    outputs: Float[np.ndarray, "member entry"]
    is_good: Bool[np.ndarray, " member"]
    errors: Float[np.ndarray, "good seen"]
    fit: Regression
    onward: Swarm
    shift: float
    bend: float

    @property
    def log_weight(self) -> float:
        """A part of the space in which runs fail has no probability."""
        return self.swarm.frame.log_weight + self.fit.log_evidence + np.log(self.is_good.mean())

    @property
    def pull(self) -> float:
        """The variance of the log-likelihood that the slopes leave. A misfit magnifies a bend."""
        return float(np.sum((self.fit.rest @ self.fit.level) ** 2))

    @property
    def heights(self) -> Float[np.ndarray, " good"]:
        """The log posterior density at each good member, up to a constant for the frame."""
        z = self.swarm.z[self.is_good]
        return -(np.sum(z**2, axis=1) + np.sum(self.errors**2, axis=1)) / 2

    def without_forks(self) -> Self:
        swarms = {
            k: dataclasses.replace(getattr(self, k), may_fork=False) for k in ("swarm", "onward")
        }
        return dataclasses.replace(self, **swarms)


def usable(errors: Float[np.ndarray, "member seen"]) -> Bool[np.ndarray, " member"]:
    """Which runs neither failed nor blew up."""
    is_good = (np.abs(errors) < 1e100).all(axis=1)
    if is_good.any():
        misses = np.linalg.norm(errors[is_good], axis=1)
        is_good[is_good] = misses <= _WILD * max(np.quantile(misses, 0.6), errors.shape[1] ** 0.5)
    return is_good


def stepped(swarm: Swarm, outputs: np.ndarray, errors: np.ndarray, is_good: np.ndarray) -> Pass:
    """A member whose run failed moves as the regression predicts."""
    z, fit = swarm.z, regression(swarm.z[is_good], errors[is_good])
    noise = Noise(fit.rest)
    W, precision = noise.power(fit.slopes, -1), Noise(noise.power(fit.slopes, -0.5).T)
    own = np.where(is_good[:, None], errors, fit.at(z))
    step = precision.power(Noise(W.T).power(swarm.frame.start, 0.5) - z - own @ W.T, -1)
    moved = z + _rates(swarm, step, precision)[:, None] * step

    before, after = (precision.power(x, 0.5) for x in (z, z + step))
    of_mean = np.mean((after.mean(axis=0) - before.mean(axis=0)) ** 2)
    of_spread = np.mean((after.std(axis=0) - before.std(axis=0)) ** 2)
    onward = dataclasses.replace(swarm, z=moved, last=(z, step))
    shift, bend = np.sqrt(of_mean + of_spread), noise.excess[0]
    return Pass(swarm, outputs, is_good, errors[is_good], fit, onward, shift, bend)


def _rates(swarm: Swarm, step: Members, precision: Noise) -> Float[np.ndarray, " member"]:
    """Where a member's own slope is steeper than the ensemble's, its secant shortens its step."""
    if swarm.last is None:
        return np.ones(len(step))
    moved, change = (
        precision.power(x, 0.5) for x in (swarm.z - swarm.last[0], swarm.last[1] - step)
    )
    steepness = np.sum(moved * change, axis=1) / np.maximum(np.sum(moved**2, axis=1), 1e-300)
    return 1 / np.clip(steepness, 1, 1 / _SLOWEST)
