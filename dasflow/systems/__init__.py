"""Test systems. Each is a drift `(t, x)` for `ODE` or `SDE`, with parameters that can be tuned."""

from ._channel import ChannelFlow
from ._chaotic import Lorenz63, Lorenz96
from ._kuramoto import KuramotoSivashinsky
from ._populations import SIR, LotkaVolterra
from ._wells import Bernoulli, CosineWell, DoubleWell, Langevin

__all__ = [
    "SIR",
    "Bernoulli",
    "ChannelFlow",
    "CosineWell",
    "DoubleWell",
    "KuramotoSivashinsky",
    "Langevin",
    "Lorenz63",
    "Lorenz96",
    "LotkaVolterra",
]
