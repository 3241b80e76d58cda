"""Remember the best run, since members can settle on a poorer optimum than one that they passed."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .swarm import Pass, Swarm

# A run must lie this far above the peak of every mode, in log density.
_HIGHER = 2.0


class _Run(NamedTuple):
    height: float
    z: Float[np.ndarray, " z"]


class BestRuns:
    """One for each component of the prior."""

    def __init__(self) -> None:
        self._runs: dict[int, _Run] = {}

    def add(self, found: Pass) -> None:
        heights, frame = found.heights, id(found.swarm.frame)
        if frame not in self._runs or heights.max() > self._runs[frame].height:
            self._runs[frame] = _Run(heights.max(), found.swarm.z[found.is_good][heights.argmax()])

    def overlooked(self, found: list[Pass]) -> list[Swarm]:
        """Members around each run that beats all these modes, as spread as the highest of them."""
        swarms = []
        for frame, run in self._runs.items():
            own = [each for each in found if id(each.swarm.frame) == frame]
            highest = max(own, key=_peak, default=None)
            if highest is not None and run.height > _peak(highest) + _HIGHER:
                z = highest.swarm.z - highest.fit.centre + run.z
                swarms.append(dataclasses.replace(highest.swarm, z=z, last=None))
        return swarms


def _peak(found: Pass) -> float:
    """Among many parameters, every member lies well below the height at their mean."""
    centre, level = found.fit.centre, found.fit.level
    return float(max(found.heights.max(), -(centre @ centre + level @ level) / 2))
