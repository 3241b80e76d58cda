"""How a state of any structure lies in a flat vector."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data.names import Names, names_of
from .._errors import ArgumentError
from .alignment import in_step, paired_dims
from .fields import Field, field_of, is_field
from .labelled import Labelled
from .leaves import Leaf, as_array, is_array_like, leaf_of


@dataclasses.dataclass(frozen=True)
class Layout:
    """The leaves of a state one after another, in JAX's order: a dict's keys are sorted.

    Attributes:
        tree: the state's structure.
        order: for each leaf of `tree`, its place among `leaves`.
    """

    leaves: tuple[Leaf, ...]
    tree: Any
    order: tuple[int, ...]

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in self.leaves)

    @functools.cached_property
    def stretches(self) -> dict[str, range]:
        """Where each leaf lies."""
        ends = np.cumsum([leaf.size for leaf in self.leaves]).tolist()
        return {x.name: range(end - x.size, end) for x, end in zip(self.leaves, ends, strict=True)}

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """A name for each number, such as "soil" or "level[2]"."""
        return tuple(name for leaf in self.leaves for name in leaf.entry_names())

    @property
    def fields(self) -> tuple[Field, ...]:
        """The labels of those leaves that have any."""
        return tuple(leaf.field for leaf in self.leaves if leaf.field is not None)

    def leaf(self, name: str | None) -> Leaf:
        """The leaf of this name. None stands for the only one."""
        found = [leaf for leaf in self.leaves if name in (None, leaf.name)]
        if len(found) != 1:
            raise ArgumentError(f"Name one of the state's {self._listed}, not {name!r}.")
        return found[0]

    def positions(self, name: str) -> list[int]:
        """Where a leaf, all the leaves under a branch, or one named number lie."""
        found = [s for k, s in self.stretches.items() if k == name or k.startswith(f"{name}.")]
        if found:
            return [position for stretch in found for position in stretch]
        if name not in self.names:
            raise ArgumentError(
                f"The state has no {name!r}, only the {self._listed}, and their entries such as "
                f"{self.names[-1]!r}."
            )
        return [self.names.index(name)]

    def flatten(
        self, tree: Any, what: str, lead: int | None = 0, *, broadcast: bool = False
    ) -> Any:
        """Real rows from a tree whose leaves have `lead` more axes in front. None infers them.

        With `broadcast`, a scalar stands for all the entries of a leaf or of a branch.
        """
        values = self._matched(tree, what, broadcast, has_lead=lead != 0)
        if lead is None:
            lead = max(as_array(values[0], what).ndim - len(self.leaves[0].shape), 0)
        parts = [
            leaf.flatten(value, what, lead, broadcast=broadcast)
            for leaf, value in zip(self.leaves, values, strict=True)
        ]
        for leaf, part in zip(self.leaves, parts, strict=True):
            if part.shape[:-1] != parts[0].shape[:-1]:
                raise ArgumentError(
                    f"{what} has the leading axes {part.shape[:-1]} at {leaf.name!r}, but "
                    f"{parts[0].shape[:-1]} at {self.leaves[0].name!r}."
                )
        xp: Any = jnp if any(isinstance(part, jax.Array) for part in parts) else np
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)

    def flatten_either(self, value: Any, what: str, lead: int | None = 0, **options: Any) -> Any:
        """The same, for a value that may be flat already."""
        if is_array_like(value) and not is_field(value):
            array = as_array(value, what)
            shape = self.leaves[0].shape if self.is_one_array else None
            is_shaped = (
                shape is not None and array.shape[max(array.ndim - len(shape), 0) :] == shape
            )
            if array.shape[-1:] == (self.size,) and not is_shaped:
                return array
        return self.flatten(value, what, lead, **options)

    def unflatten(self, rows: Any, fill: float = np.nan) -> Any:
        """The tree of rows with any leading axes. Masked entries get `fill`."""
        if rows.shape[-1:] != (self.size,):
            raise ArgumentError(
                f"A flat state has {self.size} numbers on its last axis, but got shape "
                f"{rows.shape}."
            )
        with jax.debug_nans(False):
            parts = [
                leaf.unflatten(rows[..., where.start : where.stop], fill)
                for leaf, where in zip(self.leaves, self.stretches.values(), strict=True)
            ]
        return self.tree.unflatten([parts[place] for place in self.order])

    @property
    def is_one_array(self) -> bool:
        return self.leaves[0].name == ""

    def extended(self, shapes: Mapping[str, tuple[int, ...]]) -> "Layout":
        """With more leaves at the end. A state that is no dict becomes the entry "state" of one."""
        places, leaves = self.tree.unflatten(self.order), self.leaves
        if type(places) is not dict:
            places = {"state": places}
            leaves = tuple(
                dataclasses.replace(x, name=f"state.{x.name}".rstrip(".")) for x in leaves
            )
        for name in set(shapes) & set(places):
            raise ArgumentError(f"The state has a {name!r} already. Rename it or the parameter.")
        places = places | {name: len(leaves) + k for k, name in enumerate(shapes)}
        return arranged((*leaves, *(Leaf(name, shape) for name, shape in shapes.items())), places)

    @property
    def _listed(self) -> str:
        return f"leaves {[leaf.name for leaf in self.leaves][:12]}"

    def _matched(self, tree: Any, what: str, broadcast: bool, *, has_lead: bool) -> list[Any]:
        """The value that `tree` has for each leaf."""
        given, used, values = named_leaves(tree)[0], set(), []
        if has_lead:
            given = dict(zip(given, in_step(list(given.values()), self.fields, what), strict=True))
        for leaf in self.leaves:
            name = leaf.name
            while broadcast and name and name not in given:
                name = name.rpartition(".")[0]
            if name not in given:
                found = "is one array" if list(given) == [""] else f"has {list(given)[:12]}"
                needed = (
                    "one array" if self.is_one_array else f"a {leaf.name!r}, like the prior's mean"
                )
                raise ArgumentError(f"{what} must have {needed}, but {found}.")
            used.add(name)
            values.append(given[name])
        for name in sorted(set(given) - used):
            raise ArgumentError(
                f"{what} has a {name!r}, but the state has only the {self._listed}."
            )
        return values


def arranged(leaves: tuple[Leaf, ...], places: Any) -> Layout:
    """The layout whose structure is that of `places`, a tree of positions among `leaves`."""
    order, tree = jax.tree.flatten(places)
    return Layout(leaves, tree, tuple(order))


def names_in(layout: Layout | None) -> Names:
    """What a table would call each number: a lone axis's labels, or else the layout's names."""
    if layout is None:
        return None
    field = layout.leaves[0].field if layout.is_one_array else None
    axis = field.axis(field.dims[0]) if field is not None and len(field.dims) == 1 else None
    if axis is None or axis.values.values.size != layout.size:
        return layout.names
    return names_of(axis.values.values)


def named_leaves(tree: Any) -> tuple[dict[str, Any], Any]:
    """The arrays of a tree or of an xarray Dataset by dotted path, and its structure."""
    tree = dict(tree.data_vars) if hasattr(tree, "data_vars") else tree
    pairs, structure = jax.tree_util.tree_flatten_with_path(tree, is_array_like)
    named = {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in pairs}
    if len(named) < len(pairs):
        raise ArgumentError(f"Two leaves have the same dotted name, among {list(named)[:12]}.")
    return named, structure


def layout_of(example: Any, what: str, lead: int = 0) -> Layout:
    """The layout of a state, from an example with `lead` more axes in front."""
    named, tree = named_leaves(example)
    if not named:
        raise ArgumentError(f"{what} holds no array.")
    leaves = tuple(leaf_of(name, value, what, lead) for name, value in named.items())
    return Layout(leaves, tree, tuple(range(len(leaves))))


def is_tree(value: Any) -> bool:
    """Whether this is a container of arrays, and not one array or a list of numbers."""
    if hasattr(value, "data_vars"):
        return True
    is_container = value is not None and not jax.tree_util.all_leaves([value])
    return is_container and not is_array_like(value)


def _outer_shape(value: Any) -> tuple[int, ...]:
    """Its shape, without making an array of a list that may be ragged or traced."""
    if type(value) in (list, tuple):
        return (len(value), *(_outer_shape(value[0]) if value else ()))
    return np.shape(value)


def has_structure(value: Any, lead: int = 0) -> bool:
    """Whether states with `lead` more axes in front are anything but plain real vectors."""
    if (
        lead
        and type(value) in (list, tuple)
        and len({_outer_shape(x) for x in value if not is_tree(x)}) == 1
    ):
        return any(has_structure(state, lead - 1) and not is_field(state) for state in value[:1])
    if is_tree(value):
        return any(
            is_array_like(x) or isinstance(x, int | float | complex)
            for x in named_leaves(value)[0].values()
        )
    try:
        array = as_array(value, "the state")
    except (ArgumentError, TypeError):  # its owner names the mistake
        return False
    if is_field(value) and array.ndim == lead + 1:
        return bool(np.isnan(array).any() or (lead == 0 and value.dims[0] in value.coords))
    return array.ndim > lead + 1 or bool(jnp.iscomplexobj(array))


def flat_covariance(value: Any, layout: Layout | None, what: str) -> Any:
    """A tree or a field of variances (or amplitudes) as a vector. Other forms stay as they are."""
    if layout is None:
        if is_tree(value):
            raise ArgumentError(f"{what} is a tree, but the state is a plain vector.")
        return value.values if isinstance(value, Labelled) else value
    if is_field(value) or isinstance(value, Labelled):
        value = (
            value
            if isinstance(value, Labelled)
            else Labelled(as_array(value, what), field_of(value))
        )
        is_on_grid = layout.is_one_array and any(paired_dims(x, value.field) for x in layout.fields)
        if is_on_grid and not value.is_covariance(layout.fields):
            return layout.flatten(value, what, broadcast=True)
        value = value.beside(layout.fields, what)
    shape = None if is_tree(value) else as_array(value, what).shape
    if shape is None or (layout.is_one_array and shape == layout.leaves[0].shape):
        return layout.flatten(value, what, broadcast=True)
    return value


def without_labels(settings: Any, layout: Layout | None, what: str) -> Any:
    """A module or a tree in which each `Labelled` has become a plain array in the state's order."""

    def is_labelled(node: Any) -> bool:
        return isinstance(node, Labelled)

    def plain(path: Any, node: Any) -> Any:
        if not is_labelled(node):
            return node
        name = "." + jax.tree_util.keystr(path, simple=True, separator=".")
        leaves = [x for x in (layout.leaves if layout else ()) if x.field is not None]
        own = [x for x in leaves if not x.name or name.endswith(f".{x.name}")]
        fields: Any = [x.field for x in own or leaves]
        is_whole = len(own) == 1 and node.values.ndim == len(own[0].shape) > 1
        if is_whole and node.field.coordinates and not node.is_covariance(fields):
            return node.on(fields[0], what)
        return node.beside(fields, what)

    if not any(map(is_labelled, jax.tree.leaves(settings, is_labelled))):
        return settings
    return jax.tree_util.tree_map_with_path(plain, settings, is_leaf=is_labelled)
