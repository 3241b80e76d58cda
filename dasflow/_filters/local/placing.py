"""Read the places that a `Localisation` is given."""

from typing import Any

import numpy as np

from ..._arguments.values import NON_NEGATIVE, setting, to_numpy
from ..._errors import ArgumentError
from ..._space.domain import Domain
from ..._space.geometry import SPHERE, Geometry, as_places, column_names, in_axis_order
from ..._structures.fields import role_of
from ..._structures.frozen import Frozen


def placed(
    coordinates: Any, observed: Any, period: Any, sphere: bool
) -> tuple[Geometry, Frozen, Frozen | None]:
    """The geometry, and in it the points of the variables and of the entries, if given."""
    domain = coordinates if isinstance(coordinates, Domain) else None
    if domain is not None and (period is not None or sphere):
        raise ArgumentError("Give `period` and `sphere` to the `Domain` itself.")
    places = as_places(coordinates if domain is None else domain.places, "coordinates")
    others = places if observed is None else as_places(observed, "observed")
    if domain is not None:
        others = domain._in_order(others, column_names(observed))
    else:
        names = column_names(coordinates)
        axes = [(name, role_of(name)) for name in names or ()] or None
        if sphere:
            axes = [("latitude", "latitude"), ("longitude", "longitude")]
            places = in_axis_order(places, names, axes)
        own_names = names if observed is None else column_names(observed)
        others = in_axis_order(others, own_names, axes, must=bool(names) and not sphere)

    periods = to_numpy(0 if period is None else period, "period")
    if others.shape[1] != places.shape[1] or periods.size not in (1, places.shape[1]):
        raise ArgumentError(
            f"`observed` and `period` must have the {places.shape[1]} axes of `coordinates`."
        )
    setting(periods, "period", NON_NEGATIVE, ndim=(0, 1))
    flat = Geometry(tuple(np.broadcast_to(periods, places.shape[1]).astype(float).tolist()))
    geometry = (SPHERE if sphere else flat) if domain is None else domain.geometry
    to_points = (domain or geometry).points
    points = Frozen(geometry.inside(to_points(places)))
    return geometry, points, None if observed is None else Frozen(to_points(others))
