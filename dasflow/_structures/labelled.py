"""Settings that came as xarray fields, and keep their labels until they meet a state."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._arguments.values import NON_NEGATIVE, POSITIVE, tree_setting
from .._numerics.covariance import noise_setting
from .alignment import beside, on_grid, paired_dims
from .fields import Field, field_of, is_field
from .matching import are_same, order_of

# The labels of each field in a tree, by its path.
FieldLabels = tuple[tuple[Any, Field], ...]


class Labelled(eqx.Module):
    """An array that JAX may trace, with the labels of the field that it came from."""

    values: Any
    field: Field = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def is_matrix(self) -> bool:
        """Whether it may be a covariance: it is square, with the same labels both ways."""
        if len(self.shape) != 2 or self.shape[0] != self.shape[1]:
            return False
        rows, columns = (self.field.axis(dim) for dim in self.field.dims)
        if isinstance(self.values, jax.core.Tracer):
            is_symmetric = True
        else:
            is_symmetric = np.allclose(values := np.asarray(self.values), values.T, 1e-3, 0)
        return is_symmetric and (
            rows is None or columns is None or are_same(rows.values.values, columns.values.values)
        )

    def is_covariance(self, fields: Sequence[Field]) -> bool:
        """Whether it is a matrix, and not a square field on the state's grid."""
        return self.is_matrix and all(len(paired_dims(x, self.field)) < 2 for x in fields)

    def on(self, ours: Field, what: str) -> Any:
        """Its values in the order of our cells."""
        return self.moved(lambda cells: on_grid(cells, ours, what))

    def beside(self, fields: Sequence[Field], what: str) -> Any:
        """Its values in the state's order, along the dimensions that they share."""
        if not self.is_covariance(fields):
            return self.moved(lambda cells: beside(cells, fields, what))
        axes = [x.axis(x.dims[0]) for x in fields if len(x.dims) == 1]

        def by_labels(cells: Any) -> Any:  # the two dimensions cannot both have the state's name
            labels = cells[cells.dims[0]].values
            orders = (
                order_of(axis.values.values, labels) for axis in axes if axis and cells.coords
            )
            order = next((order for order in orders if order is not None), None)
            return beside(cells, fields, what) if order is None else cells[order]

        return self.moved_both_ways(by_labels)

    def moved(self, align: Callable[[Any], Any]) -> Any:
        """Its values as `align` would arrange a DataArray of them."""
        return self._at(align(self.field.numbered(self.shape)).values)

    def moved_both_ways(self, align: Callable[[Any], Any]) -> Any:
        """A matrix whose rows and columns are arranged as `align` would arrange either."""
        size = self.shape[0]
        orders = [align(self.field.over((d,)).numbered((size,))).values for d in self.field.dims]
        rows = orders[1] if np.array_equal(orders[0], np.arange(size)) else orders[0]
        return self._at(rows[:, None] * size + rows)

    def _at(self, cells: np.ndarray) -> Any:
        with jax.ensure_compile_time_eval():  # known values stay known, so they can be checked
            return self.values.ravel()[cells]


def field_noise(noise: Any, name: str, *, definite: bool = False) -> Any:
    """`noise_setting`, which also takes a Dataset, and a square field that is no matrix."""
    noise = _as_tree(noise)
    if is_field(noise) and noise.ndim > 1 and not Labelled(noise.values, field_of(noise)).is_matrix:
        return tree_setting(noise, name, POSITIVE if definite else NON_NEGATIVE)
    return noise_setting(noise, name, definite=definite)


def labels_in(given: Any) -> FieldLabels:
    """Those of the fields in a user's setting, which may be a tree."""
    pairs = [] if callable(given) else jax.tree_util.tree_leaves_with_path(_as_tree(given))
    return tuple((path, field_of(x)) for path, x in pairs if is_field(x) and x.ndim)


def with_labels(setting: Any, labels: FieldLabels) -> Any:
    """A checked setting, with the labels that the user's had."""
    fields = dict(labels)
    if not fields:
        return setting
    return jax.tree_util.tree_map_with_path(
        lambda path, x: Labelled(x, fields[path]) if path in fields else x, setting
    )


def _as_tree(value: Any) -> Any:
    return dict(value.data_vars) if hasattr(value, "data_vars") else value
