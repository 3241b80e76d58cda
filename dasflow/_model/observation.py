"""How a state is observed."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import ArgumentError
from .._measurements.likelihoods import Likelihood
from .._measurements.measurement import Measurement
from .._numerics.arguments import (
    COVARIANCE,
    NON_NEGATIVE,
    Range,
    instance,
    is_traced,
    setting,
    to_data,
    to_numpy,
)
from .._numerics.covariance import Dense, check_size, noise_at, noise_setting
from .._numerics.dependence import is_affine
from .._numerics.functions import call, function
from .._numerics.trees import cast, replace
from .resolution import check_time_resolution, check_value_resolution, time_readers
from .transition import Transition


class Select(eqx.Module):
    """An operator that observes some of the state's variables, without forming a matrix.

    Args:
        indices: their positions, or a boolean mask over the state.
    """

    indices: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, indices: Any):
        if is_traced(indices):
            raise ArgumentError(
                "`indices` must be known before tracing: pass a list or a NumPy array, or use "
                "the operator `lambda t, x: x[indices]`."
            )
        array = np.atleast_1d(np.asarray(indices))
        array = np.flatnonzero(array) if array.dtype == bool else array
        if array.dtype.kind not in "iu" or array.ndim != 1 or array.size == 0:
            raise ArgumentError(f"`indices` must be one or more integers, but got {indices!r}.")
        self.indices = tuple(array.tolist())

    def __call__(self, t: Any, x: Float[Array, " state"]) -> Float[Array, " obs"]:
        indices = np.asarray(self.indices)
        outside = indices[(indices >= x.size) | (indices < -x.size)]
        if outside.size:
            raise ArgumentError(
                f"`indices` holds {outside[0]}, but the state has only {x.size} variables."
            )
        return x[indices]


class Observation(eqx.Module):
    """y = operator(t, x) + noise.

    Args:
        operator: None (the identity), a matrix, `Select(indices)` or a function of `(t, x)`.
        noise: a positive definite covariance (scalar, diagonal or matrix), or a function of `t`
            that gives one.
        period: for angles, their period (360, 2π). A vector gives one for each entry, with 0 for
            the entries that are not periodic.
        likelihood: `StudentT(...)`, `Poisson()` or `LogDensity(fn)`, in place of Gaussian errors.
            The last two take no `noise`.
    """

    operator: Any
    noise: Any
    period: Float[Array, "..."] | None
    likelihood: Likelihood | None

    def __init__(
        self,
        operator: Any = None,
        noise: Any = None,
        *,
        period: Any = None,
        likelihood: Likelihood | None = None,
    ):
        self.likelihood = instance(likelihood, "likelihood", Likelihood | None, "StudentT(4)")
        if likelihood is not None and not likelihood.has_scale:
            if noise is not None:
                raise ArgumentError(f"`noise` has no meaning for {type(likelihood).__name__}.")
            noise = 1.0
        if noise is None:
            raise ArgumentError("`noise` is needed: the covariance of the observation errors.")
        if callable(operator):
            operator = function(operator, "operator", "(t, x)")
        elif operator is not None:
            operator = setting(operator, "operator", ndim=(0, 1, 2))
        self.operator = operator
        self.noise = noise_setting(noise, "noise", definite=True)
        self.period = (
            None if period is None else setting(period, "period", NON_NEGATIVE, ndim=(0, 1))
        )

    def ranges(self) -> dict[str, Range]:
        return {"noise": COVARIANCE}

    def __call__(self, t: Float[Array, ""], x: Float[Array, " state"]) -> Float[Array, " obs"]:
        """The noise-free observation of one state."""
        if self.operator is None:
            return x
        if callable(self.operator):
            return jnp.asarray(call(self.operator, "operator(t, x)", t, x), x.dtype).reshape(-1)
        if self.operator.ndim == 0:
            return self.operator * x
        if self.operator.shape[-1] != x.size:
            raise ArgumentError(
                f"`operator` must have one column for each of the {x.size} variables, but has "
                f"shape {self.operator.shape}."
            )
        return jnp.atleast_2d(self.operator) @ x

    def functions(self) -> dict[str, Callable[[Array, Array], Any]]:
        """Its parts that may change with time, by name, each as a function of `(t, x)`."""
        if callable(self.noise):
            return {"operator": self, "noise": lambda t, x: call(self.noise, "noise(t)", t)}
        return {"operator": self}

    def size(self, state: Float[Array, " state"]) -> int:
        """The number of entries in an observation of a state shaped like this one."""
        return jax.eval_shape(lambda x: cast(self, x.dtype)(x[0], x), state).size

    def is_linear(self, state: Float[Array, " state"]) -> bool:
        """Whether the operator is affine."""
        return is_affine(self, state)

    def at(
        self,
        t: Float[Array, ""],
        y: Float[Array, " obs"],
        *,
        has_gaps: bool = True,
        transition: Transition | None = None,
    ) -> Measurement:
        """The measurement that `y` makes at time `t`. The arguments are not checked."""
        noise = noise_at(self.noise, t, y.size, "noise", definite=True)
        if self.period is not None:
            check_size(self.period, y.size, "period")
        if self.likelihood is not None and isinstance(noise, Dense):
            raise ArgumentError("With a `likelihood`, `noise` must be a scalar or a diagonal.")
        variables = self.operator.indices if isinstance(self.operator, Select) else None
        return Measurement(
            t,
            y,
            self,
            noise,
            has_gaps=has_gaps,
            period=self.period,
            transition=transition,
            likelihood=self.likelihood,
            variables=range(y.size) if self.operator is None else variables,
        )

    def check_values(self, ys: Any, dtype: Any, name: str) -> None:
        """Refuse known rows of data that cannot occur, and warn if `dtype` is too coarse."""
        if is_traced(ys):
            return
        if self.likelihood is not None:
            self.likelihood.check_data(np.asarray(ys), name)
        elif eqx.is_array(self.noise) and not is_traced(self.noise):
            noise = np.asarray(self.noise)
            variances = np.diagonal(noise) if noise.ndim == 2 else noise
            if variances.shape in ((), ys.shape[1:]):
                check_value_resolution(ys, variances, dtype, f"`{name}`")

    def measure(self, y: Any, state: Float[Array, " state"], *, t: Any = 0.0) -> Measurement:
        """The measurement that a user's `y` makes of a state shaped like `state`."""
        y = to_data(y, "y")
        if y.size != self.size(state) or y.ndim > 1:
            raise ArgumentError(
                f"`y` must have shape ({self.size(state)},), like the operator's output, but has "
                f"shape {y.shape}."
            )
        if not is_traced(y) and np.isinf(y).any():
            raise ArgumentError("`y` holds an infinite value. Mark a missing entry with NaN.")
        if not is_traced(t):  # a lone analysis has no step, so whole units must be told apart
            exact = to_numpy(t, "t").astype(float).reshape(-1)
            check_time_resolution(exact, 1.0, state.dtype, lambda: time_readers(self, state))
        self.check_values(y.reshape(1, -1), state.dtype, "y")
        observation, t, y = cast((self, setting(t, "t"), y.reshape(-1)), state.dtype)
        return observation.at(t, y)

    def sample(
        self,
        t: Float[Array, ""],
        x: Float[Array, " state"],
        *,
        key: PRNGKeyArray,
        transition: Transition | None = None,
    ) -> Float[Array, " obs"]:
        """A noisy observation of one state."""
        blank = jnp.zeros(self.size(x), x.dtype)
        measurement = self.at(t, blank, has_gaps=False, transition=transition)
        if self.likelihood is not None:
            scale = jnp.sqrt(measurement.noise.variance)
            return self.likelihood.sample(measurement.predict(x), scale, key=key)
        return measurement.predict(x) + measurement.noise.sample(1, key)[0]


class Increments(Observation):
    """Continuous observations, dz = operator(t, x) dt + noise^½ dr.

    Each row of `ys` is the increment of z since the time before it (or since `t0`). Over an
    interval τ it is taken as τ operator(t, x) + N(0, τ noise), with the state at the interval's
    end (Bergemann and Reich, eq. 3.2), so τ must be short. Every filter accepts it.

    Args:
        operator: as in `Observation`.
        noise: the covariance C per unit time, in any form that `Observation` takes.
    """

    def __init__(self, operator: Any = None, noise: Any = None):
        super().__init__(operator, noise)

    def at(
        self,
        t: Float[Array, ""],
        y: Float[Array, " obs"],
        *,
        has_gaps: bool = True,
        transition: Transition | None = None,
    ) -> Measurement:
        if transition is None:
            raise ArgumentError(
                "`Increments` needs the interval τ, which a single analysis does not have. Use "
                "Observation(operator, noise=C / τ) with y = increment / τ."
            )
        tau = transition.interval.duration
        rate = super().at(t, y, has_gaps=has_gaps, transition=transition)
        noise = rate.noise.scaled(tau)
        noise = noise if rate.seen is None else noise.restricted(rate.seen)
        return replace(rate, operator=lambda t, x: tau * self(t, x), noise=noise)
