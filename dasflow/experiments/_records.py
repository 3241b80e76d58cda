"""Real records. Their sources and licences are in records/README.md."""

from importlib import resources

import numpy as np

from .. import systems
from .._distributions.gaussian import Gaussian
from .._filters.exact.kalman import ExtendedKalman, Kalman
from .._filters.gaussian.enkf import EnKF
from .._filters.mixture.agm import AGM
from .._model.discrete import Linear
from .._model.model import Model
from .._model.observation import Observation
from .._model.sde import SDE
from ._experiment import Experiment


def _read(name: str) -> tuple[np.ndarray, np.ndarray]:
    with (resources.files(__package__) / "records" / name).open() as file:
        table = np.loadtxt(file, delimiter=",", skiprows=1)
    return table[:, 0], table[:, 1:]


def nile() -> Experiment:
    """The Nile's yearly flow, 1871-1970, with Durbin and Koopman's local-level model."""
    years, flow = _read("nile.csv")
    model = Model(
        Linear(1.0, noise=1469.1),
        Observation(noise=15099.0),
        Gaussian(0.0, 1e7),
        t0=years[0],
        names=["flow"],
    )
    return Experiment(model, years, {"kalman": Kalman()}, ys=flow)


def lynx_hare() -> Experiment:
    """Hudson's Bay hare and lynx pelts, 1900-1920, with a noisy Lotka-Volterra model.

    The state and `ys` are logarithms of thousands of pelts, so the populations stay positive.
    """
    years, pelts = _read("lynx_hare.csv")
    model = Model(
        SDE(systems.LotkaVolterra(log=True), diffusion=0.2, dt=0.02),
        Observation(noise=0.25**2),
        Gaussian(np.log([30.0, 5.0]), 0.5**2),
        t0=years[0],
        names=["hare", "lynx"],
    )
    filters = {"agm": AGM(500, bandwidth=0.6), "enkf": EnKF(500), "ekf": ExtendedKalman()}
    return Experiment(model, years, filters, ys=np.log(pelts), to_units=np.exp)
