"""Named set-ups from the literature, and real records. Each function returns an `Experiment`."""

from ._experiment import Experiment
from ._flows import (
    brownian_double_well,
    langevin,
    random_walk,
    reich_langevin,
    reich_lorenz63,
    reich_single_step,
)
from ._records import lynx_hare, nile
from ._sondergaard import double_well_diffusion, sudden_expansion
from ._standard import hard_lorenz96, kuramoto_sivashinsky, lorenz63, lorenz96
from ._stordal import bernoulli, stordal_lorenz96

__all__ = [
    "Experiment",
    "bernoulli",
    "brownian_double_well",
    "double_well_diffusion",
    "hard_lorenz96",
    "kuramoto_sivashinsky",
    "langevin",
    "lorenz63",
    "lorenz96",
    "lynx_hare",
    "nile",
    "random_walk",
    "reich_langevin",
    "reich_lorenz63",
    "reich_single_step",
    "stordal_lorenz96",
    "sudden_expansion",
]
