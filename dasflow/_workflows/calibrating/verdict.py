"""Judge the passes: which have settled, which are the same mode, and whether they fit the data."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..._model.resolution import USE_FLOAT64
from .swarm import Pass

# Members have settled if a step would change their mean and spread by this part of that spread.
_SETTLED = 0.1
# Two means are one mode within so many standard deviations.
_SAME = 2.0
# A mode this far below the best in log weight is given up, once it has settled.
_HOPELESS = 10.0
# The largest variance that the slopes may leave, over the noise's: at all, or for each parameter
# where the members span them all. Many parameters share a bend, and each feels little of it.
_BEND, _BEND_FOR_EACH = 0.3, 0.06
# The same for the variance that they leave in the log-likelihood, which sums over all outputs.
_PULL_FOR_EACH = 0.12
# A sound fit fails the test of its errors with this probability.
_LEVEL = 1e-4


def is_settled(found: Pass) -> bool:
    return found.shift < _SETTLED


def shares_of(found: list[Pass]) -> np.ndarray:
    log_weights = np.array([each.log_weight for each in found])
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def distinct(found: list[Pass]) -> list[Pass]:
    """Without branches that have met a better one again, or that hold no probability."""
    kept: list[Pass] = []
    for each in sorted(found, key=lambda each: -each.log_weight):
        twins = [k for k, other in enumerate(kept) if _are_one(each, other)]
        if twins:
            kept[twins[0]] = kept[twins[0]].without_forks()
        elif not (kept and is_settled(each) and each.log_weight < kept[0].log_weight - _HOPELESS):
            kept.append(each)
    return kept


def doubt_of(found: list[Pass]) -> str | None:
    """Why these passes, with the heaviest first, are not the posterior. None if they seem to be."""
    from scipy.stats import chi2

    errors, level = found[0].errors, found[0].fit.level
    if not np.ptp(errors, axis=0).any():
        return (
            "the outputs are the same for all members, so this is the prior. See that the "
            "simulator uses its parameters, or widen the prior"
        )
    for each in found:
        if each.bend > _limit(each, _BEND_FOR_EACH):
            return _bent(each, f"{each.bend:.3g} times the noise's variance in the outputs")
    if level @ level > chi2.isf(_LEVEL, level.size):
        return (
            f"the misfit is {np.mean(errors**2):.3g}, where about 1 is right. The noise "
            "or the prior is too narrow, the simulator cannot match the data, or this is a poor "
            "local optimum"
        )
    for each in found:
        if each.pull > _limit(each, _PULL_FOR_EACH):
            return _bent(each, f"a variance of {each.pull:.3g} in the log-likelihood")
    return None


def _limit(found: Pass, for_each: float) -> float:
    frame = found.swarm.frame
    return max(_BEND, 0 if frame.is_cut else for_each * len(frame.axes))


def _bent(found: Pass, left: str) -> str:
    rank, variables = found.swarm.frame.axes.shape
    advice = "Try logarithms of the parameters or the data, or a narrower prior"
    if found.swarm.frame.is_cut:
        advice = f"They span {rank} directions of {variables}, so use more of them"
    return f"a linear fit leaves {left}, so the members' centre or spread may be wrong. {advice}"


def _are_one(a: Pass, b: Pass) -> bool:
    if a.swarm.frame is not b.swarm.frame:
        return False
    first, second = a.onward.z, b.onward.z
    gap = first.mean(axis=0) - second.mean(axis=0)
    pooled = np.atleast_2d(np.cov(first.T) + np.cov(second.T)) / 2
    return bool(gap @ np.linalg.lstsq(pooled, gap, rcond=None)[0] < _SAME**2)


def doubt_of_rounding(points: Float[np.ndarray, "member n"], dtype: Any) -> str | None:
    """Whether the ensemble's type can hold these members."""
    spreads, spacings = points.std(axis=0), np.spacing(np.abs(points).max(axis=0).astype(dtype))
    for index in np.flatnonzero((np.ptp(points, axis=0) > 0) & (spreads < 4 * spacings))[:1]:
        return (
            f"{dtype} rounds away the spread of parameter {index}, {spreads[index]:.2g}. Subtract "
            f"a typical value from it, or {USE_FLOAT64}"
        )
    return None
