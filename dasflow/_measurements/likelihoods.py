"""Observation errors that are not Gaussian."""

import abc
import contextlib
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arguments.functions import call, function
from .._arguments.values import POSITIVE, Range, setting
from .._errors import ArgumentError
from .._jax.recording import is_users_class, recording_of
from .._jax.trees import replace
from .._numerics import variates
from .._numerics.densities import log_negative_binomial, log_poisson, log_student
from .._numerics.keys import split_key
from .._numerics.tails import negative_binomial_sides, poisson_sides, student_sides

Entries = Float[Array, " obs"]


class Likelihood(eqx.Module):
    """The distribution of the independent entries of `y`, given the operator's output."""

    has_scale: ClassVar[bool] = False
    """Whether it uses the observation's `noise`, as its squared scale."""

    @abc.abstractmethod
    def log_density(self, y: Entries, predicted: Entries, scale: Entries) -> Entries:
        """log p(y | predicted) for each entry."""

    @abc.abstractmethod
    def sample(self, predicted: Entries, scale: Entries, *, key: PRNGKeyArray) -> Entries:
        """Draw an observation."""

    def check_data(self, ys: np.ndarray, name: str) -> None:
        """Raise if the (time, obs) data `ys` hold a value that no state could give."""


class Tabulated(Likelihood):
    """A likelihood whose moments and distribution function are known."""

    is_count: ClassVar[bool] = False

    @abc.abstractmethod
    def moments(self, predicted: Entries, scale: Entries) -> tuple[Entries, Entries]:
        """The mean and the variance of each entry."""

    @abc.abstractmethod
    def _split(self, y: Entries, predicted: Entries, scale: Entries) -> tuple[Entries, Entries]:
        """P(Y ≤ y) and P(Y > y), each to its own relative accuracy."""

    def cdf(self, y: Entries, predicted: Entries, scale: Entries) -> Entries:
        """The probability of `y` or less."""
        return self._split(y, predicted, scale)[0]

    def _sides(self, y: Entries, predicted: Entries, scale: Entries) -> tuple[Entries, Entries]:
        """Like `_split`, but true to a subclass that has a `cdf` of its own."""
        if type(self).cdf is Tabulated.cdf:
            return self._split(y, predicted, scale)
        below = self.cdf(y, predicted, scale)
        return below, 1 - below

    def _tails(self, y: Entries, predicted: Entries, scale: Entries) -> tuple[Entries, Entries]:
        """P(Y ≤ y) and P(Y ≥ y)."""
        below, above = self._sides(y, predicted, scale)
        if self.is_count:  # y - 1 would round to y among large counts
            above = jnp.minimum(above + jnp.exp(self.log_density(y, predicted, scale)), 1)
        return below, above

    def check_data(self, ys: np.ndarray, name: str) -> None:
        if not self.is_count:
            return
        for row, column in np.argwhere((ys < 0) | (ys % 1 > 0))[:1]:
            raise ArgumentError(
                f"`{name}` holds {ys[row, column]:g} in row {row}, column {column}, but "
                f"{type(self).__name__} counts are whole numbers from 0 on. Give counts, not "
                "rates, and NaN for a missing one."
            )


class StudentT(Tabulated):
    """Errors with heavy tails, for data with outliers. The observation's `noise` is the scale².

    Args:
        degrees_of_freedom: fewer give heavier tails.
    """

    degrees_of_freedom: Float[Array, ""]

    has_scale: ClassVar[bool] = True

    def __init__(self, degrees_of_freedom: Any):
        self.degrees_of_freedom = setting(degrees_of_freedom, "degrees_of_freedom", POSITIVE)

    def ranges(self) -> dict[str, Range]:
        return {"degrees_of_freedom": POSITIVE}

    def log_density(self, y: Entries, predicted: Entries, scale: Entries) -> Entries:
        return log_student(*_floats((y - predicted) / scale, self.degrees_of_freedom)) - jnp.log(
            scale
        )

    def sample(self, predicted: Entries, scale: Entries, *, key: PRNGKeyArray) -> Entries:
        return predicted + scale * variates.student(key, self.degrees_of_freedom, scale)

    def moments(self, predicted: Entries, scale: Entries) -> tuple[Entries, Entries]:
        nu = self.degrees_of_freedom
        return predicted, scale**2 * nu / jnp.maximum(nu - 2, 0)

    def _split(self, y: Entries, predicted: Entries, scale: Entries) -> tuple[Entries, Entries]:
        return student_sides(*_floats((y - predicted) / scale, self.degrees_of_freedom))


class Poisson(Tabulated):
    """Counts, whose rate is the operator's output. A negative rate counts as zero."""

    is_count: ClassVar[bool] = True

    def log_density(self, y: Entries, predicted: Entries, scale: Entries) -> Entries:
        rate = jnp.where(predicted <= 0, 1, predicted)
        return _of_count(y, predicted, log_poisson(*_floats(y, rate)))

    def sample(self, predicted: Entries, scale: Entries, *, key: PRNGKeyArray) -> Entries:
        return variates.poisson(key, *_floats(predicted))

    def moments(self, predicted: Entries, scale: Entries) -> tuple[Entries, Entries]:
        return jnp.maximum(predicted, 0), jnp.maximum(predicted, 0)

    def _split(self, y: Entries, predicted: Entries, scale: Entries) -> tuple[Entries, Entries]:
        return poisson_sides(*_floats(y, predicted))


class NegativeBinomial(Tabulated):
    """Counts that vary more than Poisson's: with the operator's output μ, by μ + μ² / k.

    Args:
        concentration: k. Less gives more variance.
    """

    concentration: Float[Array, "..."]

    is_count: ClassVar[bool] = True

    def __init__(self, concentration: Any):
        self.concentration = setting(concentration, "concentration", POSITIVE, ndim=(0, 1))

    def ranges(self) -> dict[str, Range]:
        return {"concentration": POSITIVE}

    def log_density(self, y: Entries, predicted: Entries, scale: Entries) -> Entries:
        mean = jnp.where(predicted <= 0, 1, predicted)
        return _of_count(y, predicted, log_negative_binomial(*_floats(y, mean, self.concentration)))

    def sample(self, predicted: Entries, scale: Entries, *, key: PRNGKeyArray) -> Entries:
        (mean, k), (rate_key, count_key) = _floats(predicted, self.concentration), split_key(key)
        factor = jnp.exp(variates.log_unit_gamma(rate_key, k, mean))
        return variates.poisson(count_key, mean * factor)

    def moments(self, predicted: Entries, scale: Entries) -> tuple[Entries, Entries]:
        mean = jnp.maximum(predicted, 0)
        return mean, mean + mean**2 / self.concentration

    def _split(self, y: Entries, predicted: Entries, scale: Entries) -> tuple[Entries, Entries]:
        return negative_binomial_sides(*_floats(y, predicted, self.concentration))


def _floats(*values: Any) -> list[Array]:
    """As arrays of one floating type, by which the formulas choose how many terms to take."""
    dtype = jnp.result_type(*values, float)
    return [jnp.asarray(value, dtype) for value in values]


def _of_count(y: Entries, mean: Entries, log_density: Entries) -> Entries:
    """The log density, put right for a mean of zero and for a `y` that is no count."""
    is_impossible = (y < 0) | (y != jnp.round(y)) | ((mean <= 0) & (y > 0))
    return jnp.where(is_impossible, -jnp.inf, jnp.where(mean <= 0, 0, log_density))


class LogDensity(Likelihood):
    """Your own likelihood.

    Args:
        fn: `fn(y, predicted)` gives the log density of each entry, with the shape of `y`.
        sampler: `sampler(predicted, key)` draws an observation. `simulate`, predictions and
            `reject_beyond` need it.
    """

    fn: Callable[[Array, Array], Array]
    sampler: Callable[[Array, Array], Array] | None

    def __init__(self, fn: Callable[[Array, Array], Any], sampler: Any = None):
        self.fn = function(fn, "fn", "(y, predicted)")
        self.sampler = None if sampler is None else function(sampler, "sampler", "(predicted, key)")

    def log_density(self, y: Entries, predicted: Entries, scale: Entries) -> Entries:
        value = jnp.asarray(call(self.fn, "fn(y, predicted)", y, predicted), y.dtype)
        if value.shape != y.shape:
            raise ArgumentError(
                f"`fn(y, predicted)` must return one log density for each entry, {y.shape}, so "
                f"that missing ones can be left out, but returned shape {value.shape}."
            )
        return value

    def sample(self, predicted: Entries, scale: Entries, *, key: PRNGKeyArray) -> Entries:
        if self.sampler is None:
            raise ArgumentError(
                "To simulate or predict observations, or for `reject_beyond`, give `LogDensity` a "
                "`sampler`."
            )
        drawn = call(self.sampler, "sampler(predicted, key)", predicted, key)
        return jnp.asarray(drawn, predicted.dtype)


def recorded_density(density: LogDensity, y: jax.ShapeDtypeStruct) -> LogDensity:
    """With its functions as they compute now, for observations like `y`. See `Recording`."""
    fn, sampler = density.fn, density.sampler
    if not is_users_class(type(fn)):
        fn = recording_of(functools.partial(call, fn, "fn(y, predicted)"), y, y, owner=fn)
    if sampler is not None and not is_users_class(type(sampler)):
        with contextlib.suppress(Exception):  # most verbs never call it. The others raise this
            sampler = recording_of(sampler, y, jax.eval_shape(jr.key, 0), owner=sampler)
    return replace(density, fn=fn, sampler=sampler)
