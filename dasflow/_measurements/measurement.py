"""One observed value with its operator and noise. Missing data and whitening live here alone."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._errors import ArgumentError
from .._jax.trees import replace
from .._numerics import draws
from .._numerics.angles import gathered_if_tighter, shortest
from .._numerics.covariance import Covariance, Dense, Singular, as_covariance, normal_log_density
from .._numerics.gain import Gain, Spectrum, axes_of, spectrum
from .likelihoods import Likelihood
from .parts import Errors, Known, Through


class Measurement(eqx.Module):
    """What a filter's `analyse` receives: the observation at one time.

    Its methods return *whitened* quantities, multiplied by R^(-1/2), in which a missing entry is
    zero. A filter written with them handles gaps, correlated noise and angles without knowing.

    Attributes:
        t: the time of the observation.
        y: the observed values, with zero where one is missing.
        seen: which entries were observed, or None if all were.
        noise: the covariance of the observed entries. If it depends on the state, this is its mean
            over the forecast, and `log_likelihood` alone uses each state's own.
        transition: the forecast that led here, for filters that revisit it. None in `analyse`.
        likelihood: None if the errors are Gaussian. Otherwise nothing can be whitened.
        variables: the variable that each entry observes, where the operator only selects.
        is_repeat: whether the state was analysed, and so inflated, at this time already. None
            stands for no.
        places: where the entries are, if the observation knows.

    Examples:
        >>> measurement = df.Observation(noise=4.0).measure([3.0, np.nan], jnp.zeros(2))
        >>> print(measurement.innovation(jnp.ones(2)))
        [1. 0.]
    """

    t: Float[Array, ""]
    y: Float[Array, " obs"]
    seen: Bool[Array, " obs"] | None
    noise: Covariance
    operator: Callable[[Array, Array], Array]
    period: Float[Array, "..."] | None
    transition: Any
    likelihood: Likelihood | None
    variables: Sequence[int] | None = eqx.field(static=True)
    is_repeat: Bool[Array, ""] | None
    places: Any
    _errors: Errors
    _known: Known

    def __init__(
        self,
        t: Float[Array, ""],
        y: Float[Array, " obs"],
        operator: Callable[[Array, Array], Array],
        noise: Covariance,
        *,
        has_gaps: bool = True,
        period: Float[Array, "..."] | None = None,
        transition: Any = None,
        likelihood: Likelihood | None = None,
        variables: Sequence[int] | None = None,
    ):
        self.likelihood, self.variables = likelihood, variables
        self.t, self.operator, self.period, self.transition = t, operator, period, transition
        seen = ~jnp.isnan(y)
        self.seen = seen if has_gaps else None
        self.y = jnp.where(seen, y, 0) if has_gaps else y
        self.noise = noise.restricted(seen) if has_gaps else noise
        self.is_repeat, self.places = None, None
        self._errors, self._known = Errors(noise), Known()

    @property
    def is_exact(self) -> bool:
        """Whether the noise is singular, so that nothing can be whitened."""
        return isinstance(self._errors.full, Singular)

    @property
    def is_gaussian(self) -> bool:
        """Whether the errors are Gaussian with one covariance for all states."""
        errors = self._errors
        return self.likelihood is None and errors.of_state is None and not errors.is_warped

    @property
    def count(self) -> Float[Array, ""]:
        """The number of entries observed."""
        return jnp.sum(self.masked(jnp.ones_like(self.y)))

    @property
    def is_valid(self) -> Bool[Array, ""]:
        """Whether the values are finite and the noise is positive definite, or may be singular."""
        if self.is_exact:
            return jnp.isfinite(jnp.sum(self.y) + jnp.sum(self.noise.factor))
        return jnp.isfinite(jnp.sum(self.y) + self.noise.half_log_det)

    def inflation_due(self, factor: Float[Array, "..."]) -> Float[Array, "..."]:
        """This factor, or 1 for a second analysis at the same time."""
        return factor if self.is_repeat is None else jnp.where(self.is_repeat, 1, factor)

    def is_possible(self, log_likelihood: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether this log p(y) leaves the observation a chance. With Gaussian errors it does."""
        return (log_likelihood != -jnp.inf) | (self.likelihood is None)

    def predict(self, x: Float[Array, " state"]) -> Float[Array, " obs"]:
        """The noise-free observation h(x) of one state, not whitened."""
        return jnp.asarray(self.operator(self.t, x), x.dtype).reshape(-1)

    def predict_all(self, particles: Float[Array, "member state"]) -> Float[Array, "member obs"]:
        """The same for each member, with angles on one turn."""
        self, particles = self._of_observed(particles)
        return gathered_if_tighter(jax.vmap(self.predict)(particles), self.period)

    def predicting(self, later: Float[Array, "member state"]) -> "Measurement":
        """For an ensemble at an earlier time, whose members have become these."""
        return replace(self, _known=Known((later, replace(self, _known=Known()))))

    def with_values(self, y: Array, variance: Array, centre: Array) -> "Measurement":
        """Other values with Gaussian errors. Angles count from `centre`, and `y` does not wrap."""

        def unwrapped(t: Array, x: Array) -> Array:
            return centre + self._wrap(self.predict(x) - centre)

        operator = self.operator if self.period is None else unwrapped
        new = replace(self, y=self.masked(y), operator=operator, period=None, likelihood=None)
        new = replace(new, _errors=Errors(self.noise), _known=Known())
        return new.with_noise(as_covariance(variance, y.size, "noise", definite=True))

    def tempered(self, share: Float[Array, ""]) -> tuple["Measurement", Float[Array, ""]]:
        """The measurement whose likelihood is c times this one's to a power, and log c."""
        if not self.is_gaussian:
            return self._with_errors(tempering=share), 0 * share
        log_peak = normal_log_density(0 * share, self.noise.half_log_det, self.count)
        log_c = (1 - share) * log_peak + self.count * jnp.log(share) / 2
        return self.with_noise(self._errors.full.scaled(1 / share)), log_c

    def variances_at(self, particles: Float[Array, "member state"]) -> Float[Array, "#member obs"]:
        """The noise's variance in every entry: one row, or one for each member if they differ."""
        of_state = self._errors.of_state
        if of_state is None:
            return self._errors.full.variance[None]
        return jax.vmap(lambda x: of_state(x).variance)(particles)

    def with_noise(self, noise: Covariance | Callable[[Array], Covariance]) -> "Measurement":
        """The same values with another covariance, or a function of the state that gives one."""
        if callable(noise):
            return self._with_errors(of_state=noise)
        restricted = noise if self.seen is None else noise.restricted(self.seen)
        return replace(self, noise=restricted)._with_errors(full=noise)

    def scaled(self, factor: Any) -> "Measurement":
        """The same with its noise's covariance times `factor`."""
        scaled = self.with_noise(self._errors.full.scaled(factor))
        of_state = self._errors.of_state
        return (
            scaled if of_state is None else scaled.with_noise(lambda x: of_state(x).scaled(factor))
        )

    def averaged_over(self, forecast: Callable[[], tuple[Array, Array]]) -> "Measurement":
        """With a noise that depends on the state averaged over `forecast()`: weights and states."""
        if self._errors.of_state is None:
            return self
        weights, states = forecast()
        each = jax.vmap(self._errors.of_state)(states)
        values = each.matrix if isinstance(each, Dense) else each.variance
        mean = jnp.tensordot(weights, values, 1)
        return self.with_noise(as_covariance(mean, self.y.size, "noise", definite=True))

    def without(self, entries: Bool[Array, " obs"]) -> "Measurement":
        """The same with these entries missing too."""
        seen = ~entries if self.seen is None else self.seen & ~entries
        return replace(self, y=jnp.where(seen, self.y, 0), seen=seen).with_noise(self._errors.full)

    def masked(self, rows: Float[Array, "... obs"]) -> Float[Array, "... obs"]:
        """Rows in observation space with zero at the missing entries."""
        return rows if self.seen is None else jnp.where(self.seen, rows, 0)

    def whiten(self, rows: Float[Array, "... obs"]) -> Float[Array, "... obs"]:
        """R^(-1/2) times differences in observation space."""
        if self.likelihood is not None:
            raise ArgumentError(
                f"This filter or option needs Gaussian observation errors, but the `likelihood` is "
                f"{type(self.likelihood).__name__}. Use GridFilter, or an ensemble filter "
                "such as MixtureFilter."
            )
        if self.is_exact:
            raise ArgumentError(
                "This filter or option needs a positive definite observation `noise`, but some of "
                "it is zero. Use Kalman, ExtendedKalman or GaussianSum, or a small variance."
            )
        return self.noise.whiten(self.masked(rows))

    def innovation(self, x: Float[Array, " state"]) -> Float[Array, " obs"]:
        """R^(-1/2) (y - h(x)) for one state."""
        return self.whiten(self._wrap(self.y - self.predict(x)))

    def anomalies(
        self, particles: Float[Array, "member state"]
    ) -> tuple[Float[Array, "member obs"], Float[Array, " obs"]]:
        """The whitened anomalies Y of h(x) over an ensemble, and the innovation d of their mean.

        Member i has the innovation d - Y[i].
        """
        predicted = self.predict_all(particles)
        mean = jnp.mean(predicted, axis=0)
        return self.whiten(predicted - mean), self.whiten(self._wrap(self.y - mean))

    def bend(self, particles: Float[Array, "member state"]) -> Float[Array, ""]:
        """The share of an entry's variance that no linear operator could give, on average.

        That is the part which stays as it is when a member is mirrored in the mean.
        """
        centre = jnp.mean(particles, axis=0)
        own, mirrored = (
            self._wrap(jax.vmap(self.predict)(x) - self.predict(centre))
            for x in (particles, 2 * centre - particles)
        )
        is_finite = jnp.isfinite(own + mirrored)  # a mirror image may lie outside the domain
        own, mirrored = jnp.where(is_finite, own, 0), jnp.where(is_finite, mirrored, 0)
        even, odd = jnp.var(own + mirrored, axis=0), jnp.mean((own - mirrored) ** 2, axis=0)
        shares = even / jnp.where(even + odd > 0, even + odd, 1)
        return jnp.sum(self.masked(shares)) / jnp.maximum(self.count, 1)

    def spectrum(self, Y: Float[Array, "member obs"], d: Float[Array, " obs"]) -> Spectrum:
        """An ensemble's `anomalies` in the basis where they are uncorrelated."""
        return spectrum(Y, d, self._known.axes)

    def with_axes_of(self, particles: Float[Array, "member state"]) -> "Measurement":
        """With that basis found once, for these members and for them times any one factor."""
        is_linear = self.variables is not None and self.period is None
        if not is_linear or isinstance(self.operator, Through):
            return self
        return replace(
            self, _known=self._known._replace(axes=axes_of(self.anomalies(particles)[0]))
        )

    def linearised(
        self, mean: Float[Array, " state"], factor: Float[Array, "rank state"]
    ) -> tuple[Float[Array, "rank obs"], Float[Array, " obs"]]:
        """S = F Hᵀ R^(-1/2), with H the operator's Jacobian at `mean`, and the innovation there."""
        d, tangent = jax.linearize(self.innovation, mean)
        return -jax.vmap(tangent)(factor), d

    def perturbations(self, count: int, key: PRNGKeyArray) -> Float[Array, "count obs"]:
        """Whitened observation noise. An entry's draws do not depend on which others are seen."""
        ranks = jnp.arange(self.y.size) if self.seen is None else jnp.cumsum(self.seen) - 1
        counters = ranks.astype(jnp.uint32) * count + jnp.arange(count, dtype=jnp.uint32)[:, None]
        return self.masked(draws.normal_at(key, counters, self.y.dtype))

    def through(self, to_state: Callable[[Array], Array]) -> "Measurement":
        """The same measurement, of coordinates that `to_state` turns into one state."""
        known = self._known._replace(axes=None)
        moved = replace(self, operator=Through(self.operator, to_state), _known=known)
        of_state, onward = self._errors.of_state, self._errors.to_state or (lambda x: x)
        if self.likelihood is not None:
            moved = moved._with_errors(to_state=lambda z: onward(to_state(z)))
        return moved if of_state is None else moved.with_noise(lambda z: of_state(to_state(z)))

    def log_likelihood(self, x: Float[Array, " state"]) -> Float[Array, ""]:
        """log p(y | x) for one state."""
        errors = self._errors
        own = self if errors.of_state is None else self.with_noise(errors.of_state(x))
        if self.likelihood is not None:
            return jnp.sum(own._for_state(x).log_densities(own.predict(x)))
        distance = jnp.sum(own.innovation(x) ** 2)
        value = normal_log_density(distance, own.noise.half_log_det, self.count)
        return value if errors.tempering is None else errors.tempering * value

    def log_densities(
        self, predicted: Float[Array, "... obs"], variances: Float[Array, "... obs"] | None = None
    ) -> Float[Array, "... obs"]:
        """The log density of each entry by itself, for rows of h(x). That of a missing one is zero.

        `variances` stand in for the noise's own.
        """
        y, scale = self.y, jnp.sqrt(self.noise.variance if variances is None else variances)
        if self.period is not None:
            predicted = y - self._wrap(y - predicted)
        if self.seen is not None:  # 1 is a valid count, rate and positive value
            predicted, y = (jnp.where(self.seen, value, 1) for value in (predicted, y))
        if self.likelihood is None:
            values = normal_log_density(((y - predicted) / scale) ** 2, jnp.log(scale), 1)
        else:
            each = jnp.vectorize(self.likelihood.log_density, signature="(m),(m),(m)->(m)")
            values = each(y, predicted, scale)
        tempering = self._errors.tempering
        return self.masked(values if tempering is None else tempering * values)

    def log_evidence(self, gain: Gain, d: Float[Array, "... obs"]) -> Float[Array, "..."]:
        """log N(y; Hm, HPHᵀ + R) for a Gaussian with this `gain` and innovation `d`."""
        return self._log_peak(gain) - gain.distance(d) / 2

    def _log_peak(self, gain: Gain) -> Float[Array, ""]:
        half_log_det = self.noise.half_log_det + gain.half_log_det
        return normal_log_density(jnp.zeros_like(half_log_det), half_log_det, self.count)

    def log_marginal_evidence(
        self, Y: Float[Array, "member obs"], d: Float[Array, " obs"]
    ) -> Float[Array, ""]:
        """The same for an ensemble's `anomalies`, with the entries taken as independent."""
        total = 1 + jnp.sum(Y**2, axis=0) / (Y.shape[0] - 1)
        half_log_det = self.noise.half_log_det + jnp.sum(jnp.log(total)) / 2
        return normal_log_density(jnp.sum(d**2 / total), half_log_det, self.count)

    def _for_state(self, x: Float[Array, " state"]) -> "Measurement":
        """With the likelihood that this one state has."""
        to_state = self._errors.to_state
        state = x if to_state is None else to_state(x)
        return replace(self, likelihood=self.likelihood and self.likelihood._at(state))

    def _with_errors(self, **changes: Any) -> "Measurement":
        return replace(self, _errors=replace(self._errors, **changes))

    def _of_observed(self, particles: Array) -> tuple["Measurement", Array]:
        """The members that the operator acts on, with their measurement. See `predicting`."""
        return (self, particles) if self._known.later is None else self._known.later[::-1]

    def _wrap(self, difference: Float[Array, "... obs"]) -> Float[Array, "... obs"]:
        return shortest(difference, self.period)
