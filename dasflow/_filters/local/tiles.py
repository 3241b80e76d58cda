"""Put nearby places in tiles, and list the observations near each tile. All on the host."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from ..._jax.memory import check_memory
from ..._space.geometry import Geometry
from ..._structures.frozen import Frozen

# Up to this many places make one tile. More make tiles of this size, by the number of axes.
FEW_PLACES = 128
_TILE_SIZES = {1: 32, 2: 64, 3: 64}


@dataclasses.dataclass(frozen=True, eq=False)
class Tiles:
    """Places in tiles of one size. Within a tile, neighbours in the list are close in space.

    Attributes:
        places: each tile's places. The last tile of a block is filled up with repeats.
        slots: where each place stands in the flattened `places`.
        centres, radii: a ball around each tile.
        offsets: each place's point, less its tile's centre.
        blocks: the number of equal runs of places that no tile crosses: one for each device.
    """

    places: np.ndarray
    slots: np.ndarray
    centres: np.ndarray
    radii: np.ndarray
    offsets: np.ndarray
    blocks: int


class Lists(NamedTuple):
    """For each tile, the entries of the observation that may reach it, filled up with others."""

    entries: np.ndarray
    offsets: np.ndarray
    is_near: np.ndarray


@functools.lru_cache(8)
def tiles_of(points: Frozen, blocks: int = 1) -> Tiles:
    count, axes = points.values.shape
    each = count // blocks
    size = each if each <= FEW_PLACES else _TILE_SIZES[min(axes, 3)]
    order = [
        k * each + _compact_order(points.values[k * each : (k + 1) * each], size)
        for k in range(blocks)
    ]
    places = np.pad(np.stack(order), ((0, 0), (0, -each % size)), "edge").reshape(-1, size)
    slots = np.empty(count, np.int32)
    slots[places.ravel()[::-1]] = np.arange(places.size)[::-1]
    members = points.values[places]
    centres = (members.min(axis=1) + members.max(axis=1)) / 2
    offsets = members - centres[:, None]
    radii = np.linalg.norm(offsets, axis=-1).max(axis=1)
    return Tiles(places.astype(np.int32), slots, centres, radii, offsets, blocks)


def _compact_order(points: np.ndarray, size: int) -> np.ndarray:
    """Halve the points across their longest side, again and again, at multiples of `size`."""
    count = len(points)
    if count <= FEW_PLACES:
        return np.arange(count)
    if points.shape[1] == 1:
        return np.argsort(points[:, 0], kind="stable")
    order, starts = np.arange(count), np.zeros(1, int)
    while True:
        lengths = np.diff(starts, append=count)
        if lengths.max() <= 2:
            return order
        ordered, part = points[order], np.repeat(np.arange(starts.size), lengths)
        low = np.minimum.reduceat(ordered, starts)
        extents = np.maximum.reduceat(ordered, starts) - low
        longest = extents.argmax(axis=1)[part]
        along = (ordered[np.arange(count), longest] - low[part, longest]) / (
            2 * extents.max(axis=1)[part] + 1e-300
        )
        order = order[np.argsort(part + along, kind="stable")]
        unit = np.where(lengths > size, size, 1)
        middles = starts + unit * (-(-lengths // unit) // 2)
        starts = np.union1d(starts, middles)


@functools.lru_cache(8)
def lists_of(tiles: Tiles, geometry: Geometry, observed: Frozen, reach: float) -> Lists:
    """The entries within `reach` of any place of each tile, given the points of all entries."""
    points = observed.values
    if reach == math.inf:
        entries = np.broadcast_to(np.arange(len(points)), (len(tiles.places), len(points)))
        is_near = np.ones(entries.shape, bool)
    else:
        tree = geometry.tree(points)
        found = tree.query_ball_point(
            geometry.inside(tiles.centres), tiles.radii + reach, return_sorted=True
        )
        lengths = np.array([len(near) for near in found])
        is_near = np.arange(max(lengths.max(), 1)) < lengths[:, None]
        entries = np.zeros(is_near.shape, int)
        entries[is_near] = np.concatenate([*found, []])
        entries, is_near = _trimmed(tiles, geometry, points, entries, is_near, reach)
    offsets = geometry.shortest(points[entries] - tiles.centres[:, None])
    return Lists(entries.astype(np.int32), offsets, is_near)


def _trimmed(
    tiles: Tiles,
    geometry: Geometry,
    points: np.ndarray,
    entries: np.ndarray,
    is_near: np.ndarray,
    reach: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Less the entries that are out of reach of the box around a tile."""
    offsets = np.abs(geometry.shortest(points[entries] - tiles.centres[:, None]))
    outside = np.maximum(offsets - np.abs(tiles.offsets).max(axis=1, keepdims=True), 0)
    is_near = is_near & (np.linalg.norm(outside, axis=-1) < reach)
    kept = np.argsort(~is_near, axis=1, kind="stable")[:, : max(is_near.sum(axis=1).max(), 1)]
    return np.take_along_axis(entries, kept, 1), np.take_along_axis(is_near, kept, 1)


class Halo(NamedTuple):
    """How devices that each hold a block of the entries get those that their tiles need.

    Attributes:
        sent: (from, to, entry): positions within the sender's block.
        entries: the tiles' lists, as positions in a device's own block followed by all it receives.
    """

    sent: np.ndarray
    entries: np.ndarray


def halo_of(lists: Lists, blocks: int, each: int) -> Halo:
    """For blocks of `each` entries."""
    wanted = np.where(lists.is_near, lists.entries, -1).reshape(blocks, -1)
    needs = [
        [
            np.unique(wanted[to][(wanted[to] // each == source) & (source != to)])
            for to in range(blocks)
        ]
        for source in range(blocks)
    ]
    most = max(1, *(need.size for row in needs for need in row))
    sent, entries = np.zeros((blocks, blocks, most), np.int32), np.maximum(wanted, 0) % each
    for source, to in np.ndindex(blocks, blocks):
        need = needs[source][to]
        sent[source, to, : need.size] = need % each
        is_sent = np.isin(wanted[to], need)
        entries[to, is_sent] = each + source * most + np.searchsorted(need, wanted[to, is_sent])
    return Halo(sent, entries.reshape(lists.entries.shape).astype(np.int32))


def check_neighbours_fit(
    geometry: Geometry, points: np.ndarray, others: np.ndarray, reach: float
) -> None:
    """Refuse lists that memory cannot hold, judging by a few of the points."""
    if len(points) * len(others) < 10**8:
        return
    some = points[:: -(-len(points) // 16)]
    count = int(np.mean([np.sum(geometry.distances(p[None], others) < reach) for p in some]))
    check_memory(
        4 * len(points) * count,
        f"Tapering {count:,} neighbours for each of {len(points):,} places",
        "Use a smaller `radius` or `max_radius`, in the units of the coordinates, or a filter "
        "without localisation.",
    )
