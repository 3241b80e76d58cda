"""What an xarray field knows beyond its numbers."""

import dataclasses
import math
import re
from typing import Any

import numpy as np

from .._data.tables import is_time_dim
from .frozen import Frozen

Attributes = tuple[tuple[str, str | float], ...]

# For each role: its units by the CF conventions, and the names that it usually has.
_ROLES = {
    "latitude": (r"degrees?[_ ]?n(orth)?", r"(.*[_ ]|[xtuv]|geo)?lat(itude)?s?(\d*|[_ (].*)"),
    "longitude": (r"degrees?[_ ]?e(ast)?", r"(.*[_ ]|[xtuv]|geo)?lon(g|gitude)?s?(\d*|[_ (].*)"),
}


@dataclasses.dataclass(frozen=True)
class Coordinate:
    name: str
    dims: tuple[str, ...]
    values: Frozen
    attributes: Attributes

    @property
    def role(self) -> str | None:
        return role_of(self.name, self.attributes)


@dataclasses.dataclass(frozen=True)
class Field:
    """Dimensions, coordinates and attributes."""

    dims: tuple[str, ...]
    coordinates: tuple[Coordinate, ...]
    attributes: Attributes

    def as_coords(self) -> dict[str, Any]:
        return {c.name: (c.dims, c.values.values, dict(c.attributes)) for c in self.coordinates}

    def numbered(self, shape: tuple[int, ...]) -> Any:
        """A DataArray of its cells' flat positions. Aligning that tells where each cell goes."""
        import xarray

        numbers = np.arange(math.prod(shape)).reshape(shape)
        return xarray.DataArray(numbers, self.as_coords(), self.dims)

    def last(self, count: int) -> "Field":
        """The same, less all but its last few dimensions."""
        return self.over(self.dims[-count:])

    def over(self, dims: tuple[str, ...]) -> "Field":
        """The same, along some of its dimensions."""
        kept = tuple(c for c in self.coordinates if set(c.dims) <= set(dims))
        return Field(dims, kept, self.attributes)

    def axis(self, dim: str) -> Coordinate | None:
        """The coordinate that has a dimension's name."""
        return next((c for c in self.coordinates if c.dims == (c.name,) == (dim,)), None)

    def spread(self, coordinate: Coordinate, shape: tuple[int, ...]) -> np.ndarray:
        """A coordinate's value at every cell."""
        values = coordinate.values.values
        values = values.transpose(np.argsort([self.dims.index(d) for d in coordinate.dims]))
        lacking = tuple(k for k, dim in enumerate(self.dims) if dim not in coordinate.dims)
        return np.broadcast_to(np.expand_dims(values, lacking), shape)


def role_of(name: str, attributes: Attributes = ()) -> str | None:
    """Whether this is a "latitude" or a "longitude", by its attributes or else by its name."""
    given = {key: str(value).casefold() for key, value in attributes}
    for role, (units, _) in _ROLES.items():
        if re.fullmatch(units, given.get("units", "")) or given.get("standard_name") == role:
            return role
    return next((k for k, (_, names) in _ROLES.items() if re.fullmatch(names, name.lower())), None)


def is_field(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords") and not hasattr(value, "data_vars")


def time_dim(data: Any) -> Any:
    """The dimension of xarray data that is named like a time or holds dates, if any does."""
    return next((dim for dim in data.dims if is_time_dim(data, dim)), None)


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
