"""The recommended filter: a kernel mixture that picks how Gaussian to be in each cycle."""

import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import log_softmax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._arguments.values import FRACTION, NON_NEGATIVE, Range, optional, setting
from ..._distributions.ensemble import Ensemble, log_weights_or_equal
from ..._distributions.fitting import standard_scale
from ..._distributions.kernels import KernelMixture, match_moments
from ..._distributions.resampling import Systematic, scott_bandwidth
from ..._distributions.weights import effective_size, reweight
from ..._jax.loops import either
from ..._jax.trees import replace, select
from ..._measurements.measurement import Measurement
from ..._numerics import draws
from ..._numerics.factors import contrasts, from_contrasts, gram_root, in_own_span, safe_sqrt
from ..._numerics.gain import Gain, Spectrum, spectrum
from ..._numerics.keys import split_key
from ..base import Info
from ..ensemble import EnsembleFilter
from ..gaussian.square_root import rotated
from ..local.localisation import Localisation
from ..local.mixture import LocalKernels, local_mixture
from ..parts.inflation import AdaptiveInflation

# Localisation removes much of the sampling error, so the default inflation trusts the members as if
# they were this many times more. It was fitted on the standard and the hard Lorenz-96.
_LOCAL_CONFIDENCE = 4
# An operator that does more than select gets no such trust, and less the more it bends. There a
# lost filter shows only in a slight excess of the innovations. It was fitted on log|x|.
_DOUBT_OF_BENDS = 28


class MixtureFilter(EnsembleFilter):
    """Moves between a particle filter and a square-root EnKF, as far as the ensemble can afford.

    Each member, pulled towards the mean by √(1 - h²), is the centre of a kernel with h² times the
    ensemble's covariance, so the mixture has the ensemble's moments for any h. Each cycle takes
    the smallest h that keeps the effective sample size up. New members are drawn from the exact
    posterior, copies are jittered, and all are corrected to the posterior's mean and covariance.
    The diagnostic `bandwidth` is that h.

    With localisation each variable has its own h and weights, and gets the local mixture's mean
    and variance. With a non-Gaussian likelihood, or noise that depends on the state, the members
    are weighted as they are, with h = 0. If too few would count, or with localisation, Gaussian
    pseudo-observations stand in for it.

    Args:
        members: the ensemble size.
        bandwidth: the least h. 1 makes it a square-root EnKF. Its gradient vanishes at 0, so
            start above that to tune it.
        effective_share: the share of the members that must count, from 0 to 1. None is
            0.08 + 0.92 / (1 + (N / 16k)²), for N members that spread over k directions. That rule
            was fitted on the Lorenz systems.
        regularisation: the jitter of copies, as in `ParticleFilter`. A localised filter makes
            no copies.
        inflation: a factor or an `Inflation`. The default is adaptive, like
            `AdaptiveInflation()` with three differences. Members that are weighted by a
            non-Gaussian likelihood get none. Localised, it trusts the members four times as much
            if the operator selects, and less the more an operator bends.
        localisation: a `Localisation`.
    """

    bandwidth: Float[Array, ""]
    effective_share: Float[Array, ""] | None
    regularisation: Float[Array, ""] | None
    _copies: int = eqx.field(static=True, default=1, repr=False)

    needs_gaussian_errors: ClassVar[bool | None] = True  # if localised. See `condition`

    def __init__(
        self,
        members: int,
        bandwidth: Any = 0.0,
        effective_share: Any = None,
        *,
        regularisation: Any = 1.0,
        inflation: Any = None,
        localisation: Localisation | None = None,
    ):
        super().__init__(
            members, _DefaultInflation(None) if inflation is None else inflation, localisation
        )
        self.bandwidth = setting(bandwidth, "bandwidth", FRACTION)
        self.effective_share = optional(effective_share, "effective_share", FRACTION)
        self.regularisation = optional(regularisation, "regularisation", NON_NEGATIVE)

    def ranges(self) -> dict[str, Range]:
        own = {"bandwidth": FRACTION, "effective_share": FRACTION, "regularisation": NON_NEGATIVE}
        return super().ranges() | own

    def analyse(
        self, state: Ensemble, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[Ensemble, Info]:
        is_global = self.localisation is None and measurement.is_gaussian
        if is_global and isinstance(self.inflation, AdaptiveInflation):
            # One factor for all variables keeps the axes, so the inflation and h share them.
            measurement = measurement.with_axes_of(state.particles)
        return super().analyse(state, measurement, key=key)

    def for_copies(self, copies: int) -> Self:
        return replace(super().for_copies(copies), _copies=copies * self._copies)

    def condition(
        self, prior: Ensemble, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[Ensemble, Info]:
        if measurement.is_gaussian or self.localisation is not None:
            return super().condition(prior, measurement, key=key)
        return either(
            _can_be_weighted(prior, measurement),
            lambda: self.update(prior, measurement, key=key),
            lambda: self.update_as_gaussian(prior, measurement, key=key),
        )

    def update(
        self, prior: Ensemble, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[Ensemble, Info]:
        if self.localisation is not None:
            return self._update_locally(prior, measurement, self.localisation, key)
        A, to_state = in_own_span(prior.anomalies)
        if measurement.is_gaussian:
            Y, d = measurement.anomalies(prior.particles)
            standard = prior.anomalies / standard_scale(prior)
            gram = (
                standard.T @ standard
                if standard.shape[1] < prior.members
                else standard @ standard.T
            )
            needed = self._needed_share(prior.members, jnp.trace(gram), jnp.sum(gram**2))
            h = _choose_bandwidth(measurement.spectrum(Y, d), self.bandwidth, needed)
            mixture, gain, innovations = _conditioned(A, Y, d, h)
            evidence = measurement.log_evidence(gain, innovations)
        else:
            evidence = jax.vmap(measurement.log_likelihood)(prior.particles)
            h, mixture = jnp.zeros((), A.dtype), KernelMixture(log_softmax(evidence), A, A[:0])
        # Scott's rule for one state. For several side by side it would blur them all.
        dimensions = min(prior.particles.shape[1] // self._copies, A.shape[1])
        width = self.regularisation
        width = None if width is None else width * scott_bandwidth(prior.members, dimensions)
        members = _redrawn(mixture, width, key)
        return prior.with_particles(prior.mean + to_state(members)), {
            "log_likelihood": reweight(log_weights_or_equal(prior), evidence)[1],
            "bandwidth": h,
            "effective_size": effective_size(mixture.log_weights),
        }

    def _update_locally(
        self,
        prior: Ensemble,
        measurement: Measurement,
        localisation: Localisation,
        key: PRNGKeyArray,
    ) -> tuple[Ensemble, Info]:
        def weigh(Y: Array, d: Array) -> LocalKernels:
            seen = spectrum(Y, d)
            shares = seen.variances / jnp.maximum(jnp.max(seen.variances), 1e-30)
            needed = self._needed_share(len(Y), jnp.sum(shares), jnp.sum(shares**2))
            h = _choose_bandwidth(seen, self.bandwidth, needed)
            log_weights = _log_weights(seen, h[None])[0]
            info = {"bandwidth": h, "effective_size": effective_size(log_weights)}
            return LocalKernels(_pull(h), h**2, log_weights, info)

        Y, d = measurement.anomalies(prior.particles)
        members, info = local_mixture(localisation, measurement, prior.anomalies, Y, d, weigh)
        shift = jnp.mean(members, axis=0)
        mixed = from_contrasts(rotated(contrasts(members - shift), key))
        info["log_likelihood"] = measurement.log_marginal_evidence(Y, d)
        return prior.with_particles(prior.mean + shift + mixed), info

    @property
    def redraws_members(self) -> bool:
        return True

    def _needed_share(self, members: int, trace: Array, squares: Array) -> Float[Array, ""]:
        """From the sum of the variances along the principal axes, and of their squares."""
        if self.effective_share is not None:
            return self.effective_share
        k = jnp.where(trace > 0, trace**2 / jnp.where(trace > 0, squares, 1), 1)
        return 0.08 + 0.92 / (1 + (members / (16 * k)) ** 2)


class _DefaultInflation(AdaptiveInflation):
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
        one = jnp.ones_like(inflated[1]["inflation"])
        unchanged = forecast, {"inflation": one, "log_likelihood": 0 * one}
        return select(_can_be_weighted(forecast, measurement), unchanged, inflated)


def _can_be_weighted(prior: Ensemble, measurement: Measurement) -> Bool[Array, ""]:
    """Whether the likelihood leaves three effective members for each entry, or nearly all."""
    observed, particles = measurement._of_observed(prior.particles)
    evidence = jax.vmap(observed.log_likelihood)(particles)
    needed = jnp.minimum(3 * measurement.count, 0.9 * prior.members)
    is_possible = jnp.max(evidence) > -jnp.inf
    return is_possible & (
        effective_size(log_softmax(jnp.where(is_possible, evidence, 0))) >= needed
    )


def _pull(h: Float[Array, ""]) -> Float[Array, ""]:
    return safe_sqrt(jnp.maximum(1 - h**2, 0))


def _log_weights(seen: Spectrum, h: Float[Array, " trial"]) -> Float[Array, "trial member"]:
    """Those of the kernels, for each of several bandwidths."""
    pull, precisions = _pull(h)[:, None], 1 / (1 + h[:, None] ** 2 * seen.variances)
    linear, square = (precisions * seen.d) @ seen.Y.T, precisions @ (seen.Y**2).T
    return log_softmax(pull * linear - pull**2 * square / 2, axis=1)


def _choose_bandwidth(seen: Spectrum, least: Array, needed: Array) -> Float[Array, ""]:
    """The smallest h from which on the share of effective members is at least `needed`."""
    # The share rises most steeply near h = 1, so the trials crowd there.
    steps = np.linspace(0, 1, 12, dtype=least.dtype)
    trials = 1 - (1 - least) * (1 - steps) ** 2
    shares = effective_size(_log_weights(seen, trials)) / len(seen.Y)
    levels = lax.cummin(shares, reverse=True) + 1e-4 * steps
    # Linear interpolation, without the search that `jnp.interp` would compile as a loop.
    passed = jnp.clip((needed - levels[:-1]) / jnp.diff(levels), 0, 1)
    return least + passed @ jnp.diff(trials)


def _conditioned(
    A: Float[Array, "member n"], Y: Float[Array, "member obs"], d: Float[Array, " obs"], h: Array
) -> tuple[KernelMixture, Gain, Float[Array, "member obs"]]:
    """The posterior of the kernels, with their gain and innovations."""
    W, a = h / math.sqrt(A.shape[0] - 1), _pull(h)
    gain, innovations = Gain(W * Y), d - a * Y
    log_weights = log_softmax(-gain.distance(innovations) / 2)
    centres = a * A + gain.increment(innovations, W * A)
    return KernelMixture(log_weights, centres, gain.shrink(W * A)), gain, innovations


def _redrawn(
    mixture: KernelMixture, width: Array | None, key: PRNGKeyArray
) -> Float[Array, "member n"]:
    """Draws with the mixture's mean and unbiased covariance, and a jitter of this `width`."""
    N, factor = mixture.centres.shape[0], gram_root(mixture.unbiased_factor)
    pick_key, noise_key = split_key(key)
    picks = Systematic()(jnp.exp(mixture.log_weights), N, key=pick_key)
    # A copy's jitter joins its kernel's noise, so that one draw serves for both.
    kernel = gram_root(mixture.factor) if len(mixture.factor) else jnp.zeros_like(factor)
    white = draws.normal(noise_key, (N, len(factor)), factor.dtype)
    members = mixture.centres[picks] + white @ kernel
    if width is not None:
        # Copies are pulled in as they are jittered. Else they would be wider than the rest in
        # every direction, and the next weights, which favour them again, would widen those.
        wider = gram_root(jnp.concatenate([_pull(width) * kernel, width * factor]))
        pulled = mixture.mean + _pull(width) * (mixture.centres[picks] - mixture.mean)
        is_copy = (picks == jnp.roll(picks, 1)) | (
            picks == jnp.roll(picks, -1)
        )  # they are in order
        members = jnp.where(is_copy[:, None], pulled + white @ wider, members)
    return match_moments(members, mixture.mean, math.sqrt(1 - 1 / N) * factor)
