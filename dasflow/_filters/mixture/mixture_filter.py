"""The recommended filter: a kernel mixture that picks how Gaussian to be in each cycle."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jax.nn import log_softmax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._distributions.ensemble import Ensemble, log_weights_or_equal
from ..._distributions.fitting import standard_scale
from ..._distributions.kernels import KernelMixture, match_moments
from ..._distributions.resampling import Systematic, jitter_for_copies
from ..._distributions.weights import effective_size, reweight
from ..._measurements.measurement import Measurement
from ..._numerics import draws
from ..._numerics.arguments import FRACTION, NON_NEGATIVE, Range, optional, setting
from ..._numerics.factors import contrasts, from_contrasts, gram_root, in_own_span, safe_sqrt
from ..._numerics.gain import Gain, spectrum
from ..base import Info
from ..ensemble import EnsembleFilter
from ..gaussian.square_root import rotated
from ..parts.inflation import AdaptiveInflation
from ..parts.localisation import Localisation
from .local import with_local_moments


class MixtureFilter(EnsembleFilter):
    """Moves between a particle filter and a square-root EnKF, as far as the ensemble can afford.

    Each member, pulled towards the mean by √(1 - h²), is the centre of a kernel with h² times the
    ensemble's covariance, so the mixture has the ensemble's moments for any h. Each cycle takes
    the smallest h that keeps the effective sample size up. New members are drawn from the exact
    posterior, copies are jittered, and all are corrected to the posterior's mean and covariance.
    The diagnostic `bandwidth` is that h.

    With localisation each variable has its own h and weights, and gets the local mixture's mean
    and variance. With a non-Gaussian likelihood h is 0: the members are weighted as they are, and
    it cannot be localised.

    Args:
        members: the ensemble size.
        bandwidth: the least h. 1 makes it a square-root EnKF. Its gradient vanishes at 0, so
            start above that to tune it.
        effective_share: the share of the members that must count, from 0 to 1. None is
            0.08 + 0.92 / (1 + (N / 16k)²), for N members that spread over k directions. That rule
            was fitted on the Lorenz systems.
        regularisation: the jitter of copies, as in `ParticleFilter`. A localised filter makes
            no copies.
        inflation: a factor or an `Inflation`. The default is `AdaptiveInflation()`, or none
            with a non-Gaussian likelihood.
        localisation: a `Localisation`.
    """

    bandwidth: Float[Array, ""]
    effective_share: Float[Array, ""] | None
    regularisation: Float[Array, ""] | None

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

    def update(
        self, prior: Ensemble, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[Ensemble, Info]:
        if self.localisation is not None:
            return self._update_locally(prior, measurement, self.localisation, key)
        A, to_state = in_own_span(prior.anomalies)
        if measurement.likelihood is None:
            Y, d = measurement.anomalies(prior.particles)
            needed = self._needed_share(prior.anomalies / standard_scale(prior))
            h = _choose_bandwidth(Y, d, self.bandwidth, needed)
            mixture, gain, innovations = _conditioned(A, Y, d, h)
            evidence = measurement.log_evidence(gain, innovations)
        else:
            evidence = jax.vmap(measurement.log_likelihood)(prior.particles)
            h, mixture = jnp.zeros((), A.dtype), KernelMixture(log_softmax(evidence), A, A[:0])
        members = _redrawn(mixture, self.regularisation, key)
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
        def analyse(A: Array, Y: Array, d: Array) -> tuple[Array, Array, Array]:
            h = _choose_bandwidth(Y, d, self.bandwidth, self._needed_share(Y))
            mixture = _conditioned(A, Y, d, h)[0]
            return (
                with_local_moments(A, Y, mixture),
                h[None],
                effective_size(mixture.log_weights)[None],
            )

        Y, d = measurement.anomalies(prior.particles)
        members, h, sizes = localisation.map(analyse, measurement, prior.anomalies, Y, d)
        shift = jnp.mean(members, axis=0)
        mixed = from_contrasts(rotated(contrasts(members - shift), key))
        return prior.with_particles(prior.mean + shift + mixed), {
            "log_likelihood": measurement.log_marginal_evidence(Y, d),
            "bandwidth": jnp.mean(h),
            "effective_size": jnp.mean(sizes),
        }

    @property
    def redraws_members(self) -> bool:
        return True

    def _needed_share(self, anomalies: Float[Array, "member n"]) -> Float[Array, ""]:
        if self.effective_share is not None:
            return self.effective_share
        N, n = anomalies.shape
        gram = anomalies.T @ anomalies if n < N else anomalies @ anomalies.T
        trace = jnp.trace(gram)
        squares = jnp.sum((gram / jnp.where(trace > 0, trace, 1)) ** 2)
        k = 1 / jnp.where(trace > 0, squares, 1)  # (Σλ)² / Σλ²
        return 0.08 + 0.92 / (1 + (N / (16 * k)) ** 2)


class _DefaultInflation(AdaptiveInflation):
    """The default, which must not refuse a likelihood that the filter itself takes."""

    def before(
        self, forecast: Ensemble, measurement: Measurement, *, key: PRNGKeyArray, is_local: bool
    ) -> tuple[Ensemble, Info]:
        if measurement.likelihood is not None:
            return forecast, {}
        return super().before(forecast, measurement, key=key, is_local=is_local)


def _pull(h: Float[Array, ""]) -> Float[Array, ""]:
    return safe_sqrt(jnp.maximum(1 - h**2, 0))


def _choose_bandwidth(
    Y: Float[Array, "member obs"], d: Float[Array, " obs"], least: Array, needed: Array
) -> Float[Array, ""]:
    """The smallest h from which on the share of effective members is at least `needed`."""
    N, (Y, d) = Y.shape[0], spectrum(Y, d)
    variances = jnp.sum(Y**2, axis=0) / (N - 1)

    def share(h: Array) -> Array:
        distances = jnp.sum((d - _pull(h) * Y) ** 2 / (1 + h**2 * variances), axis=1)
        return effective_size(log_softmax(-distances / 2)) / N

    # The share rises most steeply near h = 1, so the trials crowd there.
    steps = jnp.linspace(0, 1, 12, dtype=d.dtype)
    trials = 1 - (1 - least) * (1 - steps) ** 2
    shares = jax.vmap(share)(trials)
    return jnp.interp(needed, lax.cummin(shares, reverse=True) + 1e-4 * steps, trials)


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
    mixture: KernelMixture, regularisation: Array | None, key: PRNGKeyArray
) -> Float[Array, "member n"]:
    """Draws with the mixture's mean and unbiased covariance."""
    N, factor = mixture.centres.shape[0], gram_root(mixture.unbiased_factor)
    pick_key, noise_key, jitter_key = jr.split(key, 3)
    picks = Systematic()(jnp.exp(mixture.log_weights), N, key=pick_key)
    members = mixture.centres[picks] + draws.correlated(noise_key, N, mixture.factor)
    if regularisation is not None:
        members += jitter_for_copies(picks, factor, regularisation, jitter_key)
    return match_moments(members, mixture.mean, math.sqrt(1 - 1 / N) * factor)
