"""Run a function over all tiles: in chunks that suit the device, and on each device its own."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int

from ..._jax.memory import numbers_at_once
from ..._space.geometry import Geometry
from .tiles import Lists, Tiles, halo_of


class Nearby(NamedTuple):
    """Some tiles' lists of entries, with their points less the tile's centre."""

    entries: Int[Array, "tile entry"]
    offsets: Float[Array, "tile entry axis"]
    is_near: Bool[Array, "tile entry"]


class MovingLists(eqx.Module):
    """Finds each tile's `most` nearest entries, for a network whose places change."""

    centres: Float[Array, "tile axis"]
    points: Float[Array, "obs axis"]
    is_seen: Bool[Array, " obs"]
    geometry: Geometry = eqx.field(static=True)
    most: int = eqx.field(static=True)

    def of(self, centres: Float[Array, "tile axis"]) -> Nearby:
        distances = self.geometry.distances(centres, self.points, jnp)
        entries = lax.top_k(jnp.where(self.is_seen, -distances, -jnp.inf), self.most)[1]
        offsets = self.geometry.shortest(self.points[entries] - centres[:, None], jnp)
        return Nearby(entries, offsets, self.is_seen[entries])


def blocks_of(sharding: NamedSharding) -> int:
    """Into how many blocks it cuts a vector."""
    axes = sharding.spec[0]
    return math.prod(sharding.mesh.shape[k] for k in (axes if isinstance(axes, tuple) else [axes]))


def taken(
    x: Float[Array, " state"], indices: np.ndarray, sharding: NamedSharding
) -> Float[Array, " entry"]:
    """`x[indices]`, split like `x`. Devices exchange only the entries that they lack."""
    axes, blocks = sharding.spec[0], blocks_of(sharding)
    wanted = np.pad(indices % x.size, (0, -indices.size % blocks), "edge").reshape(blocks, -1)
    halo = halo_of(Lists(wanted, wanted, np.ones(wanted.shape, bool)), blocks, x.size // blocks)

    def on_device(x: Array, sent: Array, entries: Array) -> Array:
        return jnp.concatenate([x, *lax.all_to_all(x[sent[0]], axes, 0, 0)])[entries[0]]

    first = PartitionSpec(axes)
    sharded = jax.shard_map(
        on_device, mesh=sharding.mesh, in_specs=first, out_specs=first, check_vma=False
    )
    return sharded(x, *map(jnp.asarray, halo))[: indices.size]


def over_tiles(
    fn: Callable[..., Any],
    tapers: Callable[[Array, Nearby], Array],
    tiles: Tiles,
    finder: Lists | MovingLists,
    columns: Float[Array, "row state"],
    seen: tuple[Array, ...],
    per_place: int,
    sharding: NamedSharding | None,
) -> Any:
    """See `Localisation.by_tiles`."""
    dtype, each = columns.dtype, len(tiles.slots) // tiles.blocks
    is_moving = isinstance(finder, MovingLists)
    by_tile: dict[str, Any] = {
        "places": tiles.places % each,
        "offsets": tiles.offsets.astype(dtype),
    }
    if isinstance(finder, MovingLists):
        by_tile["lists"], entries, searched = finder.centres, finder.most, finder.is_seen.size
    else:
        by_tile["lists"] = Nearby._make(finder._replace(offsets=finder.offsets.astype(dtype)))
        entries, searched = finder.entries.shape[1], 0
    slots = tiles.slots % (tiles.places.size // tiles.blocks)
    is_in_order = np.array_equal(slots, np.arange(slots.size) % each)

    def on_device(columns: Array, by_tile: dict[str, Any], slots: Array, seen: list[Array]) -> Any:
        """`seen` has its entries on the first axis."""
        rows, size = columns.shape[0], tiles.places.shape[1]
        by_place = columns.reshape(rows, -1, each).transpose(1, 2, 0)

        def chunk(tile: dict[str, Any]) -> Any:
            nearby = finder.of(tile["lists"]) if isinstance(finder, MovingLists) else tile["lists"]
            V = by_place.at[:, tile["places"]].get(mode="promise_in_bounds").swapaxes(0, 1)
            near = (array.at[nearby.entries].get(mode="promise_in_bounds") for array in seen)
            return fn(V, tapers(tile["offsets"], nearby), *near)

        def by_variable(x: Array) -> Array:
            x = x.swapaxes(0, 1).reshape(x.shape[1], -1, *x.shape[3:])
            x = x[:, :each] if is_in_order else x.at[:, slots].get(mode="promise_in_bounds")
            return jnp.moveaxis(x.reshape(-1, *x.shape[2:]), 0, -1)

        numbers = size * (len(by_place) * (entries + rows) + per_place) + searched
        return jax.tree.map(
            by_variable, _in_chunks(chunk, by_tile, max(numbers_at_once() // numbers, 1))
        )

    if sharding is None:
        # The barrier keeps XLA from working on large tables while it compiles.
        by_tile = by_tile if len(tiles.places) == 1 else lax.optimization_barrier(by_tile)
        return on_device(
            columns, by_tile, jnp.asarray(slots), [jnp.moveaxis(x, -1, 0) for x in seen]
        )

    axes, blocks = sharding.spec[0], tiles.blocks
    first, by_entry = PartitionSpec(axes), [jnp.moveaxis(x, -1, 0) for x in seen]
    sent = None
    if isinstance(finder, Lists):
        share = -(-len(by_entry[0]) // blocks)
        sent, renumbered = halo_of(finder, blocks, share)
        by_tile["lists"] = by_tile["lists"]._replace(entries=renumbered)
        by_entry = [jnp.pad(x, [(0, -len(x) % blocks)] + [(0, 0)] * (x.ndim - 1)) for x in by_entry]

    def with_halo(columns: Array, by_tile: Any, slots: Array, seen: list[Array], sent: Any) -> Any:
        if sent is not None:
            received = [lax.all_to_all(x[sent[0]], axes, 0, 0) for x in seen]
            seen = [jnp.concatenate([x, *halo]) for x, halo in zip(seen, received, strict=True)]
        outputs = on_device(columns, by_tile, slots, seen)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), outputs)

    specs = PartitionSpec(None, axes), first, first, PartitionSpec() if is_moving else first, first
    sharded = jax.shard_map(
        with_halo, mesh=sharding.mesh, in_specs=specs, out_specs=first, check_vma=False
    )
    outputs = sharded(columns, by_tile, slots, by_entry, sent)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), outputs)


def _in_chunks(fn: Callable[[Any], Any], by_tile: Any, most: int) -> Any:
    """`fn` of all tiles, in equal chunks of at most this many, which compile once."""
    tiles = len(jax.tree.leaves(by_tile)[0])
    if tiles <= most:
        return fn(by_tile)
    count = -(-tiles // most)
    index = np.minimum(np.arange(count * -(-tiles // count)), tiles - 1).reshape(count, -1)
    chunk = jax.checkpoint(lambda i: fn(jax.tree.map(lambda x: jnp.asarray(x)[i], by_tile)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:tiles], lax.map(chunk, index))
