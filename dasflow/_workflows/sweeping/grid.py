"""Turn a grid of settings into groups that each compile once."""

import itertools
import numbers
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..._arguments.values import instance, setting, size, tree_setting
from ..._errors import ArgumentError
from ..._model.flat import without_data
from ..._model.model import epoch_of, layout_of_model
from ..._numerics.covariance import covariance_setting
from ..._timeline.inputs import in_order
from ..paths.lookup import Setup, check_across_settings, is_static, look_up, range_of, with_values
from ..running.arguments import check_pair
from ..running.preparing import prepared
from ..running.record import Record


class Axis(NamedTuple):
    labels: list[Any]
    values: list[Any]


class Group(NamedTuple):
    """Settings with one structure. A leaf that differs among them is stacked in `varying`."""

    indices: np.ndarray
    shared: Setup
    varying: Setup
    first: Setup  # as the user would have made it


def axes_of(grid: Mapping[str, Any]) -> dict[str, Axis]:
    """Each path's values, with the numbers or names that label them."""
    axes = {}
    for path, given in instance(grid, "grid", Mapping, "{'filter.inflation': [1.0, 1.1]}").items():
        if isinstance(given, str) or not isinstance(given, Collection) or len(given) == 0:
            raise ArgumentError(f"`grid[{path!r}]` must be a list of values, but got {given!r}.")
        values = list(given.values() if isinstance(given, Mapping) else given)
        values = [v.item() if getattr(v, "shape", None) == () else v for v in values]
        labels = list(given) if isinstance(given, Mapping) else values
        if not all(isinstance(label, numbers.Real) for label in labels):
            labels = [
                getattr(x, "__name__", type(x).__name__)
                if callable(x) or isinstance(x, eqx.Module)
                else str(x)
                for x in labels
            ]
        if len(set(labels)) < len(labels):
            raise ArgumentError(
                f"`grid[{path!r}]` has a repeated label: {labels}. Give a dict of label: value."
            )
        axes[path] = Axis(labels, values)
    return axes


def groups_of(setup: Setup, axes: dict[str, Axis], records: list[Record]) -> list[Group]:
    """All combinations of the axes, numbered with the last axis running fastest."""
    is_fixed = not any(path.endswith("radius") for path in axes)
    members: dict[Any, list[tuple[int, Setup, Setup]]] = {}
    for index, values in enumerate(itertools.product(*(axis.values for axis in axes.values()))):
        one = setup
        for path, value in sorted(zip(axes, values, strict=True), key=lambda p: p[0].count(".")):
            one = with_values(one, {path: _checked(one, path, value)})
            check_pair(*one)
        check_across_settings(one.filter)
        if epoch_of(one.model) != epoch_of(setup.model):
            raise ArgumentError(
                "The models in `grid` must share the given one's `t0` and `time_unit`."
            )
        compiled = Setup(prepared(*one, records, is_fixed=is_fixed), without_data(one.model))
        leaves, structure = jax.tree.flatten(compiled)
        outline = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        members.setdefault((structure, outline, id(one.model.inputs)), []).append(
            (index, one, compiled)
        )
    return [_group(*zip(*each, strict=True)) for each in members.values()]


def _group(indices: Any, given: Any, setups: Any) -> Group:
    def differs(first: Any, *others: Any) -> bool:
        return eqx.is_array(first) and any(x is not first and np.any(x != first) for x in others)

    varies = jax.tree.map(differs, *setups)
    varying = jax.tree.map(lambda *x: np.stack(x), *(eqx.filter(s, varies) for s in setups))
    return Group(np.array(indices), eqx.filter(setups[0], varies, inverse=True), varying, given[0])


def _checked(setup: Setup, path: str, value: Any) -> Any:
    """`value` as the setting at `path` would hold it."""
    now, allowed = look_up(setup, path), range_of(setup, path)
    if path == "model.inputs":
        return in_order(value, now, layout_of_model(setup.model))
    if value is None or callable(value) or isinstance(value, eqx.Module | str | bool):
        return value
    if path.startswith("model.inputs."):
        raise ArgumentError("To vary the inputs, put whole `Inputs` on the axis 'model.inputs'.")
    if isinstance(value, Mapping):
        return tree_setting(value, path, allowed)
    if isinstance(now, bool):
        return bool(value)
    if is_static(setup, path) and isinstance(now, int | None) and not path.endswith(".dt"):
        return size(value, path, minimum=2 if path.endswith("members") else 1)
    if allowed.is_covariance:
        return covariance_setting(value, path, definite=path == "model.observation.noise")
    array = setting(value, path, allowed, ndim=(0, 1, 2))
    return float(value) if is_static(setup, path) else array
