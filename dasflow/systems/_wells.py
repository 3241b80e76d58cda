"""Systems with two stable states, whose distributions have two modes."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float


class Bernoulli(eqx.Module):
    """dx/dt = x - x³, which pulls the state to -1 or 1."""

    def __call__(self, t: Any, x: Float[Array, " state"]) -> Float[Array, " state"]:
        return x - x**3
