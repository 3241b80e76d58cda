"""Observation errors that are not Gaussian."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy import stats
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import ArgumentError
from .._numerics.arguments import POSITIVE, Range, setting
from .._numerics.functions import call, function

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


class StudentT(Likelihood):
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
        return stats.t.logpdf(y, self.degrees_of_freedom, predicted, scale)

    def sample(self, predicted: Entries, scale: Entries, *, key: PRNGKeyArray) -> Entries:
        return predicted + scale * jr.t(key, self.degrees_of_freedom, scale.shape, scale.dtype)


class Poisson(Likelihood):
    """Counts, whose rate is the operator's output. A negative rate counts as zero."""

    def check_data(self, ys: np.ndarray, name: str) -> None:
        _check_counts(ys, name, "Poisson")

    def log_density(self, y: Entries, predicted: Entries, scale: Entries) -> Entries:
        log_rate = jnp.log(jnp.where(predicted <= 0, 1, predicted))
        value = y * log_rate - jnp.maximum(predicted, 0) - gammaln(y + 1)
        is_impossible = (y < 0) | (y != jnp.round(y)) | ((predicted <= 0) & (y > 0))
        return jnp.where(is_impossible, -jnp.inf, value)

    def sample(self, predicted: Entries, scale: Entries, *, key: PRNGKeyArray) -> Entries:
        return jr.poisson(key, jnp.maximum(predicted, 0)).astype(predicted.dtype)


class LogDensity(Likelihood):
    """Your own likelihood.

    Args:
        fn: `fn(y, predicted)` gives the log density of each entry, with the shape of `y`.
        sampler: `sampler(predicted, key)` draws an observation. Only `simulate` needs it.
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
            raise ArgumentError("To simulate observations, give `LogDensity` a `sampler`.")
        drawn = call(self.sampler, "sampler(predicted, key)", predicted, key)
        return jnp.asarray(drawn, predicted.dtype)


def _check_counts(ys: np.ndarray, name: str, likelihood: str) -> None:
    for row, column in np.argwhere((ys < 0) | (ys % 1 > 0))[:1]:
        raise ArgumentError(
            f"`{name}` holds {ys[row, column]:g} in row {row}, column {column}, but {likelihood} "
            "counts are whole numbers from 0 on. Give counts, not rates, and NaN for a missing one."
        )
