"""The one place where labelled arrays are lined up. They match by their labels, or are refused."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import ArgumentError
from .fields import Coordinate, Field, field_of, is_field, role_of
from .matching import are_same, order_of, positions_of

_BY_POSITION = "To go by position, pass its `.values`."


def on_grid(array: Any, ours: Field, what: str, owner: str = "the state") -> Any:
    """A DataArray in the order of our cells, with any further dimensions first."""
    theirs = field_of(array)
    pairs = paired_dims(ours, theirs)
    if len(pairs) < len(ours.dims):
        raise ArgumentError(
            f"{what} must have the dimensions {ours.dims} of {owner}, but has {array.dims}. Rename "
            "them with xarray's `rename`."
        )
    return _sorted_like(array, ours, pairs, what, owner).transpose(..., *pairs.values())


def beside(array: Any, fields: Sequence[Field], what: str) -> Any:
    """A DataArray that meets the state in a user's function, in the state's order.

    It may have only some of the state's dimensions, and other ones too. Along a dimension of
    another size the function must be doing its own regridding, so only the direction is checked.
    """
    theirs = field_of(array)
    pairings = [(ours, paired_dims(ours, theirs)) for ours in dict.fromkeys(fields)]
    most = max((len(pairs) for _, pairs in pairings), default=0)
    if most == 0:
        return array
    found, errors = [], []
    for ours, pairs in pairings:
        try:
            found += [_beside_one(array, ours, pairs, what)] if len(pairs) == most else []
        except ArgumentError as error:  # another leaf's grid may be the one
            errors.append(error)
    if not found:
        raise errors[0]
    if len({(x.dims, frozenset(field_of(x).coordinates)) for x in found}) > 1:
        raise ArgumentError(
            f"{what} shares dimensions with leaves of the state that order them differently, so "
            f"its own order is unclear. Give those leaves one order. {_BY_POSITION}"
        )
    return found[0]


def at_places(array: Any, places: Sequence[Coordinate], what: str) -> Any | None:
    """A DataArray's values at some places, along its last dimension.

    Args:
        array: values at stations or on a grid.
        places: coordinates with one value for each place.
        what: its name in messages.

    Returns:
        None if it has none of these coordinates.
    """
    import xarray

    theirs = field_of(array)
    pairs = [(c, other) for c in places if (other := counterpart(c, theirs.coordinates))]
    if not pairs:
        return None
    grid = theirs.over(tuple(d for d in theirs.dims if any(d in c.dims for _, c in pairs)))
    shape, array = tuple(array.sizes[d] for d in grid.dims), array.transpose(..., *grid.dims)
    # Each distinct place gets a number, so that places are matched as single labels are.
    codes = []
    for ours, other in pairs:
        given = grid.spread(other, shape).ravel()
        both = (positions_of(x, given, ours.role) for x in (ours.values.values, given))
        codes.append(np.concatenate(list(both)))
    numbers = np.unique(np.stack(codes, axis=1), axis=0, return_inverse=True)[1].ravel()
    wanted, given = np.split(numbers, [pairs[0][0].values.values.size])
    if np.array_equal(wanted, given):
        return array
    found = positions_of(wanted, given)
    others = np.delete(array.values.reshape(-1, given.size), found, axis=1)
    if found.min() < 0 or np.unique(found).size < found.size or not np.isnan(others).all():
        raise ArgumentError(
            f"{what} must have one value at each of the {wanted.size} observed places and at no "
            f"other, but its {[other.name for _, other in pairs]} say otherwise. {_BY_POSITION}"
        )
    dim = grid.dims[0] if len(shape) == 1 else "entry"
    index = (xarray.Variable(dim, k) for k in np.unravel_index(found, shape))
    return array.isel(dict(zip(grid.dims, index, strict=True))).transpose(..., dim)


def in_step(values: Sequence[Any], fields: Sequence[Field], what: str) -> list[Any]:
    """Leaves whose dimensions beyond the state's, such as time, are ordered as the first's are."""
    aligned, first = [], None
    for value in values:
        if is_field(value):
            theirs = field_of(value)
            own = {dim for ours in fields for dim in paired_dims(ours, theirs).values()}
            further = tuple(dim for dim in theirs.dims if dim not in own)
            # Without the state's labels, only the first dimension is known to be a further one.
            further = further if own else further[:1]
            if first is None:
                first = theirs.over(further) if any(map(theirs.axis, further)) else None
            else:
                pairs = {dim: dim for dim in first.dims if dim in further}
                value = _sorted_like(value, first, pairs, what, "its first leaf")
        aligned.append(value)
    return aligned


def order_of_axes(ours: Sequence[tuple[str, str | None]], names: Sequence[str]) -> list[int] | None:
    """The column for each of our axes, which have a name and a role, if the names settle it."""
    found: list[int | None] = []
    for name, role in ours:
        by_name = [k for k, other in enumerate(names) if other.casefold() == name.casefold()]
        by_role = [k for k, other in enumerate(names) if role and role_of(other) == role]
        found.append(next(iter(by_name or by_role), None))
    left = [k for k in range(len(names)) if k not in found]
    if len(left) > 1 or len(left) != found.count(None):
        return None
    return [left[0] if k is None else k for k in found]


def paired_dims(ours: Field, theirs: Field) -> dict[str, str]:
    """For those of our dimensions that they have too, their name for it."""

    def role(field: Field, dim: str) -> str | None:
        axis = field.axis(dim)
        return role_of(dim) if axis is None else axis.role

    pairs: dict[str, str] = {}
    for dim in ours.dims:
        alike = [
            other
            for other in theirs.dims
            if other not in ours.dims and other not in pairs.values()
            if other.casefold() == dim.casefold() or role(theirs, other) == (role(ours, dim) or "")
        ]
        if dim in theirs.dims or len(alike) == 1:
            pairs[dim] = dim if dim in theirs.dims else alike[0]
    return pairs


def counterpart(ours: Coordinate, others: Sequence[Coordinate]) -> Coordinate | None:
    """The one of that name, or else the only one in the same role."""
    found = [c for c in others if c.name == ours.name]
    found = found or [c for c in others if ours.role and c.role == ours.role]
    return found[0] if len(found) == 1 else None


def _beside_one(array: Any, ours: Field, pairs: dict[str, str], what: str) -> Any:
    theirs, same_size = field_of(array), dict(pairs)
    for dim, other in pairs.items():
        if any(
            c.values.values.shape[c.dims.index(dim)] != array.sizes[other]
            for c in ours.coordinates
            if dim in c.dims
        ):
            del same_size[dim]
            _check_direction(ours.axis(dim), theirs.axis(other), what)
    shared = iter(pairs.values())
    dims = [next(shared) if dim in pairs.values() else dim for dim in theirs.dims]
    return _sorted_like(array, ours, same_size, what, "the state").transpose(*dims)


def _check_direction(ours: Coordinate | None, theirs: Coordinate | None, what: str) -> None:
    if ours is None or theirs is None:
        return
    wanted, given = ours.values.values, theirs.values.values
    found = positions_of(given, wanted, ours.role)
    if found.min(initial=0) >= 0:
        is_along = bool(np.all(np.diff(found) >= 0))
    elif {wanted.dtype.kind, given.dtype.kind} <= set("fiu") and min(wanted.size, given.size) > 1:
        steps = (np.median(np.diff(x.astype(float))) for x in (wanted, given))
        is_along = next(steps) * next(steps) >= 0
    else:
        is_along = True
    if not is_along:
        raise ArgumentError(
            f"{what} has {given.size} values of {theirs.name!r} in another order than the state's "
            f"{wanted.size}, so it is unclear which order your function uses. Put them in that "
            "order, and pass its `.values`."
        )


def _sorted_like(array: Any, ours: Field, pairs: dict[str, str], what: str, owner: str) -> Any:
    """The array in our order along the paired dimensions."""
    theirs, free = field_of(array), []
    for dim, other in pairs.items():
        keys = _keys(ours, dim, theirs, other)
        orders = (order_of(a.values.values, b.values.values, a.role) for a, b in keys)
        order = next((order for order in orders if order is not None), None)
        if keys and order is None:
            raise _other_values(what, keys[0][1].name, owner)
        if order is None:
            free.append(other)
        elif np.any(order != np.arange(order.size)):
            array = array.isel({other: order})
    # Latitudes and longitudes of a curvilinear grid must agree too. Where a dimension has no
    # labels of its own, they tell which way it runs.
    for flips in itertools.product((1, -1), repeat=len(free)):
        turned = array.isel({d: slice(None, None, k) for d, k in zip(free, flips, strict=True)})
        name = _differing(turned, ours, pairs, free)
        if name is None:
            return turned
    raise _other_values(what, name, owner)


def _keys(ours: Field, dim: str, theirs: Field, other: str) -> list[tuple[Coordinate, Coordinate]]:
    """The pairs of coordinates that may label one dimension."""
    axes = ours.axis(dim), theirs.axis(other)
    if axes[0] is not None and axes[1] is not None:
        return [(axes[0], axes[1])]
    along = [c for c in theirs.coordinates if c.dims == (other,)]
    found = ((c, counterpart(c, along)) for c in ours.coordinates if c.dims == (dim,))
    return [(a, b) for a, b in found if b is not None]


def _differing(array: Any, ours: Field, pairs: dict[str, str], free: list[str]) -> str | None:
    """The name of a coordinate in which the array disagrees with us."""
    theirs = field_of(array)
    for c in ours.coordinates:
        if not set(c.dims) <= set(pairs):
            continue
        dims = [pairs[dim] for dim in c.dims]
        is_telling = set(dims) & set(free) or (c.role and len(dims) > 1)
        other = counterpart(c, [x for x in theirs.coordinates if set(x.dims) == set(dims)])
        if is_telling and other is not None:
            values = other.values.values.transpose([other.dims.index(dim) for dim in dims])
            if not are_same(c.values.values, values, c.role):
                return other.name
    return None


def _other_values(what: str, name: str | None, owner: str) -> ArgumentError:
    return ArgumentError(
        f"{what} has other values of {name!r} than {owner}. Put both on the same coordinates "
        "first, with xarray's `interp_like` or `reindex_like`."
    )
