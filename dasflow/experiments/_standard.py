"""The field's standard chaotic twins, with the scores that DAPPER's set-up files record."""

import numpy as np

from .. import systems
from .._distributions.gaussian import Gaussian
from .._filters.gaussian.enkf import EnKF
from .._filters.gaussian.square_root import SqrtEnKF
from .._filters.mixture.particle import ParticleFilter
from .._model.model import Model
from .._model.observation import Observation
from .._model.ode import ODE
from ._experiment import Experiment, every


def lorenz63(cycles: int = 2000) -> Experiment:
    """Lorenz-63 with every variable observed every 0.25, with variance 2."""
    model = Model(
        ODE(systems.Lorenz63(), dt=0.01),
        Observation(noise=2.0),
        Gaussian([1.509, -1.531, 25.46], 2.0),
    )
    filters = {
        "enkf": EnKF(100, 1.01),
        "sqrt": SqrtEnKF(10, 1.02, rotate=True),
        "particle": ParticleFilter(100, threshold=0.3, regularisation=2.4),
        "particle-800": ParticleFilter(800, threshold=0.2, regularisation=0.9),
    }
    expected = {"enkf": 0.56, "sqrt": 0.60, "particle": 0.38, "particle-800": 0.28}
    return Experiment(
        model, every(0.25, cycles), filters, expected, min(64, cycles // 5), names=("x", "y", "z")
    )


def lorenz96(cycles: int = 3000, variables: int = 40) -> Experiment:
    """Lorenz-96 with every variable observed every 0.05, with variance 1."""
    model = Model(ODE(systems.Lorenz96(), dt=0.05), Observation(noise=1.0), _near_rest(variables))
    filters = {"enkf": EnKF(40, 1.06), "sqrt": SqrtEnKF(24, 1.013, rotate=True)}
    expected = {"enkf": 0.22, "sqrt": 0.18}
    return Experiment(model, every(0.05, cycles), filters, expected, min(400, cycles // 5))


def _near_rest(variables: int) -> Gaussian:
    return Gaussian(np.arange(variables) % 40 == 0, 0.001)
