"""Settings with one label for each variable: a Series, a square DataFrame or a DataArray."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._data.names import Names, are_among, labels_of, names_of
from .._errors import ArgumentError, warn
from .fields import is_field
from .matching import order_of_names


def text_labels(value: Any) -> Names:
    """Its labels as text. A field's fractions and dates are places, and no names."""
    if hasattr(value, "iloc"):
        return names_of(labels_of(value.index))
    if is_field(value) and value.ndim == 1 and value.dims[0] in value.coords:
        labels = value[value.dims[0]].values
        return names_of(labels) if labels.dtype.kind in "OUSiu" else None
    return None


def by_name(values: Any, given: Names, wanted: Sequence[str] | None, what: str) -> Any:
    """A vector or a square matrix with the `given` names, in the order of the `wanted` ones.

    It stays as it is if either side has no names, or if they share none.
    """
    order = order_by_name(given, wanted, what)
    if order is None:
        return values
    with jax.ensure_compile_time_eval():  # known values stay known, so they can be checked
        return values[order] if values.ndim == 1 else values[order][:, order]


def order_by_name(given: Names, wanted: Sequence[str] | None, what: str) -> np.ndarray | None:
    """Where each wanted name lies among the given ones, or None if those are about other things."""
    if given is None or wanted is None or not are_among(given, wanted):
        return None
    order = order_of_names(wanted, given)
    if order is None:
        raise ArgumentError(f"{what} has the labels {given[:10]}, but needs {tuple(wanted[:10])}.")
    return order


def warn_of_labels(value: Any, name: str) -> None:
    """For a setting that never meets the state's labels."""
    if (text_labels(value) or (is_field(value) and value.coords)) and value.size > 1:
        warn(
            f"`{name}` goes by position, and its labels are ignored. Pass `model.flatten(...)` of "
            "a field, or plain values in the order of the state."
        )
