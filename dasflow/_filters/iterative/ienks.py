"""The iterative ensemble Kalman smoother of Bocquet and Sakov (2014), used as a filter."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._arguments.values import POSITIVE, Range, instance, setting, size
from ..._distributions.ensemble import Ensemble
from ..._jax.loops import while_loop
from ..._jax.trees import replace, select
from ..._measurements.measurement import Measurement
from ..._measurements.pseudo import with_gaussian_errors
from ..._model.model import Model
from ..._numerics.factors import contrasts, from_contrasts
from ..._numerics.gain import Gain
from ..base import Info
from ..gaussian.square_root import SqrtEnKF, rotated
from ..joint import Wrapped
from ..local.localisation import Localisation
from ..parts.inflation import AdaptiveInflation, Inflation
from .lagged import LaggedEnsemble, LookingBack

# The local form linearises by differences over this part of the spread.
_BUNDLE = 0.1
# The global form goes back from a step that multiplies its cost by more than this.
_WORSE = 1.2
# A run warns if over this part of its analyses leave a misfit beyond that one and chance.
_OFTEN, _FAR = 0.1, 1.5

MISFIT = "misfit"

Run = Callable[[Float[Array, "member cause"]], Float[Array, "member state"]]


class _Iterate(NamedTuple):
    """The mean's shift and the analysis anomalies, globally in terms of the prior's factor."""

    shift: Array
    anomalies: Array
    log_likelihood: Float[Array, ""]
    change: Float[Array, ""]  # of the shift, as a mean square in units of the prior's spread
    passes: Int[Array, ""]
    best: tuple[Array, Array]  # the last shift that was accepted, and its cost


class _AfterTheFirst(Inflation):
    """Draws from the prior lack no spread, though a nonlinear operator can make it seem so."""

    adaptive: AdaptiveInflation
    is_prior: Bool[Array, ""]

    def before(
        self, forecast: Ensemble, measurement: Measurement, *, key: PRNGKeyArray, is_local: bool
    ) -> tuple[Ensemble, Info]:
        inflated, info = self.adaptive.before(forecast, measurement, key=key, is_local=is_local)
        unit = jnp.ones_like(info["inflation"])
        idle = info | {"inflation": unit, "log_likelihood": 0 * unit}
        return select(self.is_prior, (forecast, idle), (inflated, info))

    def after(self, forecast: Ensemble, analysis: Ensemble) -> Ensemble:
        return self.adaptive.after(forecast, analysis)


class IEnKS(LookingBack):
    """Finds the most likely state of `lag` observations ago by Gauss-Newton steps in the ensemble.

    Each observation is used once, and the model's noise is estimated with the state. The global
    form linearises over the latest analysis ensemble. The local one does so over a narrow bundle of
    members, and solves for each variable apart. The diagnostics are those of `LookBack`, and
    `misfit`, the mean square of the members' errors in units of the noise. About 1 is right, and a
    run warns if it is often far above. For a single batch of data, use `calibrate`.

    Args:
        members: the ensemble size.
        lag: the number of intervals to go back.
        inflation: a factor for the earlier anomalies.
        adaptive: an `Inflation` after that factor, or None. The default is the finite-size one,
            `AdaptiveInflation()`, which starts with the second analysis.
        iterations: the most steps in a cycle.
        tolerance: stop when a step moves the mean by less than this part of the prior's spread.
        rotate: as in `SqrtEnKF`.
        localisation: a `Localisation`.

    Examples:
        >>> e = df.experiments.lorenz63(cycles=20)
        >>> truth, ys = e.data(key=jr.key(0))
        >>> filter = df.IEnKS(10, lag=2)
        >>> result = df.assimilate(filter, e.model, e.ts, ys, key=jr.key(1))
        >>> print(df.scores.rmse(result, truth) < 1)
        True

    References:
        - Bocquet and Sakov (2014). An iterative ensemble Kalman smoother. Quarterly Journal of the
          Royal Meteorological Society 140, 1521–1535.
    """

    members: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    inflation: Float[Array, "..."]
    adaptive: Inflation | None
    iterations: int = eqx.field(static=True)
    tolerance: Float[Array, ""]
    rotate: bool = eqx.field(static=True)
    localisation: Localisation | None

    def __init__(
        self,
        members: int,
        lag: int = 1,
        inflation: Any = 1.0,
        *,
        adaptive: Inflation | None = AdaptiveInflation(),  # noqa: B008  (it is immutable)
        iterations: int = 10,
        tolerance: Any = 0.01,
        rotate: bool = True,
        localisation: Localisation | None = None,
    ):
        self.members, self.lag = size(members, "members", minimum=2), size(lag, "lag")
        self.inflation = setting(inflation, "inflation", POSITIVE, ndim=(0, 1))
        self.adaptive = instance(adaptive, "adaptive", Inflation | None, "AdaptiveInflation()")
        self.iterations, self.rotate = size(iterations, "iterations"), bool(rotate)
        self.tolerance = setting(tolerance, "tolerance", POSITIVE)
        self.localisation = localisation
        _ = self._inner  # checks them

    def ranges(self) -> dict[str, Range]:
        return {"inflation": POSITIVE, "tolerance": POSITIVE}

    def init(self, model: Model, *, key: PRNGKeyArray) -> LaggedEnsemble:
        return self.opened(Ensemble(model.prior.sample(self.members, key=key)), model)

    def analyse(
        self, state: LaggedEnsemble, measurement: Measurement, *, key: PRNGKeyArray
    ) -> tuple[LaggedEnsemble, Info]:
        posterior, info = super().analyse(state, measurement, key=key)
        if not measurement.is_gaussian:
            return posterior, info
        errors = jax.vmap(measurement.innovation)(posterior.particles)
        return posterior, info | {MISFIT: jnp.sum(errors**2) / (self.members * measurement.count)}

    def _doubt_of(self, diagnostics: dict[str, Any]) -> str | None:
        counts = np.asarray(diagnostics["observed"])
        if MISFIT not in diagnostics or not counts.any():
            return None
        misfits, counts = np.asarray(diagnostics[MISFIT])[counts > 0], counts[counts > 0]
        is_far = misfits > _FAR + 6 * np.sqrt(2 / counts)
        if is_far.mean() <= _OFTEN:
            return None
        return (
            f"IEnKS does not fit the data in {is_far.sum()} of {is_far.size} analyses. The "
            f"misfit there is {np.median(misfits[is_far]):.3g}, where about 1 is right. Check the "
            "noise and the prior, or try more members or `iterations`. For a single batch of data, "
            "use `calibrate`."
        )

    def _update(
        self, prior: Ensemble, state: LaggedEnsemble, measurement: Measurement, key: PRNGKeyArray
    ) -> tuple[Ensemble, Info]:
        gaussian, correction = with_gaussian_errors(measurement, state.particles)

        def run(causes: Array) -> Array:
            return self.present(causes, state, measurement)

        if self.localisation is None:
            end = self._in_ensemble_space(prior, run, gaussian)
        else:
            localisation = self.localisation.for_copies(1 + len(state.noises))
            end = self._locally(prior, run, gaussian, localisation)
        anomalies = end.anomalies
        if self.rotate:
            anomalies = from_contrasts(rotated(contrasts(anomalies), key))
        each = 1 + (self.localisation is not None) / self.members
        runs = self.lag * (1 + each * end.passes.astype(anomalies.dtype))
        return prior.with_particles(prior.mean + end.shift + anomalies), {
            "log_likelihood": end.log_likelihood + correction,
            "passes": end.passes,
            "model_runs": 2 + bool(state.noises) + runs,
        }

    @property
    def _inner(self) -> Wrapped:
        options: Any = {"rotate": self.rotate, "localisation": self.localisation}
        inflation = self.adaptive or np.ones((), jnp.result_type(self.tolerance))
        return SqrtEnKF(self.members, inflation, **options)._as_wrapped

    def _inner_for(self, state: LaggedEnsemble) -> Wrapped:
        inner = self._inner
        if not isinstance(self.adaptive, AdaptiveInflation):
            return inner
        later = _AfterTheFirst(self.adaptive, state.is_prior)
        return inner._replace(filter=replace(inner.filter, inflation=later))

    def _in_ensemble_space(self, prior: Ensemble, run: Run, measurement: Measurement) -> _Iterate:
        F, scale = contrasts(prior.factor), math.sqrt(self.members - 1)
        identity = jnp.eye(len(F), dtype=F.dtype)

        def step(now: _Iterate) -> _Iterate:
            w, T = now.shift, now.anomalies
            members = prior.mean + w @ F + scale * from_contrasts(T @ F)
            Y, d = measurement.anomalies(run(members))
            cost = jnp.sum(w**2) + jnp.sum(d**2)
            S = jnp.linalg.solve(T, contrasts(Y) / scale)  # as the prior's members would see it
            gain, d = Gain(S), d + w @ S
            onward = now._replace(
                shift=gain.increment(d, identity),
                anomalies=gain.shrink_evenly(identity),
                log_likelihood=measurement.log_evidence(gain, d),
                best=(w, cost),
            )
            # A step that made things much worse, or blew a member up, is halved.
            back = now._replace(shift=(w + now.best[0]) / 2)
            new = select((cost < _WORSE * now.best[1] + 1) | (now.passes == 0), onward, back)
            return new._replace(change=jnp.sum((new.shift - w) ** 2) / min(F.shape))

        end = self._iterate(step, 0 * identity[0], identity)
        anomalies = scale * from_contrasts(end.anomalies @ F)
        return end._replace(shift=end.shift @ F, anomalies=anomalies)

    def _locally(
        self, prior: Ensemble, run: Run, measurement: Measurement, localisation: Localisation
    ) -> _Iterate:
        A, variance = prior.anomalies, jnp.where(prior.variance > 0, prior.variance, 1)

        def step(now: _Iterate) -> _Iterate:
            shift = now.shift
            bundle = prior.mean + shift + _BUNDLE * jnp.vstack([-shift, A])
            Y, d = measurement.anomalies(run(bundle))
            centre = jnp.mean(Y[1:], axis=0)
            # The first row steps back along the shift, and so gives the prior's innovation.
            Y, d = (Y[1:] - centre) / _BUNDLE, d - centre - (Y[0] - centre) / _BUNDLE
            anomalies, (new,) = localisation.solve(measurement, A, Y, d[None])
            return now._replace(
                shift=new,
                anomalies=anomalies,
                log_likelihood=measurement.log_marginal_evidence(Y, d),
                change=jnp.mean((new - shift) ** 2 / variance),
            )

        return self._iterate(step, 0 * A[0], A)

    def _iterate(self, step: Callable[..., Any], shift: Array, anomalies: Array) -> _Iterate:
        zero = jnp.zeros_like(self.tolerance)
        return while_loop(
            lambda now: (now.change > self.tolerance**2) & (now.passes < self.iterations),
            lambda now: step(now)._replace(passes=now.passes + 1),
            _Iterate(shift, anomalies, zero, zero + jnp.inf, jnp.int32(0), (shift, zero)),
            self.iterations,
        )
