"""Bounds on the state, and the change to values that have none."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.nn import sigmoid
from jaxtyping import Array, Float

from ..._errors import ArgumentError
from ..._measurements.measurement import Measurement

States = Float[Array, "... state"]


class Bounds(NamedTuple):
    """The change from states to logarithms or logits, and back. With None it changes nothing.

    With `clip` the states stay as they are, and what lies outside is put on the bound.
    """

    low: Float[Array, "..."] | None = None
    high: Float[Array, "..."] | None = None
    clip: bool = False

    @property
    def bends(self) -> bool:
        """Whether `to_free` changes the states."""
        return self.low is not None and not self.clip

    def reflected(self, x: States) -> States:
        """With what lies outside mirrored back in, or clipped."""
        if self.low is None:
            return x
        low, high, has_low, has_high = self._sides(x)
        inside = x
        if not self.clip:
            inside = jnp.where(has_low & (x < low), 2 * low - x, x)
            inside = jnp.where(has_high & (inside > high), 2 * high - inside, inside)
        return jnp.where(jnp.isfinite(x), jnp.clip(inside, self.low, self.high), jnp.nan)

    def to_free(self, particles: Float[Array, "member state"]) -> Float[Array, "member state"]:
        if not self.bends:
            return particles
        low, high, has_low, has_high = self._sides(particles)
        x, limits = self.reflected(particles), jnp.finfo(particles.dtype)

        def log_gap(gap: Array, is_there: Array) -> Array:
            # A member on the bound would be an outlier at -inf. It goes next to the nearest other.
            nearest = jnp.min(jnp.where(gap > 0, gap, jnp.inf), axis=0)
            smallest = jnp.where(jnp.isfinite(nearest), nearest / 2, limits.tiny**0.5)
            return jnp.log(jnp.where(is_there, jnp.maximum(gap, smallest), 1))

        logit = log_gap(x - low, has_low) - log_gap(high - x, has_high)
        return jnp.where(has_low | has_high, logit, x)

    def to_state(self, z: States) -> States:
        if not self.bends:
            return self.reflected(z)
        low, high, has_low, has_high = self._sides(z)
        is_one_sided = has_low != has_high
        gap = jnp.exp(jnp.where(is_one_sided, jnp.where(has_low, z, -z), 0))
        between = jnp.where(has_low, low + (high - low) * sigmoid(z), z)
        return jnp.where(is_one_sided, jnp.where(has_low, low + gap, high - gap), between)

    def seen_from_free(self, measurement: Measurement) -> Measurement:
        """The same measurement, of the values that `to_free` gives."""
        return measurement.through(self.to_state) if self.bends else measurement

    def _sides(self, x: States) -> tuple[Array, Array, Array, Array]:
        """The bounds with zero where there is none, and which are there."""
        assert self.low is not None and self.high is not None
        if {self.low.shape, self.high.shape} - {(), x.shape[-1:]}:
            raise ArgumentError(
                f"`low` and `high` must be scalars or have the state's shape, {x.shape[-1:]}."
            )
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        return jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0), has_low, has_high
