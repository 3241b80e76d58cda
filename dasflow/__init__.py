"""Filtering (data assimilation) in JAX for when the answer is not Gaussian.

The public interface is what this module exports. Modules that start with `_` are private.
"""

from . import experiments, plot, scores, systems
from ._distributions.base import Distribution
from ._distributions.ensemble import Ensemble
from ._distributions.gaussian import FactoredGaussian, Gaussian
from ._distributions.mixture import GaussianMixture
from ._distributions.resampling import Multinomial, Resampler, Residual, Systematic
from ._errors import ArgumentError, DasflowError, RunError, Status
from ._filters.base import Filter
from ._filters.ensemble import EnsembleFilter
from ._filters.exact.gaussian_sum import GaussianSum
from ._filters.exact.kalman import ExtendedKalman, Kalman
from ._filters.gaussian.enkf import EnKF
from ._filters.gaussian.square_root import ETKF, SqrtEnKF
from ._filters.mixture.agm import AGM
from ._filters.mixture.particle import ParticleFilter
from ._filters.parts.proposals import Bootstrap, OptimalProposal
from ._model.dynamics import Linear, Map
from ._model.model import Model
from ._model.observation import Observation, Select
from ._model.ode import ODE
from ._model.sde import SDE
from ._model.simulate import simulate
from ._model.transition import Transition
from ._numerics.arguments import Range
from ._numerics.measurement import Measurement
from ._numerics.rk4 import RK4
from ._workflows.analyse import analyse
from ._workflows.assimilate import assimilate, forecast
from ._workflows.result import Result, RunState
from ._workflows.save import Save
from ._workflows.tune import Tuned, tune

__version__ = "0.1.0"

__all__ = [
    "AGM",
    "ETKF",
    "ODE",
    "RK4",
    "SDE",
    "ArgumentError",
    "Bootstrap",
    "DasflowError",
    "Distribution",
    "EnKF",
    "Ensemble",
    "EnsembleFilter",
    "ExtendedKalman",
    "FactoredGaussian",
    "Filter",
    "Gaussian",
    "GaussianMixture",
    "GaussianSum",
    "Kalman",
    "Linear",
    "Map",
    "Measurement",
    "Model",
    "Multinomial",
    "Observation",
    "OptimalProposal",
    "ParticleFilter",
    "Range",
    "Resampler",
    "Residual",
    "Result",
    "RunError",
    "RunState",
    "Save",
    "Select",
    "SqrtEnKF",
    "Status",
    "Systematic",
    "Transition",
    "Tuned",
    "analyse",
    "assimilate",
    "experiments",
    "forecast",
    "plot",
    "scores",
    "simulate",
    "systems",
    "tune",
]
