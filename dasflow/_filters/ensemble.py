"""What all ensemble filters share."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from .._distributions.ensemble import Ensemble
from .._errors import ArgumentError
from .._model.model import Model
from .._model.transition import Transition
from .._numerics.arguments import POSITIVE, Range, setting, size
from .._numerics.measurement import Measurement
from .base import Filter, Info


class EnsembleFilter(Filter):
    """A filter whose state is an `Ensemble`. A subclass needs to write only `update`.

    Args:
        members: the ensemble size.
        inflation: multiplies the forecast anomalies before the analysis. A vector gives one
            factor for each variable.
    """

    members: int = eqx.field(static=True)
    inflation: Float[Array, "..."]

    is_weighted: ClassVar[bool] = False
    """Whether the members carry weights."""

    def __init__(self, members: int, inflation: Any = 1.0):
        self.members = size(members, "members", minimum=2)
        self.inflation = setting(inflation, "inflation", POSITIVE, ndim=(0, 1))

    def ranges(self) -> dict[str, Range]:
        return {"inflation": POSITIVE}

    def init(self, model: Model, *, key: PRNGKeyArray) -> Ensemble:
        weights = [1.0] * self.members if self.is_weighted else None
        return Ensemble(model.prior.sample(self.members, key=key), weights)

    def forecast(self, state: Ensemble, transition: Transition, *, key: PRNGKeyArray) -> Ensemble:
        return state.with_particles(transition.sample(state.particles, key=key))

    def analyse(
        self, state: Ensemble, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[Ensemble, Info]:
        return self.update(self.inflate(state), measurement, key=key)

    def inflate(self, state: Ensemble) -> Ensemble:
        if self.inflation.shape not in ((), state.particles.shape[1:]):
            raise ArgumentError(
                f"`inflation` must be a scalar or have the state's shape, "
                f"{state.particles.shape[1:]}, but has shape {self.inflation.shape}."
            )
        inflated = state.particles + (self.inflation - 1) * state.anomalies
        return state.with_particles(inflated)

    @abc.abstractmethod
    def update(
        self, prior: Ensemble, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[Ensemble, Info]:
        """The analysis of an ensemble that is already inflated."""
