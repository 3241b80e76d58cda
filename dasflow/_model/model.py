"""The model: dynamics, observation and prior."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from .._arguments.values import instance, setting, to_float
from .._data.names import are_among, names_of
from .._distributions.base import Distribution
from .._distributions.diffuse import DiffuseGaussian, check_fixed
from .._distributions.gaussian import Gaussian
from .._distributions.structured import flat_of, layout_of_distribution
from .._errors import ArgumentError
from .._jax.trees import is_split, is_traced, remembered
from .._structures.by_name import by_name, text_labels
from .._structures.fields import is_field
from .._structures.frozen import Frozen
from .._structures.layout import Layout, names_in, without_labels
from .._timeline.epoch import Epoch, epoch_from
from .._timeline.inputs import Inputs
from .angles import period_from, with_periods_of_state
from .calls import Frame
from .dynamics.base import Dynamics
from .dynamics.quadratic import Quadratic, check_quadratic
from .observing.observation import Observation
from .resolution import check_value_resolution


class Model(eqx.Module):
    """A dynamical system and how it is observed.

    Runs use the floating-point type of the prior's mean.

    Args:
        dynamics: an `ODE`, `SDE`, `Map`, `Linear` or `External`, or `Dynamics` of your own.
        observation: an `Observation`.
        prior: the distribution of the state at `t0`. Its structure is that of every state.
        t0: the start time. An observation at `t0` gets no forecast. For times that are dates,
            give a date: the model's own time is zero there. One of cftime's sets the calendar.
        time_unit: how long one unit of the model's time is, for times that are dates: "second",
            "minute", "hour", "day", "week", "month", "year" (365.25 days) or a timedelta.
        names: the variables' names, for results and plots.
        inputs: `Inputs`, for the functions that take a parameter `u`.
        replace_failed: go on if fewer than half of the members blow up in a forecast, with new
            ones between healthy ones. The diagnostic `replaced` counts them.
        period: which variables are angles: one period for all, a vector, or a tree like the state,
            with 0 for a plain variable. Their means are reported within half a period of zero.
        reset: the names of accumulators, such as the cases since the last report. They start each
            interval between two rows of the record at zero, also where a row is all gaps.

    Examples:
        >>> dynamics, observation = df.Linear(0.9, noise=0.5), df.Observation(noise=1.0)
        >>> model = df.Model(dynamics, observation, df.Gaussian(0.0, 1.0))
        >>> truth, ys = df.simulate(model, [1, 2, 3], key=jr.key(0))
        >>> ys.shape
        (3, 1)
    """

    dynamics: Dynamics
    observation: Observation
    prior: Distribution
    names: tuple[str, ...] | None = eqx.field(static=True)
    inputs: Any
    replace_failed: bool = eqx.field(static=True)
    _epoch: Epoch
    _period: Frozen | None = eqx.field(static=True, default=None, kw_only=True, repr=False)
    _reset: Frozen | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    def __init__(
        self,
        dynamics: Dynamics,
        observation: Observation,
        prior: Distribution,
        t0: Any = 0.0,
        *,
        time_unit: Any = None,
        names: Any = None,
        inputs: Inputs | None = None,
        replace_failed: bool = False,
        period: Any = None,
        reset: str | Sequence[str] | None = None,
    ):
        self.dynamics = instance(dynamics, "dynamics", Dynamics, "ODE(drift, dt)")
        self.observation = instance(observation, "observation", Observation, "Observation(noise=1)")
        self.prior = instance(prior, "prior", Distribution, "Gaussian(mean, cov)")
        self.inputs = instance(inputs, "inputs", Inputs | None, "Inputs(times, values)")
        self.replace_failed, prior = bool(replace_failed), flat_of(prior)
        if isinstance(prior, DiffuseGaussian):
            check_fixed(prior)
        self.names = None if names is None else names_of(np.atleast_1d(names))
        if self.names is not None and len(self.names) != prior.mean.size:
            raise ArgumentError(
                f"`names` must name all {prior.mean.size} variables, but got {names}."
            )
        self._epoch = epoch_from(t0, time_unit)
        if (
            isinstance(prior, Gaussian)
            and not (is_traced(prior) or is_split(prior.mean))
            and prior.cov.ndim < 2
        ):
            check_value_resolution(prior.mean, np.asarray(prior.cov), prior.mean.dtype, "The prior")
        self._period = period_from(period, layout_of_model(self), self.names, prior.mean.size)
        self._reset = _accumulators(reset, layout_of_model(self), self.names, prior.mean.size)
        self.observation = located_observation(self)
        self.dynamics = without_labels(dynamics, layout_of_model(self), "The dynamics' noise")
        if isinstance(getattr(dynamics, "drift", None), Quadratic):
            check_quadratic(dynamics, frame_of(self), self.t0, prior)

    @property
    def t0(self) -> Any:
        """The start, in the model's own time."""
        return self._epoch.start

    def flatten(self, state: Any) -> Float[Array, "... state"]:
        """The flat vector that filters see, for a state or for several along leading axes.

        A scalar stands for all of a leaf, so this also makes settings for each variable, as in
        `Bounded(filter, low=model.flatten({"soil": 0.0, "level": -np.inf}))`.
        """
        layout = layout_of_model(self)
        if layout is not None:
            state = layout.flatten(state, "`state`", None, broadcast=True)
        return to_float(state, "state")

    def unflatten(self, flat: Float[Array, "... state"]) -> Any:
        """The inverse of `flatten`, with NaN where a field is masked."""
        layout = layout_of_model(self)
        return flat if layout is None else layout.unflatten(to_float(flat, "flat"))


def _accumulators(
    reset: Any, layout: Layout | None, names: tuple[str, ...] | None, variables: int
) -> Frozen | None:
    """Which variables `reset` names."""
    is_reset = np.zeros(variables, bool)
    for name in () if reset is None else np.atleast_1d(np.array(reset, object)):
        if isinstance(name, str) and names is not None and name in names:
            is_reset[np.array(names) == name] = True
        elif isinstance(name, str) and layout is not None:
            is_reset[layout.positions(name)] = True
        else:
            raise ArgumentError(
                f"`reset` must name parts of the state, but got {name!r}. "
                + (f"Its names are {names[:12]}." if names else "Use a dict state, or `names=`.")
            )
    return Frozen(is_reset) if is_reset.any() else None


def layout_of_model(model: Model) -> Layout | None:
    return layout_of_distribution(model.prior)


def epoch_of(model: Model) -> Epoch:
    return model._epoch


def period_of(model: Model) -> Frozen | None:
    """The period of each variable, or None if none is an angle."""
    return model._period


def refuse_angles(model: Model, filter: str) -> None:
    """For a filter whose state cannot be moved by a turn."""
    if model._period is not None:
        raise ArgumentError(
            f"`{filter}` cannot follow angles. Use a filter with members, or drop the model's "
            "`period` and let its angles run on without wrapping."
        )


def frame_of(model: Model, inputs: Inputs | None = None) -> Frame:
    """The terms of its functions. `inputs` stand in for its own."""
    inputs = model.inputs if inputs is None else inputs
    return Frame(layout_of_model(model), None if inputs is None else inputs.row_shape)


def located_observation(model: Model) -> Observation:
    """The observation, with the positions and the periods of any variables that it selects."""
    located = model.observation.located(layout_of_model(model), model.names)
    return with_periods_of_state(located, model._period)


def flat_state(model: Model, state: Any, name: str) -> Float[Array, " state"]:
    """One state of the user's, such as `initial`."""
    layout, given = layout_of_model(model), text_labels(state)
    if given is not None and not (is_field(state) and layout is not None and layout.fields):
        known = model.names or names_in(layout)
        if are_among(given, known):
            return by_name(setting(state, name, ndim=(1,)), given, known, f"`{name}`")
    flat = state if layout is None else layout.flatten_either(state, f"`{name}`")
    return setting(flat, name, ndim=(0, 1))


def blank_state(model: Model) -> Float[Array, " state"]:
    """Zeros with the shape and type of the model's state."""
    return jnp.zeros(state_size(model), dtype_of(model))


def state_shape(model: Model) -> jax.ShapeDtypeStruct:
    """The same for questions about shapes, which need no array."""
    return jax.ShapeDtypeStruct((state_size(model),), dtype_of(model))


@remembered
def state_size(model: Model) -> int:
    return flat_of(model.prior).mean.shape[-1]


@remembered
def sharding_of(model: Model) -> NamedSharding | None:
    """How the prior splits the variables of a flat state over devices, if it is known to."""
    prior = flat_of(model.prior)
    states: Any = (
        getattr(prior, prior.states_argument[0], None)
        if hasattr(prior, "states_argument")
        else None
    )
    sharding = None if is_traced(states) else getattr(states, "sharding", None)
    if not isinstance(sharding, NamedSharding) or len(sharding.spec) < np.ndim(states):
        return None
    axes = sharding.spec[-1]
    return (
        None
        if axes is None or sharding.is_fully_replicated
        else NamedSharding(sharding.mesh, PartitionSpec(axes))
    )


def dtype_of(model: Model) -> Any:
    """The floating-point type that runs of this model use."""
    return jax.dtypes.canonicalize_dtype(_stored_dtype(model))


@remembered
def _stored_dtype(model: Model) -> Any:
    arrays = [x for x in jax.tree.leaves(model.prior) if eqx.is_inexact_array(x)]
    return (arrays or jax.tree.leaves(model.prior.mean))[0].dtype
