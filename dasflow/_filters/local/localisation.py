"""Analyse each variable with the observations near it alone."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding
from jaxtyping import Array, Float

from ..._arguments.values import POSITIVE, Range, instance, setting
from ..._errors import ArgumentError
from ..._jax.trees import is_traced, replace
from ..._measurements.measurement import Measurement
from ..._numerics.covariance import Dense
from ..._numerics.factors import safe_sqrt
from ..._space.domain import Domain
from ..._space.geometry import Geometry, Places
from ..._structures.frozen import Frozen
from ..._structures.layout import Layout
from .chunks import MovingLists, Nearby, blocks_of, over_tiles
from .placing import placed
from .series import Problem, Solution, solve, tapered
from .tapers import GaspariCohn, Taper
from .tiles import FEW_PLACES, Tiles, check_neighbours_fit, lists_of, tiles_of

# By default, lists allow for this many times the first radius.
_ROOM = 1.5
# Places share a mixture's weights if they lie within this part of the first radius.
_GROUP_RADIUS = 0.3


class Localisation(eqx.Module):
    """Each variable is updated by nearby observations, whose precision is tapered by distance.

    Time and memory are linear in the state. It needs uncorrelated observation errors. A localised
    filter's likelihood multiplies the entries' own forecast densities, since the ensemble's far
    correlations are not trusted.

    Args:
        radius: the taper's length scale, in the units of the coordinates. It can be tuned.
        coordinates: where each variable of the flat state is: a vector, or one row of 2 or 3
            numbers each. Or the `Domain` on which all the state's leaves lie.
        observed: where each entry of the observation is. It is not needed if the operator is the
            identity, a `Select` or an `Interpolate`.
        period: the domain's length, if it wraps around. A vector gives one for each axis, with 0
            for those that do not.
        taper: `GaspariCohn()` (the default), `GaussianTaper()` or `LearnedTaper()`.
        max_radius: the largest radius that `tune` and `sweep` can reach. Up to 128 variables (or
            `observed` places) the default is no limit, and beyond that 1.5 times `radius`. Radii
            that are given the same one share compiled code.
        sphere: coordinates are (latitude, longitude) in degrees, and the radius is in km.

    Examples:
        >>> nearby = df.Localisation(radius=5.0, coordinates=range(40), period=40)
        >>> filter = df.LETKF(10, 1.04, localisation=nearby)
    """

    radius: Float[Array, ""]
    taper: Taper
    _points: Frozen = eqx.field(static=True, repr=False)
    _observed: Frozen | None = eqx.field(static=True, repr=False)
    _geometry: Geometry = eqx.field(static=True, repr=False)
    _domain: Domain | None = eqx.field(static=True, repr=False)
    _max_radius: float = eqx.field(static=True)
    _is_roomy: bool = eqx.field(static=True, repr=False)  # `_max_radius` is the default's
    # What is known of one run.
    _copies: int = eqx.field(static=True, repr=False)  # of the state, side by side in a smoother
    _ranks: Frozen | None = eqx.field(static=True, repr=False)  # see `Domain._ranks_in`
    _listed_radius: float = eqx.field(static=True, repr=False)
    _most_nearby: int | None = eqx.field(static=True, repr=False)  # of a network that moves
    _sharding: NamedSharding | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        radius: Any,
        coordinates: Any,
        observed: Any = None,
        *,
        period: Any = None,
        taper: Taper | None = None,
        max_radius: float | None = None,
        sphere: bool = False,
    ):
        self.taper = instance(taper or GaspariCohn(), "taper", Taper, "GaspariCohn()")
        self._domain = coordinates if isinstance(coordinates, Domain) else None
        self._geometry, self._points, self._observed = placed(coordinates, observed, period, sphere)
        observed_points = (self._observed or self._points).values

        self._is_roomy = max_radius is None and len(observed_points) > FEW_PLACES
        if self._is_roomy:
            if is_traced(radius):
                raise ArgumentError("A traced `radius` needs `max_radius`, which sizes the lists.")
            max_radius = _ROOM * float(np.asarray(setting(radius, "radius", POSITIVE)))
        self._max_radius = self._listed_radius = (
            math.inf if max_radius is None else float(max_radius)
        )
        self.radius = setting(radius, "radius", self.ranges()["radius"])
        self._copies, self._ranks, self._most_nearby, self._sharding = 1, None, None, None
        reach = self._reach / (_ROOM if self._is_roomy else 1)
        check_neighbours_fit(self._geometry, self._points.values, observed_points, reach)

    def ranges(self) -> dict[str, Range]:
        return {"radius": POSITIVE._replace(high=self._max_radius)}

    def for_copies(self, copies: int) -> "Localisation":
        """The localisation of this many states side by side, each with the same places."""
        return replace(self, _copies=copies * self._copies)

    def for_run(
        self, layout: Layout | None, places: Places | None, sharding: Any, *, is_fixed: bool
    ) -> "Localisation":
        """With lists no longer than one run needs.

        Args:
            layout: that of its states.
            places: those of its observations, if they have any, with a list of offsets by time.
            sharding: that of its states, if they are split over devices.
            is_fixed: nothing will change the radius.
        """
        new, first = replace(self, _sharding=sharding), self._max_radius / _ROOM
        if layout is not None and self._domain is not None:
            ranks, domain = self._domain._ranks_in(layout.leaves, "`Localisation`"), self._domain
            if ranks is not None:
                points = self._geometry.inside(domain.points(domain.places[ranks]))
                new = replace(new, _points=Frozen(points), _ranks=Frozen(ranks))
        if (
            is_fixed
            and self._is_roomy
            and not is_traced(self.radius)
            and np.asarray(self.radius) <= first * (1 + 1e-6)
        ):
            new = replace(new, _listed_radius=first * (1 + 1e-6))
        if places is None:
            return new
        tiles, origin = new._tiles, new._origin_of(places)
        most = max(
            self._geometry.counts_within(
                tiles.radii + new._reach, tiles.centres, offsets + origin
            ).max()
            for offsets in places.offsets
        )
        step = max(8, 1 << max(int(most).bit_length() - 3, 0))  # similar records share code
        return replace(new, _most_nearby=-(-max(int(most), 1) // step) * step)

    def solve(
        self,
        measurement: Measurement,
        A: Float[Array, "member state"],
        Y: Float[Array, "member obs"],
        innovations: Float[Array, "row obs"],
    ) -> tuple[Float[Array, "member state"], Float[Array, "row state"]]:
        """Each variable's own Kalman analysis, for anomalies A and whitened observed anomalies Y.

        Returns:
            The analysis anomalies by the symmetric square root, and the gain applied to each row.
        """
        scale = 1 / math.sqrt(A.shape[0] - 1)

        def analyse(V: Array, W: Array, Y: Array, rows: Array) -> tuple[Array, Array]:
            solution: Solution = solve(Problem(V, W, scale * Y))
            return solution.shrunk, jnp.einsum("tlpe,ter->tlpr", solution.gain, scale * rows)

        return self.by_tiles(analyse, measurement, A, Y, innovations)

    def regress(
        self,
        measurement: Measurement,
        A: Float[Array, "member state"],
        Y: Float[Array, "member obs"],
        rows: Float[Array, "row obs"],
    ) -> Float[Array, "row state"]:
        """`rows` times the tapered product YᵀA."""

        def product(V: Array, W: Array, Y: Array, rows: Array) -> Array:
            return jnp.einsum("tlpe,ter->tlpr", tapered(V, W, Y), rows)

        return self.by_tiles(product, measurement, A, Y, rows)

    def map(
        self,
        fn: Callable[..., Any],
        measurement: Measurement,
        columns: Float[Array, "row state"],
        *seen: Float[Array, "... obs"],
    ) -> Any:
        """Apply `fn(one variable's columns, *nearby entries of seen)` to every variable.

        The entries, which must be whitened, are multiplied by the taper's square root. Each array
        that `fn` returns has that variable on its last axis, and they are joined along it.
        """
        most = self._most_for_a_place(measurement)

        def place(own: Array, weights: Array, *entries: Array) -> Any:
            near = jnp.sort(lax.top_k(weights, most)[1]) if most < weights.size else slice(None)
            root = safe_sqrt(weights[near])
            outputs = fn(own.T, *(jnp.moveaxis(array[near], 0, -1) * root for array in entries))
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), outputs)

        tile = jax.vmap(place, (1, 0, *[None] * len(seen)), 1)
        per_place = columns.shape[0] * min(most, measurement.y.size)
        return self.by_tiles(jax.vmap(tile), measurement, columns, *seen, per_place=per_place)

    def by_tiles(
        self,
        fn: Callable[..., Any],
        measurement: Measurement,
        columns: Float[Array, "row state"],
        *seen: Float[Array, "... obs"],
        per_place: int = 0,
    ) -> Any:
        """Apply `fn(columns, tapers, *entries)` to some tiles of nearby places at a time.

        It gets arrays of the shapes (tile, layer, place, row), (tile, place, entry) and
        (tile, entry, ...), and returns any of the shape (tile, layer, place, ...). Layers are the
        variables at one place. Those come back as (..., state). `per_place` counts any further
        numbers that `fn` holds for each place.
        """
        if isinstance(measurement.noise, Dense):
            raise ArgumentError(
                "Localisation needs uncorrelated observation errors, but `noise` is a matrix. "
                "Give a scalar or a diagonal."
            )
        places, state = len(self._points.values), columns.shape[1] // self._copies
        if state != places and (self._domain is None or state % places):
            raise ArgumentError(f"`coordinates` has {places} places, but the state has {state}.")
        is_sharded = columns.shape[1] == places and self._sharding is not None
        local = self if is_sharded else replace(self, _sharding=None)

        def tapers(offsets: Array, nearby: Nearby) -> Array:
            distances = lax.stop_gradient(self._geometry.distances(offsets, nearby.offsets, jnp))
            weights = jnp.where(nearby.is_near[:, None], self.taper(distances / self.radius), 0)
            return jnp.where(self.radius <= self._listed_radius * (1 + 1e-6), weights, jnp.nan)

        finder = local._finder(measurement, columns.dtype)
        return over_tiles(
            fn, tapers, local._tiles, finder, columns, seen, per_place, local._sharding
        )

    def group_size(self) -> int:
        """How many neighbours in a tile lie close enough to share a mixture's weights."""
        tiles, group = self._tiles, 1
        if len(self._points.values) <= FEW_PLACES or self._max_radius == math.inf:
            return 1
        while tiles.places.shape[1] % (2 * group) == 0:
            groups = tiles.offsets[:: -(-len(tiles.offsets) // 256)].reshape(
                -1, 2 * group, tiles.offsets.shape[-1]
            )
            spread = np.linalg.norm(groups - groups.mean(axis=1, keepdims=True), axis=-1).max(
                axis=1
            )
            if np.quantile(spread, 0.9) > _GROUP_RADIUS * self._max_radius / _ROOM:
                break
            group *= 2
        return group

    @property
    def _tiles(self) -> Tiles:
        return tiles_of(self._points, 1 if self._sharding is None else blocks_of(self._sharding))

    @property
    def _reach(self) -> float:
        return self.taper.reach * self._listed_radius

    def _entry_points(self, measurement: Measurement) -> Frozen | None:
        """Where the entries are, or None if the measurement says so itself."""
        copies = 2 if measurement._errors.has_sizes else 1
        entries = measurement.y.size // copies
        if self._observed is None and measurement.places is not None:
            return None
        if self._observed is None and measurement.variables is not None:
            return Frozen(
                self._points.values[np.asarray(measurement.variables) % len(self._points.values)]
            )
        if self._observed is None or len(self._observed.values) != entries:
            raise ArgumentError(
                f"Localisation needs `observed`, with a place for each of the {entries} entries of "
                "this observation."
            )
        return Frozen(np.concatenate([self._observed.values] * copies))

    def _finder(self, measurement: Measurement, dtype: Any) -> Any:
        """The tiles' lists, or a function that makes them from the tiles' centres and radii."""
        points = self._entry_points(measurement)
        if points is not None:
            return lists_of(self._tiles, self._geometry, points, self._reach)
        places, geometry = measurement.places, self._geometry
        is_seen = (
            jnp.ones(measurement.y.shape, bool) if measurement.seen is None else measurement.seen
        )
        return MovingLists(
            (self._tiles.centres - self._origin_of(places)).astype(dtype),
            places.offsets.astype(dtype),
            is_seen,
            geometry,
            min(self._most_nearby or is_seen.size, is_seen.size),
        )

    def _origin_of(self, places: Places) -> np.ndarray:
        origin = places.origin
        if (origin.is_sphere, len(origin.point)) != (
            self._geometry.is_sphere,
            len(self._geometry.periods),
        ):
            raise ArgumentError(
                "`Localisation` and `Interpolate` must have the same kind of domain."
            )
        return np.array(origin.point)

    def _most_for_a_place(self, measurement: Measurement) -> int:
        points = self._entry_points(measurement)
        if points is None:
            return measurement.y.size
        reach = self._reach * (1 - 1e-12)
        return max(
            int(self._geometry.counts_within(reach, self._points.values, points.values).max()), 1
        )
