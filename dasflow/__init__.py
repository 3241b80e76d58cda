"""Filtering (data assimilation) in JAX for when the answer is not Gaussian.

The public interface is what this module exports. Modules that start with `_` are private.
"""

from . import experiments, plot, scores, systems
from ._distributions.base import Distribution
from ._distributions.ensemble import Ensemble
from ._distributions.fitting import BIC, EM, Kernels, fit_mixture
from ._distributions.gaussian import FactoredGaussian, Gaussian
from ._distributions.grid import GridDensity
from ._distributions.low_rank import LowRankEnsemble
from ._distributions.mixture import GaussianMixture
from ._distributions.resampling import Multinomial, Resampler, Residual, Systematic
from ._errors import ArgumentError, DasflowError, RunError, Status
from ._filters.base import Filter
from ._filters.ensemble import EnsembleFilter
from ._filters.exact.gaussian_sum import GaussianSum
from ._filters.exact.grid import GridFilter
from ._filters.exact.kalman import ExtendedKalman, Kalman
from ._filters.flow.bridge import Bridge
from ._filters.flow.continuous import ContinuousEnKF, ExtendedKalmanBucy, KalmanBucy
from ._filters.flow.egmf import EGMF
from ._filters.flow.exchange import Nannuru, Reich
from ._filters.flow.mollified import MollifiedEnKF
from ._filters.gaussian.enkf import EnKF
from ._filters.gaussian.square_root import ETKF, SqrtEnKF
from ._filters.mixture.agm import AGM
from ._filters.mixture.maximum_entropy import MaximumEntropy
from ._filters.mixture.particle import ParticleFilter
from ._filters.mixture.rank_histogram import RankHistogram
from ._filters.parts.proposals import Bootstrap, OptimalProposal
from ._filters.subspace.gmm_do import GMMDO
from ._model.dynamics import Linear, Map
from ._model.model import Model
from ._model.observation import Increments, Observation, Select
from ._model.ode import ODE
from ._model.quadratic import Quadratic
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
    "BIC",
    "EGMF",
    "EM",
    "ETKF",
    "GMMDO",
    "ODE",
    "RK4",
    "SDE",
    "ArgumentError",
    "Bootstrap",
    "Bridge",
    "ContinuousEnKF",
    "DasflowError",
    "Distribution",
    "EnKF",
    "Ensemble",
    "EnsembleFilter",
    "ExtendedKalman",
    "ExtendedKalmanBucy",
    "FactoredGaussian",
    "Filter",
    "Gaussian",
    "GaussianMixture",
    "GaussianSum",
    "GridDensity",
    "GridFilter",
    "Increments",
    "Kalman",
    "KalmanBucy",
    "Kernels",
    "Linear",
    "LowRankEnsemble",
    "Map",
    "MaximumEntropy",
    "Measurement",
    "Model",
    "MollifiedEnKF",
    "Multinomial",
    "Nannuru",
    "Observation",
    "OptimalProposal",
    "ParticleFilter",
    "Quadratic",
    "Range",
    "RankHistogram",
    "Reich",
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
    "fit_mixture",
    "forecast",
    "plot",
    "scores",
    "simulate",
    "systems",
    "tune",
]
