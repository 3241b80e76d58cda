"""Short descriptions of modules, with the values of their settings."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._jax.trees import is_traced


def brief(value: Any) -> str:
    """Like the call that would make `value`, less its private fields and those that are off."""
    if eqx.is_array(value):
        if value.ndim > 0 or is_traced(value):
            return f"<{value.dtype}{list(value.shape)}>"
        return f"{np.asarray(value).item():.4g}"
    if isinstance(value, tuple) and any(map(eqx.is_array, jax.tree.leaves(value))):
        return f"({', '.join(map(brief, value))})"
    if not dataclasses.is_dataclass(value):
        return repr(value)
    fields = ((f.name, getattr(value, f.name)) for f in dataclasses.fields(value))
    shown = (
        f"{k}={brief(v)}" for k, v in fields if k[0] != "_" and v is not None and v is not False
    )
    return f"{type(value).__name__.lstrip('_')}({', '.join(shown)})"
