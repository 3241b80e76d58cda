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
from ._modes import double_wells, parked_robot, range_lorenz63, ranges, terrain
from ._non_gaussian import growth, ikeda, log_lorenz96, non_gaussian_lorenz96, partial_lorenz63
from ._plaza import plaza
from ._records import influenza, lynx_hare, nile, record_path
from ._sondergaard import double_well_diffusion, sudden_expansion
from ._standard import (
    hard_lorenz96,
    infrequent_lorenz96,
    kuramoto_sivashinsky,
    lorenz63,
    lorenz96,
    sparse_lorenz96,
)
from ._stordal import bernoulli, stordal_lorenz96

__all__ = [
    "Experiment",
    "bernoulli",
    "brownian_double_well",
    "double_well_diffusion",
    "double_wells",
    "growth",
    "hard_lorenz96",
    "ikeda",
    "influenza",
    "infrequent_lorenz96",
    "kuramoto_sivashinsky",
    "langevin",
    "log_lorenz96",
    "lorenz63",
    "lorenz96",
    "lynx_hare",
    "nile",
    "non_gaussian_lorenz96",
    "parked_robot",
    "partial_lorenz63",
    "plaza",
    "random_walk",
    "range_lorenz63",
    "ranges",
    "record_path",
    "reich_langevin",
    "reich_lorenz63",
    "reich_single_step",
    "sparse_lorenz96",
    "stordal_lorenz96",
    "sudden_expansion",
    "terrain",
]
