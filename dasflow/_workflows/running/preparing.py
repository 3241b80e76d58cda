"""Fit a filter to one run, before it is compiled."""

from typing import Any

import jax

from ..._filters.base import Filter
from ..._filters.ensemble import EnsembleFilter
from ..._filters.local.localisation import Localisation
from ..._jax.trees import floats_as_arrays, remembered
from ..._model.model import Model, layout_of_model, sharding_of
from ..._space.geometry import Places
from .record import Record


def prepared(filter: Filter, model: Model, records: list[Record], *, is_fixed: bool) -> Filter:
    """The filter as compiled code takes it. `is_fixed` says that no setting will change there."""
    if not _is_localised(filter):
        return _settled_once(filter)
    places = None
    if records[0].sites is not None:
        offsets = [
            points[rows]
            for r in records
            for points, rows in zip(r.sites.places.offsets, r.sites.is_row, strict=True)
        ]
        places = Places(offsets, records[0].sites.places.origin)
    return prepared_for(
        filter, layout_of_model(model), places, sharding_of(model), is_fixed=is_fixed
    )


def prepared_for(
    filter: Filter, layout: Any, places: Any, sharding: Any, *, is_fixed: bool
) -> Filter:
    """The same from what is known of a run. See `Localisation.for_run`."""

    def fitted(node: Any) -> Any:
        return (
            node.for_run(layout, places, sharding, is_fixed=is_fixed)
            if _is_localisation(node)
            else node
        )

    return _settled(jax.tree.map(fitted, filter, is_leaf=_is_localisation))


@remembered
def _is_localised(filter: Filter) -> bool:
    return any(map(_is_localisation, jax.tree.leaves(filter, _is_localisation)))


def _settled(filter: Filter) -> Filter:
    def has_members(node: Any) -> bool:
        return isinstance(node, EnsembleFilter)

    each = jax.tree.map(
        lambda x: x._for_run() if has_members(x) else x, filter, is_leaf=has_members
    )
    return floats_as_arrays(each)


_settled_once = remembered(_settled)


def _is_localisation(node: Any) -> bool:
    return isinstance(node, Localisation)
