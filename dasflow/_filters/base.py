"""The filter protocol."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from .._arguments.printing import brief
from .._arguments.values import Range
from .._measurements.measurement import Measurement
from .._model.dynamics.transition import Transition
from .._model.model import Model

Info = dict[str, Array]


class Filter(eqx.Module):
    """A filter is three pure functions of a state. `assimilate` supplies the loop over time.

    The state is any pytree of arrays with `.mean` and `.variance`, such as an `Ensemble`. All
    three functions return it with the same structure and shapes.
    """

    is_random: ClassVar[bool] = True
    """Whether the filter uses its keys. If not, `assimilate` needs no `key`."""

    @abc.abstractmethod
    def init(self, model: Model, *, key: PRNGKeyArray) -> Any:
        """The state that stands for the model's prior."""

    @abc.abstractmethod
    def forecast(self, state: Any, transition: Transition, *, key: PRNGKeyArray) -> Any:
        """The state at the next observation time."""

    @abc.abstractmethod
    def analyse(
        self, state: Any, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[Any, Info]:
        """The state given the measurement, and this cycle's diagnostics.

        It is not called when every entry is missing. The diagnostics must hold `log_likelihood`.
        If they hold `mean` and `variance`, those are reported in place of the state's: a filter
        that resamples knows its posterior better than the sample shows. All other entries are
        gathered in `result.diagnostics`.
        """

    @property
    def looks_back(self) -> int:
        """How many intervals before the present one it asks of `Transition.earlier`."""
        return 0

    def observable(self, state: Any) -> Any:
        """The distribution of the model's state, for a filter whose own has more variables."""
        return state

    def ranges(self) -> dict[str, Range]:
        """The values that each setting may take, by field name. `tune` stays inside them."""
        return {}

    def __repr__(self) -> str:
        return brief(self)
