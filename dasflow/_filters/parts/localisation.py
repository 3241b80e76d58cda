"""Analyse each variable with the observations near it alone."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._errors import ArgumentError
from ..._measurements.measurement import Measurement
from ..._numerics.arguments import (
    NON_NEGATIVE,
    POSITIVE,
    Range,
    instance,
    is_traced,
    setting,
    to_numpy,
)
from ..._numerics.covariance import Dense
from ..._numerics.factors import safe_sqrt
from ..._numerics.memory import check_memory, host_memory
from ..._numerics.trees import replace
from .tapers import GaspariCohn, Taper

# Up to this many observations every variable lists all of them, so any radius will do.
_FEW_OBSERVATIONS = 128
_NUMBERS_AT_ONCE = 2**20
_BYTES_WHILE_LISTING = 40


class Localisation(eqx.Module):
    """Each variable is updated by nearby observations, whose precision is tapered by distance.

    Each variable keeps a list of its neighbours, so time and memory are linear in the state. It
    needs uncorrelated observation errors. A localised filter's likelihood multiplies the
    entries' own forecast densities, since the ensemble's far correlations are not trusted.

    Args:
        radius: the taper's length scale, in the units of the coordinates. It can be tuned.
        coordinates: where each variable is: a vector, or one row of 2 or 3 numbers each.
        observed: where each entry of the observation is. It is not needed if the operator is the
            identity or a `Select`.
        period: the domain's length, if it wraps around. A vector gives one for each axis, with 0
            for those that do not.
        taper: `GaspariCohn()` (the default) or `GaussianTaper()`.
        max_radius: the largest radius that the lists allow for, and so that `tune` and `sweep`
            can reach. Up to 128 variables (or `observed` places) the default is no limit, and
            beyond that 1.5 times `radius`. Radii that share it share compiled code.
    """

    radius: Float[Array, ""]
    taper: Taper
    _neighbours: Int[Array, "site neighbour"] = eqx.field(repr=False)
    _distances: Float[Array, "site neighbour"] = eqx.field(repr=False)
    _max_radius: float = eqx.field(static=True)
    _observations: int | None = eqx.field(static=True)  # None: the lists hold variables
    _copies: int = eqx.field(static=True, repr=False)  # of the state, side by side in a smoother

    def __init__(
        self,
        radius: Any,
        coordinates: Any,
        observed: Any = None,
        *,
        period: Any = None,
        taper: Taper | None = None,
        max_radius: float | None = None,
    ):
        self.taper = instance(taper or GaspariCohn(), "taper", Taper, "GaspariCohn()")
        sites = _places(coordinates, "coordinates")
        others = sites if observed is None else _places(observed, "observed")
        periods = np.asarray(
            setting(0 if period is None else period, "period", NON_NEGATIVE, ndim=(0, 1))
        )
        if others.shape[1] != sites.shape[1] or periods.size not in (1, sites.shape[1]):
            raise ArgumentError(
                f"`observed` and `period` must have the {sites.shape[1]} axes of `coordinates`."
            )
        if max_radius is None and len(others) > _FEW_OBSERVATIONS:
            if is_traced(radius):
                raise ArgumentError("A traced `radius` needs `max_radius`, which sizes the lists.")
            max_radius = 1.5 * float(np.asarray(setting(radius, "radius", POSITIVE)))
        self._max_radius = math.inf if max_radius is None else float(max_radius)
        self.radius = setting(radius, "radius", self.ranges()["radius"])
        neighbours, distances = _nearby(sites, others, periods, self.taper.reach * self._max_radius)
        with jax.ensure_compile_time_eval():
            self._neighbours, self._distances = (
                jnp.asarray(neighbours, jnp.int32),
                jnp.asarray(distances),
            )
        self._observations, self._copies = None if observed is None else len(others), 1

    def ranges(self) -> dict[str, Range]:
        return {"radius": POSITIVE._replace(high=self._max_radius)}

    def for_copies(self, copies: int) -> "Localisation":
        """The localisation of this many states side by side, each with the same places."""
        return replace(self, _copies=copies)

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
        neighbours, weights = self._weights(measurement, columns.shape[1])
        by_entry = [jnp.moveaxis(array, -1, 0) for array in seen]

        def one(site: tuple[Array, Array, Array]) -> Any:
            own, near, root = site
            return fn(own, *(jnp.moveaxis(array[near], 0, -1) * root for array in by_entry))

        rows, sites = columns.shape[0], neighbours.shape[0]
        inputs = (
            columns.reshape(rows, self._copies, sites).transpose(2, 0, 1),
            neighbours,
            safe_sqrt(weights),
        )
        batch = max(_NUMBERS_AT_ONCE // (rows * neighbours.shape[1]), 1)
        if batch >= sites:
            outputs = jax.vmap(one)(inputs)
        else:  # equal batches, filled up with the last site, compile once
            count = -(-sites // batch)
            index = jnp.minimum(jnp.arange(count * -(-sites // count)), sites - 1).reshape(
                count, -1
            )
            batched = jax.checkpoint(lambda i: jax.vmap(one)(jax.tree.map(lambda x: x[i], inputs)))
            outputs = jax.tree.map(
                lambda x: x.reshape(-1, *x.shape[2:])[:sites], lax.map(batched, index)
            )
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1).reshape(*x.shape[1:-1], -1), outputs)

    def _weights(self, measurement: Measurement, state: int) -> tuple[Array, Array]:
        """Each variable's nearby entries of the observation, and their tapers."""
        neighbours, sites, entries = self._neighbours, self._neighbours.shape[0], measurement.y.size
        if isinstance(measurement.noise, Dense):
            raise ArgumentError(
                "Localisation needs uncorrelated observation errors, but `noise` is a matrix. "
                "Give a scalar or a diagonal."
            )
        if sites * self._copies != state:
            raise ArgumentError(
                f"`coordinates` has {sites} places, but the state has {state // self._copies}."
            )
        weights = self.taper(self._distances / self.radius)
        weights = jnp.where(self.radius <= self._max_radius * (1 + 1e-6), weights, jnp.nan)
        if self._observations == entries:
            return neighbours, weights
        observed = np.asarray(measurement.variables or ()) % sites
        if self._observations is not None or np.unique(observed).size != entries:
            raise ArgumentError(
                f"Localisation needs `observed`, with a place for each of the {entries} entries of "
                "this observation."
            )
        entry_of = np.full(sites, -1, np.int32)
        entry_of[observed.astype(int)] = np.arange(entries)
        neighbours = jnp.asarray(entry_of)[neighbours]
        weights = jnp.where(neighbours >= 0, weights, 0)
        if neighbours.shape[1] == sites > entries:  # every list is the whole state, in order
            return neighbours[:, observed], weights[:, observed]
        return neighbours, weights


def _places(value: Any, name: str) -> np.ndarray:
    if is_traced(value):
        raise ArgumentError(f"`{name}` must be known before tracing: pass a NumPy array.")
    places = to_numpy(value, name).astype(float)
    if places.ndim not in (1, 2) or places.size == 0 or not np.isfinite(places).all():
        raise ArgumentError(
            f"`{name}` must be a finite vector or matrix, but has shape {places.shape}."
        )
    return places.reshape(len(places), -1)


def _nearby(
    sites: np.ndarray, others: np.ndarray, periods: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each site, enough of the nearest `others` to hold all within `reach`, in their order."""
    from scipy.spatial import cKDTree

    box = np.broadcast_to(periods, sites.shape[1]).astype(float)
    divisor = np.where(box > 0, box, 1)  # the remainder is taken twice, as -1e-20 % 1 is 1
    sites, others = (np.where(box > 0, x % divisor % divisor, x) for x in (sites, others))
    tree = cKDTree(others, boxsize=box)

    def longest_list(sites: np.ndarray) -> int:
        if reach == math.inf:
            return len(others)
        lengths = tree.query_ball_point(sites, reach * (1 - 1e-12), return_length=True)
        return max(int(lengths.max()), 1)

    # Counting for all sites takes as long as their lists are, so a few are counted first.
    for some in (sites[:: -(-len(sites) // 64)], sites):
        count = longest_list(some)
        check_memory(
            _BYTES_WHILE_LISTING * len(sites) * count,
            f"Listing {count:,} neighbours for each of {len(sites):,} places",
            "Use a smaller `radius` or `max_radius`, in the units of the coordinates, or a filter "
            "without localisation.",
            host_memory(),
        )
    distances, neighbours = (x.reshape(-1, count) for x in tree.query(sites, count))
    order = np.argsort(neighbours, axis=1)
    return np.take_along_axis(neighbours, order, 1), np.take_along_axis(distances, order, 1)
