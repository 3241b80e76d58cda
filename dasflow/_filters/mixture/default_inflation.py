"""The inflation that `MixtureFilter` has unless it is given one."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import log_softmax
from jaxtyping import Array, Bool, PRNGKeyArray

from ..._distributions.ensemble import Ensemble
from ..._distributions.weights import effective_size
from ..._jax.trees import replace, select
from ..._measurements.measurement import Measurement
from ..base import Info
from ..parts.inflation import OWN_EVIDENCE, AdaptiveInflation

# Localisation removes much of the sampling error, so the default inflation trusts the members as if
# they were this many times more. It was fitted on the standard and the hard Lorenz-96.
_LOCAL_CONFIDENCE = 4
# An operator that does more than select gets no such trust, and less the more it bends. There a
# lost filter shows only in a slight excess of the innovations. It was fitted on log|x|.
_DOUBT_OF_BENDS = 28


class DefaultInflation(AdaptiveInflation):
    """The default, which leaves alone members that a likelihood will weight as they are."""

    def before(
        self, forecast: Ensemble, measurement: Measurement, *, key: PRNGKeyArray, is_local: bool
    ) -> tuple[Ensemble, Info]:
        scheme: AdaptiveInflation = self
        if is_local and self.confidence is None:
            trust = jnp.asarray(_LOCAL_CONFIDENCE, forecast.mean.dtype)
            if measurement.variables is None:
                bend = measurement.bend(lax.stop_gradient(forecast.particles))
                trust = 1 / (1 + _DOUBT_OF_BENDS * lax.stop_gradient(bend))
            scheme = replace(self, confidence=trust * (forecast.members - 1))
        inflated = AdaptiveInflation.before(
            scheme, forecast, measurement, key=key, is_local=is_local
        )
        if measurement.is_gaussian or is_local:
            return inflated
        return select(can_be_weighted(forecast, measurement), uninflated(forecast), inflated)


def uninflated(forecast: Ensemble) -> tuple[Ensemble, Info]:
    one = jnp.ones((), forecast.particles.dtype)
    return forecast, {"inflation": one, "log_likelihood": 0 * one, OWN_EVIDENCE: 0 * one}


def can_be_weighted(prior: Ensemble, measurement: Measurement) -> Bool[Array, ""]:
    """Whether the likelihood leaves three effective members for each entry, or nearly all."""
    observed, particles = measurement._of_observed(prior.particles)
    evidence = jax.vmap(observed.log_likelihood)(particles)
    needed = jnp.minimum(3 * measurement.count, 0.9 * prior.members)
    is_possible = jnp.max(evidence) > -jnp.inf
    return is_possible & (
        effective_size(log_softmax(jnp.where(is_possible, evidence, 0))) >= needed
    )
