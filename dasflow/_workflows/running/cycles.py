"""A record in the form that the driver scans."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.model import Model, schedule_for
from ..._model.schedule import Schedule
from ..._numerics.arguments import is_traced
from .record import Record
from .result import RunState, clock_of


class Cycles(eqx.Module):
    """The inputs of a run. Every leaf has a leading time axis.

    No array holds NaN, so `jax_debug_nans` stops only at a fault.

    Attributes:
        values: the observations, with zero in the gaps.
        seen: which entries were observed, or None if all were.
        numbers: counted from the start of the first call, across resumptions.
    """

    schedule: Schedule
    values: Float[Array, "time obs"]
    seen: Bool[Array, "time obs"] | None
    numbers: Int[Array, " time"]
    truth: Float[Array, "time state"] | None = None

    @property
    def ys(self) -> Float[Array, "time obs"]:
        """The observations with NaN in the gaps."""
        return self.values if self.seen is None else jnp.where(self.seen, self.values, jnp.nan)


def make_cycles(
    model: Model, record: Record, state: RunState | None = None
) -> tuple[Cycles, Float[Array, "time+1 3"]]:
    """The cycles of a run from the model's start or from `state`, and their clocks."""
    start = None if state is None else clock_of(state)
    schedule, clocks = schedule_for(model, record.times, start)
    numbers: Any = np.arange(record.times.size, dtype=np.int32)
    if state is not None:
        numbers = numbers + state.cycles
    xp: Any = jnp if is_traced(record.values) else np
    values, seen = record.values, ~xp.isnan(record.values)
    if xp is np and seen.all():
        return Cycles(schedule, values, None, numbers, record.truth), clocks
    return Cycles(schedule, xp.where(seen, values, 0), seen, numbers, record.truth), clocks
