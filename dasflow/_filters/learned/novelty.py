"""What a learned filter met in training, and how far a run lies from that."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.factors import safe_sqrt
from .features import Forecast, ratio, soft_log

# Each diagnostic is the logarithm of one of these over its usual value in training.
NOVELTIES = {
    "novelty_spread": "the forecast's spread, relative to the state's range,",
    "novelty_noise": "the sensors' noise, relative to the state's range,",
    "novelty_sensors": "the number of sensors for each variable",
}


class Experience(NamedTuple):
    """Its fields' names are part of the format of stored weights.

    Attributes:
        is_trained: 1 or 0. An untrained filter finds nothing new.
        usual: the means of the logarithms in `NOVELTIES`.
        climate: for a state that is no field, its mean and standard deviation. Otherwise empty.
    """

    is_trained: Float[Array, ""]
    usual: Float[Array, " novelty"]
    climate: Float[Array, "2 _state"]

    @classmethod
    def blank(cls) -> "Experience":
        return cls(jnp.zeros(()), jnp.zeros(len(NOVELTIES)), jnp.zeros((2, 0)))

    def opened(self, states: Float[np.ndarray, "sample state"] | None) -> "Experience":
        """So that `novelty` gives the plain logarithms. Weights keep the climate they know."""
        new = self._replace(is_trained=jnp.ones(()), usual=jnp.zeros(len(NOVELTIES)))
        if states is None or self.climate.size:
            return new
        return new._replace(climate=jnp.asarray([states.mean(axis=0), states.std(axis=0)], float))

    def closed(self, diagnostics: dict[str, Any]) -> "Experience":
        """From the means of the diagnostics that the `opened` one gave."""
        if not NOVELTIES.keys() <= diagnostics.keys():  # a wrapper of the user's kept them back
            return self._replace(is_trained=jnp.zeros(()))
        return self._replace(usual=jnp.asarray([diagnostics[name] for name in NOVELTIES], float))

    def novelty(
        self, forecast: Forecast, Y: Float[Array, "member obs"], count: Float[Array, ""]
    ) -> dict[str, Float[Array, ""]]:
        """For whitened anomalies Y with `count` observed entries."""
        spread = soft_log(safe_sqrt(jnp.mean(ratio(forecast.spread, forecast.scale) ** 2)))
        in_noises = soft_log(safe_sqrt(ratio(jnp.sum(Y**2) / (len(Y) - 1), count)))
        found = jnp.stack([spread, spread - in_noises, soft_log(count / forecast.mean.size)])
        new = lax.stop_gradient(self.is_trained * (found - self.usual))
        return dict(zip(NOVELTIES, new, strict=True))
