"""The Kalman filter and its extension to nonlinear models."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._arguments.values import POSITIVE, Range, setting
from ..._distributions.gaussian import FactoredGaussian, factored
from ..._errors import ArgumentError
from ..._measurements.measurement import Measurement
from ..._model.calls import awaits_inputs
from ..._model.dynamics.transition import Transition
from ..._model.model import Model, blank_state
from ..._numerics.covariance import Diagonal, normal_log_density
from ..._numerics.factors import lower_inverse, rotated_to_top
from ..base import Filter, Info
from ..smoothers.base import Smoother, refuse_lag
from ..smoothers.kalman import Linking


def kalman_update(
    prior: FactoredGaussian, measurement: Measurement
) -> tuple[FactoredGaussian, Float[Array, ""]]:
    """The posterior and log p(y), by one rotation of the joint factor of y and x.

    That takes exact observations, and keeps narrow directions beside wide ones in float32.
    `FactoredGaussian.update` is
    quicker, and as good in float64 or with no fewer entries than directions of uncertainty.
    """
    F, m = prior.factor, measurement.y.size
    if not measurement.is_exact and (m >= F.shape[0] or F.dtype == jnp.float64):
        return prior.update(measurement)
    root = jnp.eye(m, dtype=F.dtype)
    if measurement.is_exact:  # nothing is whitened, and the noise's own factor joins the rotation
        root = measurement.noise.factor
        measurement = measurement.with_noise(Diagonal(jnp.ones_like(measurement.y)))
    S, d = measurement.linearised(prior.mean, F)
    joint = jnp.block([[S, F], [root, jnp.zeros((m, F.shape[1]), F.dtype)]])
    R = rotated_to_top(joint, m, has_full_rank=True)
    # An exact entry of which the forecast is sure, up to rounding, has no density.
    deviations, rounding = jnp.abs(jnp.diagonal(R)[:m]), 8 * jnp.finfo(F.dtype).eps
    sizes = jnp.abs(measurement.y) + jnp.linalg.norm(lax.stop_gradient(joint[:, :m]), axis=0)
    is_sure = (jnp.diagonal(root) == 0) & (deviations <= rounding * sizes)
    white = lower_inverse(R[:m, :m].T) @ jnp.where(is_sure, jnp.nan, d)
    half_log_det = measurement.noise.half_log_det + jnp.sum(jnp.log(deviations))
    posterior = FactoredGaussian(prior.mean + white @ R[:m, m:], R[m:, m:])
    return posterior, normal_log_density(jnp.sum(white**2), half_log_det, measurement.count)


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
        posterior, log_likelihood = kalman_update(state, measurement)
        return posterior, {"log_likelihood": log_likelihood}

    def _make_smoother(self, lag: int | None) -> Smoother:
        refuse_lag(self, lag)
        return Linking(self)

    def _inflation_in(self, measurement: Measurement) -> Any:
        """The factor by which `analyse` widens the forecast."""
        return 1


class Kalman(SquareRootKalman):
    """The exact filter for linear models with Gaussian noise, in square-root form.

    Any dynamics and operator that are affine in the state will do, also as functions. Of a prior
    that is not Gaussian it uses the mean and covariance.
    """

    _has_smooth_likelihood: ClassVar[bool] = True

    def init(self, model: Model, *, key: PRNGKeyArray) -> FactoredGaussian:
        for name in () if awaits_inputs(model) else ("dynamics", "observation"):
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
        inflated = FactoredGaussian(state.mean, self._inflation_in(measurement) * state.factor)
        return super().analyse(inflated, measurement, key=key)

    def _inflation_in(self, measurement: Measurement) -> Any:
        return measurement.inflation_due(self.inflation)
