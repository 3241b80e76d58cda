"""What a run returns."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._errors import Status
from ..._model.schedule import from_clock
from ..._numerics.arguments import is_traced
from ..._numerics.printing import brief
from .dataset import result_dataset
from .labels import Labels

if TYPE_CHECKING:
    import xarray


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


def clock_of(state: RunState) -> Float[Array, " 3"]:
    """The state's exact time."""
    return state._clock


class Result(eqx.Module):
    """The output of `assimilate`. From a failed cycle on, its arrays hold NaN.

    Attributes:
        times: the observation times, in the model's own time.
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
    _labels: Labels = eqx.field(static=True, default=Labels())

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

    @property
    def dates(self) -> np.ndarray | None:
        """The observation times as dates, if they were given so."""
        return self._labels.as_dates()

    @property
    def names(self) -> tuple[str, ...] | None:
        """The variables' names: the model's, or those of the columns that observe them."""
        return self._labels.names

    @property
    def observation_names(self) -> tuple[str, ...] | None:
        """The names of the columns of `ys`, if it had any."""
        return self._labels.observation_names

    def to_xarray(self) -> "xarray.Dataset":
        """The arrays and diagnostics with their times and names. Saved ensembles are included."""
        return result_dataset(self, self._every)

    def __repr__(self) -> str:
        if not eqx.is_array(self.status) or is_traced(self.status) or self.status.ndim > 0:
            return f"Result(mean={brief(self.mean)})"
        cycles, variables = self.mean.shape
        failure = f"failed at index {self.failed_at} with {Status(int(self.status)).name}"
        outcome = f"log_likelihood={self.log_likelihood:.6g}" if self.ok else failure
        shape = f"{cycles} cycles, {variables} variables"
        return f"Result({shape}, {outcome}, diagnostics={list(self.diagnostics)})"


def labels_of(result: Result) -> Labels:
    return result._labels


def thinning_of(result: Result) -> int:
    """`Save.every` of its run."""
    return result._every
