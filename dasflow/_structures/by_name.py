"""Settings with one label for each variable: a Series, a square DataFrame or a DataArray."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._errors import ArgumentError, warn
from .fields import is_field
from .matching import order_of_names

Names = tuple[str, ...] | None


def text_labels(value: Any) -> Names:
    """Its labels, if they are text."""
    if hasattr(value, "iloc"):
        labels = np.asarray(value.index)
    elif is_field(value) and value.ndim == 1 and value.dims[0] in value.coords:
        labels = value[value.dims[0]].values
    else:
        return None
    return tuple(map(str, labels)) if all(isinstance(each, str) for each in labels) else None


def by_name(values: Any, given: Names, wanted: Sequence[str] | None, what: str) -> Any:
    """A vector or a square matrix with the `given` names, in the order of the `wanted` ones.

    It stays as it is if either side has no names, or if they share none.
    """
    if given is None or wanted is None or not set(given) & set(wanted):
        return values
    order = order_of_names(wanted, given)
    if order is None:
        raise ArgumentError(f"{what} has the labels {given[:10]}, but needs {tuple(wanted[:10])}.")
    with jax.ensure_compile_time_eval():  # known values stay known, so they can be checked
        return values[order] if values.ndim == 1 else values[order][:, order]


def warn_of_labels(value: Any, name: str) -> None:
    """For a setting that never meets the state's labels."""
    if (text_labels(value) or (is_field(value) and value.coords)) and value.size > 1:
        warn(
            f"`{name}` goes by position, and its labels are ignored. Pass `model.flatten(...)` of "
            "a field, or plain values in the order of the state."
        )
