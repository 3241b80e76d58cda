"""The one analysis that the wrappers and the smoothers share.

It takes the members out of their bounds, inflates them, updates them together with any further
columns that the wrapper sets beside them, and relaxes them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._distributions.ensemble import Ensemble, plain_of
from .._errors import ArgumentError
from .._jax.loops import either
from .._jax.trees import built
from .._measurements.measurement import Measurement
from .._model.dynamics.transition import Transition
from .._model.model import Model
from .base import Info
from .parts.bounds import Bounds
from .parts.inflation import stretched

# An analysis that passes the data by this many of their standard deviations has overshot.
_FAR = 3.0

Update = Callable[[Ensemble, Measurement], tuple[Ensemble, Info]]


class Wrapped(NamedTuple):
    """The ensemble filter inside a wrapper, and the bounds that it analyses in."""

    filter: Any
    bounds: Bounds

    def first_members(self, model: Model, key: PRNGKeyArray, user: str) -> Ensemble:
        """Its first state, for a wrapper that needs that to be nothing but members."""
        return self.first_state(model, key, user)._plain

    def first_state(self, model: Model, key: PRNGKeyArray, user: str) -> Ensemble:
        """The same with whatever the filter can keep behind them when they are transformed."""
        state = self.filter.init(model, key=key)
        if type(plain_of(state)) is not Ensemble:
            raise ArgumentError(
                f"{user} needs a filter whose state is a plain Ensemble, but this "
                f"{type(self.filter).__name__} carries more. Use an EnKF, say, or AGM without "
                "`threshold`."
            )
        return self.inside(state)

    def forecast(self, state: Ensemble, transition: Transition, key: PRNGKeyArray) -> Ensemble:
        return self.inside(self.filter.forecast(state, transition, key=key))

    def inside(self, state: Ensemble) -> Ensemble:
        return state._moved(self.bounds.reflected)

    def free(self, state: Ensemble) -> Ensemble:
        return state._moved(self.bounds.to_free)

    def analyse(
        self,
        state: Ensemble,
        measurement: Measurement,
        key: PRNGKeyArray,
        update: Update | None = None,
        factor: Float[Array, "..."] | None = None,
    ) -> tuple[Ensemble, Info]:
        """The analysis, still without bounds.

        Args:
            state: the members, inside their bounds.
            measurement: the observation of those.
            key: a PRNG key.
            update: stands in for the filter's own. It gets the inflated members and their
                measurement, and may return further columns behind theirs.
            factor: for `update`, inflates the members before the filter's own inflation does.
        """
        free, seen = self.free(state), self.bounds.seen_from_free(measurement)
        if update is None:
            return self._guarded(functools.partial(self.filter.analyse, key=key), free, seen)
        widened = free if factor is None else stretched(free, measurement.inflation_due(factor))
        inflated, of_inflation = self.filter.before_update(widened, seen, key=key)
        joint, info = update(inflated, seen)
        own, others = jnp.split(joint.particles, [free.particles.shape[1]], axis=1)
        relaxed, info = self.filter.after_update(
            free, joint.with_particles(own), of_inflation, info
        )
        return joint.with_particles(jnp.hstack([relaxed.particles, others])), info

    def condition(
        self, members: Ensemble, others: Array, seen: Measurement, key: PRNGKeyArray
    ) -> tuple[Ensemble, Info]:
        """The filter's update of some observed members, with further states side by side."""
        n = members.particles.shape[1]
        joint = members.with_particles(jnp.hstack([members.particles, others]))
        filter = self.filter.for_copies(joint.particles.shape[1] // n)
        seen = seen.through(lambda z: z[:n])
        return self._guarded(functools.partial(filter.condition, key=key), joint, seen)

    def _guarded(self, update: Update, free: Ensemble, seen: Measurement) -> tuple[Ensemble, Info]:
        """An update of logarithms, redone on a warped scale if it overshoots the data."""
        first = update(free, seen)
        only_weights = self.filter.is_weighted and not self.filter.needs_gaussian_errors
        if not self.bounds.bends or only_weights:
            return first
        is_bad = _overshoots(seen, *lax.stop_gradient((free, first[0])))
        return either(
            is_bad, lambda: update(free, seen._with_errors(is_warped=True)), lambda: first
        )


def _overshoots(measurement: Measurement, before: Ensemble, after: Ensemble) -> Bool[Array, ""]:
    """Whether an entry went well past its observed value, or spread well beyond its noise."""
    old, new = (
        built(Ensemble, particles=measurement.predict_all(x.particles), log_weights=x.log_weights)
        for x in (before, after)
    )
    start, end = old.mean, new.mean
    deviations = jnp.sqrt(measurement.noise.variance)
    if measurement.likelihood is not None and not measurement.likelihood.has_scale:
        deviations = jnp.abs(measurement.y - start) / 10  # it has no noise to go by
    low, high = jnp.minimum(start, measurement.y), jnp.maximum(start, measurement.y)
    is_between = (end > low - _FAR * deviations) & (end < high + _FAR * deviations)
    is_between &= new.variance <= jnp.maximum(old.variance * 2, (_FAR * deviations) ** 2)
    if measurement.period is not None:
        is_between |= measurement.period > 0
    return jnp.any(~is_between if measurement.seen is None else measurement.seen & ~is_between)


def without_moments(info: Info) -> Info:
    """For a wrapper whose state is not the one that was analysed."""
    return {name: value for name, value in info.items() if name not in ("mean", "variance")}
