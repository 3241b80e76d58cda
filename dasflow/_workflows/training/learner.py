"""Choose what of a filter trains, and on which devices."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ..._errors import ArgumentError
from ..._filters.base import Filter
from ..._jax.memory import chosen_device
from ..._jax.trees import replace
from ..._model.model import Model, sharding_of
from ..paths.lookup import Setup, settings_under
from ..tuning.parameters import Parameters, Values, parameters_of


def parameters_for(
    filter: Filter, model: Model, params: str | Sequence[str] | None
) -> tuple[Parameters, Values]:
    """The settings that train, and their first values. By default, all that can."""
    names = [params] if isinstance(params, str) else params
    if names is None:
        names = list(_trainable(filter, model))
        if not names:
            raise ArgumentError(
                f"This {type(filter).__name__} has no setting to train. To fit the model's "
                "parameters, use `tune`."
            )
    for name in names:
        if str(name).split(".")[0] != "filter":
            raise ArgumentError(
                f"`params` names {name!r}, but `train` moves the filter's settings alone, whose "
                "paths look like 'filter.network'. To fit the model's, use `tune`."
            )
    parameters, _, values = parameters_of(filter, model, names, bounds={}, fixed={}, priors={})
    return parameters, values


def _trainable(filter: Filter, model: Model) -> Iterator[str]:
    held = [f"{path}.{name}" for path, each in _filters_in(filter) for name in each._untrained]
    for path in settings_under(Setup(filter, model), "filter"):
        try:
            parameters_of(filter, model, [path], bounds={}, fixed={}, priors={})
        except ArgumentError:  # such as a setting that a zero switches off
            continue
        if path not in held:
            yield path


def _filters_in(filter: Filter, path: str = "filter") -> Iterator[tuple[str, Filter]]:
    yield path, filter
    for name, inner in _wrapped_by(filter).items():
        yield from _filters_in(inner, f"{path}.{name}")


def _wrapped_by(filter: Filter) -> dict[str, Filter]:
    fields = {field.name: getattr(filter, field.name) for field in dataclasses.fields(filter)}
    return {name: value for name, value in fields.items() if isinstance(value, Filter)}


def before_training(filter: Filter, states: Float[np.ndarray, "sample state"]) -> Filter:
    """See `Filter._before_training`."""
    return _each_filter(lambda each: each._before_training(states), filter)


def after_training(filter: Filter, diagnostics: dict[str, float]) -> Filter:
    """See `Filter._after_training`."""
    return _each_filter(lambda each: each._after_training(diagnostics), filter)


def _each_filter(change: Callable[[Filter], Filter], filter: Filter) -> Filter:
    """With the change made to it and to every filter that it wraps."""
    inner = {name: _each_filter(change, each) for name, each in _wrapped_by(filter).items()}
    return change(replace(filter, **inner) if inner else filter)


def has_network(values: Values) -> bool:
    return not all(map(eqx.is_array, values.values()))


def mesh_for(model: Model) -> Mesh | None:
    """The devices that share the runs, or None if there is one, or if they share each state."""
    devices: Any = jax.local_devices()
    if len(devices) == 1 or chosen_device() is not None or sharding_of(model) is not None:
        return None
    if not jax.sharding.get_abstract_mesh().empty:  # under `jax.set_mesh`, no other is allowed
        return None
    return Mesh(np.array(devices), ("lane",))
