"""The Kalman filter and its extension to nonlinear models."""

from typing import Any, ClassVar

from jaxtyping import Array, Float, PRNGKeyArray

from ..._distributions.gaussian import FactoredGaussian, factored
from ..._errors import ArgumentError
from ..._measurements.measurement import Measurement
from ..._model.model import Model, blank_state
from ..._model.transition import Transition
from ..._numerics.arguments import POSITIVE, Range, setting
from ..base import Filter, Info


class SquareRootKalman(Filter):
    """Carries a factor of the covariance, so variances stay positive in float32."""

    is_random: ClassVar[bool] = False

    def init(self, model: Model, *, key: PRNGKeyArray) -> FactoredGaussian:
        return factored(model.prior)

    def forecast(
        self, state: FactoredGaussian, transition: Transition, *, key: PRNGKeyArray
    ) -> FactoredGaussian:
        return transition.linearised(state)

    def analyse(
        self, state: FactoredGaussian, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[FactoredGaussian, Info]:
        posterior, log_likelihood = state.update(measurement)
        return posterior, {"log_likelihood": log_likelihood}


class Kalman(SquareRootKalman):
    """The exact filter for linear models with Gaussian noise, in square-root form.

    Any dynamics and operator that are affine in the state will do, also as functions. Of a prior
    that is not Gaussian it uses the mean and covariance.
    """

    def init(self, model: Model, *, key: PRNGKeyArray) -> FactoredGaussian:
        for name in ("dynamics", "observation"):
            if not getattr(model, name).is_linear(blank_state(model)):
                raise ArgumentError(
                    f"`Kalman` needs a linear model, but its `{name}` is not linear in the state. "
                    "Use ExtendedKalman() or an ensemble filter."
                )
        return super().init(model, key=key)


class ExtendedKalman(SquareRootKalman):
    """The Kalman filter on the model's linearisation, found by automatic differentiation.

    Args:
        inflation: multiplies the forecast's standard deviations before the analysis.
    """

    inflation: Float[Array, ""]

    def __init__(self, inflation: Any = 1.0):
        self.inflation = setting(inflation, "inflation", POSITIVE)

    def ranges(self) -> dict[str, Range]:
        return {"inflation": POSITIVE}

    def analyse(
        self, state: FactoredGaussian, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[FactoredGaussian, Info]:
        inflated = FactoredGaussian(state.mean, self.inflation * state.factor)
        return super().analyse(inflated, measurement, key=key)
