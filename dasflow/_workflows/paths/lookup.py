"""Name settings by dotted path."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax

from ..._arguments.values import ANY, Range
from ..._distributions.structured import Structured, flat_of
from ..._errors import ArgumentError
from ..._filters.base import Filter
from ..._jax.trees import replace
from ..._model.model import Model
from ..._timeline.inputs import Inputs


class Setup(NamedTuple):
    """The root of every path."""

    filter: Filter
    model: Model


def look_up(setup: Setup, path: str) -> Any:
    """The value at a dotted path such as "filter.bandwidth"."""
    node: Any = setup
    for name in path.split(".") if isinstance(path, str) else [repr(path)]:
        children = _children(node)
        if name not in children:
            raise ArgumentError(
                f"There is no setting {path!r}: {type(node).__name__} has no {name!r}, only "
                f"{', '.join(children) or 'a value'}. Paths look like 'filter.bandwidth' or "
                "'model.observation.noise'."
            )
        node = children[name]
    return node


def with_values(setup: Setup, values: Mapping[str, Any]) -> Setup:
    """The setup with the value at each path replaced."""
    for path, value in values.items():
        look_up(setup, path)
        setup = _with_value(setup, path.split("."), value)
    return setup


def _with_value(node: Any, names: list[str], value: Any) -> Any:
    if not names:
        return value
    if isinstance(node, Structured):
        return replace(node, flat=_with_value(node.flat, names, value))
    children = _children(node)
    children[names[0]] = child = _with_value(children[names[0]], names[1:], value)
    if dataclasses.is_dataclass(node):
        return replace(node, **{names[0]: child})
    if hasattr(node, "_asdict"):
        return type(node)(**children)
    values = children.values()
    return dict(zip(node, values, strict=True)) if isinstance(node, dict) else type(node)(values)


def check_across_settings(node: Any) -> None:
    """Run the checks that involve several of a module's settings, which replacing one skips."""
    if isinstance(node, eqx.Module):
        for kind in type(node).__mro__:
            if "__check_init__" in vars(kind):
                kind.__check_init__(node)  # type: ignore[attr-defined]
    for child in _children(node).values():
        if isinstance(child, Filter):
            check_across_settings(child)


def range_of(setup: Setup, path: str) -> Range:
    """The range that the setting's owner declares for it."""
    parent, _, name = path.rpartition(".")
    owner = look_up(setup, parent) if parent else setup
    if hasattr(owner, "ranges"):
        return owner.ranges().get(name, ANY)
    if not parent or isinstance(owner, eqx.Module):
        return ANY
    return range_of(setup, parent)._replace(is_covariance=False)  # a leaf of a tree of settings


def is_static(setup: Setup, path: str) -> bool:
    """Whether the setting is part of its owner's structure, and so fixes the compiled code."""
    parent, _, name = path.rpartition(".")
    owner = look_up(setup, parent) if parent else setup
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    return any(field.name == name and field.metadata.get("static") for field in fields)


def settings_under(setup: Setup, path: str) -> list[str]:
    """The path, or for a module with ranges or plain floats, the paths of its own settings."""
    node = look_up(setup, path)
    children = {f"{path}.{name}": child for name, child in _children(node).items()}
    children = {k: child for k, child in children.items() if not is_static(setup, k)}
    children = {k: child for k, child in children.items() if not isinstance(child, Inputs)}
    is_settings = isinstance(node, Model) or (
        isinstance(node, dict) and range_of(setup, path) != ANY
    )
    if not (
        hasattr(node, "ranges")
        or is_settings
        or any(isinstance(x, float) for x in children.values())
    ):
        return [path]
    real = (
        k
        for k, child in children.items()
        if any(map(eqx.is_inexact_array_like, jax.tree.leaves(child)))
    )
    return [found for k in real for found in settings_under(setup, k)] or [path]


def _children(node: Any) -> dict[str, Any]:
    node = flat_of(node)
    if dataclasses.is_dataclass(node):
        names = [f.name for f in dataclasses.fields(node) if not f.name.startswith("_")]
        return {name: getattr(node, name) for name in names}
    if hasattr(node, "_asdict"):
        return node._asdict()
    if isinstance(node, list | tuple):
        return {str(index): child for index, child in enumerate(node)}
    return {str(k): child for k, child in node.items()} if isinstance(node, dict) else {}
