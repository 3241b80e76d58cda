"""Named set-ups from the literature, and real records. Each function returns an `Experiment`."""

from ._experiment import Experiment
from ._records import lynx_hare, nile
from ._standard import lorenz63, lorenz96
from ._stordal import bernoulli, stordal_lorenz96

__all__ = [
    "Experiment",
    "bernoulli",
    "lorenz63",
    "lorenz96",
    "lynx_hare",
    "nile",
    "stordal_lorenz96",
]
