"""Distances on a line, in a box that may wrap around, and on the Earth."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._arguments.values import to_numpy
from .._errors import ArgumentError
from .._jax.trees import is_traced
from .._structures.alignment import order_of_axes
from .._structures.fields import is_field

EARTH_RADIUS = 6371.0  # km


@dataclasses.dataclass(frozen=True)
class Geometry:
    """How far apart places are. It works on *points*: on the sphere, places in three dimensions.

    Attributes:
        periods: for each axis of a point, its length if it wraps around, and otherwise 0.
    """

    periods: tuple[float, ...]
    is_sphere: bool = False

    def points(self, places: np.ndarray) -> np.ndarray:
        """Rows of coordinates, or of latitudes and longitudes in degrees, as points."""
        if not self.is_sphere:
            return places
        if places.shape[-1] != 2 or np.abs(places[..., 0]).max() > 90:
            raise ArgumentError(
                "On the sphere a place is (latitude, longitude) in degrees, and a latitude lies "
                "between -90 and 90."
            )
        latitude, longitude = np.moveaxis(np.radians(places), -1, 0)
        ring = np.cos(latitude)
        parts = ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)
        return EARTH_RADIUS * np.stack(parts, axis=-1)

    def shortest(self, offsets: Any, xp: Any = np) -> Any:
        """Differences of points, taken the short way round."""
        if not any(self.periods):
            return offsets
        periods = np.asarray(self.periods, offsets.dtype)
        return offsets - periods * xp.round(offsets / np.where(periods > 0, periods, np.inf))

    def distances(self, a: Any, b: Any, xp: Any = np) -> Any:
        """From each of the points `a` to each of `b`. On the sphere, along great circles in km."""
        squares = 0
        for axis, period in enumerate(self.periods):
            offsets = a[..., :, None, axis] - b[..., None, :, axis]
            if period:
                offsets = offsets - period * xp.round(offsets * (1 / period))
            squares = squares + offsets**2
        chords = xp.sqrt(squares)
        if not self.is_sphere:
            return chords
        return 2 * EARTH_RADIUS * xp.arcsin(xp.minimum(chords / (2 * EARTH_RADIUS), 1))

    def tree(self, points: np.ndarray) -> Any:
        """A k-d tree. Its straight distances are never longer than ours."""
        from scipy.spatial import cKDTree

        return cKDTree(self.inside(points), boxsize=self.periods, balanced_tree=False)

    def inside(self, points: np.ndarray) -> np.ndarray:
        """The points, brought into the box along the axes that wrap around."""
        periods = np.array(self.periods)
        divisor = np.where(periods > 0, periods, 1)
        return np.where(periods > 0, points % divisor % divisor, points)  # as -1e-20 % 1 is 1

    def counts_within(self, reach: Any, centres: np.ndarray, points: np.ndarray) -> np.ndarray:
        """How many of the points may lie within `reach` of each centre."""
        if np.all(reach == math.inf):
            return np.full(len(centres), len(points))
        return self.tree(points).query_ball_point(self.inside(centres), reach, return_length=True)


SPHERE = Geometry((0.0, 0.0, 0.0), is_sphere=True)


class Places(NamedTuple):
    """Where the entries of one observation are.

    Attributes:
        offsets: their points less `origin`, which keeps them accurate in float32.
    """

    offsets: Any
    origin: "Origin"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Origin:
    point: tuple[float, ...]
    is_sphere: bool


def as_places(value: Any, name: str) -> np.ndarray:
    """A user's coordinates as a (place, axis) matrix."""
    if is_traced(value):
        raise ArgumentError(f"`{name}` must be known before tracing: pass a NumPy array.")
    places = to_numpy(value, name).astype(float)
    if places.ndim not in (1, 2) or places.size == 0 or not np.isfinite(places).all():
        raise ArgumentError(
            f"`{name}` must be a finite vector or matrix, but has shape {places.shape}."
        )
    return places.reshape(len(places), -1)


def column_names(places: Any) -> tuple[str, ...] | None:
    """Those of a DataFrame or a DataArray of places, if they are texts."""
    names = getattr(places, "columns", ())
    if is_field(places) and places.ndim == 2:
        names = places[places.dims[1]].values
    return tuple(map(str, names)) if len(names) and all(isinstance(x, str) for x in names) else None


def in_axis_order(
    places: np.ndarray,
    names: tuple[str, ...] | None,
    axes: list[tuple[str, str | None]] | None,
    *,
    must: bool = False,
) -> np.ndarray:
    """Places whose columns have these names, in the order of axes with these names and roles.

    Names that say nothing about the axes are refused if they `must` match.
    """
    if names is None or axes is None or len(names) != len(axes):
        return places
    order = order_of_axes(axes, names)
    if order is None and must:
        raise ArgumentError(
            f"The places have the columns {list(names)}, but the domain has the axes "
            f"{[name for name, _ in axes]}. Give each column the name of its axis."
        )
    return places if order is None else places[:, order]
