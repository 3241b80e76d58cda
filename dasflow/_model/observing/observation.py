"""How a state is observed."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._arguments.functions import function
from ..._arguments.values import (
    COVARIANCE,
    NON_NEGATIVE,
    POSITIVE,
    Range,
    instance,
    optional,
    setting,
    to_numpy,
)
from ..._data.names import Names, is_frame, labels_of, names_of
from ..._errors import ArgumentError
from ..._jax.dependence import is_affine
from ..._jax.trees import cast, is_traced, replace
from ..._measurements.likelihoods import Likelihood
from ..._measurements.measurement import Measurement
from ..._numerics.covariance import (
    Covariance,
    Dense,
    Diagonal,
    Kind,
    as_covariance,
    check_size,
    factorised,
)
from ..._structures.by_name import text_labels
from ..._structures.labelled import FieldLabels, field_noise, labels_in
from ..._structures.layout import Layout, flat_covariance, is_tree
from ..._timeline.interval import Moment
from ..calls import Frame, adapted, evaluate, flat_entries, needs_of, noise_at, takes_state, time_of
from ..dynamics.base import Dynamics
from ..dynamics.transition import Transition
from ..resolution import check_time_resolution, time_readers
from .interpolate import Interpolate
from .ordering import in_order_of_labels, in_order_of_names, row_in_order, variances_by_name
from .rows import check_rows, checked_row
from .select import Select


class Observation(eqx.Module):
    """y = operator(t, x) + noise.

    Args:
        operator: None (the identity), a matrix, a `Select`, an `Interpolate` or a function of `(t,
            x)`. That may take the inputs `u` too, and return any structure, which is flattened.
        noise: a covariance (scalar, diagonal or matrix), or a function of `t` or of `(t, x)` that
            gives one. It may be a tree of variances, like the state or with a `Select`'s names.
            Only the Kalman filters take one that is singular, and then not from a function.
            For a `Network` it is one variance, which adds to each row's own and may be left out.
        period: for angles, their period (360, 2π). A vector gives one for each entry, with 0 for
            the entries that are not periodic.
        likelihood: `StudentT(...)`, `Poisson()`, `NegativeBinomial(...)` or `LogDensity(fn)`, in
            place of Gaussian errors. Only the first takes a `noise`.
        reject_beyond: a background check. Entries less probable than this many standard deviations
            of a Gaussian are set aside, and marked in `result.rejected`.

    Examples:
        >>> every_variable = df.Observation(noise=1.0)
        >>> distance = df.Observation(lambda t, x: jnp.linalg.norm(x), noise=0.1**2)
    """

    operator: Any
    noise: Any
    period: Float[Array, "..."] | None
    likelihood: Likelihood | None
    reject_beyond: Float[Array, ""] | None = None
    _is_exact: bool = eqx.field(static=True, default=False, repr=False)
    _noise_labels: FieldLabels = eqx.field(static=True, default=(), repr=False)  # until `located`
    _period_labels: FieldLabels = eqx.field(static=True, default=(), repr=False)
    # The labels of the noise, of the period and of a matrix's columns, until `located`.
    _names: tuple[Names, ...] = eqx.field(static=True, default=(None,) * 3, repr=False)

    def __init__(
        self,
        operator: Any = None,
        noise: Any = None,
        *,
        period: Any = None,
        likelihood: Likelihood | None = None,
        reject_beyond: Any = None,
    ):
        self.likelihood = instance(likelihood, "likelihood", Likelihood | None, "StudentT(4)")
        if likelihood is not None and not likelihood.has_scale:
            if noise is not None:
                raise ArgumentError(f"`noise` has no meaning for {type(likelihood).__name__}.")
            noise = 1.0
        if noise is None and not (isinstance(operator, Interpolate) and "sites" in operator.needs):
            raise ArgumentError("`noise` is needed: the covariance of the observation errors.")
        if isinstance(operator, Dynamics):
            raise ArgumentError(
                f"{type(operator).__name__} is for the dynamics alone. For an operator in NumPy, "
                "call it through `jax.pure_callback(..., vmap_method='sequential')`."
            )
        columns = names_of(labels_of(operator.columns)) if is_frame(operator) else None
        if callable(operator):
            operator = function(operator, "operator", "(t, x)")
        elif getattr(operator, "ndim", 0) == 3:
            raise ArgumentError(
                "`operator` has three axes. Pass a matrix for each time as inputs: "
                "Observation(lambda t, x, u: u @ x, noise), and `inputs=Inputs(ts, matrices)`."
            )
        elif operator is not None:
            operator = setting(operator, "operator", ndim=(0, 1, 2))
        self.operator = operator
        if "sites" in needs_of(operator):  # it adds to the network's own variances
            self.noise = None if noise is None else setting(noise, "noise", NON_NEGATIVE)
        else:
            self.noise, self._is_exact = _checked_noise(noise, may_be_exact=likelihood is None)
            self._noise_labels = labels_in(noise)
        self._period_labels = labels_in(period)
        self._names = text_labels(noise), text_labels(period), columns
        self.reject_beyond = optional(reject_beyond, "reject_beyond", POSITIVE)
        self.period = (
            None if period is None else setting(period, "period", NON_NEGATIVE, ndim=(0, 1))
        )

    def ranges(self) -> dict[str, Range]:
        return {"noise": COVARIANCE, "reject_beyond": POSITIVE}

    def __call__(self, t: Any, x: Float[Array, " state"]) -> Float[Array, " obs"]:
        """The noise-free observation of one state."""
        if self.operator is None:
            return x
        if callable(self.operator):
            return jnp.asarray(flat_entries(evaluate(self.operator, "operator", t, x)), x.dtype)
        if self.operator.ndim == 0:
            return self.operator * x
        if self.operator.shape[-1] != x.size:
            raise ArgumentError(
                f"`operator` must have one column for each of the {x.size} variables, but has "
                f"shape {self.operator.shape}."
            )
        return jnp.atleast_2d(self.operator) @ x

    @property
    def needs(self) -> frozenset[str]:
        """Which of `u` and `dt` it uses."""
        return needs_of(self.operator) | needs_of(self.noise, 1 + takes_state(self.noise))

    @property
    def is_exact(self) -> bool:
        """Whether some of its noise is zero."""
        return self._is_exact

    @property
    def _kind(self) -> Kind:
        return Kind.SINGULAR if self._is_exact else Kind.DEFINITE

    def moment_or_time(self, when: Moment) -> Any:
        """What `at` and `sample` take as `t`: the plain time, if that is all that they need."""
        return when if self.needs else when.t

    def located(self, layout: Layout | None, names: tuple[str, ...] | None) -> "Observation":
        """With the positions that the variables which it picks by name have in this state."""
        if isinstance(self.operator, Select):
            self = replace(self, operator=self.operator.located(layout, names))
        return in_order_of_labels(in_order_of_names(self, names), layout)

    def _row_in_order(self, y: Any, layout: Layout) -> Any:
        """For the distributions, which lie in a lower layer than `ordering`."""
        return row_in_order(self, y, layout)

    def flattened(self, frame: Frame) -> "Observation":
        """The same observation of flat states."""
        operator, noise = self.operator, self.noise
        if isinstance(operator, Interpolate):
            operator = operator.flattened(frame)
        elif not isinstance(operator, Select):
            operator = adapted(operator, "operator", frame, "entries")
        layout = frame.layout if operator is None else None  # the entries' own
        if callable(noise):
            returns: Any = "array" if layout is None else "spread"
            noise = adapted(noise, "noise", frame, returns, has_state=takes_state(noise))
        elif layout is not None or eqx.is_array(noise):
            noise = flat_covariance(noise, layout, "`noise`")
        elif is_tree(noise) and not isinstance(noise, Covariance):
            noise = variances_by_name(noise, self.operator, frame.layout)
        likelihood = self.likelihood and self.likelihood._of_states_in(frame.layout)
        return replace(self, operator=operator, noise=noise, likelihood=likelihood)

    def for_layout(self, layout: Layout | None) -> "Observation":
        """The same, outside a model."""
        return self.located(layout, None).flattened(Frame(layout))

    def factorised(self, state: Float[Array, " state"] | jax.ShapeDtypeStruct) -> "Observation":
        """With a constant covariance factorised, for flat states shaped like this one."""
        if not eqx.is_array(self.noise) or "sites" in self.needs:
            return self
        size = self.size(state)
        return replace(self, noise=factorised(self.noise, size, "observation.noise", self._kind))

    def functions(self) -> dict[str, Callable[[Array, Array], Any]]:
        """Its parts that may change with time, by name, each as a function of `(t, x)`."""
        if takes_state(self.noise):
            return {"operator": self, "noise": lambda t, x: evaluate(self.noise, "noise", t, x)}
        if callable(self.noise):
            return {"operator": self, "noise": lambda t, x: evaluate(self.noise, "noise", t)}
        return {"operator": self}

    def size(self, state: Float[Array, " state"] | jax.ShapeDtypeStruct) -> int:
        """The number of entries in an observation of a state shaped like this one."""
        return jax.eval_shape(lambda x: cast(self, x.dtype)(x[0], x), state).size

    def is_linear(self, state: Float[Array, " state"]) -> bool:
        """Whether the operator is affine, and the noise the same for all states."""
        return is_affine(self, state) and not takes_state(self.noise)

    def at(
        self,
        t: Any,
        y: Float[Array, " obs"],
        *,
        has_gaps: bool = True,
        transition: Transition | None = None,
    ) -> Measurement:
        """The measurement that `y` makes at time `t`. The arguments are not checked."""
        noise: Covariance
        sites = self.operator.sites_at(t) if isinstance(self.operator, Interpolate) else None
        if sites is not None and "sites" in self.needs:
            parts = (part for part in (self.noise, sites.variances) if part is not None)
            noise = Diagonal(sum(parts, jnp.zeros_like(y)))
        elif takes_state(self.noise):  # NaN until `averaged_over` has seen a forecast
            noise = Diagonal(jnp.full_like(y, jnp.nan))
        elif callable(self.noise):
            noise = noise_at(self.noise, t, y.size, "noise", definite=True)
        elif isinstance(self.noise, Covariance):
            noise = self.noise
        else:
            noise = factorised(self.noise, y.size, "noise", self._kind)
        if self.period is not None:
            check_size(self.period, y.size, "period")
        if self.likelihood is not None and isinstance(noise, Dense):
            raise ArgumentError("With a `likelihood`, `noise` must be a scalar or a diagonal.")
        variables = self.operator.indices if isinstance(self.operator, Select) else None
        measurement = Measurement(
            time_of(t),
            y,
            _At(self, t) if isinstance(t, Moment) and self.needs else self,
            noise,
            has_gaps=has_gaps,
            period=self.period,
            transition=transition,
            likelihood=self.likelihood,
            variables=range(y.size) if self.operator is None else variables,
        )
        if sites is not None:
            measurement = replace(measurement, places=sites.places)
        if takes_state(self.noise):
            return measurement.with_noise(_NoiseAt(self, t, y.size))
        return measurement

    def check_values(self, ys: Any, dtype: Any, name: str) -> None:
        """Refuse known rows of data that cannot occur, and warn if `dtype` is too coarse."""
        check_rows(self, ys, dtype, name)

    def measure(
        self, y: Any, state: Float[Array, " state"], *, t: Any = 0.0, u: Any = None
    ) -> Measurement:
        """The measurement that a user's `y` makes of a state shaped like `state`."""
        if "sites" in self.needs:
            raise ArgumentError("For a single analysis, give `Interpolate` its `places`.")
        if "dt" in self.needs:
            raise ArgumentError(
                "The observation takes `dt`, which a single analysis does not have."
            )
        self = self.flattened(Frame(None, None if u is None else u.shape))
        y = checked_row(self, y, state)
        if not is_traced(t):  # a lone analysis has no step, so whole units must be told apart
            exact = to_numpy(t, "t").astype(float).reshape(-1)
            check_time_resolution(
                exact, 1.0, state.dtype, lambda: time_readers(cast(self, state.dtype), state)
            )
        when = Moment(setting(t, "t"), u)
        observation, when, y = cast((self, when, y), state.dtype)
        return observation.at(observation.moment_or_time(when), y).averaged_over(
            lambda: _alone(state)
        )

    def sample(
        self,
        t: Any,
        x: Float[Array, " state"],
        *,
        key: PRNGKeyArray,
        transition: Transition | None = None,
    ) -> Float[Array, " obs"]:
        """A noisy observation of one state."""
        blank = jnp.zeros(jax.eval_shape(lambda x: self(t, x), x).size, x.dtype)
        measurement = self.at(t, blank, has_gaps=False, transition=transition)
        measurement = measurement.averaged_over(lambda: _alone(x))
        if self.likelihood is not None:
            scale = jnp.sqrt(measurement.noise.variance)
            return self.likelihood._at(x).sample(measurement.predict(x), scale, key=key)
        return measurement.predict(x) + measurement.noise.sample(1, key)[0]


def _checked_noise(noise: Any, *, may_be_exact: bool) -> tuple[Any, bool]:
    """The noise as a setting, and whether it is singular."""
    try:
        return field_noise(noise, "noise", definite=True), False
    except ArgumentError:
        if may_be_exact:
            with contextlib.suppress(ArgumentError):
                return field_noise(noise, "noise"), True
        raise


def _alone(x: Float[Array, " state"]) -> tuple[Array, Array]:
    return jnp.ones(1, x.dtype), x[None]


class _At(eqx.Module):
    """An observation's operator with the inputs of one moment."""

    observation: Observation
    moment: Moment

    def __call__(self, t: Any, x: Float[Array, " state"]) -> Float[Array, " obs"]:
        return self.observation(self.moment._replace(t=t), x)


class _NoiseAt(eqx.Module):
    """An observation's noise at one moment, as a function of the state."""

    observation: Observation
    moment: Any
    size: int = eqx.field(static=True)

    def __call__(self, x: Float[Array, " state"]) -> Covariance:
        value = jnp.asarray(evaluate(self.observation.noise, "noise", self.moment, x), x.dtype)
        return as_covariance(value, self.size, "noise", definite=True)
