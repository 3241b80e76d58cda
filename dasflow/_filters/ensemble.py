"""What all ensemble filters share."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray

from .._distributions.ensemble import Ensemble
from .._errors import ArgumentError
from .._measurements.measurement import Measurement
from .._model.model import Model
from .._model.transition import Transition
from .._numerics.arguments import POSITIVE, Range, instance, setting, size
from .base import Filter, Info
from .parts.inflation import Inflation, Multiplicative, RelaxToPriorPerturbations
from .parts.localisation import Localisation


class EnsembleFilter(Filter):
    """A filter whose state is an `Ensemble`. A subclass needs to write only `update`.

    Args:
        members: the ensemble size.
        inflation: multiplies the forecast anomalies before the analysis. A vector gives one
            factor for each variable. It may also be an `Inflation` object.
        localisation: a `Localisation`, for an `update` that uses it.
    """

    members: int = eqx.field(static=True)
    inflation: Float[Array, "..."] | Inflation
    localisation: Localisation | None

    is_weighted: ClassVar[bool] = False
    """Whether the members carry weights."""

    def __init__(
        self, members: int, inflation: Any = 1.0, localisation: Localisation | None = None
    ):
        self.members = size(members, "members", minimum=2)
        if not isinstance(inflation, Inflation):
            inflation = setting(inflation, "inflation", POSITIVE, ndim=(0, 1))
        example = "Localisation(radius, coordinates)"
        self.inflation = inflation
        self.localisation = instance(localisation, "localisation", Localisation | None, example)

    def __check_init__(self) -> None:
        if isinstance(self.inflation, RelaxToPriorPerturbations) and self._redraws():
            raise ArgumentError(
                f"`inflation` blends each member with its forecast, but this {type(self).__name__} "
                "redraws or rotates its members. Use RelaxToPriorSpread."
            )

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
        inflated, extra = self._inflate(state, measurement, key)
        posterior, info = self.update(inflated, measurement, key=key)
        return self._relax(state, posterior), self._report(info, extra)

    @abc.abstractmethod
    def update(
        self, prior: Ensemble, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[Ensemble, Info]:
        """The analysis of an ensemble that is already inflated."""

    def _redraws(self) -> bool:
        return self.is_weighted

    def _inflate(
        self, forecast: Ensemble, measurement: Measurement, key: PRNGKeyArray
    ) -> tuple[Ensemble, Info]:
        scheme = self.inflation
        scheme = scheme if isinstance(scheme, Inflation) else Multiplicative(scheme)
        is_local = self.localisation is not None
        return scheme.before(forecast, measurement, key=jr.fold_in(key, 99), is_local=is_local)

    def _relax(self, forecast: Ensemble, analysis: Ensemble) -> Ensemble:
        scheme = self.inflation
        return scheme.after(forecast, analysis) if isinstance(scheme, Inflation) else analysis

    def _report(self, info: Info, extra: Info) -> Info:
        """The diagnostics of the analysis and of the inflation together."""
        both = info | extra
        if "log_likelihood" in info and "log_likelihood" in extra:
            both["log_likelihood"] = info["log_likelihood"] + extra["log_likelihood"]
        if getattr(type(self.inflation), "after", Inflation.after) is not Inflation.after:
            both.pop("variance", None)  # it is from before the relaxation
        return both


def plain_ensemble(filter: EnsembleFilter, model: Model, key: PRNGKeyArray, user: str) -> Ensemble:
    """The filter's first state, for a wrapper that needs it to be nothing but members."""
    state = filter.init(model, key=key)
    if type(state) is not Ensemble:
        raise ArgumentError(
            f"{user} needs a filter whose state is a plain Ensemble, but this "
            f"{type(filter).__name__} carries more. Use an EnKF, say, or AGM without `threshold`."
        )
    return state
