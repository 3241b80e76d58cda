"""Find a field's latitudes and longitudes, and lay longitudes out along a line."""

from typing import NamedTuple

import numpy as np

from .._errors import ArgumentError
from .._structures.fields import Coordinate, Field

_ADVICE = (
    'Give it coordinates named "lat" and "lon", or with the units "degrees_north" and '
    '"degrees_east".'
)


class Globe(NamedTuple):
    """Where a field's cells lie on the sphere.

    Attributes:
        latitude: the axis along which the latitude changes, or 0 on a curvilinear grid.
        axes: the degrees along each axis, unless the grid is curvilinear.
        places: the latitude and longitude of each cell, if it is.
    """

    latitude: int
    axes: tuple[np.ndarray, ...] | None
    places: np.ndarray | None = None


def globe_of(field: Field, shape: tuple[int, ...]) -> Globe:
    """From its coordinates, which may each span several dimensions."""
    latitude, longitude = (_in_role(field, role) for role in ("latitude", "longitude"))
    if latitude is None or longitude is None:
        return _by_position(field, latitude or longitude)
    north, east = (field.spread(_in_degrees(c), shape).astype(float) for c in (latitude, longitude))
    for axis in (0, 1) if len(shape) == 2 else ():
        rows, columns = (north, east) if axis == 0 else (east, north)
        if np.all(rows == rows[:, :1]) and np.all(columns == columns[:1]):
            return Globe(axis, (rows[:, 0], columns[0]))
    return Globe(0, None, np.stack([north, east], axis=-1))


def unwrapped(longitudes: np.ndarray) -> tuple[np.ndarray, bool]:
    """The same longitudes with no seam between them, and whether they go all the way round."""
    turns = longitudes % 360
    ring = np.unique(turns)
    gaps = np.diff(ring, append=ring[0] + 360)
    # A region's outside is its widest gap. One that is much like the others is just another cell.
    widest, others = gaps.max(), np.sort(gaps)[:-1]
    is_outside = widest <= 360 - np.ptp(longitudes) + 1e-3  # of the range as it was given
    if ring.size > 1 and widest < min((1.25 if is_outside else 1.9) * others.max(), 180.01):
        return turns, True
    west, steps = ring[(gaps.argmax() + 1) % ring.size], np.diff(longitudes)
    if is_outside and (np.all(steps > 0) or np.all(steps < 0)):
        return longitudes, False
    return west + (turns - west) % 360, False


def _in_role(field: Field, role: str) -> Coordinate | None:
    found = [c for c in field.coordinates if c.role == role]
    # A rotated grid's own axes may be named like the true ones.
    found = [
        c for c in found if not str(_attribute(c, "standard_name")).startswith("grid_")
    ] or found
    found = [c for c in found if c.dims == (c.name,)] or found
    if len(found) > 1:
        raise ArgumentError(
            f"The field has several coordinates that may be its {role}: "
            f"{[c.name for c in found]}. Drop all but one with xarray's `drop_vars`."
        )
    return found[0] if found else None


def _by_position(field: Field, known: Coordinate | None) -> Globe:
    """Two axes, of which at most one says what it is."""
    axes = [axis for dim in field.dims if (axis := field.axis(dim)) is not None]
    is_unclear = known not in axes if known else field.dims[0].lower() in ("x", "rlon")
    if len(field.dims) != 2 or len(axes) != 2 or is_unclear:
        raise ArgumentError(
            f"With `sphere=True` the field must say where its cells are, but its dimensions "
            f"{field.dims} have no clear latitude and longitude. {_ADVICE}"
        )
    latitude = 0 if known is None else axes.index(known) ^ (known.role == "longitude")
    return Globe(latitude, tuple(_in_degrees(axis).values.values for axis in axes))


def _in_degrees(coordinate: Coordinate) -> Coordinate:
    units = str(_attribute(coordinate, "units") or "degrees").lower()
    if units.startswith(("rad", "met", "kilomet")) or units in ("m", "km"):
        raise ArgumentError(
            f"With `sphere=True` coordinates are in degrees, but {coordinate.name!r} is in "
            f"{units!r}. Convert it and its `units`, or leave `sphere` out for a flat grid."
        )
    return coordinate


def _attribute(coordinate: Coordinate, name: str) -> str | float | None:
    return dict(coordinate.attributes).get(name)
