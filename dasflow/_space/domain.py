"""A grid of places, on which fields lie."""

import functools
import itertools
import math
from typing import Any

import equinox as eqx
import numpy as np

from .._arguments.values import NON_NEGATIVE, setting, size, to_numpy
from .._errors import ArgumentError
from .._structures.fields import is_field
from .._structures.frozen import Frozen
from .._structures.leaves import Leaf
from .geometry import SPHERE, Geometry, as_places


class Domain(eqx.Module):
    """The places of a field's cells, for `Localisation`, `Interpolate` and `RandomField`.

    A leaf of the state lies on it if its last axes have the domain's shape. Any axes before those
    are layers at the same places.

    Args:
        *axes: for each axis its coordinates, or a number of points, which then lie at 0, 1, 2...
            Or one xarray field, whose coordinates and mask are taken.
        period: the length after which an axis wraps around, with 0 for one that does not: one
            for all axes, or one for each. True wraps them all, one step after their last point.
        sphere: the two axes are latitude and longitude in degrees, in that order unless a field
            names them. Distances are then in km along great circles.
    """

    _axes: tuple[Frozen, ...] = eqx.field(static=True)
    _periods: tuple[float, ...] = eqx.field(static=True)
    _kept: Frozen | None = eqx.field(static=True)
    _latitude: int | None = eqx.field(static=True)  # its axis, on the sphere
    dims: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(self, *axes: Any, period: Any = None, sphere: bool = False):
        self.dims = self._kept = None
        if len(axes) == 1 and is_field(axes[0]) and axes[0].name not in axes[0].dims:
            field = axes[0]
            self.dims, axes = tuple(map(str, field.dims)), tuple(field[d] for d in field.dims)
            self._kept = Frozen(field.notnull().values) if field.isnull().any() else None
        if not 1 <= len(axes) <= 3 or (sphere and (len(axes) != 2 or period is not None)):
            raise ArgumentError(
                f"A `Domain` has one to three axes, and on the sphere two and no `period`, but got "
                f"{len(axes)}. Of a field, give one time and one layer."
            )
        self._axes = tuple(Frozen(_axis(axis)) for axis in axes)
        circles = [abs(x[-1] - x[0]) * x.size / max(x.size - 1, 1) for x in self.axes]
        self._latitude = None
        if sphere:
            self._latitude = int(self.dims is not None and self.dims[1].lower().startswith("lat"))
            is_closed = abs(circles[1 - self._latitude] - 360) < 0.01
            period = np.roll([0, 360 * is_closed], self._latitude)
        elif isinstance(period, bool) or period is None:
            period = circles if period else 0
        if setting(period, "period", NON_NEGATIVE, ndim=(0, 1)).size not in (1, len(axes)):
            raise ArgumentError(
                f"`period` must be one number, or one for each of {len(axes)} axes."
            )
        self._periods = tuple(np.broadcast_to(to_numpy(period, "period"), len(axes)).tolist())

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The coordinates along each axis."""
        return tuple(axis.values for axis in self._axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis."""
        return tuple(axis.size for axis in self.axes)

    @property
    def places(self) -> np.ndarray:
        """The coordinates of each cell that is not masked, in a field's flat order."""
        places = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(
            -1, len(self.axes)
        )
        return places if self._kept is None else places[self._kept.values.ravel()]

    @property
    def geometry(self) -> Geometry:
        return Geometry(self._periods) if self._latitude is None else SPHERE

    @property
    def cells(self) -> np.ndarray:
        """The positions of the cells that are not masked, in a flattened field."""
        if self._kept is None:
            return np.arange(math.prod(self.shape))
        return np.flatnonzero(self._kept.values)

    def points(self, places: np.ndarray) -> np.ndarray:
        """Places in the order of its axes, as the geometry's points."""
        return self.geometry.points(places[..., ::-1] if self._latitude else places)

    def check_holds(self, leaf: Leaf, user: str) -> None:
        """Refuse a leaf that does not lie on it."""
        name = f"the leaf {leaf.name!r}" if leaf.name else "the state"
        if leaf.shape[-len(self.shape) :] != self.shape:
            raise ArgumentError(
                f"{user} has a domain of shape {self.shape}, but {name} has shape {leaf.shape}. "
                f"Its "
                "last axes must be the domain's."
            )
        ours, theirs = (True if k is None else k.values for k in (self._kept, leaf.kept))
        dims = None if leaf.field is None else leaf.field.dims[-len(self.shape) :]
        if np.any(ours != theirs) or (dims and self.dims and dims != self.dims):
            raise ArgumentError(
                f"{user} has a domain with other dimensions or another mask than {name}. Make it "
                "from the same field, as in Domain(field)."
            )

    def stencils(self, places: Any) -> tuple[np.ndarray, np.ndarray]:
        """For each place, the cells around it and their weights in a linear interpolation.

        Masked cells are left out. A place up to half a cell outside takes the edge's value.
        """
        places = as_places(places, "places")
        if places.shape[1] != len(self.shape):
            raise ArgumentError(
                f"A place needs {len(self.shape)} coordinates, like the domain, not "
                f"{places.shape[1]}."
            )
        sides = [self._between(k, places[:, k]) for k in range(len(self.shape))]
        cells, weights = [], []
        for corner in itertools.product((0, 1), repeat=len(sides)):
            index = [side[0][end] for side, end in zip(sides, corner, strict=True)]
            parts = (side[1][end] for side, end in zip(sides, corner, strict=True))
            cells.append(np.ravel_multi_index(index, self.shape))
            weights.append(functools.reduce(np.multiply, parts))
        corners, shares = np.stack(cells, axis=1), np.stack(weights, axis=1)
        if self._kept is not None:
            shares = shares * self._kept.values.ravel()[corners]
        totals = shares.sum(axis=1, keepdims=True)
        for row in np.flatnonzero(~(totals > 1e-9))[:1]:
            raise ArgumentError(
                f"The place {places[row].tolist()}, in row {row}, lies outside the domain or among "
                f"masked cells. Its axes are {self.dims or 'in the order given'}."
            )
        return corners, shares / totals

    def _between(self, axis: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two neighbours of each coordinate along one axis, and their weights."""
        index, period = np.argsort(self.axes[axis]), self._periods[axis]
        nodes = self.axes[axis][index]
        if period:
            index, nodes = np.append(index, index[0]), np.append(nodes, nodes[0] + period)
            x = nodes[0] + (x - nodes[0]) % period
        elif self._latitude not in (None, axis):  # a longitude, in either convention
            x = x - 360 * np.round((x - nodes.mean()) / 360)
        if nodes.size == 1:
            return np.zeros((2, x.size), int), np.full((2, x.size), 0.5)
        left = np.clip(np.searchsorted(nodes, x) - 1, 0, nodes.size - 2)
        share = (x - nodes[left]) / (nodes[left + 1] - nodes[left])
        share = np.where(np.abs(share - 0.5) <= 1 + 1e-9, np.clip(share, 0, 1), np.nan)
        return index[np.stack([left, left + 1])], np.stack([1 - share, share])


def _axis(given: Any) -> np.ndarray:
    if np.ndim(given) == 0:
        return np.arange(size(given, "axis"), dtype=float)
    values = as_places(given, "axis")
    steps = np.diff(values[:, 0])
    if values.shape[1] != 1 or not (np.all(steps > 0) or np.all(steps < 0)):
        raise ArgumentError(
            "Each axis of a `Domain` must be a vector that only rises or only falls."
        )
    return values[:, 0]
