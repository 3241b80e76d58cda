"""The choice of what a run keeps."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from .._numerics.arguments import function, size


class Save(eqx.Module):
    """What to keep of each cycle, beyond the mean, the variance and the scalar diagnostics.

    Args:
        states: keep the filter's state (an ensemble, say) in `result.states`.
        cov: keep the state's covariance matrix in `result.cov`.
        fn: keep `fn(state)` in `result.custom`.
        every: keep those three for every n-th cycle only, starting with the first. Their times
            are `result.saved_times`.
        forecast: keep `result.forecast_mean` and `result.forecast_variance`, from before each
            analysis and its inflation.
    """

    states: bool = eqx.field(static=True)
    cov: bool = eqx.field(static=True)
    fn: Callable[[Any], Any] | None
    every: int = eqx.field(static=True)
    forecast: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        states: bool = False,
        cov: bool = False,
        fn: Callable[[Any], Any] | None = None,
        every: int = 1,
        forecast: bool = False,
    ):
        self.states, self.cov, self.forecast = bool(states), bool(cov), bool(forecast)
        self.fn = None if fn is None else function(fn, "fn", "the filter's state")
        self.every = size(every, "every")

    def extract(self, state: Any) -> dict[str, Any]:
        """The parts of `state` to keep, by the name of their field in the result."""
        kept = {"states": state} if self.states else {}
        if self.cov:
            kept["cov"] = state.cov
        if self.fn is not None:
            kept["custom"] = self.fn(state)
        return kept
