"""The Kalman filter and its extension to nonlinear models."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._arguments.values import POSITIVE, Range, setting, size
from ..._distributions.diffuse import DiffuseGaussian, diffuse_of
from ..._distributions.gaussian import FactoredGaussian, factored, is_diffuse
from ..._distributions.rotating import conditioned, joint_of, with_noise_apart
from ..._distributions.structured import flat_of
from ..._errors import ArgumentError
from ..._jax.trees import is_traced, nan_unless, replace
from ..._measurements.measurement import Measurement
from ..._model.calls import awaits_inputs, takes_state
from ..._model.dynamics.transition import Transition
from ..._model.model import Model, blank_state, period_of
from ..._numerics.factors import triangularise
from ..base import Filter, Info
from ..smoothers.base import Smoother
from ..smoothers.kalman import Linking


def kalman_update(
    prior: FactoredGaussian, measurement: Measurement
) -> tuple[FactoredGaussian, Float[Array, ""]]:
    """The posterior and log p(y).

    `FactoredGaussian.update` is quicker than a rotation of the joint factor. It is as good in
    float64, or with no fewer entries than directions of uncertainty.
    """
    F = prior.factor
    if not measurement.is_exact and (measurement.y.size >= len(F) or F.dtype == jnp.float64):
        return prior.update(measurement)
    measurement, noise = with_noise_apart(measurement)
    joint = joint_of(prior.mean, F, *measurement.linearised(prior.mean, F), noise)
    mean, factor, log_likelihood = conditioned(joint, measurement)
    return FactoredGaussian(mean, factor), log_likelihood


class SquareRootKalman(Filter):
    """Carries a factor of the covariance, so variances stay positive in float32."""

    is_random: ClassVar[bool] = False

    _takes_diffuse: ClassVar[bool] = False
    _mixes_rows: ClassVar[bool] = False  # whether its analysis adds rows to the factor

    def init(self, model: Model, *, key: PRNGKeyArray) -> Any:
        prior: Any = model.prior
        if not (self._takes_diffuse and is_diffuse(prior)):
            return factored(prior)
        if period_of(model) is not None or model.observation.period is not None:
            raise ArgumentError(
                "A diffuse prior cannot have angles, which are read on the turn nearest to the "
                "forecast. Give finite variances, and a mean from the first observation."
            )
        return diffuse_of(prior, _usual_step(model) if model.observation.is_exact else 0.0)

    def forecast(self, state: Any, transition: Transition, *, key: PRNGKeyArray) -> Any:
        if not isinstance(state, DiffuseGaussian):
            return transition.linearised(state)
        moved = self._forecast_beside(state, state.mean.size, transition, key)
        return replace(moved, given=replace(moved.given, factor=triangularise(moved.given.factor)))

    def analyse(
        self, state: Any, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[Any, Info]:
        posterior, log_likelihood = (
            state.update(measurement, self._around(state))
            if isinstance(state, DiffuseGaussian)
            else kalman_update(state, measurement)
        )
        return posterior, {"log_likelihood": log_likelihood}

    def _make_smoother(self, lag: int | None) -> Smoother:
        return Linking(self, None if lag is None else size(lag, "lag"))

    def _inflation_in(self, measurement: Measurement) -> Any:
        """The factor by which `analyse` widens the forecast."""
        return 1

    def _forecast_beside(
        self, joint: Any, n: int, transition: Transition, key: PRNGKeyArray
    ) -> Any:
        """The forecast of the first `n` variables. The others stay, and the factor gains rows."""
        is_open = isinstance(joint, DiffuseGaussian)
        given = joint.given if is_open else joint
        F, offset = given.factor, self._around(joint) @ joint.slopes[:, :n] if is_open else None

        def from_a_point(x: Array) -> tuple[Array, FactoredGaussian]:
            point = FactoredGaussian(x, jnp.zeros_like(F[:, :n]))
            moved = self.forecast(point, transition, key=key)
            return moved.mean, moved

        point = given.mean[:n] if offset is None else given.mean[:n] + offset
        J, moved = jax.jacrev(from_a_point, has_aux=True)(point)
        mean = given.mean.at[:n].set(moved.mean if offset is None else moved.mean - J @ offset)
        rows = [[F[:, :n] @ J.T, F[:, n:]], [moved.factor, jnp.zeros_like(F[:, n:])]]
        given = FactoredGaussian(mean, jnp.block(rows))
        if not is_open:
            return given
        return replace(
            joint, given=given, slopes=joint.slopes.at[:, :n].set(joint.slopes[:, :n] @ J.T)
        )

    def _analyse_beside(
        self, joint: Any, n: int, measurement: Measurement, key: PRNGKeyArray
    ) -> tuple[Any, Info]:
        """The analysis of all variables, given a measurement of the first `n`."""
        return self.analyse(joint, measurement.through(lambda x: x[:n]), key=key)

    def _around(self, state: DiffuseGaussian) -> Float[Array, " n"]:
        """The diffuse coefficients at which the model is linearised."""
        return state.coefficients.mean


class Kalman(SquareRootKalman):
    """The exact filter for linear models with Gaussian noise, in square-root form.

    Any dynamics and operator that are affine in the state will do, also as functions. Of a prior
    that is not Gaussian it uses the mean and covariance. Infinite variances make a prior diffuse.

    Examples:
        >>> e = df.experiments.nile()
        >>> filter = df.Kalman()
        >>> print(df.assimilate(filter, e.model, e.ts, e.ys).mean[-1].round(-2))
        [800.]

    References:
        - Kalman (1960). A new approach to linear filtering and prediction problems. Journal of
          Basic Engineering 82, 35–45.
        - de Jong (1991). The diffuse Kalman filter. Annals of Statistics 19.
    """

    _has_smooth_likelihood: ClassVar[bool] = True
    _takes_diffuse: ClassVar[bool] = True

    def init(self, model: Model, *, key: PRNGKeyArray) -> FactoredGaussian:
        if takes_state(model.observation.noise):
            raise ArgumentError(
                "`Kalman` needs a linear model, but its `observation` is not linear: the noise "
                "depends on the state. Use ExtendedKalman() or an ensemble filter."
            )
        for name in () if awaits_inputs(model) else ("dynamics", "observation"):
            if not getattr(model, name).is_linear(blank_state(model)):
                raise ArgumentError(
                    f"`Kalman` needs a linear model, but its `{name}` is not linear in the state. "
                    "Use ExtendedKalman() or an ensemble filter."
                )
        return super().init(model, key=key)

    def _around(self, state: DiffuseGaussian) -> Float[Array, " n"]:
        """Any will do, and the estimate can be huge while the data hardly show it."""
        return jnp.zeros_like(state.coefficients.mean)


class ExtendedKalman(SquareRootKalman):
    """The Kalman filter on the model's linearisation, found by automatic differentiation.

    Args:
        inflation: multiplies the forecast's standard deviations before the analysis.

    Examples:
        >>> e = df.experiments.lorenz96(cycles=50)
        >>> truth, ys = e.data(key=jr.key(0))
        >>> filter = df.ExtendedKalman(inflation=1.05)
        >>> result = df.assimilate(filter, e.model, e.ts, ys, key=jr.key(1))
        >>> print(df.scores.rmse(result, truth) < 0.5)
        True

    References:
        - Jazwinski (1970). Stochastic Processes and Filtering Theory. Academic Press.
        - de Jong (1991). The diffuse Kalman filter. Annals of Statistics 19.
    """

    inflation: Float[Array, ""]

    _takes_diffuse: ClassVar[bool] = True

    def __init__(self, inflation: Any = 1.0):
        self.inflation = setting(inflation, "inflation", POSITIVE)

    def ranges(self) -> dict[str, Range]:
        return {"inflation": POSITIVE}

    def analyse(
        self, state: Any, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[Any, Info]:
        factor = self._inflation_in(measurement)
        if isinstance(state, DiffuseGaussian):  # a traced inflation ends the run
            inflated: Any = nan_unless(factor == 1, state)
        else:
            inflated = FactoredGaussian(state.mean, factor * state.factor)
        return super().analyse(inflated, measurement, key=key)

    def _check_for(self, model: Model) -> None:
        is_inflated = not is_traced(self.inflation) and np.any(np.asarray(self.inflation) != 1)
        if is_inflated and is_diffuse(flat_of(model.prior)):
            raise ArgumentError("A diffuse prior takes no `inflation`. Give it finite variances.")

    def _inflation_in(self, measurement: Measurement) -> Any:
        return measurement.inflation_due(self.inflation)


def _usual_step(model: Model) -> Float[Array, ""] | float:
    """The least standard deviation of the model's noise, as a length in the state's units."""
    variances = getattr(model.dynamics.noise, "variance", None)
    if variances is None:
        return 1.0
    least = lax.stop_gradient(jnp.min(jnp.where(variances > 0, variances, jnp.inf)))
    return jnp.where(jnp.isinf(least), 1, jnp.sqrt(least))
