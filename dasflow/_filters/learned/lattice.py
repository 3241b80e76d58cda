"""The grid of cells on which a network sees a state."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._errors import ArgumentError
from ..._structures.frozen import Frozen
from ..local.localisation import Localisation

# Places that fill less than this part of the grid through their coordinates are scattered.
_LEAST_FILLED = 0.2
_USE_A_DOMAIN = (
    "Give the `Localisation` a `Domain` in place of the coordinates, or use LETKF or "
    "MixtureFilter, which take any places."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Lattice:
    """Layers of cells. With no geometry there is one cell, and each variable is a layer.

    Attributes:
        shape: the cells along each axis.
        wraps: whether each axis is periodic.
        layers: the number of variables at a place.
        cells: each variable's position in the flattened layers, or None if that is its own.
    """

    shape: tuple[int, ...]
    wraps: tuple[bool, ...]
    layers: int
    cells: np.ndarray | None = None

    def fields(self, rows: Float[Array, "... state"]) -> Float[Array, "..."]:
        """States on the grid, with zero in the cells that hold no variable."""
        if self.cells is not None:
            variables = np.full(self.layers * math.prod(self.shape), self.cells.size)
            variables[self.cells] = np.arange(self.cells.size)
            rows = jnp.concatenate([rows, jnp.zeros_like(rows[..., :1])], axis=-1)[..., variables]
        return rows.reshape(*rows.shape[:-1], self.layers, *self.shape)

    def rows(self, fields: Float[Array, "..."]) -> Float[Array, "... state"]:
        """The inverse of `fields`."""
        rows = fields.reshape(*fields.shape[: fields.ndim - len(self.shape) - 1], -1)
        return rows if self.cells is None else rows[..., self.cells]

    def layer_means(self, values: Float[Array, " state"]) -> Float[Array, " state"]:
        """For each variable, the mean over its layer."""
        fields, axes = self.fields(values), tuple(range(1, 1 + len(self.shape)))
        counts = jnp.sum(self.fields(jnp.ones_like(values)), axes, keepdims=True)
        return self.rows(jnp.broadcast_to(fields.sum(axes, keepdims=True) / counts, fields.shape))


def shifted(x: Array, axis: int, steps: int, wraps: bool) -> Array:
    """The value that lies `steps` cells further along an axis, or zero beyond an edge."""
    if wraps or steps == 0:
        return jnp.roll(x, -steps, axis) if steps else x
    if abs(steps) >= x.shape[axis]:
        return jnp.zeros_like(x)
    widths = [(-steps, steps, 0) if k == axis % x.ndim else (0, 0, 0) for k in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), widths)


def lattice_of(localisation: Localisation | None, variables: int | None = None) -> Lattice:
    """That of a state with so many variables, or by default with one at each place."""
    if localisation is None:
        return Lattice((), (), variables or 1)
    places = len(localisation._points.values)
    if variables and variables != places and (localisation._domain is None or variables % places):
        raise ArgumentError(f"`coordinates` has {places} places, but the state has {variables}.")
    if localisation._domain is not None:
        return _of_domain(
            localisation._domain, localisation._ranks, (variables or places) // places
        )
    if localisation._geometry.is_sphere:
        raise ArgumentError(f"On the sphere a network needs to know the grid. {_USE_A_DOMAIN}")
    return _of_points(localisation._points, localisation._geometry.periods)


def _of_domain(domain: Any, ranks: Frozen | None, layers: int) -> Lattice:
    cells = domain.cells if ranks is None else domain.cells[ranks.values]
    cells = (math.prod(domain.shape) * np.arange(layers)[:, None] + cells).ravel()
    return _lattice(domain.shape, domain._periods, layers, cells)


@functools.lru_cache(8)
def _of_points(points: Frozen, periods: tuple[float, ...]) -> Lattice:
    """The grid through the coordinates. Variables that share a place are layers, in their order."""
    extents = np.maximum(np.ptp(points.values, axis=0), 1e-300)
    rounded = np.round((points.values - points.values.min(axis=0)) / extents, 9)
    index = [np.unique(column, return_inverse=True)[1] for column in rounded.T]
    shape = tuple(int(each.max()) + 1 for each in index)
    places = np.ravel_multi_index(index, shape)
    if len(shape) > 3 or np.unique(places).size < _LEAST_FILLED * math.prod(shape):
        raise ArgumentError(
            "A network needs places on a grid of one to three axes, but these `coordinates` are "
            f"scattered. {_USE_A_DOMAIN}"
        )
    order = np.argsort(places, kind="stable")
    layer = np.empty_like(places)
    layer[order] = np.arange(places.size) - np.searchsorted(places[order], places[order])
    return _lattice(shape, periods, int(layer.max()) + 1, layer * math.prod(shape) + places)


def _lattice(
    shape: tuple[int, ...], periods: tuple[float, ...], layers: int, cells: np.ndarray
) -> Lattice:
    is_in_order = np.array_equal(cells, np.arange(layers * math.prod(shape)))
    return Lattice(shape, tuple(p > 0 for p in periods), layers, None if is_in_order else cells)
