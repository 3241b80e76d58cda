"""One analysis step, for models that run outside JAX."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from ..._arguments.values import instance, to_float
from ..._distributions.ensemble import Ensemble, log_weights_or_equal
from ..._distributions.marginals import weighted_states
from ..._distributions.structured import flat_of, layout_of_distribution, seen_through
from ..._errors import ArgumentError, RunError, Status
from ..._filters.base import Filter, Info
from ..._jax.precision import full_precision
from ..._jax.shards import on_each_shard
from ..._jax.trees import cast, is_traced, replace
from ..._measurements.measurement import Measurement
from ..._model.calls import Frame
from ..._model.observing.observation import Observation
from .arguments import key_for
from .driver import all_finite, analyse_if_observed
from .preparing import prepared_for
from .safeguards import screened
from .shaped import flat_observed


def analyse(
    filter: Filter,
    particles: Any,
    observation: Observation,
    y: Any,
    *,
    key: PRNGKeyArray | None = None,
    t: Any = 0.0,
    u: Any = None,
    return_diagnostics: bool = False,
) -> Any:
    """Update a forecast ensemble with one observation.

    Args:
        filter: an ensemble filter.
        particles: the forecast, as a (member, state) array, as structured members along the first
            axis of each leaf, or as an `Ensemble`. A particle filter may return weights: pass them
            back with `ensemble.with_particles(forecast)`.
        observation: how the state is observed.
        y: the observed values. NaN marks a missing entry.
        key: a PRNG key.
        t: the time to give a time-varying operator or noise.
        u: the inputs to give them, if they take any.
        return_diagnostics: also return the filter's figures, such as `log_likelihood`.

    Returns:
        The analysis as an `Ensemble`, or that and a dict of diagnostics.

    Raises:
        RunError: if the analysis is not finite. Under `jit` and `vmap` it returns NaN.
    """
    instance(filter, "filter", Filter, "EnKF(members=40)")
    instance(observation, "observation", Observation, "Observation(noise=1.0)")
    given = particles if isinstance(flat_of(particles), Ensemble) else Ensemble(particles)
    prior, layout = flat_of(given), layout_of_distribution(given)
    name = type(filter).__name__
    if not hasattr(filter, "members"):
        raise ArgumentError(
            f"`filter` must be an ensemble filter, but got {name}. For an exact update, use "
            "`Gaussian.condition` or `GaussianMixture.condition`."
        )
    if prior.members != filter.members:
        raise ArgumentError(
            f"`particles` must have shape (member, state) with the filter's {filter.members} "
            f"members, but has shape {prior.particles.shape}."
        )
    if getattr(filter, "is_weighted", False):
        prior = replace(prior, log_weights=log_weights_or_equal(prior))
    elif hasattr(filter, "is_weighted") and prior.log_weights is not None:
        raise ArgumentError(
            f"`particles` has weights, which {name} cannot use. Resample it first, with "
            "`particles.sample(members, key=)`."
        )
    u = None if u is None else jnp.atleast_1d(to_float(u, "u"))
    frame = Frame(layout, None if u is None else u.shape)
    observation = observation.located(layout, None)
    y = flat_observed(y, observation, frame, prior.particles[0], 0)
    measurement = observation.flattened(frame).measure(y, prior.particles[0], t=t, u=u)
    key = key_for(filter, key)
    posterior, info, is_ok = _analyse(
        prepared_for(filter, layout, None, None, is_fixed=True),
        prior,
        measurement,
        observation.reject_beyond,
        key,
    )
    if not is_traced(is_ok) and not is_ok:
        status = Status.ANALYSIS_NOT_FINITE if measurement.is_valid else Status.BAD_OBSERVATION
        if not measurement.is_possible(info["log_likelihood"]):
            status = Status.IMPOSSIBLE_OBSERVATION
        raise RunError(f"{name} failed: {status.cause}.")
    posterior = seen_through(layout, posterior)
    return (posterior, info) if return_diagnostics else posterior


@on_each_shard
@eqx.filter_jit
@full_precision
def _analyse(
    filter: Filter, prior: Ensemble, measurement: Measurement, threshold: Any, key: PRNGKeyArray
) -> tuple[Ensemble, Info, Bool[Array, ""]]:
    filter = cast(filter, prior.particles.dtype)
    measurement = measurement.averaged_over(lambda: weighted_states(prior))
    extra: Info = {}
    penalty: Any = 0.0
    if threshold is not None:
        threshold = threshold.astype(prior.particles.dtype)
        measurement, extra["rejected"], penalty = screened(prior, measurement, threshold, key)
    posterior, info = analyse_if_observed(filter, prior, measurement, key)
    info |= extra | {"log_likelihood": info["log_likelihood"] + penalty}
    return posterior, info, all_finite(posterior.mean, info["log_likelihood"])
