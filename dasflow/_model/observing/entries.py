"""Put observed values that have a structure or labels in the order of an observation's entries."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._arguments.values import to_data
from ..._errors import ArgumentError
from ..._jax.trees import is_traced, replace
from ..._structures.alignment import at_places, beside, in_step, on_grid, paired_dims
from ..._structures.fields import Coordinate, Field, field_of, is_field, time_dim
from ..._structures.frozen import Frozen
from ..._structures.labelled import FieldLabels, Labelled, with_labels
from ..._structures.layout import Layout, has_structure, named_leaves, without_labels
from ..._structures.leaves import Leaf
from ..._structures.matching import order_of, order_of_names
from ..calls import Frame
from .interpolate import Interpolate
from .probing import Response, follows_data
from .select import Select


@dataclasses.dataclass(frozen=True)
class Entries:
    """What an observation's entries are, as far as its operator tells.

    Attributes:
        state: the layout of the state.
        layout: that of the operator's result, if it has one.
        sizes: for a `Select` by names, the number of entries that each gives.
        chosen: for any `Select`, the variable that each entry observes.
        places: for an `Interpolate`, the coordinates of its fixed places.
        stations: the names of those places.
        subject: what the values are called in messages.
        response: for a function or a matrix, how the entries answer to the state.
    """

    state: Layout | None
    layout: Layout | None = None
    sizes: tuple[tuple[str, int], ...] = ()
    chosen: Frozen | None = None
    places: tuple[Coordinate, ...] | None = None
    stations: tuple[str, ...] | None = None
    is_identity: bool = False
    subject: str = "ys"
    response: Response | None = None

    def flatten(self, ys: Any, lead: int) -> Any:
        """`ys`, which has `lead` more axes in front, in the order of the entries."""
        if hasattr(ys, "iloc"):
            return ys
        if is_field(ys) and not (self.is_identity and self.fits(ys, lead)):
            values = time_first(self.arranged(ys, lead), lead).values
            if not np.iscomplexobj(values):
                return values.reshape(*values.shape[:lead], -1)
            ys = values
        elif not (is_field(ys) or has_structure(ys, lead)):
            return ys
        ys = dict(ys.data_vars) if hasattr(ys, "data_vars") else ys
        if isinstance(ys, Mapping) and self.sizes:
            return self._by_name(ys, lead)
        if self.layout is None:
            return ys
        if not self.is_identity and any(map(is_field, jax.tree.leaves(ys))):
            named = self.each_arranged(named_leaves(ys)[0], lead)
            ys = named.get("", named)
        return self.layout.flatten(ys, "`ys`", lead)

    def answering(self, response: Response) -> "Entries":
        """With a way to ask the operator how it orders its result."""
        return dataclasses.replace(self, response=response)

    def fits(self, ys: Any, lead: int) -> bool:
        """Whether xarray data hold whole states in their structure, and not flat ones."""
        if self.state is None or not is_field(ys):
            return self.state is not None
        if ys.ndim > lead + 1 or np.iscomplexobj(ys):
            return True
        return self.state.is_one_array and (
            self.shares_dims(ys) and len(self.state.leaves[0].shape) == 1
        )

    def shares_dims(self, array: Any) -> bool:
        return bool(self.fields) and any(paired_dims(x, field_of(array)) for x in self.fields)

    @property
    def fields(self) -> tuple[Field, ...]:
        return () if self.state is None else self.state.fields

    @property
    def keys(self) -> list[str]:
        """The names of the observation's parts, in their order."""
        if self.sizes:
            return [name for name, _ in self.sizes]
        return [] if self.layout is None else [leaf.name for leaf in self.layout.leaves]

    def each_arranged(self, named: Mapping[str, Any], lead: int) -> dict[str, Any]:
        """The parts of an observation, each arranged, with their times ordered as the first's."""
        parts = [
            time_first(self.arranged(value, lead, name), lead) if is_field(value) else value
            for name, value in named.items()
        ]
        return dict(zip(named, in_step(parts, (), "`ys`") if lead else parts, strict=True))

    def arranged(self, array: Any, lead: int, name: str = "") -> Any:
        """A DataArray whose values lie in the order of the entries, or of the part with a name."""
        what = f"`{self.subject}[{name!r}]`" if name else f"`{self.subject}`"
        if self.places and (found := at_places(array, self.places, what)) is not None:
            return found
        dims = time_first(array, lead).dims[lead:]
        if len(dims) == 1 and dims[0] in array.coords and not name and not self.shares_dims(array):
            order = self.order_of_labels(array[dims[0]].values)
            if order is not None:
                return array.isel({dims[0]: order})
        if self.places is not None:
            return array
        if self.state is None or not self.fields:
            return array
        if self.chosen is not None or (self.is_identity and not name):
            leaf, cells = self._cells(name)
            if leaf is not None and leaf.field is not None:
                return _at_cells(array, leaf, leaf.field, cells, lead, what)
        moved = self._in_states_order(array, lead, name, what)
        if moved is not array and self.response is not None and self.chosen is None:
            row = time_first(array, lead)[(0,) * lead]
            slots = row.copy(data=np.arange(row.size).reshape(row.shape))
            slots = self._in_states_order(slots, 0, name, what)
            if follows_data(slots, self.state, functools.partial(self._response_of, name), what):
                return array
        return moved

    def _in_states_order(self, array: Any, lead: int, name: str, what: str) -> Any:
        """Data for a function, whose result is taken to run as the state does."""
        leaves = [x for x in self.state.leaves if x.field is not None]  # type: ignore[union-attr]
        leaves = [x for x in leaves if x.name == name] or leaves
        fields: Any = [x.field for x in leaves]
        size = math.prod(time_first(array, lead).shape[lead:])
        if not self.shares_dims(
            array
        ):  # it may list all of a grid's cells, as xarray's `stack` does
            whole = next((x for x in leaves if math.prod(x.shape) == size), None)
            found = whole and at_places(array, _places_of(whole, np.arange(size)), what)
            return array if found is None else found
        return self._shaped_as_result(array, beside(array, fields, what), lead, name, what)

    def _response_of(self, name: str, is_moved: np.ndarray) -> np.ndarray | None:
        change = self.response and self.response(is_moved)
        where = None if self.layout is None else self.layout.stretches.get(name)
        return change if change is None or where is None else change[where.start : where.stop]

    def order_of_labels(self, labels: Any) -> np.ndarray | None:
        """Each entry's column, in a table whose columns have the entries' own labels."""
        if self.fields and (self.is_identity or self.chosen is not None):
            return _order_of_cells(*self._cells(""), labels)
        result, names = None if self.is_identity else self.layout, self.stations
        if result is not None and result.size == len(labels) and not result.is_one_array:
            names = result.names
        elif result is not None and self.state is not None:
            leaves = (x for x in self.state.leaves if x.shape == (result.size,))
            orders = (_order_of_cells(x, np.arange(result.size), labels) for x in leaves)
            return next((order for order in orders if order is not None), None)
        if names is None or len(names) != len(labels):
            return None
        return order_of_names(names, [str(label) for label in labels])

    def _cells(self, name: str) -> tuple[Leaf | None, np.ndarray]:
        """The real leaf that has all of these entries, if one does, and their cells in it."""
        state: Any = self.state
        chosen = np.arange(state.size) if self.chosen is None else self.chosen.values % state.size
        if name in self.keys and self.sizes:
            ends = np.cumsum([size for _, size in self.sizes])
            chosen = np.split(chosen, ends)[self.keys.index(name)]
        for leaf, where in zip(state.leaves, state.stretches.values(), strict=True):
            is_inside = np.all((where.start <= chosen) & (chosen < where.stop))
            if is_inside and not leaf.is_complex:
                chosen = chosen - where.start
                return leaf, chosen if leaf.cells is None else leaf.cells[chosen]
        return None, chosen

    def _shaped_as_result(self, array: Any, moved: Any, lead: int, name: str, what: str) -> Any:
        """The data with their axes as a function returns them, where the shapes show that."""
        leaves = () if self.layout is None else self.layout.leaves
        needed = next((x.shape for x in leaves if x.name == name or len(leaves) == 1), ())
        shape, own = (time_first(x, lead).shape[lead:] for x in (moved, array))
        if shape == needed or len(needed) < 2 or sorted(shape) != sorted(needed):
            return moved
        if own == needed:
            return moved.transpose(*array.dims)
        raise ArgumentError(
            f"{what} has the dimensions {array.dims}, but the operator's result has shape "
            f"{needed}. Order them as its axes are, with xarray's `transpose`."
        )

    def _by_name(self, ys: Mapping[str, Any], lead: int) -> Any:
        if set(ys) != set(self.keys):
            raise ArgumentError(f"`ys` must have the keys {self.keys}, but has {list(ys)}.")
        parts: list[Any] = []
        named = self.each_arranged({name: ys[name] for name in sorted(ys)}, lead)
        for name, size in self.sizes:
            values = to_data(named[name], f"ys[{name!r}]")
            rows = values.reshape(*values.shape[:lead], -1)
            if rows.shape[-1] != size or (parts and rows.shape[:-1] != parts[0].shape[:-1]):
                raise ArgumentError(
                    f"`ys[{name!r}]` must have {size} entries at each time, but has shape "
                    f"{values.shape}."
                )
            parts.append(rows)
        return (jnp if is_traced(parts) else np).concatenate(parts, axis=-1)


def entries_for(operator: Any, frame: Frame) -> Entries:
    """Those of an operator whose names are located, less the layout of a function's result."""
    state = frame.layout
    if operator is None:
        return Entries(state, state, is_identity=True)
    if isinstance(operator, Select):
        sizes = tuple(operator.sizes(state).items()) if operator.names else ()
        return Entries(state, sizes=sizes, chosen=Frozen(operator.indices))
    if isinstance(operator, Interpolate):
        places = replace(operator, _layout=state)._fixed_coordinates()
        return Entries(state, places=places, stations=operator._stations)
    return Entries(state)


def noise_in_order(
    noise: Any,
    labels: FieldLabels,
    operator: Any,
    layout: Layout | None,
    response: Response | None = None,
) -> Any:
    """An observation's noise, whose fields had these labels, in the order of its entries."""
    noise = with_labels(noise, labels)
    if operator is None:
        return without_labels(noise, layout, "`noise`")
    entries = dataclasses.replace(
        entries_for(operator, Frame(layout)), subject="noise", response=response
    )

    def plain(value: Any, name: str) -> Any:
        if not isinstance(value, Labelled):
            return value
        if value.is_covariance(entries.fields):
            return value.moved_both_ways(lambda cells: entries.arranged(cells, 0))
        return value.moved(lambda cells: entries.arranged(cells, 0, name)).ravel()

    if isinstance(noise, Mapping):
        return {name: plain(value, name) for name, value in noise.items()}
    return plain(noise, "")


def time_first(array: Any, lead: int) -> Any:
    """A DataArray with its time in front, if it has a leading axis and says which that is."""
    dim = time_dim(array) if lead else None
    return array if dim is None else array.transpose(dim, ...)


def _at_cells(array: Any, leaf: Leaf, ours: Field, cells: np.ndarray, lead: int, what: str) -> Any:
    """Data on all of a leaf's grid, or at just the observed cells, in the order of those."""
    import xarray

    pairs = paired_dims(ours, field_of(array))
    if tuple(array.sizes[dim] for dim in pairs.values()) == leaf.shape:
        array, dims = on_grid(array, ours, what), list(pairs.values())
        if np.array_equal(cells, np.arange(math.prod(leaf.shape))):
            return array
        dim = dims[0] if len(dims) == 1 else "entry"
        index = (xarray.Variable(dim, k) for k in np.unravel_index(cells, leaf.shape))
        return array.isel(dict(zip(dims, index, strict=True))).transpose(..., dim)
    if (found := at_places(array, _places_of(leaf, cells), what)) is not None:
        return found
    dims = [dim for dim in time_first(array, lead).dims[lead:] if dim in array.coords]
    if len(dims) == 1 == array.ndim - lead:
        order = _order_of_cells(leaf, cells, array[dims[0]].values)
        return array if order is None else array.isel({dims[0]: order})
    return on_grid(array, ours, what) if len(dims) > 1 else beside(array, [ours], what)


def _places_of(leaf: Leaf, cells: np.ndarray) -> list[Coordinate]:
    """The coordinates of some cells of a leaf from xarray."""
    ours: Any = leaf.field
    axes = [c for c in ours.coordinates if c.dims == (c.name,) or c.role] or ours.coordinates
    return [
        dataclasses.replace(c, values=Frozen(ours.spread(c, leaf.shape).ravel()[cells]))
        for c in axes
    ]


def _order_of_cells(leaf: Leaf | None, cells: np.ndarray, labels: Any) -> np.ndarray | None:
    if leaf is None or leaf.field is None or len(leaf.shape) != 1:
        return None
    axis = leaf.field.axis(leaf.field.dims[0])
    return None if axis is None else order_of(axis.values.values[cells], labels, axis.role)
