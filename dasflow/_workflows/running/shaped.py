"""Observations that come in the structure of the operator's result."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arguments.values import to_data
from ..._data.tables import Columns, field_times
from ..._errors import ArgumentError
from ..._jax.trees import cast, is_traced
from ..._model.calls import Adapter, Frame, evaluate
from ..._model.model import Model, frame_of, located_observation, state_shape
from ..._model.observing.interpolate import Interpolate
from ..._model.observing.observation import Observation
from ..._model.observing.select import Select
from ..._structures.layout import Layout, has_structure, layout_of


def shaped_columns(ys: Any, model: Model, inputs: Any) -> Columns | None:
    """Structured observations as a matrix, or None if `ys` is a plain array or table."""
    is_plain = isinstance(ys, np.ndarray) and ys.ndim < 3 and ys.dtype.kind == "f"
    if is_plain or hasattr(ys, "iloc") or not has_structure(ys, 1):
        return None
    frame, observation = frame_of(model, inputs), located_observation(model)
    if hasattr(ys, "coords") and (frame.layout is None or observation.operator is not None):
        return None  # its other dimensions are laid out as columns
    values = entries_of(observation, frame, state_shape(model)).flatten(ys, 1)
    return Columns(field_times(ys) if hasattr(ys, "coords") else None, values, None)


def is_one_shaped_record(ts: Any, ys: Any, model: Model, inputs: Any) -> bool:
    """Whether an array of over two axes holds fields through time, and not several records."""
    if not hasattr(ys, "shape") or ys.shape[0] != np.size(ts):
        return False
    frame = frame_of(model, inputs[0] if isinstance(inputs, list) else inputs)
    layout = _layout_of_entries(located_observation(model), frame, state_shape(model))
    return layout is not None and layout.is_one_array and layout.leaves[0].shape == ys.shape[1:]


@dataclasses.dataclass(frozen=True)
class Entries:
    """How observed values that have a structure lie in the vector of an observation's entries.

    Attributes:
        layout: that of the operator's result, if it has one.
        sizes: for a `Select` by names, the number of entries that each gives.
    """

    layout: Layout | None
    sizes: tuple[tuple[str, int], ...] = ()

    def flatten(self, ys: Any, lead: int) -> Any:
        """`ys`, which has `lead` more axes in front, in the order of the entries."""
        if hasattr(ys, "iloc") or not has_structure(ys, lead):
            return ys
        if isinstance(ys, Mapping) and self.sizes:
            return _by_name(ys, dict(self.sizes), lead)
        return ys if self.layout is None else self.layout.flatten(ys, "`ys`", lead)


def entries_of(observation: Observation, frame: Frame, x: jax.ShapeDtypeStruct) -> Entries:
    """Those of an observation whose names are located, for flat states like `x`."""
    operator = observation.operator
    if isinstance(operator, Select) and operator.names:
        return Entries(None, tuple(operator.sizes(frame.layout).items()))
    return Entries(_layout_of_entries(observation, frame, x))


def _layout_of_entries(
    observation: Observation, frame: Frame, x: jax.ShapeDtypeStruct
) -> Layout | None:
    if observation.operator is None:
        return frame.layout
    operator = cast(observation.flattened(frame), x.dtype).operator
    if not callable(operator) or isinstance(operator, Select | Interpolate):
        return None

    def result(x: Array) -> Any:
        return (
            operator.as_written(x[0], x)
            if isinstance(operator, Adapter)
            else evaluate(operator, "operator", x[0], x)
        )

    shapes = jax.eval_shape(result, x)
    example = jax.tree.map(
        lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape), shapes
    )
    return layout_of(example, "The operator's result")


def _by_name(ys: Mapping[str, Any], sizes: dict[str, int], lead: int) -> Any:
    if set(ys) != set(sizes):
        raise ArgumentError(f"`ys` must have the keys {list(sizes)}, but has {list(ys)}.")
    parts: list[Any] = []
    for name, size in sizes.items():
        values = to_data(ys[name], f"ys[{name!r}]")
        rows = values.reshape(*values.shape[:lead], -1)
        if rows.shape[-1] != size or (parts and rows.shape[:-1] != parts[0].shape[:-1]):
            raise ArgumentError(
                f"`ys[{name!r}]` must have {size} entries at each time, but has shape "
                f"{values.shape}."
            )
        parts.append(rows)
    return (jnp if is_traced(parts) else np).concatenate(parts, axis=-1)
