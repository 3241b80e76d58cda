"""What a run returns."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._errors import Status
from .._model.schedule import from_clock


class RunState(eqx.Module):
    """Where a run stopped. Pass it as `state=` to go on from there.

    Attributes:
        estimate: the filter's own state, such as an `Ensemble`.
        cycles: the number of cycles done, which decides the random numbers of the next.
    """

    estimate: Any
    cycles: Int[Array, ""]
    _clock: Float[Array, " 3"]

    @property
    def time(self) -> Any:
        """The time at which the estimate holds."""
        return from_clock(self._clock)


class Result(eqx.Module):
    """The output of `assimilate`. From a failed cycle on, its arrays hold NaN.

    Attributes:
        times: the observation times.
        mean: the mean after each analysis.
        variance: the variance of each variable after each analysis.
        log_likelihoods: log p(y_k | y_1..k-1) for each cycle, constants included.
        diagnostics: the filter's other figures for each cycle, and `observed`, the number of
            entries seen. Where that is zero there was no analysis, and they are zero too.
        state: the state after the last good cycle.
        status: a `Status` code, zero if the run finished.
        failed_at: the index of the cycle that failed, or -1.
        states, cov, custom, forecast_mean, forecast_variance, innovations: None unless `Save`
            asks for them.
    """

    times: Float[Array, " time"]
    mean: Float[Array, "time state"]
    variance: Float[Array, "time state"]
    log_likelihoods: Float[Array, " time"]
    diagnostics: dict[str, Array]
    state: RunState
    status: Int[Array, ""]
    failed_at: Int[Array, ""]
    states: Any = None
    cov: Float[Array, "saved state state"] | None = None
    custom: Any = None
    forecast_mean: Float[Array, "time state"] | None = None
    forecast_variance: Float[Array, "time state"] | None = None
    innovations: Float[Array, "time obs"] | None = None
    _every: int = eqx.field(static=True, default=1)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the run finished."""
        return self.status == Status.OK.value

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The sum of `log_likelihoods`, or -inf if the run failed."""
        return jnp.where(self.ok, jnp.sum(self.log_likelihoods, axis=-1), -jnp.inf)

    @property
    def saved_times(self) -> Float[Array, " saved"]:
        """The times of `states`, `cov` and `custom`."""
        return self.times[..., :: self._every]
