"""The names and dates that a result carries."""

import dataclasses

import numpy as np

from ..._data.calendar import calendar_of, from_ticks, to_ticks
from ..._model.model import Model, layout_of_model, located_observation, period_of, state_size
from ..._model.observing.select import Select
from ..._structures.layout import Layout

# A larger state hardly meets a table, and its results would keep a number for each entry.
_MOST_NAMED = 10_000


@dataclasses.dataclass(frozen=True)
class Labels:
    """What a result knows beyond its numbers. It can be hashed, so it is static under `jit`.

    Attributes:
        observed: the variable that each entry observes, if they only select and either has names.
        period: that of each variable, if any is an angle.
    """

    names: tuple[str, ...] | None = None
    observation_names: tuple[str, ...] | None = None
    dates: bytes | None = None
    observed: tuple[int, ...] | None = None
    layout: Layout | None = None
    calendar: str | None = None
    period: tuple[float, ...] | None = None

    @property
    def variables(self) -> tuple[str, ...] | None:
        """The names given, or else those that the state's structure has."""
        return self.names or (None if self.layout is None else self.layout.names)

    def as_dates(self) -> np.ndarray | None:
        if self.dates is None:
            return None
        return from_ticks(np.frombuffer(self.dates, np.int64), self.calendar)


def observed_variables(model: Model) -> list[int]:
    """The variables that the operator selects, or none if it does anything else."""
    operator = located_observation(model).operator
    if isinstance(operator, Select):
        return np.mod(operator.indices, state_size(model)).tolist()
    return list(range(state_size(model))) if operator is None else []


def labels_for(model: Model, dates: np.ndarray | None, columns: tuple[str, ...] | None) -> Labels:
    """A variable takes the model's name for it, or else that of the column that observes it."""
    names, layout = model.names, layout_of_model(model)
    has_names = (names is not None or layout is not None) and state_size(model) <= _MOST_NAMED
    observed = observed_variables(model) if has_names or columns is not None else []
    if names is None and layout is None and columns is not None and observed:
        by_index = dict(zip(observed, columns, strict=False))
        names = tuple(by_index.get(index, f"x[{index}]") for index in range(state_size(model)))
    ticks = None if dates is None else to_ticks(dates).tobytes()
    period = None if period_of(model) is None else tuple(np.asarray(period_of(model)).tolist())
    return Labels(
        names, columns, ticks, tuple(observed) or None, layout, calendar_of(dates), period
    )
