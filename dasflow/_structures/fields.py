"""What an xarray field knows beyond its numbers."""

import dataclasses
from typing import Any

import numpy as np

from .._errors import ArgumentError
from .frozen import Frozen

Attributes = tuple[tuple[str, str | float], ...]


@dataclasses.dataclass(frozen=True)
class Coordinate:
    name: str
    dims: tuple[str, ...]
    values: Frozen
    attributes: Attributes


@dataclasses.dataclass(frozen=True)
class Field:
    """Dimensions, coordinates and attributes."""

    dims: tuple[str, ...]
    coordinates: tuple[Coordinate, ...]
    attributes: Attributes

    def as_coords(self) -> dict[str, Any]:
        return {c.name: (c.dims, c.values.values, dict(c.attributes)) for c in self.coordinates}

    def values_of(self, array: Any, name: str) -> np.ndarray:
        """The values of another field on these coordinates, with any further dimensions first."""
        if not set(self.dims) <= set(array.dims):
            raise ArgumentError(
                f"{name} must have the dimensions {self.dims}, but has {array.dims}."
            )
        for ours in self.coordinates:
            if ours.dims == (ours.name,) and ours.name in array.coords:
                array = _along(array, ours, name)
        return array.transpose(..., *self.dims).values


def is_field(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords") and not hasattr(value, "data_vars")


def field_of(array: Any, lead: int = 0) -> Field:
    """The description of a DataArray, less its first `lead` dimensions."""
    dims = tuple(map(str, array.dims[lead:]))
    coordinates = tuple(
        Coordinate(str(name), tuple(map(str, c.dims)), Frozen(c.values), _plain(c.attrs))
        for name, c in array.coords.items()
        if c.dims and set(c.dims) <= set(dims)
    )
    return Field(dims, coordinates, _plain(array.attrs))


def _plain(attributes: dict[Any, Any]) -> Attributes:
    """The attributes that are texts or numbers, less those that name other variables."""
    return tuple(
        (str(name), value)
        for name, value in attributes.items()
        if isinstance(value, str | float) and name not in ("bounds", "grid_mapping")
    )


def _along(array: Any, ours: Coordinate, name: str) -> Any:
    """The array in our order along one dimension."""
    theirs, wanted = Frozen(array[ours.name].values).values, ours.values.values
    order = (
        np.argsort(theirs)[np.argsort(np.argsort(wanted))] if theirs.shape == wanted.shape else None
    )
    if order is not None:
        is_real = wanted.dtype.kind == theirs.dtype.kind == "f"
        if (
            np.allclose(theirs[order], wanted, 1e-6, 0)
            if is_real
            else np.all(theirs[order] == wanted)
        ):
            return array.isel({ours.name: order})
    raise ArgumentError(
        f"{name} has other values of {ours.name!r} than the state. Put it on the state's "
        "coordinates first, with xarray's `interp_like` or `reindex_like`."
    )
