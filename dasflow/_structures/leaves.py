"""One array of a structured state, and its stretch of the flat vector."""

import dataclasses
import functools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.values import to_numpy, without_fill
from .._errors import ArgumentError
from .._jax.trees import is_traced
from .alignment import on_grid
from .fields import Field, field_of, is_field
from .frozen import Frozen
from .labelled import Labelled


@dataclasses.dataclass(frozen=True)
class Leaf:
    """Its entries lie in C order, less the masked ones. Imaginary parts follow all real ones.

    Attributes:
        name: its dotted path, which is empty if it is the whole state.
        kept: which entries are part of the state, or None if all are.
    """

    name: str
    shape: tuple[int, ...]
    is_complex: bool = False
    kept: Frozen | None = None
    field: Field | None = None

    @functools.cached_property
    def cells(self) -> np.ndarray | None:
        """The positions of the kept entries."""
        return None if self.kept is None else np.flatnonzero(self.kept.values)

    @property
    def size(self) -> int:
        """The real numbers that it takes."""
        count = math.prod(self.shape) if self.cells is None else self.cells.size
        return count * (1 + self.is_complex)

    def entry_names(self) -> list[str]:
        cells = range(math.prod(self.shape)) if self.cells is None else self.cells
        indices = zip(*np.unravel_index(cells, self.shape), strict=True) if self.shape else [()]
        stem = self.name or "x"
        names = [f"{stem}[{', '.join(map(str, index))}]" if index else stem for index in indices]
        return (
            [f"{n}.{part}" for part in ("real", "imag") for n in names]
            if self.is_complex
            else names
        )

    def flatten(self, value: Any, what: str, lead: int, *, broadcast: bool = False) -> Any:
        """`value`, which has `lead` more axes in front, as real rows.

        With `broadcast` it may be a scalar, and a real one stands for both parts of a complex leaf.
        """
        what = f"{what}, at {self.name!r}," if self.name else what
        if is_field(value) and self.field is not None:
            value = on_grid(value, self.field, what).values
        elif isinstance(value, Labelled):
            value = value.values if self.field is None else value.on(self.field, what)
        array = as_array(value, what)
        xp: Any = jnp if isinstance(array, jax.Array) else np
        front = array.shape[:lead]
        if broadcast and array.size == 1:
            array = xp.broadcast_to(array.reshape(()), self.shape)
        fits = (
            array.shape[lead:] == self.shape
            or math.prod(array.shape[lead:]) == math.prod(self.shape) == 1
        )
        if not fits or len(front) < lead:
            behind = f" behind {lead} leading {'axis' if lead == 1 else 'axes'}" if lead else ""
            raise ArgumentError(
                f"{what} must have shape {self.shape}{behind}, but has shape {array.shape}."
            )
        rows = array.reshape(*front, math.prod(self.shape))
        rows = rows if self.cells is None else rows[..., self.cells]
        if self.is_complex:
            is_both = broadcast and not xp.iscomplexobj(rows)
            return xp.concatenate([rows.real, rows if is_both else rows.imag], axis=-1)
        if xp.iscomplexobj(rows):
            raise ArgumentError(f"{what} is complex, but the prior's is real. Make both complex.")
        return rows

    def unflatten(self, rows: Any, fill: float) -> Any:
        xp: Any = jnp if isinstance(rows, jax.Array) else np
        if self.is_complex:
            real, imaginary = xp.split(rows, 2, axis=-1)
            rows = jax.lax.complex(real, imaginary) if xp is jnp else real + 1j * imaginary
        if self.kept is not None:
            kept = self.kept.values.ravel()
            rows = xp.where(kept, rows[..., np.maximum(np.cumsum(kept) - 1, 0)], fill)
        return rows.reshape(rows.shape[:-1] + self.shape)


def leaf_of(name: str, value: Any, what: str, lead: int) -> Leaf:
    """The leaf that `value` is an example of. An xarray field or a masked array has a mask."""
    array = as_array(value, f"{what}, at {name!r}," if name else what)
    if array.ndim < lead:
        raise ArgumentError(f"{what}, at {name!r}, must have a leading axis, but is a scalar.")
    kept = None
    if is_field(value) or isinstance(value, np.ma.MaskedArray):
        is_missing = np.isnan(array).all(axis=tuple(range(lead)))
        kept = Frozen(~is_missing) if is_missing.any() else None
    field = field_of(value, lead) if is_field(value) else None
    return Leaf(name, array.shape[lead:], bool(jnp.iscomplexobj(array)), kept, field)


def as_array(value: Any, what: str) -> Any:
    """Real or complex numbers. Those that are not on a device stay on the host."""
    value = value.values if isinstance(value, Labelled) else value
    if is_traced(value) or isinstance(value, jax.Array):
        array = jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
    try:
        if np.iscomplexobj(value):
            return np.ma.filled(np.ma.asarray(value), np.nan)
    except ValueError:  # ragged, which the next line reports
        pass
    return without_fill(to_numpy(value, what.strip("`")))


def is_array_like(value: Any) -> bool:
    """Whether this is one array, and no tree. A list of numbers is a vector."""
    if type(value) not in (list, tuple):
        return is_field(value) or hasattr(value, "shape")
    return len(value) > 0 and all(
        isinstance(item, numbers.Number)
        or getattr(item, "shape", None) == ()
        or (type(item) in (list, tuple) and is_array_like(item))
        for item in value
    )
