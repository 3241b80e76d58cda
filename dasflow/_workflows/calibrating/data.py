"""One batch of data with its noise, and a simulator's outputs in the same order."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._arguments.values import is_named_tree, to_numpy, without_fill
from ..._data.names import labels_of
from ..._errors import ArgumentError
from ..._numerics.covariance import check_matrix
from ..._structures.alignment import on_grid
from ..._structures.fields import field_of, is_field

_OUTPUT = "`simulator(x)`"


class Data:
    """Flattens and whitens outputs. Missing entries of `y` are left out."""

    def __init__(self, y: Any, noise: Any):
        self._like = y
        self._y = without_fill(self.flat(y, "`y`"))
        self._is_seen = ~np.isnan(self._y)
        if np.isinf(self._y).any() or not self._is_seen.any():
            raise ArgumentError("`y` must hold finite numbers, with NaN for any that are missing.")
        self._root = self._root_of(noise)

    @property
    def size(self) -> int:
        return self._y.size

    def flat(self, value: Any, name: str = _OUTPUT, *, fills: bool = False) -> np.ndarray:
        """Something shaped like `y` as a vector. If it `fills`, a scalar stands for an array."""
        likes, tree = _flattened(self._like)
        values, own = _flattened(value)
        if own != tree:
            raise ArgumentError(f"{name} must have the structure of `y`, {tree}, but has {own}.")
        pairs = zip(values, likes, strict=True)
        return np.concatenate([_in_order(*pair, name, fills).ravel() for pair in pairs])

    def shaped(self, rows: Float[np.ndarray, "member entry"]) -> Any:
        """Flat outputs in the structure of `y`, behind the members' axis."""
        likes, tree = _flattened(self._like)
        parts = np.split(rows, np.cumsum([np.size(like) for like in likes])[:-1], axis=1)
        pairs = zip(parts, likes, strict=True)
        return tree.unflatten([part.reshape(len(rows), *np.shape(like)) for part, like in pairs])

    def errors(self, rows: Float[np.ndarray, "member entry"]) -> Float[np.ndarray, "member seen"]:
        """Outputs less the data, in units of the noise. The row of a failed run is not finite."""
        from scipy.linalg import solve_triangular

        errors = (rows - self._y)[:, self._is_seen]
        if self._root.ndim == 1:
            return errors / self._root
        return solve_triangular(self._root, errors.T, lower=True, check_finite=False).T

    def _root_of(self, noise: Any) -> np.ndarray:
        noise = without_datasets(noise)
        shape = np.shape(noise) if _is_array(noise) else None
        if shape == (self.size, self.size) and self.size > 1:
            cov = _matrix_in_order(noise, self._like)[np.ix_(self._is_seen, self._is_seen)]
            if not np.isfinite(cov).all():
                raise ArgumentError("`noise` must be finite wherever `y` is.")
            check_matrix(cov, "noise", definite=True)
            return np.linalg.cholesky(cov)
        is_flat = shape == () or (shape == (self.size,) and not _is_labelled(noise))
        variances = to_numpy(noise, "noise") if is_flat else self.flat(noise, "`noise`", fills=True)
        variances = np.broadcast_to(variances, self.size)[self._is_seen].astype(float)
        if not (np.isfinite(variances) & (variances > 0)).all():
            raise ArgumentError(
                "`noise` holds variances, which must be finite and above 0 wherever `y` is. To "
                "leave out a datum, put NaN in `y`."
            )
        return np.sqrt(variances)


def _is_array(node: Any) -> bool:
    return not is_named_tree(node)


def _flattened(value: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(without_datasets(value), is_leaf=_is_array)


def without_datasets(value: Any) -> Any:
    """With a dict in place of each xarray Dataset."""

    def plain(node: Any) -> Any:
        return dict(node.data_vars) if hasattr(node, "data_vars") else node

    return jax.tree.map(plain, value, is_leaf=_is_array)


def _in_order(value: Any, like: Any, name: str, fills: bool = False) -> np.ndarray:
    """Where both have labels, those decide."""
    if _is_labelled(value) and _is_labelled(like) and value.ndim == like.ndim > 0:
        dims = getattr(like, "dims", getattr(value, "dims", ("row", "column")[: like.ndim]))
        value = on_grid(_as_field(value, dims), field_of(_as_field(like, dims)), name, "`y`")
    array, shape = to_numpy(value, name.strip("`")).astype(float), np.shape(like)
    if fills and array.ndim == 0:
        return np.broadcast_to(array, shape)
    if np.squeeze(array).shape != tuple(side for side in shape if side != 1):
        raise ArgumentError(f"{name} must have the shape of `y`, {shape}, but has {array.shape}.")
    return array


def _is_labelled(value: Any) -> bool:
    return is_field(value) or hasattr(value, "iloc")


def _as_field(value: Any, dims: tuple[str, ...]) -> Any:
    """pandas' own numbering of rows counts as no labels."""
    import xarray

    if is_field(value):
        return value
    coords = {
        dim: np.array(list(map(str, axis))) if axis.nlevels > 1 else np.asarray(axis)
        for dim, axis in zip(dims, value.axes, strict=True)
        if labels_of(axis) is not None
    }
    return xarray.DataArray(to_numpy(value, "y"), coords, dims)


def _matrix_in_order(cov: Any, like: Any) -> np.ndarray:
    import pandas

    matrix = to_numpy(cov, "noise").astype(float)
    if not _is_labelled(cov) or (_is_array(like) and not _is_labelled(like)):
        return matrix
    if not _is_array(like) or like.ndim > 1:
        raise ArgumentError(
            "The labels of the matrix `noise` cannot be matched to a `y` of several axes or parts. "
            "Give a plain matrix, in the order of `np.ravel(y)` and of a dict's sorted keys."
        )
    places = [
        pandas.Series(range(len(matrix)), axis)
        for axis in (cov.to_pandas() if is_field(cov) else cov).axes
    ]
    return matrix[np.ix_(*(_in_order(each, like, "`noise`").astype(int) for each in places))]
