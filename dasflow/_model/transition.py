"""The dynamics over one interval, as a filter sees them."""

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._distributions.gaussian import FactoredGaussian
from .._numerics.covariance import Covariance, noise_at
from .._numerics.factors import triangularise
from .._numerics.stepping import Interval
from .._numerics.trees import select
from .dynamics import Dynamics


class Transition(eqx.Module):
    """What a filter's `forecast` receives: the dynamics from one observation time to the next.

    Over an empty interval (an observation at the start time) it changes nothing.

    Attributes:
        dynamics: the model's dynamics.
        interval: its `start`, `duration` and `end`.
    """

    dynamics: Dynamics
    interval: Interval

    def sample(
        self, particles: Float[Array, "member state"], *, key: PRNGKeyArray
    ) -> Float[Array, "member state"]:
        """Move each member, with its own model noise."""
        return self.sample_with_centres(particles, key=key)[0]

    def sample_with_centres(
        self, particles: Float[Array, "member state"], *, key: PRNGKeyArray
    ) -> tuple[Float[Array, "member state"], Float[Array, "member state"]]:
        """The moved members, and where they were before the `additive_noise`."""
        noise = self.additive_noise(particles.shape[1])
        path_key, noise_key = (key, key) if noise is None else jr.split(key)
        moved = self.dynamics.advance(particles, self.interval, path_key)
        # The barrier stops XLA from repeating the last step inside each reader of the forecast.
        centres = lax.optimization_barrier(jnp.where(self.interval.duration > 0, moved, particles))
        if noise is None:
            return centres, centres
        return centres + noise.sample(particles.shape[0], noise_key), centres

    def additive_noise(self, state_size: int) -> Covariance | None:
        """The covariance of the noise that is added at the end of the interval, if any is."""
        if self.dynamics.noise is None:
            return None
        noise = noise_at(self.dynamics.noise, self.interval.start, state_size, "noise")
        return noise.scaled((self.interval.duration > 0).astype(self.interval.duration.dtype))

    def linearised(self, gaussian: FactoredGaussian) -> FactoredGaussian:
        """Move a Gaussian with a square factor by the tangent-linear model."""
        before = (gaussian.mean, gaussian.factor)
        after = self.dynamics.advance_linearised(*before, self.interval)
        mean, factor = select(self.interval.duration > 0, after, before)
        noise = self.additive_noise(mean.size)
        if noise is not None:
            factor = triangularise(jnp.concatenate([factor, noise.factor]))
        return FactoredGaussian(mean, factor)
