"""Predator and prey."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.arguments import POSITIVE, Range, setting
from ._checks import check_state


class LotkaVolterra(eqx.Module):
    """du/dt = (α - βv) u for the prey and dv/dt = (δu - γ) v for the predator.

    The default rates, per year and per thousand pelts, are those that Carpenter's Stan case study
    (2018) fits to the lynx and hare record.

    Args:
        alpha: the prey's growth rate.
        beta: the prey's loss for each predator.
        gamma: the predator's death rate.
        delta: the predator's gain for each prey.
        log: the state is (log u, log v), which keeps both populations positive in any filter.
    """

    alpha: Float[Array, ""]
    beta: Float[Array, ""]
    gamma: Float[Array, ""]
    delta: Float[Array, ""]
    log: bool = eqx.field(static=True)

    def __init__(
        self,
        alpha: Any = 0.55,
        beta: Any = 0.028,
        gamma: Any = 0.80,
        delta: Any = 0.024,
        *,
        log: bool = False,
    ):
        self.alpha = setting(alpha, "alpha", POSITIVE)
        self.beta = setting(beta, "beta", POSITIVE)
        self.gamma = setting(gamma, "gamma", POSITIVE)
        self.delta = setting(delta, "delta", POSITIVE)
        self.log = bool(log)

    def ranges(self) -> dict[str, Range]:
        return dict.fromkeys(("alpha", "beta", "gamma", "delta"), POSITIVE)

    def __call__(self, t: Any, x: Float[Array, " 2"]) -> Float[Array, " 2"]:
        prey, predator = check_state(self, jnp.exp(x) if self.log else x, 2)
        growth = jnp.stack([self.alpha - self.beta * predator, self.delta * prey - self.gamma])
        return growth if self.log else growth * x
