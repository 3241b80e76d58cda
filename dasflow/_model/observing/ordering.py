"""Put what is labelled into the order of an `Observation`'s entries: its noise, period or data."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._data.names import are_among
from ..._errors import ArgumentError
from ..._jax.trees import replace
from ..._structures.by_name import by_name, order_by_name
from ..._structures.layout import Layout
from ..calls import Frame
from .entries import entries_for, noise_in_order
from .probing import Response, response_of
from .select import Select


def in_order_of_names(observation: Any, names: tuple[str, ...] | None) -> Any:
    """With a labelled noise, period or matrix in the order of the variables with these names."""
    operator, (of_noise, of_period, of_columns) = observation.operator, observation._names
    if names is None or not any(observation._names):
        return observation
    is_whole = of_columns is not None and len(of_columns) == len(names)
    if is_whole and (order := order_by_name(of_columns, names, "`operator`")) is not None:
        with jax.ensure_compile_time_eval():
            operator = operator[:, order]
        return replace(observation, operator=operator, _names=(of_noise, of_period, None))
    if not isinstance(operator, Select | None):
        return observation
    wanted = names if operator is None else [names[k] for k in operator.indices]
    for name, given in (("noise", of_noise), ("period", of_period)):
        if are_among(given, wanted):  # its coordinates, if it has any, must not move it again
            ordered = by_name(getattr(observation, name), given, wanted, f"`{name}`")
            observation = replace(observation, **{name: ordered, f"_{name}_labels": ()})
    return replace(observation, _names=(None,) * 3)


def in_order_of_labels(observation: Any, layout: Layout | None) -> Any:
    """With a noise and period from xarray in the order of the entries."""
    if not (observation._noise_labels or observation._period_labels):
        return observation
    operator = observation.operator
    is_probed = operator is not None and "u" not in observation.needs
    response = _response(observation, layout) if is_probed else None
    noise, period = (
        noise_in_order(value, labels, operator, layout, response) if labels else value
        for value, labels in (
            (observation.noise, observation._noise_labels),
            (observation.period, observation._period_labels),
        )
    )
    return replace(observation, noise=noise, period=period, _noise_labels=(), _period_labels=())


def row_in_order(observation: Any, y: Any, layout: Layout) -> Any:
    """One observation from xarray, in the order of the entries."""
    observation = observation.located(layout, None)
    entries = entries_for(observation.operator, Frame(layout))
    if not entries.is_identity:
        entries = entries.answering(_response(observation, layout))
    return entries.flatten(y, 0)


def variances_by_name(noise: Any, operator: Any, layout: Layout | None) -> Float[Array, " obs"]:
    """A dict of variances with the names of a `Select`, as one vector."""
    if not isinstance(operator, Select) or set(noise) != set(operator.names):
        raise ArgumentError(
            "`noise` may be a tree only if the whole state is observed, or a dict with the "
            "names of a `Select`. Give a scalar, a vector or a matrix."
        )
    sizes = operator.sizes(layout)
    return jnp.concatenate(
        [jnp.broadcast_to(jnp.ravel(noise[name]), count) for name, count in sizes.items()]
    )


def _response(observation: Any, layout: Layout | None) -> Response:
    return response_of(replace(observation, noise=None).flattened(Frame(layout)), None, float)
